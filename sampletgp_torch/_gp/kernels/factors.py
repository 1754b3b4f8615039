"""A GPyTorch kernel as a sum of products of the factors that the fused loops can evaluate."""

import itertools
import math
from typing import NamedTuple

from gpytorch import kernels
from gpytorch.kernels import AdditiveKernel, Kernel, ProductKernel, ScaleKernel
from torch import Tensor

from ..._kernel.profiles import COSINE, PERIODIC
from ..tensors import working
from .matern import GeneralMaternKernel
from .rotated import RotatedKernel
from .tree import active_columns


class MaternFactor(NamedTuple):
    """`amplitude Matérn(ν; |rates ∘ (axes (x − y)[columns])|)`, in float64 on the CPU.

    For a factor that oscillates, `nu` is its key in `FAMILIES` and `rates` its inverse period.
    """

    nu: float | str | Tensor  # `(*batch, 1)` if it is a hyperparameter
    amplitude: Tensor  # (*batch, 1)
    rates: Tensor  # (*batch, r), inverse lengthscales
    columns: list[int]
    axes: Tensor | None = None  # (*batch, r, columns); the identity by default
    shape: Tensor | None = None  # (*batch, 1), the `z` of a periodic factor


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
        if not inner or any(isinstance(factor.nu, str) for term in inner for factor in term):
            return None
        axes = working(kernel.axes)
        return [[_rotated(factor, axes, columns) for factor in term] for term in inner]
    if kind is kernels.PeriodicKernel:
        frequencies = _inverse(kernel.period_length, columns).split(1, -1)
        shapes = _inverse(kernel.lengthscale, columns).split(1, -1)
        each = zip(frequencies, shapes, columns, strict=True)
        return [[MaternFactor(PERIODIC, z.new_ones(1), f, [c], shape=z) for f, z, c in each]]
    if kind is kernels.CosineKernel and len(columns) == 1:  # On more, it is no covariance.
        rates = _inverse(2 * working(kernel.period_length), columns)
        return [[MaternFactor(COSINE, rates.new_ones(1), rates, columns)]]
    if kind not in (kernels.MaternKernel, kernels.RBFKernel, GeneralMaternKernel):
        return None
    nu = getattr(kernel, "nu", math.inf)
    if kind is GeneralMaternKernel:
        nu = working(kernel.nu).unsqueeze(-1)
    rates = _inverse(kernel.lengthscale, columns)
    return [[MaternFactor(nu, rates.new_ones(1), rates, columns)]]


def _inverse(lengths: Tensor, columns: list[int]) -> Tensor:
    """`(*batch, columns)` reciprocals of `(*batch, 1, 1 or columns)` lengths."""
    rates = working(lengths).squeeze(-2).reciprocal()
    return rates.expand(*rates.shape[:-1], len(columns))


def _rotated(factor: MaternFactor, axes: Tensor, columns: list[int]) -> MaternFactor:
    """Rewrite a factor of the coordinates along `axes` as a factor of the input `columns`."""
    own = axes[..., factor.columns, :]
    return factor._replace(columns=columns, axes=own if factor.axes is None else factor.axes @ own)
