"""The weights `α = A⁻¹ y` and the precisions `p = diag(A⁻¹)`, accurate at every point.

An error `E` of the matrix changes a precision by `cᵀ E c`, for its column `c` of `A⁻¹`, as it does
a variance for its kriging weights; so the matrix needs the accuracy of a prediction. A relative
error `e` of a precision moves that point's variance by `e`, and its mean by `e z` deviations, for
its standardised residual, or *surprise*, `z = |α| / √p`.
"""

from collections.abc import Callable

import numpy as np

from .._native.types import Floats, Ints
from .interface import System

# The errors allowed per unit of tolerance. Variances get the whole promised 2%. Means get half of
# the promised 0.1 standard deviations, and the error of the weights takes the other half.
_VARIANCE_ERROR = 20.0
_MEAN_ERROR = 50.0
# The matrix's error moves the means around an outlier in proportion to its surprise: at this
# one by 0.02 deviations, on 15,000 clustered points.
_ORDINARY_SURPRISE = 50.0


def weights_and_precisions(
    factor: Callable[[float], System], targets: Floats, tolerance: float
) -> tuple[Floats, Floats]:
    """`(N, k)` and `(N,)`, for `(N, k)` targets.

    Args:
        factor: From a tolerance to the system under `PREDICTION`, with a per-point `Noise`.
    """
    system = factor(tolerance)
    weights, precisions = _within(system, targets, tolerance, _ORDINARY_SURPRISE)
    surprise = (np.abs(weights).max(axis=1) / np.sqrt(precisions)).max()
    if surprise <= _ORDINARY_SURPRISE or not tolerance or system.diagnostics.method == "dense":
        return weights, precisions
    del system  # before the next one is built
    tighter = factor(tolerance * _ORDINARY_SURPRISE / (2 * surprise))
    return _within(tighter, targets, tolerance, np.inf)


def _within(
    system: System, targets: Floats, tolerance: float, most_surprise: float
) -> tuple[Floats, Floats]:
    """To that tolerance, for the means whose surprise is no larger."""
    weights = system.solve(targets)
    largest = np.abs(weights).max(axis=1)

    def allowed(rows: Ints, precisions: Floats) -> Floats:
        surprises = np.minimum(largest[rows] / np.sqrt(precisions), most_surprise)
        return tolerance * precisions / np.maximum(1 / _VARIANCE_ERROR, surprises / _MEAN_ERROR)

    return weights, system.precisions(allowed)
