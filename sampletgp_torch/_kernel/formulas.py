"""The fused factors in torch, for the derivatives that the compiled loops do not give."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._native.autograd import ArrayFunction, save
from .._native.types import Floats
from .bessel import matern_values
from .profiles import COSINE

# The distance `r` has no derivatives at zero, though a smooth Matérn kernel of it has. So formulas
# use `√(r² + ε²)`. Second derivatives then err by ε from the shift and by 1e-16 / ε from rounding,
# and this ε, in lengthscales, balances the two.
SOFTENING = 1e-8

_POLYNOMIALS: dict[float, Callable[[Tensor], Tensor | float]] = {
    0.5: lambda r: 1.0,
    1.5: lambda r: 1 + r,
    2.5: lambda r: 1 + r + r.square() / 3,
}


def closed_form_profile(squared: Tensor, nu: float) -> Tensor:
    """The kernel of unit amplitude at squared distances in lengthscales, for a ν in `FAMILIES`."""
    if math.isinf(nu):
        return torch.exp(-squared / 2)
    stretched = (2 * nu * (squared + SOFTENING**2)).sqrt()
    return _POLYNOMIALS[nu](stretched) * torch.exp(-stretched)


def oscillating_profile(periods: Tensor, key: str, z: Tensor) -> Tensor:
    """The same at signed distances in periods, for a key in `OSCILLATING`."""
    versine = 2 * torch.sin(math.pi * periods).square()
    return 1 - versine if key == COSINE else torch.exp(-z * versine)


def matern_profile(squared: Tensor, nu: Tensor) -> Tensor:
    """The Matérn kernel for any ν, which broadcasts against the squares and is differentiable."""
    return _Profile.apply(squared, nu, 0, 0)


class _Profile(ArrayFunction):
    """A derivative of the Matérn function, of the given orders in the square and in ν."""

    @staticmethod
    def forward(squared: Tensor, nu: Tensor, in_square: int, in_nu: int) -> Tensor:
        if in_nu > 2:
            raise NotImplementedError("GeneralMaternKernel has two derivatives in nu, not three.")
        smoothness = _array(nu)
        squares, spread = np.broadcast_arrays(_array(squared), smoothness)
        out = np.full(squares.shape, math.nan)
        for value in np.unique(smoothness).tolist():
            where: Any = spread == value if smoothness.size > 1 else ...
            out[where] = matern_values(value, squares[where], in_square, in_nu)
        # An infinite slope at zero is multiplied by zero later, so it must not overflow.
        largest = math.sqrt(torch.finfo(squared.dtype).max)
        return torch.from_numpy(out).clamp_(-largest, largest).to(squared)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        save(ctx, *inputs[:2])
        ctx.orders = inputs[2:]

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor | None) -> tuple[Tensor | None, ...]:
        gradients: list[Tensor | None] = [None] * 4
        for index, tensor in enumerate(ctx.saved_tensors):
            if ctx.needs_input_grad[index] and cotangents[0] is not None:
                gradients[index] = (cotangents[0] * _slope(ctx, index)).sum_to_size(tensor.shape)
        return tuple(gradients)

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor | None) -> Any:
        return sum(t * _slope(ctx, index) for index, t in enumerate(tangents) if t is not None)


def _slope(ctx: Any, index: int) -> Tensor:
    """The derivative of a `_Profile` in its argument at `index`."""
    orders = list(ctx.orders)
    orders[index] += 1
    return _Profile.apply(*ctx.saved_tensors, *orders)


def _array(tensor: Tensor) -> Floats:
    return tensor.detach().to("cpu", torch.float64).numpy()
