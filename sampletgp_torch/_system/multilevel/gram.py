"""`Zᵀ R⁻ᵀ R⁻¹ Z` for a sparse design matrix `Z`, and its derivative, one task of sets at a time.

A cluster's scaling functions meet only the columns of `Z` that its points have. So each set's rows
`V = R⁻¹ Z` have only the columns of its clusters: for stations, those nearby. The result is the sum
of all `Vᵀ V`, and costs far less than whitening every column.

For the derivative of `trace(Γ Vᵀ V)`, let `H = Φ Z Γ Vᵀ` on a set's scaling functions. With `M`,
`U` and `X` as in `adjoint`, the cotangent of `M` is `−(U Yᵀ + Y Uᵀ)` for `Y = X + U Uᵀ H / 2`.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._h2.evaluator import BlockEvaluator, runs_of
from ..._h2.scaling import ScalingBasis
from ..._h2.tree import Tree
from ..._native.compile import compiled
from ..._native.progress import run_in_order
from ..._native.registers import (
    WIDTH,
    add,
    add_flipped,
    add_product,
    add_row,
    copy_row,
    load,
    new_tiles,
    store,
    subtract,
    transpose,
    zero,
)
from ..._native.types import Floats, Ints
from ..design import Design
from .conditioning import ConditioningSets
from .factor import InverseFactor, TaskRows, set_rows, solve_given
from .packed import place

# Tiles of whitened rows in one task. With fewer, adding up the tasks' results takes longer than
# their products; with more, the sets have too few columns in common.
_TASK = 96


class Averages(NamedTuple):
    """`Φ Z` for every cluster, by the columns that it meets, eight of those to a tile.

    Attributes:
        start, count: `(clusters,)` each cluster's tiles.
        columns: `(8 × tiles,)`; a last tile is padded with a repeated column and zero values.
        values: `(tiles, 8, 8)` a row for each column.
    """

    start: Ints
    count: Ints  # type: ignore[assignment]  # nobody needs the tuple's method
    columns: Ints
    values: Floats
    size: int

    @classmethod
    def of(cls, basis: ScalingBasis, design: Design) -> "Averages":
        tree = basis.clusters.tree
        room = int(
            (-(-np.minimum(tree.count * design.columns.shape[1], design.size) // WIDTH)).sum()
        )
        start, count = np.empty((2, len(tree.child)), np.int64)
        out = cls(start, count, np.empty(WIDTH * room, np.int64), new_tiles(room), design.size)
        values = np.ascontiguousarray(design.values * basis.scales[:, None])
        _raise(tree, basis.rotations, np.ascontiguousarray(design.columns), values, out)
        return out


def gram(
    factor: InverseFactor,
    evaluator: BlockEvaluator,
    averages: Averages,
    expect: Callable[[float], None],
) -> Floats:
    """`(r, r)`, for a factor that one process holds whole."""
    sets, heights = factor.plan.own, np.diff(factor.plan.offsets.white)
    tasks = runs_of(heights, _TASK)
    widths = [len(_met(sets, task.start, task.stop, averages)[0]) for task in tasks]
    expect(sum(WIDTH * heights[task].sum() * d**2.0 for task, d in zip(tasks, widths, strict=True)))
    out = np.zeros((averages.size, averages.size))

    def square(task: slice) -> tuple[Ints, Floats]:
        columns, _, white = _whitened(factor.rows_of(task, evaluator.scratch), averages)
        return columns, white @ white.T

    run_in_order(square, tasks, lambda found: _add_at(out, *found))
    return out


def gram_cotangent(
    task: TaskRows,
    averages: Averages,
    weights: Floats,
    rotations: Floats,
    matrices: Floats,
) -> Floats:
    """`Yᵀ` of these sets, laid out as their rows. `matrices` holds the factors of what is given."""
    columns, slots, white = _whitened(task, averages)
    pulled, out = new_tiles(-(-white.size // WIDTH**2)), new_tiles(len(task.rows))
    own = weights if len(columns) == len(weights) else _taken_at(weights, columns)
    np.matmul(own, white, out=pulled.reshape(-1)[: white.size].reshape(white.shape))
    _pull_back(task, averages, slots, pulled, rotations, matrices, out)
    return out


def _whitened(task: TaskRows, averages: Averages) -> tuple[Ints, Ints, Floats]:
    """As `_met`, and the `(d, rows)` transpose of the task's rows of `R⁻¹ Z` on those columns."""
    columns, slots = _met(task.sets, task.start, task.stop, averages)
    height = task.offsets.white[task.stop] - task.offsets.white[task.start]
    tiles = new_tiles(-(-len(columns) * height // WIDTH))
    _whiten(task, averages, slots, tiles)
    return (
        columns,
        slots,
        tiles.reshape(-1, WIDTH)[: len(columns) * height].reshape(len(columns), -1),
    )


@compiled
def _raise(tree: Tree, rotations: Floats, columns: Ints, values: Floats, out: Averages) -> None:
    slots, rotated, used = np.full(out.size, -1), np.empty((1, WIDTH, WIDTH)), 0
    for v in range(len(tree.child) - 1, -1, -1):
        first, count, left = WIDTH * used, 0, tree.child[v]
        for i in range(tree.count[v] if left < 0 else 0):
            row = tree.order[tree.start[v] + i]
            for j in range(columns.shape[1]):
                if slots[columns[row, j]] < 0:
                    slots[columns[row, j]], out.columns[first + count] = (
                        first + count,
                        columns[row, j],
                    )
                    count += 1
                slot = slots[columns[row, j]]
                out.values[slot // WIDTH, slot % WIDTH, i] += values[row, j]
        for side in range(2 if left >= 0 else 0):
            rotation = transpose(load(rotations, 4 * (left // 2) + side))
            for k in range(out.start[left + side], out.start[left + side] + out.count[left + side]):
                store(rotated, 0, add_product(zero(), out.values, k, rotation))
                for j in range(WIDTH):
                    column = out.columns[WIDTH * k + j]
                    if slots[column] < 0:
                        slots[column], out.columns[first + count] = first + count, column
                        count += 1
                    add_row(out.values, slots[column], rotated, j)
        out.start[v], out.count[v] = used, -(-count // WIDTH)
        used += out.count[v]
        for k in range(first, WIDTH * used):
            out.columns[k] = out.columns[k if k < first + count else first]
            slots[out.columns[k]] = -1


@compiled
def _met(sets: ConditioningSets, start: int, stop: int, averages: Averages) -> tuple[Ints, Ints]:
    """The ascending columns that some sets meet, and the `(r,)` place of each among them."""
    slots, columns, count = np.zeros(averages.size, np.int64), np.empty(averages.size, np.int64), 0
    for v in sets.clusters[sets.edges[start] : sets.edges[stop]]:
        for k in range(WIDTH * averages.start[v], WIDTH * (averages.start[v] + averages.count[v])):
            slots[averages.columns[k]] = 1
    for column in range(averages.size):
        if slots[column]:
            slots[column], columns[count] = count, column
            count += 1
    return columns[:count], slots


@compiled
def _whiten(task: TaskRows, averages: Averages, slots: Ints, out: Floats) -> None:
    sets, offsets, _, start, stop = task
    height, work = offsets.white[stop] - offsets.white[start], np.empty((1, WIDTH, WIDTH))
    for s in range(start, stop):
        own, size = set_rows(task, s), sets.edges[s + 1] - sets.edges[s]
        for i in range(size):
            v = sets.clusters[sets.edges[s] + i]
            for q in range(len(own) // size):
                tile = transpose(load(own, q * size + i))
                first = offsets.white[s] - offsets.white[start] + q
                for k in range(averages.start[v], averages.start[v] + averages.count[v]):
                    store(work, 0, add_product(zero(), averages.values, k, tile))
                    for j in range(WIDTH):
                        add_row(
                            out, slots[averages.columns[WIDTH * k + j]] * height + first, work, j
                        )


@compiled
def _pull_back(
    task: TaskRows,
    averages: Averages,
    slots: Ints,
    pulled: Floats,
    rotations: Floats,
    matrices: Floats,
    out: Floats,
) -> None:
    """From `Γ Vᵀ`, laid out as `_whiten` leaves `Vᵀ`."""
    sets, offsets, _, start, stop = task
    height, work = offsets.white[stop] - offsets.white[start], np.empty((1, WIDTH, WIDTH))
    for s in range(start, stop):
        own, size = set_rows(task, s), sets.edges[s + 1] - sets.edges[s]
        count, offset = len(own) // size, offsets.packed[s] - offsets.packed[start]
        column, middle = np.empty((size, WIDTH, WIDTH)), np.empty((count, WIDTH, WIDTH))
        for q in range(count):
            first = offsets.white[s] - offsets.white[start] + q
            for i in range(size):
                v, total = sets.clusters[sets.edges[s] + i], zero()
                for k in range(averages.start[v], averages.start[v] + averages.count[v]):
                    for j in range(WIDTH):
                        copy_row(
                            work, j, pulled, slots[averages.columns[WIDTH * k + j]] * height + first
                        )
                    total = add_flipped(total, averages.values, k, load(work, 0))
                store(column, i, total)
            for p in range(count):
                total = zero()
                for i in range(size):
                    total = add_product(total, own, p * size + i, load(column, i))
                store(middle, p, total)
            middle /= 2
            solve_given(sets, s, rotations, matrices, offset, column)
            for i in range(size):
                total = transpose(load(column, i))
                for p in range(count):
                    total = add_flipped(total, middle, p, load(own, p * size + i))
                store(out, offsets.rows[s] - offsets.rows[start] + q * size + i, total)


@compiled
def subtract_cotangent(task: TaskRows, others: Floats, matrices: Floats, diagonal: Floats) -> None:
    """Take `U Yᵀ + Y Uᵀ` off the packed cotangents, doubled off the diagonal, and off its copy."""
    sets, offsets, _, start, stop = task
    for s in range(start, stop):
        own, size = set_rows(task, s), sets.edges[s + 1] - sets.edges[s]
        other = others[offsets.rows[s] - offsets.rows[start] :]
        for j in range(size):
            for i in range(j + 1):
                total = zero()
                for row in range(0, len(own), size):
                    total = add_flipped(total, own, row + i, load(other, row + j))
                    total = add_flipped(total, other, row + i, load(own, row + j))
                at = offsets.packed[s] - offsets.packed[start] + place(i, j)
                store(
                    matrices,
                    at,
                    subtract(load(matrices, at), total if i == j else add(total, total)),
                )
                if i == j:
                    store(diagonal, sets.edges[s] - sets.edges[start] + i, load(matrices, at))


@compiled
def _add_at(out: Floats, places: Ints, block: Floats) -> None:
    for i in range(len(places)):
        for j in range(len(places)):
            out[places[i], places[j]] += block[i, j]


@compiled
def _taken_at(matrix: Floats, places: Ints) -> Floats:
    out = np.empty((len(places), len(places)))
    for i in range(len(places)):
        for j in range(len(places)):
            out[i, j] = matrix[places[i], places[j]]
    return out
