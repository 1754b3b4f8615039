"""Layer 5: GPyTorch's kernel, operator, likelihood and model, on top of a `System`."""

from .fitting import FitReport, fit
from .holdout import cross_validate, leave_one_out
from .kernel import SampletKernel
from .laplace import SampletLaplaceGP
from .likelihood import SampletMarginalLogLikelihood
from .model import SampletGP
from .operators.samplet import SampletLinearOperator

__all__ = [
    "FitReport",
    "SampletGP",
    "SampletKernel",
    "SampletLaplaceGP",
    "SampletLinearOperator",
    "SampletMarginalLogLikelihood",
    "cross_validate",
    "fit",
    "leave_one_out",
]
