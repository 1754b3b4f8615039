"""Gaussian processes on large, low-dimensional data, in a samplet basis."""

from . import _moved  # noqa: F401
from ._fit import FitReport, fit
from ._gp.aggregation import aggregate
from ._gp.kernel import SampletKernel
from ._gp.likelihood import SampletMarginalLogLikelihood
from ._gp.model import SampletGP
from ._gp.operators.samplet import SampletLinearOperator
from ._gp.serving import load_posterior, save_posterior
from ._holdout.cross import cross_validate
from ._holdout.loo import leave_one_out
from ._laplace.model import SampletLaplaceGP
from ._system import Compression, Diagnostics
from ._system.cholesky.basis.public import SampletBasis

__version__ = "0.3.0"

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
    "aggregate",
    "cross_validate",
    "fit",
    "leave_one_out",
    "load_posterior",
    "save_posterior",
]

# Pickles name a class by its `__module__`, and must outlive the private layout.
for _name in __all__:
    globals()[_name].__module__ = __name__
