"""Kernels with low-rank terms: a solver factors the rest, and Woodbury's identity adds the terms.

Only the rest is approximated, and adding the terms makes the matrix no smaller. So the error bounds
that the solver keeps for the rest hold for the whole matrix too, provided that the solver is given
the targets less their low-rank part.
"""

import math
import warnings
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from linear_operator.utils.warnings import PerformanceWarning

from ..._native.memory import require_memory
from ..._native.threads import serial_blas
from .. import caveats
from ..interface import System
from ..precisions import precisions_by_solves
from ..request import Request
from ..sampled import rms
from .diagonal import DiagonalSystem
from .kernel import Features, LowRankSum
from .regression import guess_coefficients
from .system import Guess, WoodburySystem

__all__ = ["LowRankSum", "compressed_part", "factor_split", "features_of", "is_split", "unsplit"]

_FEATURE_COPIES = 18  # A gradient by sparse Cholesky was seen to hold this many `(N, r)` arrays.
_CHEAP_IF_DENSE = 1024  # Up to this many points, a dense factor is not worth a warning.
_CHECKED_POINTS = 16  # The typical posterior variance is the median over this many points.
# The rounding of float64, as observed on 1,000 points over 100 periods. Variances err by 0.3% where
# the prior's is this many times the posterior's.
_MOST_SHRINKAGE = 1e12
_MEAN_ROUNDING = 3e-15  # Means err by this times the prior variance times the norm of the weights.


def _low_rank_sum(request: Request) -> LowRankSum | None:
    return request.kernel if isinstance(request.kernel, LowRankSum) else None


def is_split(request: Request) -> bool:
    """Whether the request has low-rank terms to be kept out of a compression."""
    kernel = _low_rank_sum(request)
    return kernel is not None and kernel.is_split and request.size >= request.options.dense_below


def unsplit(request: Request) -> Request:
    """The request with its whole kernel to be compressed."""
    kernel = _low_rank_sum(request)
    if kernel is None:
        return request
    rest = kernel.rest and kernel.rest.flat
    return replace(request, kernel=replace(kernel, rest=rest, is_split=False))


def compressed_part(request: Request) -> Request | None:
    """The request for what a solver has to compress, if anything."""
    if (kernel := _low_rank_sum(request)) and is_split(request):
        return None if kernel.rest is None else _rest_of(request, kernel)
    return request if request.size >= request.options.dense_below else None


def _rest_of(request: Request, kernel: LowRankSum) -> Request:
    assert kernel.rest is not None
    return replace(request, points=kernel.select(request.points), kernel=kernel.rest)


def features_of(request: Request) -> Features:
    """Of the low-rank terms of a request that `is_split`."""
    kernel = _low_rank_sum(request)
    assert kernel is not None
    return kernel.low_rank.features(request.points, _entry_limit(request))


def factor_split(request: Request, factor: Callable[[Request], System]) -> System:
    """The system of a request that `is_split`; `factor` serves those that are not."""
    kernel = _low_rank_sum(request)
    assert kernel is not None
    features = features_of(request)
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
    system = WoodburySystem(request, rest, features, values, guess)
    if request.budget.holds_pointwise:
        _warn_if_rounded(request, system)
    return system


def _entry_limit(request: Request) -> float:
    """The error allowed in each entry of the low-rank terms, if all errors have the same sign.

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
    """Warn if the prior variance is so large that its rounding error spoils predictions."""
    least_posterior = request.noise.variances.min() / request.size
    if request.variance < _MOST_SHRINKAGE * least_posterior:
        return
    rows = np.arange(0, request.size, -(-request.size // _CHECKED_POINTS))
    noise = request.noise.per_point(request.size)[rows]
    posterior = float(np.median(noise - noise**2 * precisions_by_solves(system, rows)))
    weights = np.zeros((1, 1)) if request.targets is None else system.solve(request.targets)
    in_mean = _MEAN_ROUNDING * request.variance * np.linalg.norm(weights, axis=0).max()
    if request.variance > _MOST_SHRINKAGE * posterior or in_mean > 0.1 * math.sqrt(
        max(posterior, 0.0)
    ):
        caveats.warn(
            f"The prior variance, {request.variance:.1e}, is too far above the posterior's, "
            f"{posterior:.1e}, for float64 to keep the promised accuracy. Centre and scale the "
            "columns of a LinearKernel, or bound the low-rank terms' variances from above."
        )
