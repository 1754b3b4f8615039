"""The system whose solves are iterative, with the multilevel factor as their preconditioner."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from linear_operator.utils.errors import NotPSDError
from linear_operator.utils.warnings import NumericalWarning

from ...._compression.exact import exact_matrix
from ...._compression.noise import Noise
from ...._native.progress import ticking
from ...._native.registers import WIDTH
from ...._native.threads import serial_blas, spans
from ...._native.types import Floats, Ints
from ...budget import NOISE_FREE
from ...control import ATTEMPTS
from ...interface import NO_POINT_GRADIENT, Diagnostics, Gradient
from ...jitter import SMALL_NOISE
from ...request import Request
from ...timing import timed
from .adjoint import Through, pull_back_factor
from .basis import from_tiles, to_tiles
from .factor import Factor
from .iterate import Known, Progress, conjugate_gradients, dots
from .means import cross_product
from .product import Product
from .roots import Roots
from .stream import Stream
from .survey import Blocks
from .variances import Variances

_COLUMN_ENTRIES = 2**22  # of the columns that iterate together; there are seven such arrays
_ROUNDING = 1e-13  # the tolerance below which iterating gains nothing
# Residuals per unit of tolerance. At the default, means move by at most 0.05 deviations and
# covariances by 0.2%. The quadratic form errs by 1e-6 a point, and its gradient, whose error is of
# first order, by about 1e-5; the last correction, which is free, gains another digit in each.
_MEAN = 50.0
_COVARIANCE = 2.0
_FORM = 1.0
_MEAN_SHARE = 1 / 30  # of the product's limit on a block: a mean may be far surer than the noise
# Per unit of tolerance, where the promise is 20: the share of a variance that the second half of
# its window may remove, which left a third to a half as much; and the error that a check allows.
_LATE_GAIN = 15.0
_VARIANCE = 12.0


class Remainder(NamedTuple):
    """What `logdet A` has beyond `logdet R Rᵀ`, as `checks` measures it.

    Its derivative is that of `trace(leftᵀ A right)` in `A`, for `(N, k)` constants, and that of
    `through` in `R`.
    """

    value: float
    left: Floats
    right: Floats
    through: Through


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
        self.roots = Roots(self.factor)
        self._clusters = self.factor.basis.clusters
        self._diagonal = self.noise.per_point(self.request.size)[:, None]

    @property
    def logdet(self) -> float:
        of_factor = self.factor.logdet - 2 * float(np.log(self.factor.basis.scales).sum())
        return of_factor + (self.remainder.value if self.remainder else 0.0)

    def multiply(self, columns: Floats) -> Floats:
        """`A columns`, both `(N, k)`."""
        with timed(self.seconds, "products"):
            tiles = self.product.multiply(self.stream, self._clusters.to_tiles(columns))
            return self._clusters.from_tiles(tiles, columns.shape[1]) + self._diagonal * columns

    def precondition(self, columns: Floats) -> Floats:
        """`R⁻ᵀ R⁻¹ columns`, both `(N, k)`."""
        with timed(self.seconds, "preconditioner"):
            white = self.roots.whiten(self._clusters.to_tiles(columns))
            return self._clusters.from_tiles(self.roots.whiten_transposed(white), columns.shape[1])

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
            return conjugate_gradients(self.multiply, self.precondition, rhs, is_done, known)

    @serial_blas()
    def solve(self, rhs: Floats) -> Floats:
        if self.solved and np.array_equal(rhs, self.solved[0]):
            return self.solved[1].copy()
        out = np.empty(rhs.shape)
        for run in spans(rhs.shape[1], WIDTH * max(_COLUMN_ENTRIES // (WIDTH * len(rhs)), 1)):
            with _refusing_breakdown():
                found = self.iterate(rhs[:, run], are_targets=False)
            out[:, run] = found.solution + found.correction
        return out

    @serial_blas()
    def whiten(self, rhs: Floats) -> Floats:
        tiles = self.roots.whiten(self._clusters.to_tiles(rhs))
        return from_tiles(tiles, self.roots.white_rows, rhs.shape[1])

    @serial_blas()
    def whiten_transposed(self, rhs: Floats) -> Floats:
        tiles = self.roots.whiten_transposed(to_tiles(rhs, self.roots.white_rows))
        return self._clusters.from_tiles(tiles, rhs.shape[1])

    @serial_blas()
    def color(self, rhs: Floats) -> Floats:
        return self._clusters.from_tiles(
            self.roots.color(to_tiles(rhs, self.roots.white_rows)), rhs.shape[1]
        )

    @serial_blas()
    def gradient(
        self, logdet_weight: float, left: Floats, right: Floats, *, wrt_points: bool = False
    ) -> Gradient:
        if wrt_points:
            raise NotImplementedError(NO_POINT_GRADIENT)
        kernel = self.request.kernel.pull_back_diagonal(
            self.request.points[:1], np.zeros(1)
        )  # zeros
        remainder = self.remainder if logdet_weight else None
        if remainder:
            left = np.hstack([left, logdet_weight * remainder.left])
            right = np.hstack([right, remainder.right])
        noise = np.einsum("ik,ik->i", left, right)
        if left.any():
            with timed(self.seconds, "adjoint"):
                tiles = self._clusters.to_tiles(left), self._clusters.to_tiles(right)
                kernel += self.product.pull_back(self.stream, *tiles)
        if logdet_weight:
            with timed(self.seconds, "factor adjoint"):
                in_kernel, in_noise = pull_back_factor(
                    self.factor, self.stream, self._diagonal[:, 0], remainder and remainder.through
                )
            kernel += logdet_weight * in_kernel
            noise += logdet_weight * in_noise
        return Gradient(kernel, self.noise.pull_back(noise), None)

    @serial_blas()
    def cross_product(self, test: Floats, weights: Floats) -> Floats:
        if not len(test):
            return np.zeros((0, weights.shape[1]))
        limit = _MEAN_SHARE * self.product.limit
        with timed(self.seconds, "predictive mean"):
            survey = self.blocks.survey
            return cross_product(self.factor.basis, survey, self.stream, limit, test, weights)

    @serial_blas()
    def variance(self, test: Floats) -> Floats:
        """By windows, which are checked against solves at the points most likely to be wrong."""
        if len(test) <= WIDTH:
            return self._solved_variances(test)
        tolerance = max(self.request.options.tolerance, _ROUNDING)
        allowed = _LATE_GAIN * tolerance
        with timed(self.seconds, "predictive variance"):
            noise = self._diagonal[:, 0]
            windows = Variances(self.factor.basis, self.blocks, self.stream, noise, test)
        for _ in range(ATTEMPTS):
            with timed(self.seconds, "predictive variance"):
                out, late = windows.refined(allowed)
            sample = np.union1d(*(np.argsort(sizes)[-WIDTH // 2 :] for sizes in (out, late)))
            solved = self._solved_variances(test[sample])
            slack = _VARIANCE * tolerance * solved + self.request.rounding
            if (np.abs(out[sample] - solved) <= slack).all():
                return out
            allowed /= 4
        warnings.warn(
            f"Some posterior variances err by {np.abs(out[sample] / solved - 1).max():.1%}. "
            f'Try Compression(solver="supernodal"). {SMALL_NOISE}',
            NumericalWarning,
            stacklevel=2,
        )
        return out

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
            found = conjugate_gradients(self.multiply, self.precondition, columns, is_done)
        return (
            prior
            - dots(found.solution + found.correction, found.residual)
            - dots(found.solution, columns)
        )


@contextmanager
def _refusing_breakdown() -> Iterator[None]:
    try:
        yield
    except np.linalg.LinAlgError as error:
        raise NotPSDError(f"{error} {SMALL_NOISE}") from error
