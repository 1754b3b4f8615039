"""Kernels of longitude and latitude, and their equivalents on Cartesian positions.

Clusters must be compact on the sphere, not on the map. So `SampletKernel` appends the positions to
its points and evaluates a kernel that reads those; the layers below know of no sphere.
"""

import math
from typing import Any

import torch
from gpytorch.kernels import AdditiveKernel, Kernel, ProductKernel, ScaleKernel
from torch import Tensor, nn

from ..tensors import working
from .mapped import MappedKernel
from .tree import active_columns, leaves, rewired, view

_RADIUS = 180 / math.pi  # so that a degree of arc has length one
_POSITION = [0, 1, 2]  # the columns of x, y and z, as a base kernel sees them


class SphereKernel(MappedKernel):
    """`base_kernel` of the chordal distance, for inputs `(longitude, latitude, …)` in degrees.

    Longitudes may run from −180 to 180 or from 0 to 360. Lengthscales are in degrees of a great
    circle, 111.2 km on Earth: `base_kernel` sees the positions `(x, y, z)` on a sphere of radius
    180 / π, and then any further columns, such as time. With ARD, give it one lengthscale for the
    sphere and one for each further column.

    Args:
        base_kernel: Any kernel that is valid in three dimensions.
        active_dims: The input columns to use, longitude and latitude first.
    """

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Any:
        """The `(*batch, n, k)` matrix, or with `diag` its `(*batch, n)` diagonal."""
        left = cartesian(x1)
        right = left if x2 is x1 else cartesian(x2)
        kernel = _tied(self.base_kernel, list(range(left.size(-1))))
        return kernel.forward(left, right, diag=diag, **params)


def cartesian(points: Tensor) -> Tensor:
    """From `(*batch, n, d)` inputs of a `SphereKernel` to the `d + 1` columns of its base."""
    _require_two(points.size(-1))
    longitude, latitude = working(points[..., :2]).unbind(-1)
    if (latitude.abs() > 90).any():
        worst = latitude.flatten()[latitude.abs().nan_to_num().argmax()].item()
        raise ValueError(
            f"SphereKernel found a latitude of {worst:g}, outside −90 to 90 degrees. Are the "
            "columns swapped? Longitude comes first and latitude second; active_dims=[1, 0] "
            "takes them the other way round."
        )
    # Both conventions give the same bits, and each pole is one point.
    turn = longitude.remainder(360).deg2rad()
    ring = (90 - latitude * torch.where(latitude < 0, -1, 1)).deg2rad().sin()
    position = torch.stack([ring * turn.cos(), ring * turn.sin(), latitude.deg2rad().sin()], dim=-1)
    return torch.cat([(_RADIUS * position).to(points), points[..., 2:]], dim=-1)


def with_positions(kernel: Kernel, points: Tensor) -> Tensor:
    """The points, and then three columns for each longitude and latitude that `kernel` reads."""
    positions = [cartesian(points[..., pair]) for pair in _pairs(kernel, points.size(-1))]
    return torch.cat([points, *positions], dim=-1) if positions else points


def on_positions(kernel: Kernel, num_inputs: int) -> Kernel:
    """A kernel of `with_positions(kernel, points)` with the same values and parameters."""
    pairs = _pairs(kernel, num_inputs)

    def moved(leaf: Kernel, columns: list[int]) -> Kernel | None:
        if not isinstance(leaf, SphereKernel):
            return None
        first = num_inputs + 3 * pairs.index(columns[:2])
        columns = [first, first + 1, first + 2, *columns[2:]]
        base = _tied(leaf.base_kernel, list(range(len(columns))))
        return rewired(base, columns, lambda *_: None)

    return AdditiveKernel(rewired(kernel, list(range(num_inputs)), moved)) if pairs else kernel


def _pairs(kernel: Kernel, num_inputs: int) -> list[list[int]]:
    """The distinct columns of longitude and latitude, if `kernel.forward` sees all inputs."""
    pairs = []
    for leaf, columns in leaves(kernel, list(range(num_inputs))):
        if isinstance(leaf, SphereKernel) and columns[:2] not in pairs:
            _require_two(len(columns))
            pairs.append(columns[:2])
    return pairs


def _require_two(num_columns: int) -> None:
    if num_columns < 2:
        raise ValueError("SphereKernel needs two input columns, longitude and then latitude.")


def shares_lengthscale(leaf: Kernel, columns: list[int]) -> bool:
    """Whether a part of a base kernel has one ARD lengthscale for all of x, y and z."""
    has_position = leaf.has_lengthscale and columns[:3] == _POSITION
    return has_position and leaf.ard_num_dims == len(columns) - 2


def _tied(kernel: Kernel, columns: list[int]) -> Kernel:
    """A base kernel in which each shared lengthscale is repeated for x, y and z."""
    if isinstance(kernel, ScaleKernel):
        return view(kernel, base_kernel=_tied(kernel.base_kernel, columns))
    if isinstance(kernel, AdditiveKernel | ProductKernel):
        parts = [_tied(part, active_columns(part, columns)) for part in kernel.kernels]
        return view(kernel, kernels=nn.ModuleList(parts))
    if kernel.ard_num_dims in (None, len(columns)):
        return kernel
    if not shares_lengthscale(kernel, columns):
        raise ValueError(
            f"The {type(kernel).__name__} in a SphereKernel has ard_num_dims="
            f"{kernel.ard_num_dims}, but sees {len(columns)} columns. Give it one lengthscale for "
            "the sphere, and one for each column after longitude and latitude."
        )

    def repeated(values: Tensor) -> Tensor:
        is_shared = values.shape[-1:] in ((), (1,))
        return values if is_shared else values[..., [0, 0, *range(values.size(-1))]]

    constraint = kernel.raw_lengthscale_constraint
    bounds = {name: repeated(getattr(constraint, name)) for name in ("lower_bound", "upper_bound")}
    return view(
        kernel,
        ard_num_dims=len(columns),
        raw_lengthscale=repeated(kernel.raw_lengthscale),
        raw_lengthscale_constraint=view(constraint, **bounds),
    )
