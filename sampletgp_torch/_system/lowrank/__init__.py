"""Low-rank terms, joined by Woodbury's identity to the rest, which any method factors.

The rest's error is all the error that matters, and `A` is no smaller than the rest. So the limits
that a method keeps for the rest hold for `A` too, if it sees the targets less their low-rank part.
"""

import math
import warnings
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from linear_operator.utils.warnings import NumericalWarning, PerformanceWarning

from ..._native.memory import require_memory
from ..._native.threads import serial_blas
from ..interface import System
from ..request import Request
from ..sampled import rms
from .diagonal import DiagonalSystem
from .kernel import LowRankSum
from .regression import guess_coefficients
from .system import Guess, WoodburySystem

__all__ = ["LowRankSum", "compressed_part", "factor_split", "is_split", "unsplit"]

_FEATURE_COPIES = 18  # `(N, r)` arrays at the peak of a gradient; measured with sparse Cholesky
_CHEAP_IF_DENSE = 1024  # points
_CHECKED_POINTS = 16
# Measured on 1,000 points over 100 periods: variances err by 0.3% at this ratio of the prior's to
# the posterior's, and means by this share of the prior variance times the norm of the weights.
_MOST_SHRINKAGE = 1e12
_MEAN_ROUNDING = 3e-15


def is_split(request: Request) -> bool:
    """Whether the request has low-rank terms to be kept out of a compression."""
    is_compressed = request.size >= request.options.dense_below
    return is_compressed and isinstance(request.kernel, LowRankSum) and request.kernel.is_split


def unsplit(request: Request) -> Request:
    """The request with its whole kernel to be compressed."""
    if not isinstance(request.kernel, LowRankSum):
        return request
    return replace(request, kernel=replace(request.kernel, is_split=False))


def compressed_part(request: Request) -> Request | None:
    """The request for what a method has to compress, if anything."""
    kernel = request.kernel
    if is_split(request) and isinstance(kernel, LowRankSum):
        return None if kernel.rest is None else _rest_of(request, kernel)
    return request if request.size >= request.options.dense_below else None


def _rest_of(request: Request, kernel: LowRankSum) -> Request:
    assert kernel.rest is not None
    return replace(request, points=kernel.select(request.points), kernel=kernel.rest)


def factor_split(request: Request, factor: Callable[[Request], System]) -> System:
    """The system of a request that `is_split`; `factor` serves those that are not."""
    kernel = request.kernel
    assert isinstance(kernel, LowRankSum)
    features = kernel.low_rank.features(request.points, _entry_limit(request))
    if features.rank > request.size:
        _announce_high_rank(features.rank, request.size)
        return factor(unsplit(request))
    require_memory(
        8.0 * _FEATURE_COPIES * request.size * features.rank,
        request.options.max_memory,
        f"Joining {features.rank:,} low-rank features (one for each linear column and group, and "
        "more for a periodic kernel the shorter its lengthscale is) to the factor",
    )
    values = features(request.points)
    guess = None
    rest: System
    if kernel.rest is None:
        rest = DiagonalSystem(request)
    else:
        own = _rest_of(request, kernel)
        if request.targets is not None:
            with serial_blas():
                coefficients = guess_coefficients(own, values, request.targets)
                residuals = request.targets - values @ coefficients
            guess = Guess(request.targets, coefficients, residuals)
            own = replace(own, targets=residuals)
        rest = factor(own)
    system = WoodburySystem(request, kernel, rest, features, values, guess)
    if request.budget.holds_pointwise:
        _warn_if_rounded(request, system)
    return system


def _entry_limit(request: Request) -> float:
    """The error allowed in each entry of the low-rank terms, where errors add up in step.

    An error `δ` has eigenvalues up to `N δ`. Per point, it moves the log-determinant by at most
    `δ / σ²`, and the quadratic form by `N δ mean(y²) / σ⁴`. Both stay below `tolerance / 10`.
    """
    noise = float(request.noise.variances.min())
    signal = request.variance if request.targets is None else rms(request.targets) ** 2
    share = noise / (noise + signal) if noise else 0.0
    return request.options.tolerance / 10 * noise * share / request.size


def _announce_high_rank(rank: int, size: int) -> None:
    if size > _CHEAP_IF_DENSE:
        warnings.warn(
            f"The periodic, linear and index kernels need {rank:,} features for {size:,} points, "
            "so they are compressed with the rest, and the factor may be dense. Bound the periodic "
            "lengthscales from below, or use fewer groups. To go dense on purpose, raise "
            "Compression(dense_below=...).",
            PerformanceWarning,
            stacklevel=2,
        )


def _warn_if_rounded(request: Request, system: System) -> None:
    """Predictions subtract from the prior variance, and so have its rounding error."""
    least_posterior = request.noise.variances.min() / request.size
    if request.variance < _MOST_SHRINKAGE * least_posterior:
        return
    points = request.points[:: -(-request.size // _CHECKED_POINTS)]
    posterior = float(np.median(system.variance(points)))
    weights = np.zeros((1, 1)) if request.targets is None else system.solve(request.targets)
    in_mean = _MEAN_ROUNDING * request.variance * np.linalg.norm(weights, axis=0).max()
    if request.variance > _MOST_SHRINKAGE * posterior or in_mean > 0.1 * math.sqrt(posterior):
        warnings.warn(
            f"The prior variance, {request.variance:.1e}, is too far above the posterior's, "
            f"{posterior:.1e}, for float64 to keep the promised accuracy. Centre and scale the "
            "columns of a LinearKernel, or bound the low-rank terms' variances from above.",
            NumericalWarning,
            stacklevel=2,
        )
