"""Kernels written in torch, for the derivatives that a `KernelFunction` does not give."""

import math
from collections.abc import Callable
from functools import reduce

import torch
from torch import Tensor

from ..._kernel import KernelFunction, ProductSum, RadialSum
from ..._system import LowRankSum
from .general import TorchKernel
from .lowrank.terms import LowRankTerms
from .matern import matern_profile

# The distance has no derivatives at zero, though a Matérn kernel of it has. `√(r² + δ²)` has them
# all, and gives second derivatives that err by δ from the shift and by 1e-16 / δ from rounding.
_SOFTENING = 1e-8  # δ, in lengthscales

_MATERN_POLYNOMIALS: dict[float, Callable[[Tensor], Tensor | float]] = {
    0.5: lambda r: 1.0,
    1.5: lambda r: 1 + r,
    2.5: lambda r: 1 + r + r.square() / 3,
}


def kernel_formula(kernel: KernelFunction, left: Tensor, right: Tensor, theta: Tensor) -> Tensor:
    """`(B, n, k)` values at `(B, n, d)` and `(B, k, d)` points; `theta` is the kernel's own."""
    if isinstance(kernel, LowRankSum) and isinstance(kernel.low_rank, LowRankTerms):
        start = len(theta) - len(kernel.low_rank.theta)
        total = kernel.low_rank.formula(left, right, theta[start:])
        if kernel.rest is None:
            return total
        own = kernel.columns
        return total + kernel_formula(kernel.rest, left[..., own], right[..., own], theta[:start])
    if isinstance(kernel, TorchKernel):
        return kernel.formula(left, right, theta, _SOFTENING)
    if isinstance(kernel, ProductSum):
        return _products(kernel, left, right, theta)
    if not isinstance(kernel, RadialSum):
        raise NotImplementedError(f"{type(kernel).__name__} has only a gradient, by `backward`.")
    differences = left.mT.unsqueeze(-1) - right.mT.unsqueeze(-2)  # (B, d, n, k)
    total = left.new_zeros(())
    for smoothness, row in zip(kernel.smoothness, theta.view(kernel.parameters.shape), strict=True):
        squared = (differences * row[1:, None, None]).square().sum(1)
        total = total + row[0] * _profile(smoothness, squared)
    return total


def _products(kernel: ProductSum, left: Tensor, right: Tensor, theta: Tensor) -> Tensor:
    differences = left[:, :, None, kernel.columns] - right[:, None, :, kernel.columns]
    rows = iter(theta.view(kernel.parameters.shape))

    def factor(smoothness: float | None, row: Tensor) -> Tensor:
        squared = (differences @ row[2:].view(kernel.maps.shape[1:]).mT).square().sum(-1)
        if smoothness is None:
            return row[0] * matern_profile(squared, row[1])
        return row[0] * _profile(smoothness, squared)

    terms = (reduce(torch.mul, (factor(nu, next(rows)) for nu in term)) for term in kernel.terms)
    return reduce(torch.add, terms)


def _profile(smoothness: float, squared: Tensor) -> Tensor:
    """The kernel of unit amplitude at squared distances in lengthscales."""
    if math.isinf(smoothness):
        return torch.exp(-squared / 2)
    stretched = (2 * smoothness * (squared + _SOFTENING**2)).sqrt()
    return _MATERN_POLYNOMIALS[smoothness](stretched) * torch.exp(-stretched)
