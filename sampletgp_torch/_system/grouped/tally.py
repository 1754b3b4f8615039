"""Announcing the work on the levels of grouped terms, where it is unusual."""

import math
import warnings

from linear_operator.utils.warnings import PerformanceWarning

from ..effort import NOTICEABLE, dense_seconds, seconds_of, unusual_seconds
from ..interface import System
from ..request import Request
from ..solve_time import time_of_solves

_ALONE = 4 * NOTICEABLE  # seconds, where there is no compressed term to compare with


class Tally:
    """Is told of the work on `count` levels beside a request, before it is done, and warns once."""

    def __init__(self, request: Request, count: int, *, is_compressed: bool) -> None:
        self._request, self._count = request, count
        self._left = _bearable(request) if is_compressed else _ALONE

    def flops(self, count: float) -> None:
        """A gradient goes back through them, at twice their cost."""
        passes = 3 if self._request.budget.needs_gradient else 1
        self._spend(passes * seconds_of(self._request, flops=count))

    def solves(self, system: System, count: int) -> None:
        self._spend(count * time_of_solves(self._request, system)[1])

    def _spend(self, seconds: float) -> None:
        self._left -= seconds
        if self._left < 0:
            self._left = math.inf
            warnings.warn(
                f"The effects of {self._count:,} groups or sites will take far longer than a plain "
                "kernel's step. Their work grows with the cube of their number, and is most where "
                "they have few rows each, or each lies among many others. Merge rare groups, "
                "round the sites to fewer, or drop a term.",
                PerformanceWarning,
                stacklevel=2,
            )


def announce_levels(request: Request, count: int, seconds: float) -> None:
    """Call before solving for each of so many levels, which takes that long on one core."""
    if seconds > _bearable(request):
        warnings.warn(
            f"Variances need a solve for each of {count:,} groups or sites, once, which takes far "
            "longer than a training step. Means need none: ask for them alone under "
            "gpytorch.settings.skip_posterior_variances(), or keep the result by save_posterior.",
            PerformanceWarning,
            stacklevel=2,
        )


def _bearable(request: Request) -> float:
    """The seconds of one core that need no announcement."""
    return max(min(unusual_seconds(request), dense_seconds(request)), NOTICEABLE)
