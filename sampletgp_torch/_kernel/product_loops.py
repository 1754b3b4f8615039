"""The compiled loops of a `ProductSum`.

Entries go in runs that stay in the first cache. The differences `δ = x − y` of a run, its *steps*,
are gathered from tiles or from blocks; all else is the same for both. A factor `a f(|M δ|)` has the
slope `g = −f'(r) / r`. With the *pull* `p = a g` times the cotangent and the other factors, the
gradient in `M` is `−M Σ p δ δᵀ`, and that in `x` is `−Mᵀ M Σ p δ`.
"""

from typing import NamedTuple

import numpy as np

from .._native.compile import compiled, inlined
from .._native.registers import WIDTH, differences, store
from .._native.types import Floats, Ints
from .bessel import look_up
from .profiles import profile

MAX_COLUMNS = 4
TABULATED = -1  # the family of a factor whose ν is a hyperparameter
_TILE = WIDTH**2
_RUN_TILES = 7  # 14 kB of steps; with eight, their rows would share the sets of the first cache
_RUN = _RUN_TILES * _TILE
_VALUE, _SLOPE, _IN_NU = range(3)


class Factors(NamedTuple):
    """The `F` factors of all `T` terms.

    Attributes:
        columns: `(c,)` the inputs that they read.
        starts: `(T + 1,)` each term's first factor.
        families, amplitudes: `(F,)`.
        maps: `(F, 4, 4)` each `M`, stretched as its family needs and padded with zeros.
        slots: `(F,)` where a tabulated factor is in `tables`.
        tables: `(tabulated, 3, *TABLE_SHAPE)` of the value, the slope and the derivative in ν.
    """

    columns: Ints
    starts: Ints
    families: Ints
    amplitudes: Floats
    maps: Floats
    slots: Ints
    tables: Floats


class Sums(NamedTuple):
    """`(F,)` gradients in the amplitudes and the ν, and each `(4, 4)` spread `Σ p δ δᵀ`."""

    amplitudes: Floats
    nus: Floats
    spreads: Floats


def new_sums(factors: Factors) -> Sums:
    count = len(factors.maps)
    return Sums(np.zeros(count), np.zeros(count), np.zeros(factors.maps.shape))


@inlined
def _row(matrix: Floats, i: int) -> tuple[float, float, float, float]:
    return matrix[i, 0], matrix[i, 1], matrix[i, 2], matrix[i, 3]


@inlined
def _square_along(axis: tuple[float, ...], steps: Floats, j: int) -> float:
    plane = axis[0] * steps[0, j] + axis[1] * steps[1, j]
    length = plane + axis[2] * steps[2, j] + axis[3] * steps[3, j]
    return length * length


@compiled
def _store_squares(matrix: Floats, steps: Floats, count: int, out: Floats) -> None:
    a, b, c, d = _row(matrix, 0), _row(matrix, 1), _row(matrix, 2), _row(matrix, 3)
    for j in range(count):
        plane = _square_along(a, steps, j) + _square_along(b, steps, j)
        out[j] = plane + _square_along(c, steps, j) + _square_along(d, steps, j)


@compiled
def _evaluate_run(factors: Factors, steps: Floats, count: int, work: Floats, out: Floats) -> None:
    squares, values, product = work[0], work[1], work[2]
    for term in range(len(factors.starts) - 1):
        first = factors.starts[term]
        for f in range(first, factors.starts[term + 1]):
            family, amplitude = factors.families[f], factors.amplitudes[f]
            _store_squares(factors.maps[f], steps, count, squares)
            if family == TABULATED:
                look_up(factors.tables[factors.slots[f], _VALUE], squares, count, values)
            else:
                for j in range(count):
                    values[j] = profile(family, squares[j])[0]
            for j in range(count):
                product[j] = amplitude * values[j] * (product[j] if f > first else 1.0)
        for j in range(count):
            out[j] = out[j] + product[j] if term else product[j]


@compiled
def _store_profile(factors: Factors, f: int, squares: Floats, count: int, out: Floats) -> None:
    """Fill `(3, run)` with a factor's values, slopes and, if tabulated, derivatives in ν."""
    family = factors.families[f]
    if family == TABULATED:
        for part in range(3):
            look_up(factors.tables[factors.slots[f], part], squares, count, out[part])
    else:
        values, slopes = out[_VALUE], out[_SLOPE]
        for j in range(count):
            values[j], slopes[j] = profile(family, squares[j])


@compiled
def _pull_back_run(
    factors: Factors, steps: Floats, count: int, cotangent: Floats, work: Floats, sums: Sums
) -> None:
    """Add to `sums`. `work` is `(F + 1, 3, run)`, and ends with the pulls in place of slopes."""
    squares, weights = work[-1, 0], work[-1, 1]
    for f in range(len(factors.families)):
        _store_squares(factors.maps[f], steps, count, squares)
        _store_profile(factors, f, squares, count, work[f])
    for term in range(len(factors.starts) - 1):
        first, stop = factors.starts[term], factors.starts[term + 1]
        for f in range(first, stop):
            for j in range(count):
                weights[j] = cotangent[j]
            for other in range(first, stop):
                amplitude, values = factors.amplitudes[other], work[other, _VALUE]
                for j in range(count if other != f else 0):
                    weights[j] *= amplitude * values[j]
            amplitude, pulls = factors.amplitudes[f], work[f, _SLOPE]
            sums.amplitudes[f] += _dot(weights, work[f, _VALUE], count)
            if factors.families[f] == TABULATED:
                sums.nus[f] += amplitude * _dot(weights, work[f, _IN_NU], count)
            for j in range(count):
                pulls[j] *= amplitude * weights[j]
            for axis in range(len(factors.columns)):
                _add_spreads(pulls, steps, axis, count, sums.spreads[f])


@inlined
def _dot(first: Floats, second: Floats, count: int) -> float:
    total = 0.0
    for j in range(count):
        total += first[j] * second[j]
    return total


@inlined
def _add_spreads(pulls: Floats, steps: Floats, axis: int, count: int, out: Floats) -> None:
    x = y = z = t = 0.0
    for j in range(count):
        pull = pulls[j] * steps[axis, j]
        x += pull * steps[0, j]
        y += pull * steps[1, j]
        z += pull * steps[2, j]
        t += pull * steps[3, j]
    out[axis, 0] += x
    out[axis, 1] += y
    out[axis, 2] += z
    out[axis, 3] += t


@inlined
def _tile_steps(used: Ints, sites: Floats, rows: Ints, columns: Ints, steps: Floats) -> int:
    """Fill `steps` from the first tiles of `rows` and `columns`; how many entries."""
    count = min(_RUN_TILES, len(rows))
    for n in range(count):
        left, right = rows[n] * sites.shape[1], columns[n] * sites.shape[1]
        for axis in range(len(used)):
            tile = differences(sites, left + used[axis], right + used[axis], 1.0)
            store(steps, axis * _RUN_TILES + n, tile)
    return count * _TILE


@compiled
def evaluate_tiles(factors: Factors, sites: Floats, rows: Ints, columns: Ints, out: Floats) -> None:
    steps, work = np.zeros((MAX_COLUMNS, _RUN)), np.empty((3, _RUN))
    for first in range(0, len(rows), _RUN_TILES):
        count = _tile_steps(factors.columns, sites, rows[first:], columns[first:], steps)
        _evaluate_run(factors, steps, count, work, out[first * _TILE :])


@compiled
def pull_back_tiles(
    factors: Factors, sites: Floats, rows: Ints, columns: Ints, cotangent: Floats, sums: Sums
) -> None:
    steps, work = np.zeros((MAX_COLUMNS, _RUN)), np.empty((len(factors.maps) + 1, 3, _RUN))
    for first in range(0, len(rows), _RUN_TILES):
        count = _tile_steps(factors.columns, sites, rows[first:], columns[first:], steps)
        _pull_back_run(factors, steps, count, cotangent[first * _TILE :], work, sums)


@inlined
def _line(left: Floats, right: Floats, entry: int, stop: int) -> tuple[int, int, int, int]:
    """Block, row and column of a flat entry, and how many of its row follow before `stop`."""
    line, column = divmod(entry, right.shape[2])
    block, row = divmod(line, left.shape[2])
    return block, row, column, min(right.shape[2] - column, stop - entry)


@compiled
def _block_steps(left: Floats, right: Floats, first: int, stop: int, steps: Floats) -> None:
    """Fill `steps` for these flat entries of `(B, c, n)` against `(B, c, k)` points."""
    entry = first
    while entry < stop:
        block, row, column, length = _line(left, right, entry, stop)
        source, target = np.uint64(column), np.uint64(entry - first)  # unsigned ones vectorise
        for axis in range(left.shape[1]):
            x = left[block, axis, row]
            for j in range(np.uint64(length)):
                steps[axis, target + j] = x - right[block, axis, source + j]
        entry += length


@compiled
def evaluate_blocks(factors: Factors, left: Floats, right: Floats, out: Floats) -> None:
    steps, work = np.zeros((MAX_COLUMNS, _RUN)), np.empty((3, _RUN))
    flat = out.reshape(-1)
    for first in range(0, len(flat), _RUN):
        stop = min(first + _RUN, len(flat))
        _block_steps(left, right, first, stop, steps)
        _evaluate_run(factors, steps, stop - first, work, flat[first:])


@compiled
def pull_back_blocks(
    factors: Factors, left: Floats, right: Floats, cotangent: Floats, sums: Sums, moments: Floats
) -> None:
    """Also add each row's `Σ p δ` to the `(F, B, n, 4)` moments, unless they are empty."""
    steps, work = np.zeros((MAX_COLUMNS, _RUN)), np.empty((len(factors.maps) + 1, 3, _RUN))
    flat = cotangent.reshape(-1)
    for first in range(0, len(flat), _RUN):
        stop = min(first + _RUN, len(flat))
        _block_steps(left, right, first, stop, steps)
        _pull_back_run(factors, steps, stop - first, flat[first:], work, sums)
        entry = first
        while len(moments) and entry < stop:
            block, row, _, length = _line(left, right, entry, stop)
            for f in range(len(moments)):
                pulls = work[f, _SLOPE, entry - first :]
                for axis in range(left.shape[1]):
                    moments[f, block, row, axis] += _dot(
                        pulls, steps[axis, entry - first :], length
                    )
            entry += length
