"""The correction that takes the factor's log-determinant to the matrix's.

With `E = R⁻¹ A R⁻ᵀ − I`, the exact value is `logdet A = logdet R Rᵀ + logdet(I + E)`. Each group is
whitened exactly, so `trace(E) = 0`, and

    logdet(I + E) = −trace(E²) / 2 + trace(E³) / 3 − trace(E⁴) / 4 + …

Training adds the first term, as `checks.probe` estimates it: `−mean ‖E w‖² / 2`. The probes `w`
are fixed, so the value stays smooth in the hyperparameters. It errs only by the later terms and by
the probes' scatter, which the same probes measure.

With `z = R⁻ᵀ w` and `z' = R⁻ᵀ E w`, the derivative of `‖E w‖² / 2` is

    z'ᵀ dA z + (E w)ᵀ dR⁻¹ A z + wᵀ dR⁻¹ A z'.

The first part goes back through the product, and the others through the factor (`adjoint`).
"""

import math
from typing import NamedTuple

import numpy as np

from ..._native.types import Floats
from .adjoint import FactorCotangent
from .checks import NUM_PROBES, PROBES, ErrorEstimates, ProbePass

# This many standard deviations of the probes' estimate count towards the error.
_DEVIATIONS = 2.0


class Correction(NamedTuple):
    """The term that is added to the log-determinant, and what its derivative needs.

    Attributes:
        left, right: `(own leaves, 8, probes)`, for the part `trace(leftᵀ dA right)`.
        in_factor: For the parts in `dR⁻¹`.
    """

    value: float
    left: Floats
    right: Floats
    in_factor: FactorCotangent


def correction_from(
    found: ErrorEstimates, size: int, first: ProbePass, second: ProbePass
) -> Correction:
    """The correction for `size` points. It overwrites the passes, to save their memory."""
    white = np.concatenate([second.white, first.white])
    white /= 2 * NUM_PROBES
    white[..., : PROBES.start] = 0.0
    left = second.draws[0, ..., PROBES]
    left /= -NUM_PROBES
    in_factor = FactorCotangent(white, (first.products[0], second.products[0]))
    return Correction(-size * found.squares / 2, left, first.draws[0, ..., PROBES], in_factor)


def scatter(found: ErrorEstimates, size: int) -> float:
    """The probes' share of `corrected_error`."""
    return _DEVIATIONS * math.sqrt(2 * found.fourths / (NUM_PROBES * size)) / 4


def corrected_error(found: ErrorEstimates, size: int) -> float:
    """The likelihood's remaining error in nats per point, which is half the log-determinant's."""
    return abs(found.cubes) / 6 + found.fourths / 8 + scatter(found, size)
