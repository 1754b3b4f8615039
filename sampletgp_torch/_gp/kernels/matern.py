"""The Matérn kernel of any smoothness."""

import math
from numbers import Real
from typing import Any

import numpy as np
import torch
from gpytorch.constraints import Interval
from gpytorch.kernels import Kernel
from gpytorch.priors import Prior
from torch import Tensor

from ..._kernel import matern_values
from ..derivatives import ArrayFunction, save
from ..tensors import as_array

# Below, a process can hardly be told from noise; above, its kernel is within 0.01 of the RBF's.
_SMOOTHNESS_RANGE = (0.05, 25.0)


class GeneralMaternKernel(Kernel):
    """`2 (z / 2)^ν K_ν(z) / Γ(ν)` at `z = √(2 ν) r`, for a distance of `r` lengthscales.

    At ν = 0.5, 1.5 and 2.5 it is GPyTorch's `MaternKernel`. ν is learned; to freeze it, call
    `kernel.raw_nu.requires_grad_(False)`.

    Args:
        nu: The smoothness to start from.
        nu_prior: A prior on it.
        nu_constraint: `Interval(0.05, 25)` by default, widened to hold half and twice `nu`.
        kwargs: As for any kernel with a lengthscale: `ard_num_dims`, `active_dims`, `batch_shape`.
    """

    has_lengthscale = True

    def __init__(
        self,
        nu: float = 1.5,
        nu_prior: Prior | None = None,
        nu_constraint: Interval | None = None,
        **kwargs: Any,
    ) -> None:
        if not (isinstance(nu, Real) and 0 < nu < math.inf):
            raise ValueError(
                f"nu must be a positive, finite number, not {nu!r}. Its limit at infinity is "
                "GPyTorch's RBFKernel."
            )
        super().__init__(**kwargs)
        if nu_constraint is None:
            least, most = _SMOOTHNESS_RANGE
            nu_constraint = Interval(min(least, nu / 2), max(most, 2 * nu))
        self.register_parameter("raw_nu", torch.nn.Parameter(torch.zeros(self.batch_shape)))
        self.register_constraint("raw_nu", nu_constraint)
        if nu_prior is not None:
            self.register_prior("nu_prior", nu_prior, _read_nu, _write_nu)
        if nu_constraint.initial_value is None:
            self.nu = nu

    @property
    def nu(self) -> Tensor:
        """`(*batch,)`."""
        return self.raw_nu_constraint.transform(self.raw_nu)

    @nu.setter
    def nu(self, value: Tensor | float) -> None:
        _write_nu(self, value)

    def forward(
        self,
        x1: Tensor,
        x2: Tensor,
        diag: bool = False,
        last_dim_is_batch: bool = False,
        **params: Any,
    ) -> Tensor:
        """The `(*batch, n, k)` matrix, or with `diag` its `(*batch, n)` diagonal."""
        if last_dim_is_batch:
            raise NotImplementedError(
                "GeneralMaternKernel does not take the deprecated last_dim_is_batch. Move the "
                "columns into a batch dimension yourself."
            )
        steps = (x1 - x2).unsqueeze(-2) if diag else x1.unsqueeze(-2) - x2.unsqueeze(-3)
        squared = (steps / self.lengthscale.unsqueeze(-2)).square().sum(dim=-1)
        values = matern_profile(squared, self.nu[..., None, None])
        return values.squeeze(-1) if diag else values


def _read_nu(kernel: GeneralMaternKernel) -> Tensor:
    return kernel.nu


def _write_nu(kernel: GeneralMaternKernel, value: Tensor | float) -> None:
    nu = torch.as_tensor(value, dtype=kernel.raw_nu.dtype, device=kernel.raw_nu.device)
    constraint = kernel.raw_nu_constraint
    if not constraint.check(nu):
        raise ValueError(f"nu={value} lies outside {constraint}. Pass a wider nu_constraint.")
    kernel.initialize(raw_nu=constraint.inverse_transform(nu))


def matern_profile(squared: Tensor, nu: Tensor) -> Tensor:
    """The kernel at squared distances in lengthscales, which broadcast against ν."""
    return _Profile.apply(squared, nu, 0, 0)


class _Profile(ArrayFunction):
    """A derivative of the Matérn function, of the given orders; its own are the next ones."""

    @staticmethod
    def forward(squared: Tensor, nu: Tensor, in_square: int, in_nu: int) -> Tensor:
        if in_nu > 2:
            raise NotImplementedError("GeneralMaternKernel has two derivatives in nu, not three.")
        smoothness = as_array(nu)
        squares, spread = np.broadcast_arrays(as_array(squared), smoothness)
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
