"""The weights `α = A⁻¹ y` and the precisions `p = diag(A⁻¹)`, accurate at every point.

The precisions are the gradient of `logdet A` in a per-point noise. An error `E` of the matrix
changes one by `cᵀ E c`, for its column `c` of `A⁻¹`, as it does a variance for its kriging weights;
so the matrix needs the accuracy of a prediction. A relative error `e` of a precision moves that
point's variance by `e`, and its mean by `e z` deviations, for the surprise `z = |α| / √p`.

An iterative system has these only from its approximate factor, whose error gathers at a few points:
at training's divergence, most err by 1e-5 and the worst by 27%. Those are found and solved for.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from linear_operator.utils.warnings import NumericalWarning

from .._native.threads import spans
from .._native.types import Floats, Ints
from .budget import Budget, _Prediction
from .interface import System

# Per unit of tolerance: half of the promise.
_VARIANCE_ERROR = 10.0
_MEAN_ERROR = 50.0
_PROBES = 8
_MARGIN = 4.0  # eight probes put a mean square below an eighth of the truth once in 500 times
_MOST_SOLVES = 64  # about the cost of a tighter factor
_TIGHTENING = 8.0
_ATTEMPTS = 4
# The matrix's error moves the means around an outlier in proportion to its surprise: at this
# one by 0.02 deviations, on 15,000 clustered points.
_ORDINARY_SURPRISE = 50.0
_ROUNDING = 1e-12  # relative errors below this cannot be told from the solves' own


@dataclass(frozen=True)
class _LeaveOneOut(_Prediction):
    # A twentieth of training's: few enough points are then doubtful to solve for each.
    divergence: ClassVar[float] = 0.002


LEAVE_ONE_OUT: Budget = _LeaveOneOut()


def weights_and_precisions(
    factor: Callable[[float], System], targets: Floats, tolerance: float
) -> tuple[Floats, Floats]:
    """`(N, k)` and `(N,)`, for `(N, k)` targets.

    Args:
        factor: From a tolerance to the system under `LEAVE_ONE_OUT`, with a per-point `Noise`.
    """
    nothing = np.zeros((len(targets), 1))
    strictness = 1.0
    for _ in range(_ATTEMPTS):
        system = factor(tolerance / strictness)
        weights = system.solve(targets)
        precisions = system.gradient(1.0, nothing, nothing).noise
        if not tolerance or system.diagnostics.method == "dense":
            return weights, precisions
        surprises = np.abs(weights).max(axis=1) / np.sqrt(precisions)
        if surprises.max() > _ORDINARY_SURPRISE * strictness:
            strictness = 2 * surprises.max() / _ORDINARY_SURPRISE
        elif len(rows := _doubtful(system, precisions, surprises, tolerance)) > _MOST_SOLVES:
            strictness *= _TIGHTENING
        else:
            precisions[rows] = _solved_precisions(system, rows)
            return weights, precisions
        del system  # before the next one is built
    warnings.warn(
        "Some leave-one-out predictions may miss the promised accuracy, even at "
        f'{strictness:.0f} times a tighter tolerance. Try Compression(solver="supernodal").',
        NumericalWarning,
        stacklevel=2,
    )
    return weights, precisions


def _doubtful(system: System, precisions: Floats, surprises: Floats, tolerance: float) -> Ints:
    """The rows whose precision from the factor `R` may err by too much.

    For random signs `w`, the draws `R⁻ᵀ w` miss `A⁻¹ R w`. A row's relative error is the slope of
    its misses on its draws, which is noisy. Most of it is usually the share `ρ²` that each omitted
    partial correlation takes, and those sum to the misses' relative mean square, which is not.
    """
    if not system.is_iterative:
        return np.zeros(0, np.int64)
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (len(precisions), _PROBES))
    draws = system.whiten_transposed(signs)
    misses = system.solve(system.color(signs)) - draws
    slopes = (misses * draws).mean(axis=1) / np.maximum(
        np.square(draws).mean(axis=1), precisions / 2
    )
    errors = np.maximum(np.abs(slopes), _MARGIN * np.square(misses).mean(axis=1) / precisions)
    usage = errors * np.maximum(1 / _VARIANCE_ERROR, surprises / _MEAN_ERROR)
    return np.flatnonzero((usage > tolerance) & (errors > _ROUNDING))


def _solved_precisions(system: System, rows: Ints) -> Floats:
    out = np.empty(len(rows))
    for run in spans(len(rows), _PROBES):
        places = rows[run], np.arange(len(rows[run]))
        units = np.zeros((system.diagnostics.num_points, len(rows[run])))
        units[places] = 1.0
        out[run] = system.solve(units)[places]
    return out
