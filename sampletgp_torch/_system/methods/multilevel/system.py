"""The system whose solves are iterative, with the multilevel factor as their preconditioner."""

import functools
import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np
from linear_operator.utils.errors import NotPSDError

from ...._compression.exact import exact_matrix
from ...._compression.noise import Noise
from ...._native.progress import ticking
from ...._native.registers import WIDTH
from ...._native.threads import serial_blas, spans
from ...._native.types import Floats, Ints
from ...budget import NOISE_FREE
from ...interface import NO_POINT_GRADIENT, Allowed, Diagnostics, Gradient
from ...jitter import SMALL_NOISE
from ...precisions import precisions_by_solves
from ...request import Request
from ...timing import timed
from .adjoint import Through, pull_back_factor
from .basis import Basis
from .factor import Factor
from .iterate import Known, Progress, conjugate_gradients, dots
from .means import cross_product
from .precisions import Precisions
from .product import Product
from .roots import Roots
from .stream import Stream
from .survey import Blocks
from .variances import Variances
from .widening import Draws

_COLUMN_ENTRIES = 2**22  # of the columns that iterate together; there are seven such arrays
_ROUNDING = 1e-13  # the tolerance below which iterating gains nothing
# Residuals per unit of tolerance. At the default, means move by at most 0.05 deviations and
# covariances by 0.2%. The quadratic form errs by 1e-6 a point, and its gradient, whose error is of
# first order, by about 1e-5; the last correction, which is free, gains another digit in each.
_MEAN = 50.0
_COVARIANCE = 2.0
_FORM = 1.0
_MEAN_SHARE = 1 / 30  # of the product's limit on a block: a mean may be far surer than the noise
# The share of a value's allowed error that its measured excess may be. It then misses only if the
# true excess is 4.3 times as large. 32 exact draws would allow that twice in a million times; ours
# come from the factor, and are weaker in its worst directions.
_EXCESS = 0.3
_VARIANCE = 20.0  # per unit of tolerance: the promise
_DRAWS = 32
_SOLVE_WORK = 3.0  # per kernel tile and point: four products, six tile products each, eight points
_ARGUMENTS = {  # as a user knows them
    "test": "the test points",
    "weights": "the weights of the mean",
    **dict.fromkeys(("rhs", "columns"), "the right-hand sides or random draws"),
    "logdet_weight": "the weight of the loss",
    "left": "the gradient that is passed back",
    "right": "the solution that it is for",
}

_Method = TypeVar("_Method", bound=Callable[..., Any])


class Remainder(NamedTuple):
    """What `logdet A` has beyond `logdet R Rᵀ`, as `checks` measures it.

    Its derivative is that of `trace(leftᵀ A right)` in `A`, for `(own leaves, 8, k)` constants,
    and that of `through` in `R`.
    """

    value: float
    left: Floats
    right: Floats
    through: Through


def _on_all_ranks(method: _Method) -> _Method:
    """For the calls from outside, which all ranks must make with the same arguments."""
    name = method.__name__
    parameters = list(inspect.signature(method).parameters)[1:]

    @functools.wraps(method)
    def call(system: "MultilevelSystem", *arguments: Any, **options: Any) -> Any:
        with system.ranks.together(name), serial_blas():
            named = zip(parameters, arguments, strict=False)
            system.ranks.require_same({_ARGUMENTS[key]: value for key, value in named})
            return method(system, *arguments, **options)

    return cast(_Method, call)


@dataclass(eq=False)
class MultilevelSystem:
    """The `System` of `A = k(X, X) + diag(noise)`; its root `R` is that of the factor.

    Attributes:
        noise: The request's, with any jitter.
        eigenvalue: Size of the small eigenvalues.
        solved: Right-hand sides and their solution, computed by the checks.
    """

    request: Request
    noise: Noise
    factor: Factor
    product: Product
    blocks: Blocks
    stream: Stream
    eigenvalue: float
    seconds: dict[str, float]
    diagnostics: Diagnostics = None  # type: ignore[assignment]  # set once it is accepted
    solved: tuple[Floats, Floats] | None = None
    remainder: Remainder | None = None
    is_iterative = True

    def __post_init__(self) -> None:
        self.roots = Roots(self.factor, self.stream.scratch)
        self._clusters = self.factor.basis.clusters
        self.ranks = self._clusters.shard.ranks
        self._diagonal = self.noise.per_point(self.request.size)[:, None]

    @property
    def logdet(self) -> float:
        of_factor = self.factor.logdet - 2 * float(np.log(self.factor.basis.scales).sum())
        return of_factor + (self.remainder.value if self.remainder else 0.0)

    @_on_all_ranks
    def multiply(self, columns: Floats) -> Floats:
        """`A columns`, both `(N, k)`."""
        return self._multiply(columns)

    @_on_all_ranks
    def precondition(self, columns: Floats) -> Floats:
        """`R⁻ᵀ R⁻¹ columns`, both `(N, k)`."""
        return self._precondition(columns)

    def _multiply(self, columns: Floats) -> Floats:
        tiles = self.multiply_tiles(self._clusters.to_tiles(columns))
        return self._clusters.from_tiles(tiles, columns.shape[1])

    def multiply_tiles(self, tiles: Floats) -> Floats:
        """`A` times `(k, own leaves, 8, 8)` tiles."""
        with timed(self.seconds, "products"):
            out = self.product.multiply(self.stream, tiles)
            out += tiles * self._clusters.by_leaf(self._diagonal[:, 0])[..., None]
            return out

    def _precondition(self, columns: Floats) -> Floats:
        with timed(self.seconds, "preconditioner"):
            tiles = self.roots.whiten_transposed(
                self.roots.whiten(self._clusters.to_tiles(columns))
            )
            return self._clusters.from_tiles(tiles, columns.shape[1])

    def iterate(self, rhs: Floats, *, are_targets: bool, known: Known | None = None) -> Progress:
        """Conjugate gradients for `(N, k)` columns, to the accuracy that the budget asks for.

        Kriging weights `w` have `‖σ w‖ ≤ sd`, so a residual `r` moves a mean by at most
        `‖r / σ‖` posterior deviations, and a covariance by `‖r / σ‖ / ‖σ w‖` of their product.
        """
        request = self.request
        tolerance = max(request.options.tolerance, _ROUNDING)
        noise = np.maximum(self._diagonal, NOISE_FREE * self.eigenvalue)

        def suits_predictions(now: Progress, active: Ints) -> np.ndarray:
            residual = dots(now.residual, now.residual / noise)
            if are_targets:
                return residual <= (_MEAN * tolerance) ** 2
            return residual <= (_COVARIANCE * tolerance) ** 2 * dots(
                now.solution, noise * now.solution
            )

        def suits_training(now: Progress, active: Ints) -> np.ndarray:
            return dots(now.residual, now.correction) <= (_FORM * tolerance) ** 2 * request.size

        is_training = are_targets and not request.budget.holds_pointwise
        is_done = suits_training if is_training else suits_predictions
        with ticking("Solving", request.options.progress):
            return conjugate_gradients(
                self._multiply, self._precondition, rhs, is_done, known, self.ranks
            )

    @_on_all_ranks
    def solve(self, rhs: Floats) -> Floats:
        if self.solved and np.array_equal(rhs, self.solved[0]):
            return self.solved[1].copy()
        out = np.empty(rhs.shape)
        for run in spans(rhs.shape[1], _columns_at_once(len(rhs))):
            with _refusing_breakdown():
                found = self.iterate(rhs[:, run], are_targets=False)
            out[:, run] = found.solution + found.correction
        return out

    @_on_all_ranks
    def whiten(self, rhs: Floats) -> Floats:
        tiles = self.roots.whiten(self._clusters.to_tiles(rhs))
        return self.roots.white.from_tiles(tiles, rhs.shape[1])

    @_on_all_ranks
    def whiten_transposed(self, rhs: Floats) -> Floats:
        tiles = self.roots.whiten_transposed(self.roots.white.to_tiles(rhs))
        return self._clusters.from_tiles(tiles, rhs.shape[1])

    @_on_all_ranks
    def color(self, rhs: Floats) -> Floats:
        return self._clusters.from_tiles(
            self.roots.color(self.roots.white.to_tiles(rhs)), rhs.shape[1]
        )

    @_on_all_ranks
    def gradient(
        self, logdet_weight: float, left: Floats, right: Floats, *, wrt_points: bool = False
    ) -> Gradient:
        if wrt_points:
            raise NotImplementedError(NO_POINT_GRADIENT)
        kernel = self.request.kernel.pull_back_diagonal(
            self.request.points[:1], np.zeros(1)
        )  # zeros
        remainder = self.remainder if logdet_weight else None
        with timed(self.seconds, "adjoint"):
            in_kernel, noise = self._pull_back_product(left, right, remainder, logdet_weight)
        kernel += in_kernel
        if logdet_weight:
            with timed(self.seconds, "factor adjoint"):
                in_kernel, in_noise = pull_back_factor(
                    self.factor, self.stream, self._diagonal[:, 0], remainder and remainder.through
                )
            kernel += logdet_weight * in_kernel
            noise += logdet_weight * in_noise
        return Gradient(self.ranks.sum(kernel), self.noise.pull_back(noise), None)

    def _pull_back_product(
        self, left: Floats, right: Floats, remainder: Remainder | None, weight: float
    ) -> tuple[Floats | float, Floats]:
        """Of `trace(leftᵀ A right)`, with the remainder's columns behind theirs."""
        count = left.shape[1]
        more = remainder.left.shape[-1] if remainder else 0
        lefts, rights = (self._clusters.portion.to_tiles(side, more) for side in (left, right))
        if remainder:
            index, place = np.divmod(count + np.arange(more), WIDTH)
            lefts[index, ..., place] = weight * np.moveaxis(remainder.left, -1, 0)
            rights[index, ..., place] = np.moveaxis(remainder.right, -1, 0)
        noise = self._clusters.by_point(np.einsum("knij,knij->ni", lefts, rights))
        is_needed = more or left.any()
        return self.product.pull_back(self.stream, lefts, rights) if is_needed else 0.0, noise

    @_on_all_ranks
    def cross_product(self, test: Floats, weights: Floats) -> Floats:
        if not len(test):
            return np.zeros((0, weights.shape[1]))
        return self._cross_product(test, self._clusters.to_tiles(weights), weights.shape[1])

    def _cross_product(self, test: Floats, tiles: Floats, count: int) -> Floats:
        limit = _MEAN_SHARE * self.product.limit
        with timed(self.seconds, "predictive mean"):
            survey = self.blocks.survey
            return cross_product(self.factor.basis, survey, self.stream, limit, test, tiles, count)

    @_on_all_ranks
    def variance(self, test: Floats) -> Floats:
        """By windows, or by solves where those are cheaper."""
        out = self._window_variances(test) if len(test) > WIDTH else np.full(len(test), np.nan)
        left = np.flatnonzero(np.isnan(out))
        for run in spans(len(left), _columns_at_once(self.request.size)):
            out[left[run]] = self._solved_variances(test[left[run]])
        return out

    def precisions(self, allowed: Allowed) -> Floats:
        """Likewise."""
        with self.ranks.together("precisions"), serial_blas():
            out = self._window_precisions(allowed)
        left = np.flatnonzero(np.isnan(out))
        out[left] = precisions_by_solves(self, left)
        return out

    def _window_variances(self, test: Floats) -> Floats:
        draws = self._draws(lambda weights: self._cross_product(test, weights, _DRAWS))
        allowed = _EXCESS * _VARIANCE * self.request.options.tolerance
        with timed(self.seconds, "predictive variance"):
            windows = Variances(*self._model, test, draws, allowed)
            del draws
            return windows.refined(_SOLVE_WORK * self.product.num_tiles)

    def _window_precisions(self, allowed: Allowed) -> Floats:
        draws = self._draws(lambda weights: self._clusters.from_tiles(weights, _DRAWS))
        with timed(self.seconds, "precisions"):
            windows = Precisions(*self._model, draws, lambda *given: _EXCESS * allowed(*given))
            del draws
            return windows.refined(_SOLVE_WORK * self.product.num_tiles)

    @property
    def _model(self) -> tuple[Basis, Blocks, Stream, Floats]:
        return self.factor.basis, self.blocks, self.stream, self._diagonal[:, 0]

    def _draws(self, predict: Callable[[Floats], Floats]) -> Draws:
        """`predict` takes the tiles of their weights."""
        shape = self.request.size, _DRAWS
        signs = np.random.default_rng(0).choice(np.array([-1, 1], np.int8), shape)
        with timed(self.seconds, "preconditioner"):
            weights = self.roots.whiten_transposed(self.roots.white.to_tiles(signs))
        return Draws(self.multiply_tiles(weights), predict(weights))

    def _solved_variances(self, test: Floats) -> Floats:
        """`k** − k*ᵀ A⁻¹ k*`. An iterate errs in it by its own energy norm, which can be seen."""
        kernel = self.request.kernel
        prior = kernel.diagonal(test)
        columns = exact_matrix(kernel, test, self.request.points).T
        tolerance = max(self.request.options.tolerance, _ROUNDING)

        def is_done(now: Progress, active: Ints) -> np.ndarray:
            bound = prior[active] - dots(now.solution, columns[:, active] + now.residual)
            return dots(now.residual, now.correction) <= tolerance * bound + self.request.rounding

        with _refusing_breakdown():
            found = conjugate_gradients(
                self._multiply, self._precondition, columns, is_done, None, self.ranks
            )
        return (
            prior
            - dots(found.solution + found.correction, found.residual)
            - dots(found.solution, columns)
        )


def _columns_at_once(size: int) -> int:
    return WIDTH * max(_COLUMN_ENTRIES // (WIDTH * size), 1)


@contextmanager
def _refusing_breakdown() -> Iterator[None]:
    try:
        yield
    except np.linalg.LinAlgError as error:
        raise NotPSDError(f"{error} {SMALL_NOISE}") from error
