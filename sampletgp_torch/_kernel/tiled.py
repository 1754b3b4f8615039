"""Kernel values on many 8 × 8 tiles: fused where the kernel can, else through its `blocks`.

`sites` are `(T, d, 8)` points, eight to a tile. Tile `n` is between `sites[rows[n]]` and
`sites[columns[n]]`.
"""

from typing import Protocol, cast

import numpy as np

from .._native.types import Floats, Ints
from .function import KernelFunction


class FusedKernel(Protocol):
    """What a `KernelFunction` may offer besides, to spare the copies."""

    def tiles(self, sites: Floats, rows: Ints, columns: Ints, out: Floats) -> None: ...

    def pull_back_tiles(
        self, sites: Floats, rows: Ints, columns: Ints, cotangent: Floats
    ) -> Floats: ...


def kernel_tiles(
    kernel: KernelFunction, sites: Floats, rows: Ints, columns: Ints, out: Floats
) -> None:
    """Fill the first `n` of the `(n or more, 8, 8)` tiles."""
    if hasattr(kernel, "tiles"):
        cast(FusedKernel, kernel).tiles(sites, rows, columns, out)
    elif len(rows):
        out[: len(rows)] = kernel.blocks(_points(sites, rows), _points(sites, columns))


def pull_back_tiles(
    kernel: KernelFunction, sites: Floats, rows: Ints, columns: Ints, cotangent: Floats
) -> Floats | float:
    """`(P,)` gradient of the tiles' sum, weighted by the first `n` of `cotangent`."""
    if not len(rows):
        return 0.0
    if hasattr(kernel, "tiles"):
        return cast(FusedKernel, kernel).pull_back_tiles(sites, rows, columns, cotangent)
    return kernel.pull_back(_points(sites, rows), _points(sites, columns), cotangent[: len(rows)])


def _points(sites: Floats, tiles: Ints) -> Floats:
    return np.ascontiguousarray(sites[tiles].mT)
