"""Products with the factor's `R⁻¹`, `R⁻ᵀ` and `R`, on `(k, leaves, 8, 8)` tiles.

They include the scales, so here `R Rᵀ ≈ A`. A whitened vector lists the groups in order.
"""

import numpy as np

from ...._native.compile import compiled
from ...._native.progress import run_in_order
from ...._native.registers import (
    WIDTH,
    add_flipped,
    add_product,
    divide_flipped,
    load,
    new_tiles,
    store,
    subtract,
    transpose,
    zero,
)
from ...._native.threads import parallel_map
from ...._native.types import Floats, Ints
from .basis import lower_scaling, raise_scaling
from .blocks import deposit_blocks
from .cholesky import rotate_pair
from .factor import Factor, Offsets
from .stream import runs_of
from .windows import Windows

_TASK = 2**15  # tiles of the factor: a millisecond


class Roots:
    """The three products of one factor.

    Attributes:
        white_rows: `(N,)` the rows of a whitened vector that do not belong to the padding.
    """

    def __init__(self, factor: Factor) -> None:
        basis, plan = factor.basis, factor.plan
        self._tree = basis.clusters.tree
        self._rotations = basis.rotations
        self._operands = plan.windows, plan.offsets, factor.rows
        self._tasks = runs_of(np.diff(plan.offsets.rows), _TASK)
        self._scales = basis.clusters.to_tiles(basis.scales[:, None])[0, :, :, :1].copy()
        self.white_rows = _white_rows(factor)

    def whiten(self, vectors: Floats) -> Floats:
        out = new_tiles(*vectors.shape[:2])
        scaling = new_tiles(len(self._tree.child))
        for source, target in zip(vectors, out, strict=True):
            raise_scaling(self._tree, self._rotations, source * self._scales, scaling)
            operands = *self._operands, scaling, target
            parallel_map(lambda run, o=operands: _whiten(*o, run.start, run.stop), self._tasks)  # type: ignore[misc]
        return out

    def whiten_transposed(self, vectors: Floats) -> Floats:
        out = new_tiles(*vectors.shape[:2])
        for source, target in zip(vectors, out, strict=True):
            lower_scaling(self._tree, self._rotations, self._spread(source), target)
        out *= self._scales
        return out

    def color(self, vectors: Floats) -> Floats:
        """The groups depend on each other here, so only the columns run in parallel."""
        out = new_tiles(*vectors.shape[:2])

        def color(index: int) -> None:
            scaling = new_tiles(len(self._tree.child))
            _color(*self._operands, self._rotations, self._tree.parents, vectors[index], scaling)
            out[index] = scaling[self._tree.leaves]

        parallel_map(color, range(len(vectors)))
        return np.divide(out, self._scales, out=out, where=self._scales > 0)

    def _spread(self, white: Floats) -> Floats:
        windows = self._operands[0]
        scaling = new_tiles(len(self._tree.child))

        def spread(run: slice) -> tuple[Ints, Floats]:
            clusters = windows.clusters[windows.edges[run.start] : windows.edges[run.stop]]
            return 2 * clusters, _spread(*self._operands, white, run.start, run.stop)

        run_in_order(spread, self._tasks, lambda result: deposit_blocks(*result, scaling))
        return scaling


def _white_rows(factor: Factor) -> Ints:
    tree, windows = factor.basis.clusters.tree, factor.plan.windows
    rows = np.arange(len(tree.order))
    padding = len(rows) - len(factor.basis.scales)
    end = WIDTH
    if len(tree.child) > 1:
        is_own = np.arange(len(windows.turns)) >= np.repeat(
            windows.edges[:-1] + windows.given, windows.sizes
        )
        turn = 4 * ((tree.leaves[-1] - 1) // 2)
        end = WIDTH * (1 + int(np.flatnonzero(windows.turns[is_own] == turn)[0]))
    return np.delete(rows, slice(end - padding, end))


@compiled
def _whiten(
    windows: Windows,
    offsets: Offsets,
    rows: Floats,
    scaling: Floats,
    out: Floats,
    start: int,
    stop: int,
) -> None:
    for w in range(start, stop):
        tile = offsets.rows[w]
        for target in range(offsets.white[w], offsets.white[w + 1]):
            total = zero()
            for event in range(windows.edges[w], windows.edges[w + 1]):
                total = add_product(total, rows, tile, load(scaling, windows.clusters[event]))
                tile += 1
            store(out, target, total)


@compiled
def _spread(
    windows: Windows, offsets: Offsets, rows: Floats, white: Floats, start: int, stop: int
) -> Floats:
    """`U white`, one tile for each event."""
    out = np.zeros((windows.edges[stop] - windows.edges[start], WIDTH, WIDTH))
    for w in range(start, stop):
        tile = offsets.rows[w]
        for source in range(offsets.white[w], offsets.white[w + 1]):
            right = load(white, source)
            for event in range(windows.edges[w], windows.edges[w + 1]):
                target = event - windows.edges[start]
                store(out, target, add_flipped(load(out, target), rows, tile, right))
                tile += 1
    return out


@compiled
def _color(
    windows: Windows,
    offsets: Offsets,
    rows: Floats,
    rotations: Floats,
    parents: Ints,
    white: Floats,
    scaling: Floats,
) -> None:
    """Fill `scaling` from coarse to fine: each group's samplets by substitution in `Uᵀ`."""
    for w in range(len(windows.given)):
        first, given = windows.edges[w], windows.given[w]
        size = windows.edges[w + 1] - first
        clusters = windows.clusters[first : first + size].copy()
        for j in range(size - 1, given - 1, -1):  # undo the group's own splits
            mate = windows.mates[first + j]
            if mate >= 0:
                clusters[mate] = parents[clusters[mate]]
        values = np.zeros((size, WIDTH, WIDTH))
        for i in range(given):
            store(values, i, load(scaling, clusters[i]))
        column = np.empty((size, WIDTH, WIDTH))
        for q in range(given, size):
            for i in range(size):
                store(column, i, transpose(load(rows, offsets.rows[w] + (q - given) * size + i)))
            for j in range(size - 1, given - 1, -1):
                mate = windows.mates[first + j]
                if mate >= 0:
                    rotate_pair(column, mate, j, rotations, windows.turns[first + j], False)
            total = zero()
            for i in range(q):
                total = add_flipped(total, column, i, load(values, i))
            for i in range(WIDTH):
                column[q, i, i] = 1 / column[q, i, i]
            rest = subtract(load(white, offsets.white[w] + q - given), total)
            store(values, q, divide_flipped(column, q, rest))
        for j in range(given, size):
            mate, turn = windows.mates[first + j], windows.turns[first + j]
            if mate >= 0:
                rotate_pair(values, mate, j, rotations, turn, True)
                store(scaling, turn // 2 + 1, load(values, mate))
                store(scaling, turn // 2 + 2, load(values, j))
            else:
                store(scaling, clusters[j], load(values, j))
