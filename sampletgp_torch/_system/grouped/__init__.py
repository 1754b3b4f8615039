"""Terms that see few distinct values, such as stations, days or groups, kept out of the tree.

Such a term is exactly `Z K Zᵀ`, where `K` is its matrix on the `r` distinct values, or *levels*,
and `Z` is the `(N, r)` indicator matrix. A solver factors the other terms, `B`, on a tree that
suits them, and Woodbury's identity joins the two. `Z` is never dense in training, so thousands of
levels are cheap. As for low-rank terms, the solver's bounds on the error of `B` hold for the sum.

    levels       which terms are grouped, and their levels
    regression   a first guess of the levels' effects, which the solver's targets leave out
    capacitance  the `(r, r)` matrices of Woodbury's identity, with the factor of `B` in its place
    correction   what that factor misses of the log-determinant and of its gradient
    system       the `System`
"""

import warnings
from collections.abc import Callable
from dataclasses import replace

from linear_operator.utils.warnings import PerformanceWarning

from ..._native.memory import require_memory
from ..effort import NOTICEABLE, dense_seconds, seconds_of, unusual_seconds
from ..interface import System
from ..lowrank.diagonal import DiagonalSystem
from ..request import Request
from .levels import Grouping, grouping_for
from .regression import guess_effects
from .system import GroupedSystem

__all__ = ["Grouping", "announce_levels", "factor_grouped", "grouping_for"]

_COPIES = 12  # A training step holds about so many `(r, r)` matrices.
_CUBES = 8.0  # and its operations on them are about this many times r³
# From this many levels on, a factor that fills in cannot make up for whitening them one by one.
_MANY = 32


def factor_grouped(request: Request, factor: Callable[[Request], System]) -> System:
    """The request's system, from `factor` on one that has no such terms."""
    grouping = grouping_for(request)
    if grouping is None:
        return factor(request)
    count, options = grouping.design.size, request.options
    purpose = f"Joining the effects of {count:,} groups or sites to the factor"
    require_memory(8.0 * _COPIES * count**2, options.max_memory, purpose)
    request.variance  # noqa: B018  (refuses a kernel that is not finite)
    own = grouping.rest_of(request)
    expect = _announcer(own or replace(request, kernel=grouping.terms[0].kernel), count)
    expect(_CUBES * count**3 / 3)
    prior = grouping.prior()
    if own is None:
        return GroupedSystem(request, grouping, prior, DiagonalSystem(request), expect)
    if request.targets is not None:
        effects = guess_effects(own, grouping.design, prior.diagonal())
        own = replace(own, targets=request.targets - effects)
    if count > _MANY and options.solver == "auto" and not options._needs_sparse_cholesky:
        own = replace(own, prefers="multilevel")
    return GroupedSystem(request, grouping, prior, factor(own), expect)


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


def _announcer(request: Request, count: int) -> Callable[[float], None]:
    """Takes operations that are about to be done, and warns once if they are unusually many."""
    passes = 3 if request.budget.needs_gradient else 1
    left = _bearable(request)

    def expect(flops: float) -> None:
        nonlocal left
        left -= passes * seconds_of(request, flops=flops)
        if left < 0:
            left = float("inf")
            warnings.warn(
                f"The effects of {count:,} groups or sites will take far longer than a plain "
                "kernel's step: their work grows with the square of their number for each row "
                "that is near many of them, and with its cube. Merge rare groups, or drop a term.",
                PerformanceWarning,
                stacklevel=2,
            )

    return expect
