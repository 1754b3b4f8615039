"""One request's posterior: each part is made once, when it is first needed."""

import functools
import itertools
import threading
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

from .._native.ranks import ALONE
from .._native.types import Floats
from .._system import Request, System
from .._system.grouped.tally import announce_levels
from .._system.reduction import Reduction
from .._system.solve_time import time_of_solves
from .interpolant import Sums, sums_of
from .kriging import Draws, LocalKriging
from .treecode import TreeCode

_Value = TypeVar("_Value")
_Owner = TypeVar("_Owner", bound="PreparedPosterior")
# Up to so many features of grouped terms are prepared even for one point: some ten training steps.
_MOST_FEATURES = 512


def once(compute: Callable[[_Owner], _Value]) -> Callable[[_Owner], _Value]:
    """A method whose value the first of any threads computes."""

    @functools.wraps(compute)
    def method(self: _Owner) -> _Value:
        if compute not in self._made:
            with self._lock:
                if compute not in self._made:
                    self._made[compute] = compute(self)
        return self._made[compute]

    return method


class KernelSum(NamedTuple):
    """The function `k(·, X) weights`, for `k` columns of weights.

    Attributes:
        sums: Of each of the `components`, at its points and in its units.
        coefficients: `(r, k)` of the low-rank terms' features.
    """

    sums: list[Sums]
    coefficients: Floats | None


class PreparedPosterior:
    """For a request that `has_prepared_posterior`. Several threads may use it at once.

    Args:
        system: Gives the request's system, which it may have to factor.
    """

    def __init__(self, request: Request, system: Callable[[], System]) -> None:
        self.request, self.reduction = request, Reduction.of(request)
        self._system = system
        self._made: dict[Callable[..., Any], Any] = {}
        self._lock = threading.RLock()
        self._has_root = False

    def kernel_sum(self, weights: Floats) -> KernelSum:
        """For `(N, k)` weights `A⁻¹ y`, where `y` is about as large as data from the model."""
        coefficients = self.project(weights) if self.reduction.rank else None
        return KernelSum(self._sums(weights), coefficients)

    def project(self, weights: Floats) -> Floats:
        """As `LowRankPosterior.project`; there must be low-rank terms."""
        low_rank = self._system().parts.low_rank
        assert low_rank
        return low_rank.project(weights)

    @once
    def coefficient_root(self) -> tuple[Floats, Floats]:
        """As `LowRankPosterior.covariance_root`."""
        low_rank, count = self._system().parts.low_rank, self.reduction.grouped_rank
        assert low_rank
        if own := self.reduction.request:
            announce_levels(own, count, count * self.solving_seconds()[1])
        found, self._has_root = low_rank.covariance_root(), True
        return found

    def jitter(self) -> float:
        return self._system().diagnostics.jitter

    def _sums(self, weights: Floats) -> list[Sums]:
        request, separation = self.reduction.request, self.reduction.separation
        if request and self.reduction.rescalings:
            weights = weights * self.reduction.scales(request.points)
        each = separation.weights(weights) if separation else [weights]
        return [sums_of(own.code(), each[s]) for s, own in enumerate(self.components())]

    def components(self) -> list["PreparedPosterior"]:
        """The independent parts of what is compressed, each with a `code` and a `kriging`.

        They are the combinations of separable outputs, or else this posterior itself.
        """
        return self._combinations() or ([self] if self.reduction.request else [])

    @once
    def _combinations(self) -> list["PreparedPosterior"]:
        requests = self.reduction.separation.requests if self.reduction.separation else []
        systems = (functools.partial(_combination, self._system, s) for s in range(len(requests)))
        return list(map(self._for_combination, itertools.count(), requests, systems))

    def _for_combination(
        self, number: int, request: Request, system: Callable[[], System]
    ) -> "PreparedPosterior":
        return PreparedPosterior(request, system)

    def code_request(self) -> Request:
        """Of the compressed part. Like `code`, `draws` and `kriging`, it needs there to be one."""
        request = self.reduction.request
        assert request
        # Every rank prepares the whole posterior, so that each can answer on its own.
        return replace(request, noise=request.noise.plus(self.jitter()), targets=None, ranks=ALONE)

    @once
    def code(self) -> TreeCode:
        request, tree = self.code_request(), self._system().parts.tree
        return TreeCode(request, *tree) if tree else TreeCode.build(request)

    @once
    def draws(self) -> Draws:
        compressed = self._system().parts.compressed
        assert compressed
        return Draws.of(compressed, self.code())

    @once
    def kriging(self) -> LocalKriging:
        return LocalKriging.build(self.code(), self.draws())

    @once
    def left_over(self) -> KernelSum:
        """The function `ℓ` for which the low-rank terms add `ℓ(a) · ℓ(b)` to a covariance.

        It is the features less the rest's prediction of them, times a root of the posterior
        covariance of their coefficients.
        """
        root, weights = self.coefficient_root()
        return KernelSum(self._sums(-weights), root)

    def prefers_solves(self, count: int) -> bool:
        """Whether so many points are better solved for than every one of very many features."""
        rank = self.reduction.grouped_rank if self.reduction.request else 0
        return not self._has_root and rank > max(_MOST_FEATURES, count)

    def solve_seconds(self) -> tuple[float, float]:
        """Exact rows and solves for some points: the time of any, and of each, on one core."""
        return self.solving_seconds()

    @once
    def solving_seconds(self) -> tuple[float, float]:
        """The same, given the factor."""
        return time_of_solves(self.reduction.request or self.request, self._system())


def _combination(system: Callable[[], System], number: int) -> System:
    return system().parts.combinations[number]


def has_prepared_posterior(request: Request) -> bool:
    """A dense factor needs none, and with a tolerance of zero only solves are exact enough."""
    return request.size >= request.options.dense_below and request.options.tolerance > 0
