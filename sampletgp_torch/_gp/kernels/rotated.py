"""Anisotropy along learned axes."""

import itertools
import math
from typing import Any

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from .mapped import MappedKernel
from .sphere import SphereKernel


class RotatedKernel(MappedKernel):
    """`base_kernel` on rotated inputs, so that its ARD lengthscales lie along learned axes.

    In the plane, `angles` is the one angle from the first input's axis to the first lengthscale's,
    anticlockwise and in radians. With `d` inputs there is an angle for each pair of axes, which are
    turned in the order (0, 1), (0, 2), … (d − 2, d − 1).

    Args:
        base_kernel: With `ard_num_dims=d`, for `d ≥ 2` inputs in a common unit.
        active_dims: The input columns to use.
    """

    def __init__(self, base_kernel: Kernel, active_dims: Any = None) -> None:
        super().__init__(base_kernel, active_dims)
        if any(isinstance(part, SphereKernel) for part in base_kernel.modules()):
            raise ValueError("Longitude and latitude cannot be rotated as if they were a plane.")
        parts = (part for part in base_kernel.modules() if isinstance(part, Kernel))
        self.ard_num_dims = max(part.ard_num_dims or 0 for part in parts)
        if self.ard_num_dims < 2:
            raise ValueError(
                "A kernel with one lengthscale is the same along any axes. Give RotatedKernel one "
                "with a lengthscale for each input, such as MaternKernel(ard_num_dims=2)."
            )
        shape = (*self.batch_shape, math.comb(self.ard_num_dims, 2))
        like = next(base_kernel.parameters(), torch.zeros(()))
        self.register_parameter("raw_angles", torch.nn.Parameter(like.new_zeros(shape)))

    @property
    def is_stationary(self) -> bool:
        return self.base_kernel.is_stationary

    @property
    def angles(self) -> Tensor:
        """`(*batch, d (d − 1) / 2)`, in radians."""
        return self.raw_angles

    @angles.setter
    def angles(self, value: Tensor | float) -> None:
        self.initialize(raw_angles=torch.as_tensor(value, dtype=self.raw_angles.dtype))

    @property
    def axes(self) -> Tensor:
        """`(*batch, d, d)`; row `i` is the unit vector that lengthscale `i` lies along."""
        return rotation(self.raw_angles, self.ard_num_dims)

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Any:
        """The `(*batch, n, k)` matrix, or with `diag` its `(*batch, n)` diagonal."""
        if x1.size(-1) != self.ard_num_dims:
            raise RuntimeError(
                f"RotatedKernel has ard_num_dims={self.ard_num_dims}, but is given {x1.size(-1)} "
                "input columns. Select those to rotate with active_dims."
            )
        left = self._rotated(x1)
        right = left if x2 is x1 else self._rotated(x2)
        return self.base_kernel.forward(left, right, diag=diag, **params)

    def _rotated(self, points: Tensor) -> Tensor:
        """This avoids `matmul`, whose rounding can separate equal points."""
        return (points.unsqueeze(-2) * self.axes.unsqueeze(-3)).sum(dim=-1)


def rotation(angles: Tensor, size: int) -> Tensor:
    """The `(*batch, size, size)` axes that `(*batch, pairs)` angles turn the inputs' own into."""
    axes = list(torch.eye(size).to(angles).expand(*angles.shape[:-1], -1, -1).unbind(-2))
    for index, (i, j) in enumerate(itertools.combinations(range(size), 2)):
        cos = angles[..., index, None].cos()
        sin = angles[..., index, None].sin()
        axes[i], axes[j] = cos * axes[i] + sin * axes[j], cos * axes[j] - sin * axes[i]
    return torch.stack(axes, dim=-2)


def angles_of(axes: Tensor) -> Tensor:
    """The angles whose `rotation` has the rows of the `(d, d)` orthogonal matrix, up to signs."""
    pairs = list(itertools.combinations(range(len(axes)), 2))
    angles = axes.new_zeros(len(pairs))
    for index, (i, j) in enumerate(pairs):
        target = rotation(angles, len(axes)) @ axes[i]
        angles[index] = torch.atan2(target[j], target[i])
    return angles
