"""Dense Cholesky `M = CᵀC` of a conditioning set's covariance, in tiles.

A symmetric matrix is *packed* from an offset on: tile `(i, j)`, `i ≤ j`, is at `place(i, j)`. The
matrices have only 100 to 1,000 rows and arrive as tiles, so these loops take the place of LAPACK.
"""

import numpy as np

from ..._native.compile import compiled, inlined
from ..._native.registers import (
    WIDTH,
    Tile,
    add_flipped,
    add_product,
    divide,
    divide_flipped,
    load,
    store,
    subtract,
    transpose,
    zero,
)
from ..._native.types import Floats

# Columns of tiles that are worked on together. Two bands of the widest sets fit in the L2 cache.
BAND = 4
_IDENTITY = np.eye(WIDTH)[None]


@inlined
def place(i: int, j: int) -> int:
    return j * (j + 1) // 2 + i


@inlined
def _less_products(tiles: Floats, panel: int, column: int, count: int) -> Tile:
    """Tile `count` of a column, less the products of the tiles above it with those of a panel."""
    total = zero()
    for k in range(count):
        total = add_flipped(total, tiles, panel + k, load(tiles, column + k))
    return subtract(load(tiles, column + count), total)


@compiled
def whiten_rows(tiles: Floats, offset: int, start: int, stop: int, column: int) -> None:
    """Rows `start` to `stop` of `C⁻ᵀ` times the tiles from `column` on; earlier rows are done."""
    for i in range(start, stop):
        panel = offset + place(0, i)
        rest = _less_products(tiles, panel, column, i)
        store(tiles, column + i, divide_flipped(tiles, panel + i, rest))


@compiled
def factor_packed(tiles: Floats, offset: int, size: int) -> bool:
    """Overwrite `M` by `C`, with `1 / Cᵢᵢ` on the diagonal; whether `M` is positive definite."""
    for j in range(size):
        band = j - j % BAND
        for start in range(0, band if j == band else 0, BAND):
            for ahead in range(band, min(band + BAND, size)):
                whiten_rows(tiles, offset, start, start + BAND, offset + place(0, ahead))
        column = offset + place(0, j)
        whiten_rows(tiles, offset, band, j, column)
        t = column + j
        store(tiles, t, _less_products(tiles, column, column, j))
        for k in range(WIDTH):
            if not 0 < tiles[t, k, k] < np.inf:
                return False
            inverse = 1 / np.sqrt(tiles[t, k, k])
            for i in range(WIDTH):
                tiles[t, k, i] *= inverse
            tiles[t, k, k] = inverse
            for i in range(k + 1, WIDTH):
                entry = tiles[t, k, i]
                for m in range(WIDTH):
                    tiles[t, i, m] -= entry * tiles[t, k, m]
    return True


@compiled
def solve_packed(tiles: Floats, offset: int, size: int, column: Floats) -> None:
    """Overwrite the first `size` tiles of `column` by `M⁻¹` times them, given `C`."""
    solve_lower(tiles, offset, size, column)
    solve_upper(tiles, offset, size, column)


@compiled
def solve_lower(tiles: Floats, offset: int, size: int, column: Floats) -> None:
    """Likewise by `C⁻ᵀ` times them."""
    for i in range(size):
        panel = offset + place(0, i)
        total = zero()
        for k in range(i):
            total = add_flipped(total, tiles, panel + k, load(column, k))
        store(column, i, divide_flipped(tiles, panel + i, subtract(load(column, i), total)))


@compiled
def solve_upper(tiles: Floats, offset: int, size: int, column: Floats) -> None:
    """Likewise by `C⁻¹` times them."""
    for i in range(size - 1, -1, -1):
        panel = offset + place(0, i)
        solved = divide(tiles, panel + i, load(column, i))
        store(column, i, solved)
        for k in range(i):
            known = add_product(zero(), tiles, panel + k, solved)
            store(column, k, subtract(load(column, k), known))


@compiled
def invert_last_columns(tiles: Floats, offset: int, size: int, first: int, out: Floats) -> None:
    """Write the columns of `C⁻¹` from `first` on; `out[q size + i]` is tile `(i, first + q)`."""
    for band in range(first, size, 2 * BAND):
        for i in range(size - 1, -1, -1):
            for j in range(band, min(band + 2 * BAND, size)):
                column = (j - first) * size
                total = zero()
                for k in range(i + 1, j + 1):
                    total = add_product(total, tiles, offset + place(i, k), load(out, column + k))
                rest = subtract(load(_IDENTITY, 0) if i == j else zero(), total)
                store(out, column + i, divide(tiles, offset + place(i, i), rest))


@compiled
def rotate_pair(
    tiles: Floats, left: int, right: int, rotations: Floats, at: int, back: bool
) -> None:
    """Turn two tiles of rows from the children's Φ to a parent's Φ and Ψ, or back.

    The parent's rotation starts at tile `at` of `rotations`.
    """
    a, b = load(tiles, left), load(tiles, right)
    if back:
        first = add_flipped(add_flipped(zero(), rotations, at, a), rotations, at + 2, b)
        second = add_flipped(add_flipped(zero(), rotations, at + 1, a), rotations, at + 3, b)
    else:
        first = add_product(add_product(zero(), rotations, at, a), rotations, at + 1, b)
        second = add_product(add_product(zero(), rotations, at + 2, a), rotations, at + 3, b)
    store(tiles, left, first)
    store(tiles, right, second)


@compiled
def rotate_packed(
    tiles: Floats, offset: int, size: int, i: int, j: int, rotations: Floats, rotation: int
) -> None:
    """`rotate_pair` on the rows and on the columns `i < j` of a packed matrix."""
    pair = np.empty((4, WIDTH, WIDTH))
    for k in range(size):
        if k > j:
            rotate_pair(
                tiles, offset + place(i, k), offset + place(j, k), rotations, rotation, False
            )
        elif k != i and k != j:
            left = offset + (place(k, i) if k < i else place(i, k))
            right = offset + place(k, j)
            store(pair, 0, transpose(load(tiles, left)) if k < i else load(tiles, left))
            store(pair, 1, transpose(load(tiles, right)))
            rotate_pair(pair, 0, 1, rotations, rotation, False)
            store(tiles, left, transpose(load(pair, 0)) if k < i else load(pair, 0))
            store(tiles, right, transpose(load(pair, 1)))
    store(pair, 0, load(tiles, offset + place(i, i)))
    store(pair, 1, load(tiles, offset + place(i, j)))
    store(pair, 2, transpose(load(pair, 1)))
    store(pair, 3, load(tiles, offset + place(j, j)))
    rotate_pair(pair, 0, 2, rotations, rotation, False)
    rotate_pair(pair, 1, 3, rotations, rotation, False)
    for k in range(4):
        store(pair, k, transpose(load(pair, k)))
    rotate_pair(pair, 0, 1, rotations, rotation, False)
    rotate_pair(pair, 2, 3, rotations, rotation, False)
    store(tiles, offset + place(i, i), load(pair, 0))
    store(tiles, offset + place(i, j), load(pair, 2))
    store(tiles, offset + place(j, j), load(pair, 3))
