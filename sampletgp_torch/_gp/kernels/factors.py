"""A GPyTorch kernel as a sum of products of Matérn factors, which the fused loops can evaluate."""

import itertools
import math
from typing import NamedTuple

from gpytorch import kernels
from gpytorch.kernels import AdditiveKernel, Kernel, ProductKernel, ScaleKernel
from torch import Tensor

from ..tensors import working
from .matern import GeneralMaternKernel
from .rotated import RotatedKernel
from .tree import active_columns


class MaternFactor(NamedTuple):
    """`amplitude Matérn(ν; |rates ∘ (axes (x − y)[columns])|)`, in float64 on the CPU."""

    nu: float | Tensor  # `(*batch, 1)` if it is a hyperparameter
    amplitude: Tensor  # (*batch, 1)
    rates: Tensor  # (*batch, r), inverse lengthscales
    columns: list[int]
    axes: Tensor | None = None  # (*batch, r, columns); the identity by default


MaternTerm = list[MaternFactor]


def expand(kernel: Kernel, columns: list[int]) -> list[MaternTerm] | None:
    """The terms of `kernel.forward` on these columns, or `None` if it is no such sum.

    Subclasses of the known kernels may have formulas of their own, so they give `None`.
    """
    kind = type(kernel)
    if len(set(columns)) < len(columns):
        return None
    if kind is ScaleKernel:
        inner = expand(kernel.base_kernel, columns)
        scale = working(kernel.outputscale).unsqueeze(-1)
        return inner and [
            [first._replace(amplitude=first.amplitude * scale), *others] for first, *others in inner
        ]
    if kind in (AdditiveKernel, ProductKernel):
        parts = [expand(part, active_columns(part, columns)) or [] for part in kernel.kernels]
        if not all(parts):
            return None
        if kind is AdditiveKernel:
            return list(itertools.chain(*parts))
        return [list(itertools.chain(*terms)) for terms in itertools.product(*parts)]
    if kind is RotatedKernel:
        inner = expand(kernel.base_kernel, list(range(len(columns))))
        axes = working(kernel.axes)
        return inner and [[_rotated(factor, axes, columns) for factor in term] for term in inner]
    if kind not in (kernels.MaternKernel, kernels.RBFKernel, GeneralMaternKernel):
        return None
    nu = getattr(kernel, "nu", math.inf)
    if kind is GeneralMaternKernel:
        nu = working(kernel.nu).unsqueeze(-1)
    rates = working(kernel.lengthscale).squeeze(-2).reciprocal()
    rates = rates.expand(*rates.shape[:-1], len(columns))
    return [[MaternFactor(nu, rates.new_ones(1), rates, columns)]]


def _rotated(factor: MaternFactor, axes: Tensor, columns: list[int]) -> MaternFactor:
    """Rewrite a factor of the coordinates along `axes` as a factor of the input `columns`."""
    own = axes[..., factor.columns, :]
    return factor._replace(columns=columns, axes=own if factor.axes is None else factor.axes @ own)
