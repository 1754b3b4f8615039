"""The sparse format that compression writes and the solvers read."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse

from .compile import compiled
from .types import Floats, Ints, Mask


@dataclass(frozen=True, eq=False)
class TilePattern:
    """Where a symmetric `(n, n)` matrix has entries, as tiles between groups of adjacent rows.

    Values are a separate `(tiles, width, width)` array, zero beyond a group's size. Tile `i` is
    the whole diagonal tile of group `i`; of two mirrored tiles, either one is stored.

    Attributes:
        sizes: `(groups,)` rows in each group, from 1 to `width`.
        rows, columns: `(tiles,)` groups of each tile.
    """

    sizes: Ints
    rows: Ints
    columns: Ints
    width: int

    @cached_property
    def starts(self) -> Ints:
        """`(groups + 1,)` first row of each group."""
        return np.append(0, np.cumsum(self.sizes))

    @property
    def shape(self) -> tuple[int, int, int]:
        """Of the values."""
        return len(self.rows), self.width, self.width

    @cached_property
    def num_entries(self) -> int:
        """In the lower triangle."""
        stored = self.sizes[self.rows] @ self.sizes[self.columns]
        return int(stored - self.sizes @ (self.sizes - 1) // 2)

    @cached_property
    def diagonal(self) -> tuple[Ints, Ints, Ints]:
        """Index of the `(n,)` diagonal entries in the values."""
        group, place = np.nonzero(self._occupied)
        return group, place, place

    @cached_property
    def _occupied(self) -> Mask:
        return np.arange(self.width) < self.sizes[:, None]

    def multiply(self, values: Floats, vector: Floats) -> Floats:
        """The matrix times an `(n,)` vector."""
        out = np.zeros(len(vector))
        _multiply(self.starts, self.rows, self.columns, values, vector, out)
        return out

    def add_outer(self, left: Floats, right: Floats, values: Floats) -> None:
        """Add the symmetric part of `left rightᵀ`, both `(n, k)`, on the pattern."""
        _add_outer(self.starts, self.rows, self.columns, left, right, values)

    def to_scipy(self, values: Floats) -> scipy.sparse.csc_array:
        """Both triangles; stored zeros stay stored."""
        stored = self._occupied[self.rows, :, None] & self._occupied[self.columns, None, :]
        tile, i, j = np.nonzero(stored)
        i, j = i + self.starts[self.rows[tile]], j + self.starts[self.columns[tile]]
        data, mirror = values[stored], tile >= len(self.sizes)
        places = np.append(i, j[mirror]), np.append(j, i[mirror])
        size = self.starts[-1]
        return scipy.sparse.csc_array((np.append(data, data[mirror]), places), shape=(size, size))


@compiled
def _multiply(
    starts: Ints, rows: Ints, columns: Ints, values: Floats, vector: Floats, out: Floats
) -> None:
    for tile in range(len(rows)):
        r, c = rows[tile], columns[tile]
        x, y = vector[starts[c] : starts[c + 1]], out[starts[c] : starts[c + 1]]
        for i in range(starts[r + 1] - starts[r]):
            total, mirrored = 0.0, vector[starts[r] + i] if r != c else 0.0
            for j in range(len(x)):
                total += values[tile, i, j] * x[j]
                y[j] += values[tile, i, j] * mirrored
            out[starts[r] + i] += total


@compiled
def _add_outer(
    starts: Ints, rows: Ints, columns: Ints, left: Floats, right: Floats, values: Floats
) -> None:
    for tile in range(len(rows)):
        top, side = starts[rows[tile]], starts[columns[tile]]
        for i in range(top, starts[rows[tile] + 1]):
            for j in range(side, starts[columns[tile] + 1]):
                total = 0.0
                for k in range(left.shape[1]):
                    total += left[i, k] * right[j, k] + right[i, k] * left[j, k]
                values[tile, i - top, j - side] += total / 2
