"""Likelihoods for `SampletLaplaceGP` with the logit and log links, which GPyTorch lacks."""

from ._laplace.likelihoods import (
    BinomialLikelihood,
    LogitLikelihood,
    NegativeBinomialLikelihood,
    PoissonLikelihood,
)

__all__ = [
    "BinomialLikelihood",
    "LogitLikelihood",
    "NegativeBinomialLikelihood",
    "PoissonLikelihood",
]

for _name in __all__:  # pickles must outlive the private layout
    globals()[_name].__module__ = __name__
