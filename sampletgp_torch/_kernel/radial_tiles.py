"""The tile loops of a radial `ProductSum`, where most of a training step's kernel values arise.

They take the same arguments as those in `product_loops.py`. Squared distances are formed in
registers straight from the points, because storing the differences first takes a quarter to a half
longer.
"""

import numpy as np

from .._native.compile import compiled, inlined
from .._native.registers import WIDTH, add_entrywise, differences, load, store, zero
from .._native.types import Floats, Ints
from .profiles import profile
from .runs import PackedFactors, aligned_rows

_TILE = WIDTH**2
_RUN = 16  # The squared distances of this many tiles take 8 kB, and so stay in the L1 cache.


@inlined
def _store_squares(
    used: Ints,
    maps: Floats,
    term: int,
    points: Floats,
    rows: Ints,
    columns: Ints,
    first: int,
    out: Floats,
) -> int:
    """Fill `out` with a term's squared distances on the run from tile `first`; count its tiles."""
    count = min(_RUN, len(rows) - first)
    inputs = points.shape[1]
    for n in range(count):
        left, right = rows[first + n] * inputs, columns[first + n] * inputs
        total = zero()
        for axis in range(len(used)):
            own = used[axis]
            scaled = differences(points, left + own, right + own, maps[term, axis, axis])
            total = add_entrywise(total, scaled, scaled)
        store(out, n, total)
    return count


@compiled
def evaluate_tiles(
    factors: PackedFactors, points: Floats, rows: Ints, columns: Ints, out: Floats
) -> None:
    families, amplitudes, maps = factors.families, factors.amplitudes, factors.maps
    used, squares = factors.columns, aligned_rows(1, _RUN * _TILE)[0]
    for first in range(0, len(rows), _RUN):
        values = out[first * _TILE :]
        for term in range(len(families)):
            family, amplitude = families[term], amplitudes[term]
            count = _store_squares(used, maps, term, points, rows, columns, first, squares)
            for j in range(_TILE * count):
                value = amplitude * profile(family, squares[j])[0]
                values[j] = values[j] + value if term else value


@compiled
def pull_back_tiles(
    factors: PackedFactors,
    points: Floats,
    rows: Ints,
    columns: Ints,
    cotangent: Floats,
    sums: Floats,
) -> None:
    inputs, maps, squares = points.shape[1], factors.maps, aligned_rows(1, _RUN * _TILE)[0]
    used = factors.columns
    for term in range(len(maps)):
        family = factors.families[term]
        moments = np.zeros((len(used), _TILE))  # Each axis's `Σ p δ²`, apart for each tile entry.
        for first in range(0, len(rows), _RUN):
            weights = cotangent[first * _TILE :]
            count = _store_squares(used, maps, term, points, rows, columns, first, squares)
            total = 0.0
            for j in range(_TILE * count):
                value, slope = profile(family, squares[j])
                total += weights[j] * value
                squares[j] = weights[j] * slope
            sums[term, -1, 0] += total
            for axis in range(len(used)):
                part = load(moments, axis)
                for n in range(count):
                    left, right = rows[first + n] * inputs, columns[first + n] * inputs
                    delta = differences(points, left + used[axis], right + used[axis], 1.0)
                    square = add_entrywise(zero(), delta, delta)
                    part = add_entrywise(part, load(squares, n), square)
                store(moments, axis, part)
        for axis in range(len(used)):
            total = 0.0
            for j in range(_TILE):
                total += moments[axis, j]
            sums[term, axis, axis] += factors.amplitudes[term] * total


@compiled
def derivative_tiles(
    factors: PackedFactors, points: Floats, rows: Ints, columns: Ints, order: int, out: Floats
) -> None:
    inputs, maps, work = points.shape[1], factors.maps, aligned_rows(2, _RUN * _TILE)
    used, values, slopes = factors.columns, work[0], work[1]
    for first in range(0, len(rows), _RUN):
        for term in range(len(maps)):
            family, amplitude = factors.families[term], factors.amplitudes[term]
            count = _store_squares(used, maps, term, points, rows, columns, first, slopes)
            # Every order runs this same loop, so that their values agree to the last bit.
            for j in range(_TILE * count):
                value, slopes[j] = profile(family, slopes[j])
                values[j] = values[j] + amplitude * value if term else amplitude * value
            for n in range(count):
                place = (first + n) * out.shape[1]
                left, right = rows[first + n] * inputs, columns[first + n] * inputs
                store(out, place, load(values, n))
                for column in range(inputs if order and not term and len(used) < inputs else 0):
                    store(out, place + 1 + column, zero())
                for axis in range(len(used) if order else 0):
                    scale = amplitude * maps[term, axis, axis] * maps[term, axis, axis]
                    own = used[axis]
                    delta = differences(points, left + own, right + own, scale)
                    total = load(out, place + 1 + own) if term else zero()
                    store(out, place + 1 + own, add_entrywise(total, load(slopes, n), delta))
