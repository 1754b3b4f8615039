"""Between blocks of two clusters' samplets and the tiles that are kept of them.

A cluster's samplets are ordered by their vanishing moments, so a block decays from its upper
left corner, and most blocks keep only some of their tiles.
"""

import numpy as np

from ...._native.compile import compiled
from ...._native.types import Floats, Ints

TILE = 8  # rows and columns; a row of doubles then fills one cache line


def tiles_along(size: int | Ints) -> int | Ints:
    return -(-size // TILE)


@compiled
def measure_tiles(blocks: Floats, peak: bool, out: Floats) -> None:
    """Fill zeroed `(n, a, b)` with each tile's sum of squares, or with its largest square."""
    for n in range(len(blocks)):
        for i in range(blocks.shape[1]):
            for tile in range(out.shape[2]):
                size = out[n, i // TILE, tile]
                for j in range(tile * TILE, min((tile + 1) * TILE, blocks.shape[2])):
                    size = max(size, blocks[n, i, j] ** 2) if peak else size + blocks[n, i, j] ** 2
                out[n, i // TILE, tile] = size


@compiled
def move_tiles(blocks: Floats, numbers: Ints, values: Floats, store: bool) -> None:
    """Copy to or from `values` the tiles whose `(n, a, b)` numbers are not -1."""
    for n in range(len(blocks)):
        for a in range(numbers.shape[1]):
            for b in range(numbers.shape[2]):
                if numbers[n, a, b] >= 0:
                    tile = values[numbers[n, a, b]]
                    part = blocks[n, a * TILE : (a + 1) * TILE, b * TILE : (b + 1) * TILE]
                    for i in range(part.shape[0]):
                        for j in range(part.shape[1]):
                            if store:
                                tile[i, j] = part[i, j]
                            else:
                                part[i, j] = tile[i, j]


def new_measures(count: int, rows: int, columns: int) -> Floats:
    """Zeros for the tiles of `count` blocks."""
    return np.zeros((count, tiles_along(rows), tiles_along(columns)))
