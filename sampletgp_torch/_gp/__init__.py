"""Layer 5: GPyTorch's kernel, operator, likelihood and model, on top of a `System`."""

from .kernel import SampletKernel
from .likelihood import SampletMarginalLogLikelihood
from .model import SampletGP
from .operators.samplet import SampletLinearOperator

__all__ = [
    "SampletGP",
    "SampletKernel",
    "SampletLinearOperator",
    "SampletMarginalLogLikelihood",
]
