"""The last resort for a matrix that is not positive definite: announced jitter."""

from collections.abc import Callable
from typing import TypeVar

from linear_operator.utils.errors import NotPSDError
from numpy.linalg import LinAlgError

from . import caveats
from .request import Request

_Factor = TypeVar("_Factor")
# The jitter grows tenfold with each step. From `least_jitter`, it ends at 1e-4 of the variance, as
# GPyTorch's does in float32.
_STEPS = 7

SMALL_NOISE = (
    "The noise is too small for this kernel in float64, or the kernel is not a valid covariance: "
    "raise the likelihood's lower bound on the noise."
)
_UNCOMPRESSED = (
    "The noise is large enough for float64, so either the kernel is not a valid covariance, or it "
    "has features that this solver's compression misses: check the kernel, and {}."
)
# Noise above this multiple of the rounding error is ample, because the strictest limits on a row's
# error are a ten-thousandth of the noise.
_AMPLE = 1e4


def has_ample_noise(request: Request) -> bool:
    """Whether rounding cannot be what made a factorisation fail."""
    return bool(request.noise.variances.min() > _AMPLE * request.rounding)


def cause_of_failure(request: Request) -> str:
    """Sentences that say why a compressed matrix is indefinite or inaccurate, and what to do."""
    if not has_ample_noise(request):
        return SMALL_NOISE
    if request.options.solver == "auto":  # which has tried every solver that it may
        return _UNCOMPRESSED.format("raise Compression(dense_below=...) if the dense matrix fits")
    return _UNCOMPRESSED.format('try Compression(solver="auto")')


def least_jitter(variance: float) -> float:
    """The rounding error of Cholesky, `N ε` times the variance, at a million points."""
    return 1e-10 * variance


def factor_with_jitter(
    factorize: Callable[[float], _Factor], first: float, cause: str
) -> tuple[_Factor, float]:
    """Call `factorize(jitter)`, which failed without, for jitter growing tenfold from `first`.

    `cause` ends the warning or the error; it says why this happened and what to do.
    """
    for step in range(_STEPS):
        jitter = first * 10**step
        try:
            factor = factorize(jitter)
        except LinAlgError:
            continue
        caveats.warn(
            f"The kernel matrix is not positive definite; added jitter of {jitter:.1e} to its "
            f"diagonal. {cause}"
        )
        return factor, jitter
    raise NotPSDError(
        f"The kernel matrix is not positive definite, even with jitter of {jitter:.1e}. {cause}"
    )
