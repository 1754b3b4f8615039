"""A `ProductSum` and its derivatives on one *run*: as many entries as fit in the L1 cache.

A run is given by the `(4, run)` differences `δ = x − y` of its entries, which `product_loops.py`
gathers from the points.

A factor `a f(r)` with `r = |M δ|` has the slope `g = −f'(r) / r`. Let `p` be `a g` times the term's
other factors and the cotangent. Then the gradient in `M` is `−M Σ p δ δᵀ`, and the gradient in `x`
is `−Mᵀ M Σ p δ`. A radial kernel, whose terms are single factors with diagonal `M`, needs only one
pass over a run for each term. Its tiles have loops of their own, in `radial_tiles.py`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._native.compile import compiled, inlined
from .._native.registers import WIDTH
from .._native.types import Floats, Ints
from .bessel import look_up
from .profiles import oscillates, oscillation, profile

# The inner loops are unrolled over this many inputs, and absent ones are padded with zeros.
MAX_COLUMNS = 4
MAX_RADIAL_INPUTS = 3  # The same for the loops of a radial kernel.
TABULATED = -1  # The family of a factor whose ν is a hyperparameter.
VALUE, SLOPE, IN_SHAPE = range(3)  # The rows of a factor's tables, and of its part of `work`.


class PackedFactors(NamedTuple):
    """The `F` factors of all `T` terms, as the loops read them.

    Attributes:
        is_radial: Whether every term is one factor in closed form, with a diagonal `M`.
        columns: `(c,)` inputs that the factors read.
        starts: `(T + 1,)` index of each term's first factor.
        families, amplitudes: `(F,)`.
        shapes: `(F,)` the `z` of each periodic factor.
        maps: `(F, 4, 4)` each `M`, times its family's `STRETCH` and padded with zeros.
        tables: `(F, 3, *TABLE_SHAPE)` values, slopes and derivatives in ν of the tabulated
            factors; empty if there are none.
    """

    is_radial: bool
    columns: Ints
    starts: Ints
    families: Ints
    amplitudes: Floats
    shapes: Floats
    maps: Floats
    tables: Floats


def new_sums(factors: PackedFactors) -> Floats:
    """`(F, 5, 4)` zeros, for the gradient's sums.

    A factor's first four rows receive `Σ p δ δᵀ`, or only its diagonal if the kernel is radial. The
    last row receives the gradients in the amplitude and in the shape, which is ν or `z`.
    """
    return np.zeros((len(factors.maps), MAX_COLUMNS + 1, MAX_COLUMNS))


def per_run(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that is called for every run, and that allocates and returns no array.

    It does without Numba's atomic reference counts, which can take a third of a run's time.
    """
    loop: Any = compiled(function)
    loop.targetoptions["_nrt"] = False
    return loop


@inlined
def aligned_rows(count: int, size: int) -> Floats:
    """`(count, size)` zeros that start on a cache line, so that no vector load straddles two."""
    memory = np.zeros(count * size + WIDTH)
    skip = -np.int64(memory.ctypes.data) % 64 // 8
    return memory[skip : skip + count * size].reshape(count, size)


@inlined
def _row(matrix: Floats, i: int) -> tuple[float, float, float, float]:
    return matrix[i, 0], matrix[i, 1], matrix[i, 2], matrix[i, 3]


@inlined
def _along(axis: tuple[float, ...], deltas: Floats, j: int) -> float:
    plane = axis[0] * deltas[0, j] + axis[1] * deltas[1, j]
    return plane + axis[2] * deltas[2, j] + axis[3] * deltas[3, j]


@inlined
def _rates(maps: Floats, f: int) -> tuple[float, float, float]:
    return maps[f, 0, 0], maps[f, 1, 1], maps[f, 2, 2]


@inlined
def _radial_square(rates: tuple[float, ...], deltas: Floats, j: int) -> float:
    x, y, z = rates[0] * deltas[0, j], rates[1] * deltas[1, j], rates[2] * deltas[2, j]
    return x * x + y * y + z * z


@per_run
def _store_squares(matrix: Floats, deltas: Floats, count: int, out: Floats) -> None:
    a, b, c, d = _row(matrix, 0), _row(matrix, 1), _row(matrix, 2), _row(matrix, 3)
    for j in range(count):
        x, y = _along(a, deltas, j), _along(b, deltas, j)
        z, t = _along(c, deltas, j), _along(d, deltas, j)
        out[j] = x * x + y * y + z * z + t * t


@per_run
def _evaluate_radial(factors: PackedFactors, deltas: Floats, count: int, out: Floats) -> None:
    for f in range(len(factors.families)):
        family, amplitude = factors.families[f], factors.amplitudes[f]
        rates = _rates(factors.maps, f)
        for j in range(count):
            value = amplitude * profile(family, _radial_square(rates, deltas, j))[0]
            out[j] = out[j] + value if f else value


@per_run
def evaluate_run(
    factors: PackedFactors, deltas: Floats, count: int, work: Floats, out: Floats
) -> None:
    """Write a run's `count` values to `out`. `work` is `(3, run)`."""
    if factors.is_radial:
        _evaluate_radial(factors, deltas, count, out)
        return
    squares, values, product = work[0], work[1], work[2]
    for term in range(len(factors.starts) - 1):
        first = factors.starts[term]
        for f in range(first, factors.starts[term + 1]):
            family, amplitude = factors.families[f], factors.amplitudes[f]
            _store_squares(factors.maps[f], deltas, count, squares)
            if family == TABULATED:
                look_up(factors.tables[f, VALUE], squares, count, values)
            elif oscillates(family):
                shape = factors.shapes[f]
                for j in range(count):
                    values[j] = oscillation(family, shape, squares[j])[0]
            else:
                for j in range(count):
                    values[j] = profile(family, squares[j])[0]
            for j in range(count):
                product[j] = amplitude * values[j] * (product[j] if f > first else 1.0)
        for j in range(count):
            out[j] = out[j] + product[j] if term else product[j]


@per_run
def _store_profile(
    factors: PackedFactors, f: int, squares: Floats, count: int, parts: int, out: Floats
) -> None:
    """Fill `(3, run)` with a factor's values and derivatives; of a table, only so many `parts`."""
    family, values, slopes = factors.families[f], out[VALUE], out[SLOPE]
    if family == TABULATED:
        for part in range(parts):
            look_up(factors.tables[f, part], squares, count, out[part])
    elif oscillates(family):
        shape, in_shape = factors.shapes[f], out[IN_SHAPE]
        for j in range(count):
            values[j], slopes[j], in_shape[j] = oscillation(family, shape, squares[j])
    else:
        for j in range(count):
            values[j], slopes[j] = profile(family, squares[j])


@per_run
def _pull_back_radial(
    factors: PackedFactors, deltas: Floats, cotangent: Floats, work: Floats, sums: Floats
) -> None:
    """Add a run to `sums`, or if that is empty, leave `p` in `work`."""
    count = len(cotangent)
    for f in range(len(factors.families)):
        family, amplitude = factors.families[f], factors.amplitudes[f]
        rates = _rates(factors.maps, f)
        if not len(sums):
            for j in range(count):
                slope = profile(family, _radial_square(rates, deltas, j))[1]
                work[f, SLOPE, j] = amplitude * cotangent[j] * slope
            continue
        total = x = y = z = 0.0
        for j in range(count):
            value, slope = profile(family, _radial_square(rates, deltas, j))
            total += cotangent[j] * value
            p = cotangent[j] * slope
            x += p * deltas[0, j] * deltas[0, j]
            y += p * deltas[1, j] * deltas[1, j]
            z += p * deltas[2, j] * deltas[2, j]
        sums[f, -1, 0] += total
        for axis, moment in enumerate((x, y, z)):
            sums[f, axis, axis] += amplitude * moment


@per_run
def pull_back_run(
    factors: PackedFactors, deltas: Floats, cotangent: Floats, work: Floats, sums: Floats
) -> None:
    """Add a run to `sums`, or if that is empty, leave `p` in the `(F + 1, 3, run)` `work`."""
    if factors.is_radial:
        _pull_back_radial(factors, deltas, cotangent, work, sums)
        return
    count, squares, weights = len(cotangent), work[-1, 0], work[-1, 1]
    for f in range(len(factors.families)):
        _store_squares(factors.maps[f], deltas, count, squares)
        _store_profile(factors, f, squares, count, 3, work[f])
    for term in range(len(factors.starts) - 1):
        for f in range(factors.starts[term], factors.starts[term + 1]):
            for j in range(count):
                weights[j] = cotangent[j]
            _multiply_by_others(factors, term, f, work, count, weights)
            amplitude, p = factors.amplitudes[f], work[f, SLOPE]
            for j in range(count):
                p[j] *= amplitude * weights[j]
            if len(sums):
                sums[f, -1, 0] += _dot(weights, work[f, VALUE], count)
                if factors.families[f] == TABULATED or oscillates(factors.families[f]):
                    sums[f, -1, 1] += amplitude * _dot(weights, work[f, IN_SHAPE], count)
                for axis in range(len(factors.columns)):
                    _add_second_moments(p, deltas, axis, count, sums[f])


@per_run
def _multiply_by_others(
    factors: PackedFactors, term: int, f: int, work: Floats, count: int, out: Floats
) -> None:
    """Multiply `out` by all of a term's factors but `f`, whose unscaled values are in `work`."""
    for other in range(factors.starts[term], factors.starts[term + 1]):
        amplitude = factors.amplitudes[other]
        for j in range(count if other != f else 0):
            out[j] *= amplitude * work[other, VALUE, j]


@inlined
def _dot(first: Floats, second: Floats, count: int) -> float:
    total = 0.0
    for j in range(count):
        total += first[j] * second[j]
    return total


@inlined
def _add_second_moments(p: Floats, deltas: Floats, axis: int, count: int, out: Floats) -> None:
    x = y = z = t = 0.0
    for j in range(count):
        moment = p[j] * deltas[axis, j]
        x += moment * deltas[0, j]
        y += moment * deltas[1, j]
        z += moment * deltas[2, j]
        t += moment * deltas[3, j]
    out[axis, 0] += x
    out[axis, 1] += y
    out[axis, 2] += z
    out[axis, 3] += t


@per_run
def differentiate_run(
    factors: PackedFactors,
    metrics: Floats,
    deltas: Floats,
    count: int,
    order: int,
    work: Floats,
    out: Floats,
) -> None:
    """Fill `(1 + c, run)` with the values and, if `order > 0`, with `Σ_factors p Mᵀ M δ`."""
    squares = work[-1, 0]
    for term in range(len(factors.starts) - 1):
        first, stop = factors.starts[term], factors.starts[term + 1]
        for f in range(first, stop):
            _store_squares(factors.maps[f], deltas, count, squares)
            _store_profile(factors, f, squares, count, 2 if order else 1, work[f])
        for f in range(first, stop if order else first):
            p = work[f, SLOPE]
            _multiply_by_others(factors, term, f, work, count, p)
            for axis in range(len(factors.columns)):
                amplitude, row = factors.amplitudes[f], _row(metrics[f], axis)
                for j in range(count):
                    slope = amplitude * p[j] * _along(row, deltas, j)
                    out[1 + axis, j] = out[1 + axis, j] + slope if f else slope
        amplitude, product = factors.amplitudes[first], work[first, VALUE]
        _multiply_by_others(factors, term, first, work, count, product)
        for j in range(count):
            out[0, j] = out[0, j] + amplitude * product[j] if term else amplitude * product[j]
