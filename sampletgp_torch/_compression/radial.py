"""Fused values and derivatives of sums of Matérn and squared-exponential kernels."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numba import types

from .._native.compile import compiled, inlined, intrinsic
from .._native.registers import add_entrywise, differences, load, new_tiles, store, zero
from .._native.types import Floats, Ints

MAX_INPUTS = 3
_MATERN_12, _MATERN_32, _MATERN_52, _GAUSSIAN = range(4)
_FAMILIES = {0.5: _MATERN_12, 1.5: _MATERN_32, 2.5: _MATERN_52, math.inf: _GAUSSIAN}
_STRETCH = np.sqrt([1.0, 3.0, 5.0, 1.0])  # of the distance, by family
_EXP_SERIES = tuple(1 / math.factorial(power) for power in range(12, -1, -1))
_LANES = 8  # rows are padded to whole vector registers
_RUN = 16  # tiles whose distances are held at once, in 8 kB of the first cache


@dataclass(frozen=True, eq=False)
class RadialSum:
    """The `KernelFunction` `Σₜ amplitudeₜ Matérn(νₜ; |inverse_lengthscalesₜ ∘ (x − y)|)`.

    Its `P = T (1 + d)` hyperparameters are `parameters`, flattened.

    Attributes:
        smoothness: ν of each of the `T` terms: 0.5, 1.5, 2.5, or `math.inf` for RBF.
        parameters: `(T, 1 + d)`; a term's amplitude, then its inverse lengthscales. `d ≤ 3`.
    """

    smoothness: tuple[float, ...]
    parameters: Floats
    releases_gil = True

    @property
    def axis_scales(self) -> Floats:
        return np.abs(self.parameters[:, 1:]).max(axis=0)

    def blocks(self, left: Floats, right: Floats) -> Floats:
        out = np.empty((*left.shape[:2], right.shape[1]))
        _evaluate(*self._terms, _contiguous(left), _contiguous(right), out)
        return out

    def diagonal(self, points: Floats) -> Floats:
        return np.full(len(points), self.parameters[:, 0].sum())

    def pull_back(self, left: Floats, right: Floats, cotangent: Floats) -> Floats:
        return self._differentiate(left, right, cotangent)[0]

    def pull_back_left(self, left: Floats, right: Floats, cotangent: Floats) -> Floats:
        return self._differentiate(left, right, cotangent)[1]

    def pull_back_diagonal(self, points: Floats, cotangent: Floats) -> Floats:
        gradient = np.zeros(self.parameters.shape)
        gradient[:, 0] = cotangent.sum()
        return gradient.ravel()

    def tiles(self, sites: Floats, rows: Ints, columns: Ints, out: Floats) -> None:
        squares = new_tiles(_RUN).reshape(-1)
        _evaluate_tiles(*self._terms, sites, rows, columns, squares, out.reshape(-1))

    def pull_back_tiles(
        self, sites: Floats, rows: Ints, columns: Ints, cotangent: Floats
    ) -> Floats:
        gradient = np.zeros(self.parameters.shape)
        squares = new_tiles(_RUN).reshape(-1)
        weights = cotangent.reshape(-1)
        _pull_back_tiles(*self._terms, sites, rows, columns, squares, weights, gradient)
        gradient[:, 1:] *= _STRETCH[self._terms[0], None]
        return gradient.ravel()

    @cached_property
    def _terms(self) -> tuple[Any, Floats, Floats]:
        """`(T,)` families, `(T,)` amplitudes and `(T, 3)` stretched inverse lengthscales."""
        families = np.array([_FAMILIES[nu] for nu in self.smoothness])
        rates = np.zeros((len(families), MAX_INPUTS))
        rates[:, : self.parameters.shape[1] - 1] = self.parameters[:, 1:] * _STRETCH[families, None]
        return families, self.parameters[:, 0].copy(), rates

    def _differentiate(
        self, left: Floats, right: Floats, cotangent: Floats
    ) -> tuple[Floats, Floats]:
        gradient, left_gradient = np.zeros(self.parameters.shape), np.zeros(left.shape)
        arrays = map(_contiguous, (left, right, cotangent))
        _accumulate_gradients(*self._terms, *arrays, gradient, left_gradient)
        gradient[:, 1:] *= _STRETCH[self._terms[0], None]
        return gradient.ravel(), left_gradient


def _contiguous(array: Floats) -> Floats:
    """One array type for Numba, so that each loop compiles once."""
    return np.require(array, np.float64, ["C", "W"])


@intrinsic
def _power_of_two(typing_context: Any, exponent: Any) -> Any:
    """`2 ** exponent` for a whole float in the normal range, by writing its bits."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        real, whole = (context.get_value_type(kind) for kind in (types.float64, types.int64))
        biased = builder.fadd(arguments[0], real(2.0**52 + 1023))  # lands in the low bits
        return builder.bitcast(builder.shl(builder.bitcast(biased, whole), whole(52)), real)

    return types.float64(types.float64), generate


@inlined
def _decay(x: float) -> float:
    """`exp(-x)` for `x ≥ 0`; libm's does not vectorise. Zero before it would turn subnormal."""
    exponent = np.floor(0.5 - x * (1 / math.log(2)))
    remainder = -x - exponent * math.log(2)
    c = _EXP_SERIES
    square = remainder * remainder
    even = ((((c[0] * square + c[2]) * square + c[4]) * square + c[6]) * square + c[8]) * square
    odd = ((((c[1] * square + c[3]) * square + c[5]) * square + c[7]) * square + c[9]) * square
    value = ((even + c[10]) * square + c[12]) + (odd + c[11]) * remainder
    return 0.0 if x > 100.0 else value * _power_of_two(exponent)


@inlined
def _profile(family: int, squared: float) -> tuple[float, float]:
    """`f(r)` and `-f'(r) / r` at the stretched distance `r`, given its square."""
    r = math.sqrt(squared)
    decay = _decay(0.5 * squared if family == _GAUSSIAN else r)
    if family == _MATERN_12:
        return decay, decay / r if r > 0.0 else 0.0
    if family == _MATERN_32:
        return (1.0 + r) * decay, decay
    if family == _MATERN_52:
        return (1.0 + r + squared * (1 / 3)) * decay, (1.0 + r) * decay * (1 / 3)
    return decay, decay


@inlined
def _load_axes(points: Floats, axes: Floats) -> None:
    """Transpose `(n, d)` points into the corner of `(3, n or more)` axes."""
    for index in range(points.shape[0]):
        for axis in range(points.shape[1]):
            axes[axis, index] = points[index, axis]


@compiled
def _evaluate(
    families: Any, amplitudes: Floats, rates: Floats, left: Floats, right: Floats, out: Floats
) -> None:
    width = -(-right.shape[1] // _LANES) * _LANES
    rows, columns = np.zeros((MAX_INPUTS, left.shape[1])), np.zeros((MAX_INPUTS, width))
    values = np.zeros(width)
    for block in range(left.shape[0]):
        _load_axes(left[block], rows)
        _load_axes(right[block], columns)
        for row in range(left.shape[1]):
            x, y, z = rows[0, row], rows[1, row], rows[2, row]
            for term in range(len(families)):
                family, amplitude = families[term], amplitudes[term]
                a, b, c = rates[term, 0], rates[term, 1], rates[term, 2]
                for j in range(width):
                    dx, dy, dz = x - columns[0, j], y - columns[1, j], z - columns[2, j]
                    squared = (a * dx) * (a * dx) + (b * dy) * (b * dy) + (c * dz) * (c * dz)
                    values[j] += amplitude * _profile(family, squared)[0]
            for j in range(right.shape[1]):
                out[block, row, j] = values[j]
            for j in range(width):
                values[j] = 0.0


@compiled
def _accumulate_gradients(
    families: Any,
    amplitudes: Floats,
    rates: Floats,
    left: Floats,
    right: Floats,
    cotangent: Floats,
    gradient: Floats,
    left_gradient: Floats,
) -> None:
    width = -(-right.shape[1] // _LANES) * _LANES
    rows, columns = np.zeros((MAX_INPUTS, left.shape[1])), np.zeros((MAX_INPUTS, width))
    weights = np.zeros(width)
    for block in range(left.shape[0]):
        _load_axes(left[block], rows)
        _load_axes(right[block], columns)
        for row in range(left.shape[1]):
            x, y, z = rows[0, row], rows[1, row], rows[2, row]
            for j in range(right.shape[1]):
                weights[j] = cotangent[block, row, j]
            for term in range(len(families)):
                family = families[term]
                a, b, c = rates[term, 0], rates[term, 1], rates[term, 2]
                total = sx = sy = sz = sxx = syy = szz = 0.0
                for j in range(width):
                    dx, dy, dz = x - columns[0, j], y - columns[1, j], z - columns[2, j]
                    squared = (a * dx) * (a * dx) + (b * dy) * (b * dy) + (c * dz) * (c * dz)
                    value, slope = _profile(family, squared)
                    total += weights[j] * value
                    pull = weights[j] * slope
                    sx, sy, sz = sx + pull * dx, sy + pull * dy, sz + pull * dz
                    sxx, syy, szz = sxx + pull * dx * dx, syy + pull * dy * dy, szz + pull * dz * dz
                gradient[term, 0] += total
                for axis in range(left.shape[2]):
                    scale = amplitudes[term] * rates[term, axis]
                    gradient[term, 1 + axis] -= scale * (sxx, syy, szz)[axis]
                    left_gradient[block, row, axis] -= (
                        scale * rates[term, axis] * (sx, sy, sz)[axis]
                    )


@inlined
def _store_squares(
    rates: Floats, term: int, sites: Floats, rows: Ints, columns: Ints, first: int, out: Floats
) -> int:
    """Fill `out` with a term's squared distances on a run of tiles; how many tiles."""
    count = min(_RUN, len(rows) - first)
    inputs = sites.shape[1]
    for n in range(count):
        left, right = rows[first + n] * inputs, columns[first + n] * inputs
        total = zero()
        for axis in range(inputs):
            steps = differences(sites, left + axis, right + axis, rates[term, axis])
            total = add_entrywise(total, steps, steps)
        store(out, n, total)
    return count


@compiled
def _evaluate_tiles(
    families: Any,
    amplitudes: Floats,
    rates: Floats,
    sites: Floats,
    rows: Ints,
    columns: Ints,
    squares: Floats,
    out: Floats,
) -> None:
    for first in range(0, len(rows), _RUN):
        values = out[first * _LANES**2 :]
        for term in range(len(families)):
            family, amplitude = families[term], amplitudes[term]
            for j in range(
                _LANES**2 * _store_squares(rates, term, sites, rows, columns, first, squares)
            ):
                value = amplitude * _profile(family, squares[j])[0]
                values[j] = values[j] + value if term else value


@compiled
def _pull_back_tiles(
    families: Any,
    amplitudes: Floats,
    rates: Floats,
    sites: Floats,
    rows: Ints,
    columns: Ints,
    squares: Floats,
    cotangent: Floats,
    gradient: Floats,
) -> None:
    inputs = sites.shape[1]
    for term in range(len(families)):
        family = families[term]
        sums = np.zeros((inputs, _LANES**2))  # of the slopes times each axis's squared differences
        for first in range(0, len(rows), _RUN):
            weights = cotangent[first * _LANES**2 :]
            count = _store_squares(rates, term, sites, rows, columns, first, squares)
            total = 0.0
            for j in range(_LANES**2 * count):
                value, slope = _profile(family, squares[j])
                total += weights[j] * value
                squares[j] = weights[j] * slope
            gradient[term, 0] += total
            for axis in range(inputs):
                part = load(sums, axis)
                for n in range(count):
                    left, right = rows[first + n] * inputs, columns[first + n] * inputs
                    steps = differences(sites, left + axis, right + axis, 1.0)
                    part = add_entrywise(
                        part, load(squares, n), add_entrywise(zero(), steps, steps)
                    )
                store(sums, axis, part)
        for axis in range(inputs):
            scale = amplitudes[term] * rates[term, axis]
            for j in range(_LANES**2):
                gradient[term, 1 + axis] -= scale * sums[axis, j]
