"""Gaussian processes on large, low-dimensional data, in a samplet basis."""

from ._basis import SampletBasis
from ._gp import (
    FitReport,
    SampletGP,
    SampletKernel,
    SampletLaplaceGP,
    SampletLinearOperator,
    SampletMarginalLogLikelihood,
    cross_validate,
    fit,
    leave_one_out,
)
from ._system import Compression, Diagnostics

__version__ = "0.2.0"

__all__ = [
    "Compression",
    "Diagnostics",
    "FitReport",
    "SampletBasis",
    "SampletGP",
    "SampletKernel",
    "SampletLaplaceGP",
    "SampletLinearOperator",
    "SampletMarginalLogLikelihood",
    "cross_validate",
    "fit",
    "leave_one_out",
]

# Pickles name a class by its `__module__`, and must outlive the private layout. Those of release
# 0.1.0 name private modules, where the classes therefore stay importable.
for _name in __all__:
    globals()[_name].__module__ = __name__
