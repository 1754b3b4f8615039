"""Fused values and derivatives of sums of Matérn and squared-exponential kernels."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._native.compile import compiled, inlined
from .._native.registers import add_entrywise, differences, load, new_tiles, store, zero
from .._native.types import Floats, Ints
from .function import Traits
from .metric import elongation
from .profiles import FAMILIES, STRETCH, contiguous, profile

MAX_INPUTS = 3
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

    @cached_property
    def traits(self) -> Traits:
        metrics = np.square(self.parameters[:, 1:, None]) * np.eye(len(self.axis_scales))
        return Traits(len(metrics), elongation=elongation(metrics, metrics.max(axis=0)))

    def blocks(self, left: Floats, right: Floats) -> Floats:
        out = np.empty((*left.shape[:2], right.shape[1]))
        _evaluate(*self._terms, contiguous(left), contiguous(right), out)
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
        gradient[:, 1:] *= STRETCH[self._terms[0], None]
        return gradient.ravel()

    @cached_property
    def _terms(self) -> tuple[Any, Floats, Floats]:
        """`(T,)` families, `(T,)` amplitudes and `(T, 3)` stretched inverse lengthscales."""
        families = np.array([FAMILIES[nu] for nu in self.smoothness])
        rates = np.zeros((len(families), MAX_INPUTS))
        rates[:, : self.parameters.shape[1] - 1] = self.parameters[:, 1:] * STRETCH[families, None]
        return families, self.parameters[:, 0].copy(), rates

    def _differentiate(
        self, left: Floats, right: Floats, cotangent: Floats
    ) -> tuple[Floats, Floats]:
        gradient, left_gradient = np.zeros(self.parameters.shape), np.zeros(left.shape)
        arrays = map(contiguous, (left, right, cotangent))
        _accumulate_gradients(*self._terms, *arrays, gradient, left_gradient)
        gradient[:, 1:] *= STRETCH[self._terms[0], None]
        return gradient.ravel(), left_gradient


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
                    values[j] += amplitude * profile(family, squared)[0]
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
                    value, slope = profile(family, squared)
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
                value = amplitude * profile(family, squares[j])[0]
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
                value, slope = profile(family, squares[j])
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
