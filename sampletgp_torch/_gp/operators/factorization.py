"""A name that pickled marginal likelihoods of format 1 refer to."""

from .solves import Probes

__all__ = ["Probes"]
