"""Kernel values as in `reference.py`, but quick enough for hundreds of problems."""

import functools
import itertools
import math

import numpy as np
import torch
from gpytorch import kernels
from reference import bessel_matern, bessel_matern_in_nu

from sampletgp_torch import SampletKernel
from sampletgp_torch.kernels import (
    GeneralMaternKernel,
    NonstationaryKernel,
    RotatedKernel,
    SphereKernel,
)

# Quintics on these pieces of the log squared distance match SciPy's Bessel function to rounding.
_FIRST, _LAST, _PER_UNIT, _ORDER = -80, 14, 32, 6


def values(kernel, a, b):
    """At `(..., columns)` points that broadcast; differentiable in them and the parameters."""
    if kernel.active_dims is not None:
        a, b = a[..., kernel.active_dims], b[..., kernel.active_dims]
    return _selected(kernel, a, b)


def _selected(kernel, a, b):
    if isinstance(kernel, SampletKernel):
        return _selected(kernel.base_kernel, a, b)
    if isinstance(kernel, kernels.ScaleKernel):
        return kernel.outputscale * _selected(kernel.base_kernel, a, b)
    if isinstance(kernel, kernels.AdditiveKernel | kernels.ProductKernel):
        join = torch.add if isinstance(kernel, kernels.AdditiveKernel) else torch.mul
        return functools.reduce(join, (values(part, a, b) for part in kernel.kernels))
    if isinstance(kernel, SphereKernel):
        return _selected(kernel.base_kernel, _on_globe(a), _on_globe(b))
    if isinstance(kernel, NonstationaryKernel):
        base = values(kernel.base_kernel, *(map(kernel.warp, (a, b)) if kernel.warp else (a, b)))
        field = kernel.log_amplitude
        return base * field(a).exp() * field(b).exp() if field else base
    if isinstance(kernel, kernels.LinearKernel):
        return kernel.variance[0] * sum(u * v for u, v in _columns(a, b))
    if isinstance(kernel, kernels.IndexKernel):
        table = kernel.covar_factor @ kernel.covar_factor.T + kernel.var.diag()
        return table[a[..., 0].long(), b[..., 0].long()]
    steps = [u - v for u, v in _columns(a, b)]
    if isinstance(kernel, kernels.PeriodicKernel):
        (step,) = steps
        sine = torch.sin(step * (math.pi / kernel.period_length[0]))
        return torch.exp(sine.square() * (-2 / kernel.lengthscale[0]))
    if isinstance(kernel, kernels.CosineKernel):
        return torch.cos(steps[0] * (math.pi / kernel.period_length[0]))
    if isinstance(kernel, RotatedKernel):
        planes = itertools.combinations(range(len(steps)), 2)
        for angle, (i, j) in zip(kernel.angles, planes, strict=True):
            cos, sin = angle.cos(), angle.sin()
            steps[i], steps[j] = cos * steps[i] + sin * steps[j], cos * steps[j] - sin * steps[i]
        kernel = kernel.base_kernel
    rates = kernel.lengthscale[0] ** -2
    squares = [step.square() for step in steps]
    if len(rates) == 1:
        squares = [functools.reduce(torch.add, squares)]
    return _profile(kernel, functools.reduce(torch.add, map(torch.mul, squares, rates)))


def _columns(a, b):
    return (
        (u.contiguous(), v.contiguous()) for u, v in zip(a.unbind(-1), b.unbind(-1), strict=True)
    )


def _on_globe(points):
    east, north = points.deg2rad().unbind(-1)
    unit = torch.stack([north.cos() * east.cos(), north.cos() * east.sin(), north.sin()], -1)
    return unit * (180 / math.pi)


def _profile(kernel, squared):
    """Exponents stop at -100, because subnormal numbers would slow the Cholesky factor."""
    if isinstance(kernel, kernels.RBFKernel):
        return torch.exp(-0.5 * squared.clamp_max(200))
    if isinstance(kernel, kernels.RQKernel):
        return torch.exp(-kernel.alpha * torch.log1p(squared / (2 * kernel.alpha)))
    if isinstance(kernel, GeneralMaternKernel):
        return _TabulatedMatern.apply(squared, kernel.nu)
    if isinstance(kernel, kernels.MaternKernel):
        r = torch.sqrt((2 * kernel.nu * squared).clamp(1e-60, 1e4))
        if kernel.nu == 0.5:
            return torch.exp(-r)
        return torch.exp(-r) * (1 + r if kernel.nu == 1.5 else 1 + r * (1 + r / 3))
    raise NotImplementedError(type(kernel).__name__)


@functools.lru_cache(maxsize=8)
def _tables(nu):
    """`(3, order, pieces)` coefficients of the value, and its slopes in the logarithm and in ν."""
    nodes = (1 + np.polynomial.chebyshev.chebpts1(_ORDER)) / 2
    squared = np.exp(
        _FIRST + (np.arange((_LAST - _FIRST) * _PER_UNIT) + nodes[:, None]) / _PER_UNIT
    )
    slope = squared * bessel_matern(nu, squared, slope=True)
    exact = np.stack([bessel_matern(nu, squared), slope, bessel_matern_in_nu(nu, squared)])
    exact[np.abs(exact) < 1e-44] = 0
    return torch.tensor(np.linalg.solve(np.vander(nodes), exact))


def _look_up(table, piece, within):
    total = table[0].take(piece)
    for row in table[1:]:
        total = row.take(piece).addcmul_(total, within)
    return total


class _TabulatedMatern(torch.autograd.Function):
    @staticmethod
    def forward(ctx, squared, nu):
        scaled = squared.log().clamp_(_FIRST, _LAST - 1e-9).mul_(_PER_UNIT)
        whole = scaled.floor()
        ctx.place = whole.long() - _FIRST * _PER_UNIT, scaled - whole
        ctx.tables, ctx.squared = _tables(nu.item()), squared
        return _look_up(ctx.tables[0], *ctx.place).masked_fill_(squared == 0, 1)

    @staticmethod
    def backward(ctx, cotangent):
        cotangent = cotangent.masked_fill(ctx.squared == 0, 0)
        in_log, in_nu = (cotangent * _look_up(table, *ctx.place) for table in ctx.tables[1:])
        return in_log / ctx.squared.clamp_min(1e-60), in_nu.sum()
