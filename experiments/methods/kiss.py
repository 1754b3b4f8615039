"""KISS-GP, with those of GPyTorch's settings that make it fastest."""

from contextlib import ExitStack

import torch
from gpytorch import settings
from gpytorch.kernels import GridInterpolationKernel, Kernel
from gpytorch.utils.grid import choose_grid_size, create_grid

_LEAST_NODES = 8  # per axis; cubic interpolation needs four, and two lie outside the bounds
# Per axis. At 173 nodes in 2-D, dense products nearly halve the time of a step against the FFT's.
# Their cost grows faster, so this is a cautious guess of where they still win.
_MOST_DENSE_NODES = 400


def nodes_per_axis(x: torch.Tensor, given: int | None = None) -> int:
    """By default, the grid has about as many nodes in all as `x` has rows."""
    return max(given or choose_grid_size(x), _LEAST_NODES)


def grid_settings(size: int, preconditioner_size: int = 0) -> ExitStack:
    """GPyTorch's default preconditioner takes over 20 GB at 100,000 points."""
    stack = ExitStack()
    stack.enter_context(settings.max_preconditioner_size(preconditioner_size))
    stack.enter_context(settings.use_toeplitz(size > _MOST_DENSE_NODES))
    return stack


def grid_kernel(base: Kernel, box: torch.Tensor, size: int) -> GridInterpolationKernel:
    """`base` on a fixed grid with `size` nodes per axis, around the `(2, d)` corners of `box`."""
    low, high = box
    # In its outermost cells GPyTorch takes the nearest node, so no point may fall there.
    margin = torch.where(high > low, high - low, 1.0) / size / 2
    bounds = list(zip((low - margin).tolist(), (high + margin).tolist(), strict=True))
    kernel = GridInterpolationKernel(base, size, grid_bounds=bounds).double()
    # Its own nodes are rounded to float32, which leaves a fine grid uneven.
    kernel.update_grid(create_grid(kernel.grid_sizes, bounds, dtype=torch.float64))
    return kernel
