"""Likelihoods that GPyTorch lacks: varying noise, and the logit and log links of Laplace models."""

from ._gp.fields.noise import VaryingNoise, VaryingNoiseLikelihood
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
    "VaryingNoiseLikelihood",
]

for _name in __all__:  # pickles must outlive the private layout
    globals()[_name].__module__ = __name__
VaryingNoise.__module__ = __name__  # it is private, but pickled with its likelihood
