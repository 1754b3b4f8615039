"""KISS-GP, set up as GPyTorch's documentation advises for speed."""

import torch
from gpytorch.kernels import GridInterpolationKernel, Kernel
from gpytorch.utils.grid import choose_grid_size, create_grid

_LEAST_NODES = 8  # per axis; cubic interpolation needs four, and two lie outside the bounds


def grid_kernel(
    base: Kernel, x: torch.Tensor, box: torch.Tensor, size: int | None = None
) -> GridInterpolationKernel:
    """`base` on a fixed grid that covers `box`, the `(2, d)` least and greatest inputs.

    By default the grid has about as many nodes as `x` has rows.
    """
    size = max(size or choose_grid_size(x), _LEAST_NODES)
    low, high = box
    # In its outermost cells GPyTorch takes the nearest node, so no point may fall there.
    margin = torch.where(high > low, high - low, 1.0) / size / 2
    bounds = list(zip((low - margin).tolist(), (high + margin).tolist(), strict=True))
    kernel = GridInterpolationKernel(base, size, grid_bounds=bounds).double()
    # Its own nodes are rounded to float32, which leaves a fine grid uneven.
    kernel.update_grid(create_grid(kernel.grid_sizes, bounds, dtype=torch.float64))
    return kernel
