"""Which method factors a request, and which takes over if that one gives up."""

import math
import warnings
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from linear_operator.utils.warnings import PerformanceWarning

from .._native.memory import free_memory
from .dense import dense_bytes
from .effort import CORES, NOTICEABLE, Effort, GaveUp, unusual_seconds
from .interface import Method, System
from .methods import METHODS
from .request import Request

# Another solver must be this much cheaper to replace the previous step's. Its first step has to
# make plans and costs two or three later ones, which a small gain does not repay.
_LOYALTY = 1.3
_DENSE = "lapack"
_COMPRESSED = ("supernodal", "multilevel")  # CHOLMOD is optional, and no faster than the first
_SHARED = "multilevel"  # the one method whose work ranks share
_MOVING = "multilevel"  # the one compressed method with a gradient in the points
_WORTH_SHARING = 100_000  # points; about where a step takes seconds
# A method may run for this multiple of the next one's estimated time before it gives way, because
# the estimates are only good to about that factor.
_PATIENCE = 2.0
# At most this share of a training's work goes to retrying a method that has given up.
_RETRY_SHARE = 0.2
# A dense matrix that the user did not ask for may take this share of the free memory.
_DENSE_MEMORY_SHARE = 0.5


class History(NamedTuple):
    """What a training's earlier steps have shown.

    Attributes:
        solver: The one that has kept its plans, and stays if it is close.
        avoided: Those that gave up, and are left out for `steps` more steps.
    """

    solver: str | None = None
    avoided: tuple[str, ...] = ()
    steps: int = 0


def candidates(request: Request, previous: str | None = None) -> list[tuple[Method, float]]:
    """The methods to try in turn, each with its estimated seconds on one core.

    That is dense Cholesky below `dense_below`, and else the solver that was asked for. `"auto"`
    has the compressed ones by cost, and then dense Cholesky, if `dense_below` is not zero and the
    matrix fits. Sparse Cholesky has no gradient in the points, so it is left out if they move.
    """
    options = request.options
    if request.size < options.dense_below:
        return [(METHODS[_DENSE], 0.0)]
    if options.solver != "auto":
        return [(METHODS[options.solver], 0.0)]
    costs = {name: CORES * METHODS[name].cost(request) for name in (*_COMPRESSED, _DENSE)}
    names = [name for name in _COMPRESSED if costs[name] < math.inf]
    if request.points_move and not options._is_for_sparse_cholesky:
        names = [_MOVING]
    names.sort(key=lambda name: costs[name] / (_LOYALTY if name == previous else 1))
    names.sort(key=lambda name: name != request.prefers)
    is_free = options.dense_below and not options._needs_sparse_cholesky
    if is_free and dense_bytes(request) <= _dense_room(request):
        names.append(_DENSE)
    chosen = request.ranks.decide([(name, costs[name]) for name in names])  # so that ranks agree
    return [(METHODS[name], cost) for name, cost in chosen]


def _dense_room(request: Request) -> float:
    return request.options.max_memory or _DENSE_MEMORY_SHARE * free_memory()


def factor_by_best(
    request: Request, history: History, attempt: Callable[[Method, Effort], System]
) -> tuple[System, History]:
    """The system from the first candidate that does not give up. Each change is announced."""
    queue = candidates(request, history.solver)
    avoided = history.avoided if history.steps and len(queue) > 1 else ()
    queue = [entry for entry in queue if entry[0].name not in avoided] or queue
    effort, wasted, skipped = Effort(request), 0.0, len(avoided)
    *compressed, (last, dense) = queue
    if compressed and last.name == _DENSE:
        bearable = _allowance(request, queue[-1:])
        if compressed[0][1] > bearable:
            effort.announce("Compression would gain nothing here, so dense Cholesky takes over.")
            queue = [(last, dense)]
    while True:
        method, cost = queue.pop(0)
        _warn_if_unshared(request, method.name)
        if method.name == _DENSE and avoided and not effort.is_announced:
            effort.announce("The compressed solvers have given up, so dense Cholesky takes over.")
        effort.ceiling = effort.seconds + _allowance(request, queue)
        try:
            system = _agreed(request, effort, partial(attempt, method, effort))
            break
        except GaveUp as reason:
            wasted, avoided = effort.seconds, (*avoided, method.name)
            # Where the estimates have failed once, dense Cholesky's is the one to trust.
            queue.sort(key=lambda entry: entry[1] * (1 if entry[0].name == _DENSE else _PATIENCE))
            name = queue[0][0].name
            successor = "dense Cholesky" if name == _DENSE else f'"{name}"'
            effort.announce(f'The solver "{method.name}" {reason}, so {successor} takes over.')
    if len(avoided) == skipped:
        return system, History(method.name, avoided, max(history.steps - 1, 0))
    steps = wasted / (_RETRY_SHARE * max(cost, effort.seconds - wasted, NOTICEABLE))
    return system, History(method.name, avoided, math.ceil(steps))


def _agreed(request: Request, effort: Effort, attempt: Callable[[], System]) -> System:
    """The attempt's system, unless it gives up on any rank.

    Ranks that each do all of a method's work can differ by rounding, and so in their tries. They
    must still go on to the same method, with the same tally.
    """
    ranks = request.ranks
    try:
        system, reason = attempt(), None
    except GaveUp as error:
        system, reason = None, str(error)
    has_failed = ranks.sum(np.array([system is None], np.int64))[0]
    effort.seconds = ranks.decide(effort.seconds)
    if system is None or has_failed:
        raise GaveUp(reason or "has given up on another rank")
    return system


def _allowance(request: Request, later: list[tuple[Method, float]]) -> float:
    """The seconds that a method may take before one of the later ones is the better bet."""
    if not later:
        return math.inf
    best = min(cost * (1 if method.name == _DENSE else _PATIENCE) for method, cost in later)
    return max(best, unusual_seconds(request))


def _warn_if_unshared(request: Request, name: str) -> None:
    if request.ranks.size > 1 and name != _SHARED and request.size >= _WORTH_SHARING:
        warnings.warn(
            f'The solver "{name}" is not distributed, so every rank does all of its work. Pass '
            f'Compression(solver="{_SHARED}") to share the work and the memory.',
            PerformanceWarning,
            stacklevel=2,
        )
