"""Terms that see few distinct values, such as stations, days or groups, kept out of the tree.

Such a term is exactly `Z K Zᵀ`, where `K` is its matrix on the `r` distinct values, or *levels*,
and `Z` is the `(N, r)` indicator matrix. A solver factors the other terms, `B`, on a tree that
suits them, and Woodbury's identity joins the two. `Z` is never dense in training, so it takes
thousands of levels. As for low-rank terms, the bounds on the error of `B` hold for the sum.

    levels       which terms are grouped, and their levels
    regression   a first guess of the levels' effects, which the solver's targets leave out
    capacitance  the `(r, r)` matrices of Woodbury's identity, with the factor of `B` in its place
    correction   what that factor misses of the log-determinant and of its gradient
    system       the `System`
    tally        the announcement of unusual work
"""

from collections.abc import Callable
from dataclasses import replace

from ..._native.memory import require_memory
from ..interface import System
from ..lowrank.diagonal import DiagonalSystem
from ..request import Request
from ..sampled import rms
from .levels import Grouping, grouping_for
from .regression import guess_effects
from .system import GroupedSystem
from .tally import Tally

__all__ = ["Grouping", "factor_grouped", "grouping_for"]

_COPIES = 12  # A training step holds about so many `(r, r)` matrices.
_CUBES = 10.0  # and its operations on them are about this many times r³
# The solver's limits leave room for weights this many times those that it planned for (`budget`).
_MISJUDGED = 2.0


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
    tally = Tally(own or request, count, is_compressed=own is not None)
    tally.flops(_CUBES * count**3 / 3)
    prior = grouping.prior()
    if own is None:
        return GroupedSystem(request, grouping, prior, DiagonalSystem(request), tally)
    if request.targets is None:
        return GroupedSystem(request, grouping, prior, factor(own), tally)
    residuals = request.targets - guess_effects(own, grouping.design, prior)
    rest = factor(replace(own, targets=residuals))
    system = GroupedSystem(request, grouping, prior, rest, tally)
    weights = system.solve(request.targets)
    if rms(weights) <= _MISJUDGED * rms(rest.solve(residuals)):
        return system
    residuals = rest.multiply(weights)
    del system, rest  # before the next are built
    return GroupedSystem(request, grouping, prior, factor(replace(own, targets=residuals)), tally)
