"""Gaussian processes on large, low-dimensional data, in a samplet basis."""

from ._basis import SampletBasis
from ._gp import (
    FitReport,
    SampletGP,
    SampletKernel,
    SampletLinearOperator,
    SampletMarginalLogLikelihood,
    fit,
)
from ._system import Compression, Diagnostics

__all__ = [
    "Compression",
    "Diagnostics",
    "FitReport",
    "SampletBasis",
    "SampletGP",
    "SampletKernel",
    "SampletLinearOperator",
    "SampletMarginalLogLikelihood",
    "fit",
]
