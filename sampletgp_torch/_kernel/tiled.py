"""Kernel values on many 8 × 8 tiles at once.

`points` are `(T, d, 8)`, in groups of eight. Tile `n` is between `points[rows[n]]` and
`points[columns[n]]`. There may be no tiles at all.
"""

from .._native.types import Floats, Ints
from .function import KernelFunction


def kernel_tiles(
    kernel: KernelFunction, points: Floats, rows: Ints, columns: Ints, out: Floats
) -> None:
    """Fill the first `n` of the `(n or more, 8, 8)` tiles."""
    if len(rows):
        kernel.tiles(points, rows, columns, out)


def pull_back_tiles(
    kernel: KernelFunction, points: Floats, rows: Ints, columns: Ints, cotangent: Floats
) -> Floats | float:
    """`(P,)` gradient of the tiles' sum, weighted by the first `n` of `cotangent`."""
    return kernel.pull_back_tiles(points, rows, columns, cotangent) if len(rows) else 0.0
