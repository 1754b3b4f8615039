"""Starting values from the data, for the parameters that are still at GPyTorch's defaults."""

from typing import NamedTuple

import torch
from gpytorch import kernels
from gpytorch.kernels import Kernel
from gpytorch.likelihoods.noise_models import HomoskedasticNoise
from torch import Tensor, nn

from ..._native.types import Floats
from ..kernel import SampletKernel, samplet_kernels
from ..kernels.tree import active_columns, leaves
from ..tensors import working
from .objective import Problem
from .parameters import Parameter

_NOISE_SHARE = 0.05
_SCALE_RATIO = 8.0  # between the lengthscales of successive terms, which must differ to part


class Guess(NamedTuple):
    parameter: Parameter
    value: Floats


@torch.no_grad()
def set_starting_values(model: nn.Module, problem: Problem) -> list[Guess]:
    """Set variances, noise and lengthscales. Returns the last, which are the least certain."""
    variance = problem.residual_variance()
    points = working(problem.covariance.x1)
    for module in model.modules():
        if isinstance(module, HomoskedasticNoise):
            _set_default(module, "raw_noise", _NOISE_SHARE * variance.unsqueeze(-1))
    # Outer modules come first, so this includes a `ScaleKernel` around the wrapper.
    whole = next(m for m in model.modules() if isinstance(m, Kernel) and samplet_kernels(m))
    _share_out(variance, whole, points, list(range(points.size(-1))))
    lengthscales = _lengthscales(samplet_kernels(whole)[0], points)
    for parameter, value in lengthscales:
        parameter.assign(value)
    return lengthscales


def _set_default(module: nn.Module, name: str, values: Tensor) -> None:
    parameter = Parameter(module, name)
    if parameter.is_unset:
        parameter.assign(parameter.conform(values))


def _share_out(variance: Tensor, kernel: Kernel, points: Tensor, columns: list[int]) -> Tensor:
    """Give the kernel about these `(*batch,)` variances if it is free to; returns what it has."""

    def of_part(share: Tensor, part: Kernel) -> Tensor:
        return _share_out(share, part, points, active_columns(part, columns))

    one = variance.new_ones(())
    if isinstance(kernel, SampletKernel):
        return _share_out(variance, kernel.base_kernel, points, columns)
    if isinstance(kernel, kernels.ScaleKernel):
        is_free = Parameter(kernel, "raw_outputscale").is_unset
        share = one if is_free else variance / working(kernel.outputscale)
        inner = _share_out(share, kernel.base_kernel, points, columns)
        _set_default(kernel, "raw_outputscale", variance / inner)
        return inner * working(kernel.outputscale)
    if isinstance(kernel, kernels.AdditiveKernel):
        return sum((of_part(variance / len(kernel.kernels), k) for k in kernel.kernels), 0 * one)
    if isinstance(kernel, kernels.ProductKernel):
        product = one
        for part in kernel.kernels:
            product = product * of_part(variance / product, part)
        return product
    if isinstance(kernel, kernels.ConstantKernel):
        _set_default(kernel, "raw_constant", variance.unsqueeze(-1))
        return working(kernel.constant).squeeze(-1)
    if isinstance(kernel, kernels.LinearKernel | kernels.PolynomialKernel):
        return _share_out_to_inner_product(variance, kernel, points[..., columns])
    for part in kernel.children():
        if isinstance(part, Kernel):
            return _share_out(variance, part, points, columns)
    return one


def _share_out_to_inner_product(variance: Tensor, kernel: Kernel, points: Tensor) -> Tensor:
    squares = points.square().mean(dim=-2, keepdim=True)  # (*batch, 1, d)
    squares = torch.where(squares > 0, squares, 1.0)
    if isinstance(kernel, kernels.PolynomialKernel):
        _set_default(kernel, "raw_offset", squares.sum(dim=-1))
        return (squares.sum(dim=-1) + working(kernel.offset)).squeeze(-1) ** kernel.power
    if kernel.raw_variance.size(-1) == 1:
        squares = squares.sum(dim=-1, keepdim=True)
    _set_default(kernel, "raw_variance", variance[..., None, None] / (squares * squares.size(-1)))
    return (working(kernel.variance) * squares).sum(dim=(-2, -1))


def _lengthscales(kernel: SampletKernel, points: Tensor) -> list[Guess]:
    spread = points.std(dim=-2, keepdim=True, correction=0)
    guesses: list[Guess] = []
    seen: list[list[int]] = []
    for leaf, columns in leaves(kernel.base_kernel, list(range(points.size(-1)))):
        parameter = Parameter(leaf, "raw_lengthscale")
        if isinstance(leaf, kernels.PeriodicKernel) or not parameter.is_unset:
            continue
        value = spread[..., columns]
        if leaf.raw_lengthscale.size(-1) == 1:
            value = value.square().mean(dim=-1, keepdim=True).sqrt()
        value = torch.where(value > 0, value, 1.0) / _SCALE_RATIO ** seen.count(columns)
        guesses.append(Guess(parameter, parameter.conform(value)))
        seen.append(columns)
    return guesses
