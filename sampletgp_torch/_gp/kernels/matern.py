"""The Matérn kernel of any smoothness."""

import math
from numbers import Real
from typing import Any

import torch
from gpytorch.constraints import Interval
from gpytorch.kernels import Kernel
from gpytorch.priors import Prior
from torch import Tensor

from ..._kernel.formulas import matern_profile

# Below this range a process can hardly be told from noise. Above it, the kernel is within 0.01 of
# the RBF kernel.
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


# Pickled priors name these two functions, so they must stay in this module.
def _read_nu(kernel: GeneralMaternKernel) -> Tensor:
    return kernel.nu


def _write_nu(kernel: GeneralMaternKernel, value: Tensor | float) -> None:
    nu = torch.as_tensor(value, dtype=kernel.raw_nu.dtype, device=kernel.raw_nu.device)
    constraint = kernel.raw_nu_constraint
    if not constraint.check(nu):
        raise ValueError(f"nu={value} lies outside {constraint}. Pass a wider nu_constraint.")
    kernel.initialize(raw_nu=constraint.inverse_transform(nu))
