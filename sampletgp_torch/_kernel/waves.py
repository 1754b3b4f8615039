"""Sums of plane waves at many points, by a cosine and sine that vectorise at any phase."""

import math

import numpy as np

from .._native.compile import compiled
from .._native.threads import parallel_map, spans
from .._native.types import Floats

# Points at a time: a megabyte of values, or more if there are many weights to read for each.
_LEAST_ROWS, _MOST_ROWS = 32, 256
_TASK_ROWS = 512
# Taylor's coefficients, the highest first. Up to an angle of π / 4, they leave only rounding.
_COSINE = tuple((-1) ** k / math.factorial(2 * k) for k in range(8, -1, -1))
_SINE = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(7, -1, -1))


def sum_waves(points: Floats, frequencies: Floats, weights: Floats) -> Floats:
    """`cos(x Ωᵀ) W₀ + sin(x Ωᵀ) W₁` for `(M, d)` points x, `(F, d)` Ω and `(2, F, S)` W."""
    rates = np.ascontiguousarray(frequencies.T) / math.tau
    matrix = weights.reshape(2 * len(frequencies), -1)
    out = np.empty((len(points), matrix.shape[1]))
    height = min(max(matrix.shape[1], _LEAST_ROWS), _MOST_ROWS)

    def fill(task: slice) -> None:
        own, buffer = points[task].copy(), np.empty((height, 2, len(frequencies)))
        for rows in spans(len(own), height):
            values = buffer[: len(own[rows])]
            _evaluate(own[rows], rates, values)
            out[task][rows] = values.reshape(len(values), -1) @ matrix

    parallel_map(fill, spans(len(points), _TASK_ROWS))
    return out


@compiled
def _evaluate(points: Floats, rates: Floats, out: Floats) -> None:
    """`(n, 2, F)` cosines and sines, for `(d, F)` turns per unit, from a quarter of each angle."""
    turns = np.empty(rates.shape[1])
    for n in range(len(points)):
        turns[:] = 0.0
        for axis in range(len(rates)):
            coordinate = points[n, axis]
            for f in range(len(turns)):
                turns[f] += coordinate * rates[axis, f]
        cosines, sines = out[n, 0], out[n, 1]
        for f in range(len(turns)):
            angle = (turns[f] - np.rint(turns[f])) * (math.pi / 2)
            cosine = sine = 0.0
            for coefficient in _COSINE:
                cosine = cosine * (angle * angle) + coefficient
            for coefficient in _SINE:
                sine = sine * (angle * angle) + coefficient
            sine *= angle
            cosine, sine = 1 - 2 * sine * sine, 2 * sine * cosine
            cosines[f], sines[f] = 1 - 2 * sine * sine, 2 * sine * cosine
