"""The compiled loops of a `ProductSum`, over tiles and over blocks.

Each cuts the entries into runs and gathers the differences of their points. The arithmetic on a
run is in `runs.py`.
"""

import numpy as np

from .._native.compile import compiled, inlined
from .._native.registers import WIDTH, differences, load, store, zero
from .._native.types import Floats, Ints
from . import runs
from .runs import MAX_COLUMNS, PackedFactors, aligned_rows, per_run

_TILE = WIDTH**2
_RUN_TILES = 7  # With eight, the rows of differences would be 4 kB apart and share L1 cache sets.
_RUN = _RUN_TILES * _TILE


@per_run
def _tile_deltas(
    used: Ints, points: Floats, rows: Ints, columns: Ints, first: int, deltas: Floats
) -> int:
    """Fill `deltas` for the run that starts at tile `first`, and count its entries."""
    count = min(_RUN_TILES, len(rows) - first)
    for n in range(count):
        left, right = rows[first + n] * points.shape[1], columns[first + n] * points.shape[1]
        for axis in range(len(used)):
            tile = differences(points, left + used[axis], right + used[axis], 1.0)
            store(deltas, axis * _RUN_TILES + n, tile)
    return count * _TILE


@compiled
def evaluate_tiles(
    factors: PackedFactors, points: Floats, rows: Ints, columns: Ints, out: Floats
) -> None:
    used, deltas, work = factors.columns, aligned_rows(MAX_COLUMNS, _RUN), np.empty((3, _RUN))
    for first in range(0, len(rows), _RUN_TILES):
        count = _tile_deltas(used, points, rows, columns, first, deltas)
        runs.evaluate_run(factors, deltas, count, work, out[first * _TILE :])


@compiled
def pull_back_tiles(
    factors: PackedFactors,
    points: Floats,
    rows: Ints,
    columns: Ints,
    cotangent: Floats,
    sums: Floats,
) -> None:
    used, deltas = factors.columns, aligned_rows(MAX_COLUMNS, _RUN)
    work = np.empty((len(factors.maps) + 1, 3, _RUN))
    for first in range(0, len(rows), _RUN_TILES):
        count = _tile_deltas(used, points, rows, columns, first, deltas)
        runs.pull_back_run(factors, deltas, cotangent[first * _TILE :][:count], work, sums)


@compiled
def _by_axis(used: Ints, points: Floats) -> Floats:
    """The used columns of `(B, k, d)` points, as `(B, c, k)`."""
    out = np.empty((len(points), len(used), points.shape[1]))
    for block in range(len(points)):
        for axis in range(len(used)):
            for j in range(points.shape[1]):
                out[block, axis, j] = points[block, j, used[axis]]
    return out


@inlined
def _next_row(block: int, row: int, height: int) -> tuple[int, int]:
    return (block, row + 1) if row + 1 < height else (block + 1, 0)


@per_run
def _block_deltas(
    used: Ints, left: Floats, right: Floats, first: int, count: int, deltas: Floats
) -> None:
    """Fill `deltas` for `count` flat entries of `(B, n, d)` against `(B, c, k)` points."""
    line, column = divmod(first, right.shape[2])
    block, row = divmod(line, left.shape[1])
    done = 0
    while done < count:
        length = min(right.shape[2] - column, count - done)
        source, target = np.uint64(column), np.uint64(done)  # Only unsigned offsets vectorise.
        for axis in range(len(used)):
            x = left[block, row, used[axis]]
            for j in range(np.uint64(length)):
                deltas[axis, target + j] = x - right[block, axis, source + j]
        block, row = _next_row(block, row, left.shape[1])
        done, column = done + length, 0


@compiled
def evaluate_blocks(factors: PackedFactors, left: Floats, right: Floats, out: Floats) -> None:
    used, deltas, work = factors.columns, aligned_rows(MAX_COLUMNS, _RUN), np.empty((3, _RUN))
    flat, by_axis = out.reshape(-1), _by_axis(used, right)
    for first in range(0, len(flat), _RUN):
        count = min(_RUN, len(flat) - first)
        _block_deltas(used, left, by_axis, first, count, deltas)
        runs.evaluate_run(factors, deltas, count, work, flat[first:])


@compiled
def pull_back_blocks(
    factors: PackedFactors,
    left: Floats,
    right: Floats,
    cotangent: Floats,
    sums: Floats,
    in_left: Floats,
) -> None:
    """Add to either `sums` or the `(B, n, d)` gradient `in_left`. The other must be empty."""
    used, deltas = factors.columns, aligned_rows(MAX_COLUMNS, _RUN)
    work = np.empty((len(factors.maps) + 1, 3, _RUN))
    flat, by_axis = cotangent.reshape(-1), _by_axis(used, right)
    metrics = _metrics(factors.maps)
    for first in range(0, len(flat), _RUN):
        count = min(_RUN, len(flat) - first)
        _block_deltas(used, left, by_axis, first, count, deltas)
        runs.pull_back_run(factors, deltas, flat[first : first + count], work, sums)
        if len(in_left):
            _add_to_left(used, metrics, deltas, work, first, count, right.shape[1], in_left)


@compiled
def _metrics(maps: Floats) -> Floats:
    """`(F, 4, 4)` each `Mᵀ M`."""
    out = np.zeros(maps.shape)
    for f, i, j in np.ndindex(maps.shape):
        for k in range(MAX_COLUMNS):
            out[f, i, j] += maps[f, k, i] * maps[f, k, j]
    return out


@per_run
def _add_to_left(
    used: Ints,
    metrics: Floats,
    deltas: Floats,
    work: Floats,
    first: int,
    count: int,
    width: int,
    out: Floats,
) -> None:
    """Add `−Mᵀ M Σ p δ` to each left point that has entries in the run."""
    line, column = divmod(first, width)
    block, row = divmod(line, out.shape[1])
    done = 0
    while done < count:
        length = min(width - column, count - done)
        for f in range(len(metrics)):
            x = y = z = t = 0.0
            for j in range(np.uint64(done), np.uint64(done + length)):
                p = work[f, runs.SLOPE, j]
                x, y = x + p * deltas[0, j], y + p * deltas[1, j]
                z, t = z + p * deltas[2, j], t + p * deltas[3, j]
            for axis in range(len(used)):
                plane = metrics[f, axis, 0] * x + metrics[f, axis, 1] * y
                total = plane + metrics[f, axis, 2] * z + metrics[f, axis, 3] * t
                out[block, row, used[axis]] -= total
        block, row = _next_row(block, row, out.shape[1])
        done, column = done + length, 0


@compiled
def derivative_tiles(
    factors: PackedFactors, points: Floats, rows: Ints, columns: Ints, order: int, out: Floats
) -> None:
    """Write the values to `out[:, 0]`, and if `order > 0` the gradients in `y` to the next `d`.

    Every order takes its values from the same instructions, so that they agree to the last bit.
    """
    used, metrics = factors.columns, _metrics(factors.maps)
    deltas, result = aligned_rows(MAX_COLUMNS, _RUN), aligned_rows(1 + MAX_COLUMNS, _RUN)
    work = aligned_rows(3 * len(metrics) + 3, _RUN).reshape(-1, 3, _RUN)
    for first in range(0, len(rows), _RUN_TILES):
        count = _tile_deltas(used, points, rows, columns, first, deltas)
        runs.differentiate_run(factors, metrics, deltas, count, order, work, result)
        for n in range(count // _TILE):
            place = (first + n) * out.shape[1]
            store(out, place, load(result, n))
            for column in range(points.shape[1] if order and len(used) < points.shape[1] else 0):
                store(out, place + 1 + column, zero())
            for axis in range(len(used) if order else 0):
                store(out, place + 1 + used[axis], load(result, (1 + axis) * _RUN_TILES + n))
