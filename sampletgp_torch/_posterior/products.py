"""The posterior covariance at many test points times vectors, at one solve for each.

For weights `v` on the test points, let `w = A⁻¹ k(X, test) v` be the kriging weights of their sum.
The product is the field of the charges `(−w, v)` on the data and the test points together, which
one H² matrix gives. The prior's two terms cancel to a small share of their size, so that matrix is
checked on exact rows, relative to the result. At the data the field less the noise's part is the
solve's residual, which checks the weights.
"""

import warnings
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from linear_operator.utils.warnings import NumericalWarning

from .._h2.admissibility import tabulate_errors
from .._h2.clusters import Clusters
from .._h2.evaluator import BlockEvaluator
from .._h2.product import H2Matrix
from .._kernel import exact_product
from .._native.registers import WIDTH
from .._native.threads import serial_blas
from .._native.types import Floats
from .._system import Request, System, geometry
from .._system.budget import NOISE_FREE
from .._system.conjugate_gradients import dots
from .._system.fast_product import FastProduct
from .._system.multilevel.plans import BLOCK_PER_ROW
from .._system.sampled import small_eigenvalue
from .kriging import ROUNDING

# Of the limit on the blocks of the solver's own matrix. Their errors add up for smooth weights.
_BLOCK_SHARE = 0.05
_TIGHTENING = 0.03
# Per unit of tolerance, of the 20 that a covariance is promised: what the sums and the residual may
# cost. Both are bounds that hold if all errors have the same sign.
_SUMS, _RESIDUAL = 5.0, 15.0
_CHECKED_ROWS = 64
_MOST_ROUNDS = 6
_PATCH = 32  # patches of neighbours, and points in each, that give the small eigenvalues


class Terms(NamedTuple):
    """A kernel's split into low-rank terms and a rest `B`, at `M` test points.

    Attributes:
        features: `(N + M, r)` at the data and the test points.
        root, solved: As `LowRankPosterior.covariance_root` gives them.
    """

    features: Floats
    root: Floats
    solved: Floats


class CovarianceProduct:
    """Multiplies by the posterior covariance of `(M, d)` points.

    Args:
        request, system: Of the kernel without its low-rank `terms`.
        points: As that kernel takes them. They must `suit` the request.
    """

    @serial_blas()
    def __init__(
        self, request: Request, system: System, points: Floats, terms: Terms | None
    ) -> None:
        size, options = request.size, request.options
        self._request, self._system = request, system
        self._points = np.concatenate([request.points, points])
        none = np.zeros((len(self._points), 0))
        self._terms = terms or Terms(none, none[:0], none[:size])
        scales = geometry.rounded(geometry.axis_scales(replace(request, points=self._points)))
        clusters = Clusters.build(self._points, scales, options.max_memory)
        self._clusters, self._table = clusters, tabulate_errors(clusters, request.kernel)
        self._evaluator = BlockEvaluator.of(
            request.kernel, clusters, options.max_memory, options.progress
        )
        order = clusters.tree.order[: len(self._points)]
        order, width = order[order < size], min(_PATCH, size)
        starts = np.linspace(0, size - width, _PATCH).astype(np.int64)
        patches = order[starts[:, None] + np.arange(width)]
        eigenvalue = small_eigenvalue(request.kernel, request.noise, request.points, patches)
        self._noise = request.noise.per_point(size)[:, None] + system.diagnostics.jitter
        self._precision = 1 / np.maximum(self._noise, NOISE_FREE * eigenvalue)
        self._plan(_BLOCK_SHARE * BLOCK_PER_ROW * request.row_limit(eigenvalue))

    @staticmethod
    def suits(request: Request, points: Floats) -> bool:
        """Whether an H² matrix can be built on the data and these points."""
        scales = geometry.varying_scales(request.kernel, np.concatenate([request.points, points]))
        is_low = 0 < np.count_nonzero(scales) <= geometry.MOST_INPUTS
        return bool(is_low) and request.options.tolerance > 0

    @serial_blas()
    def __call__(self, columns: Floats) -> Floats:
        """Both are `(M, k)`."""
        request, size, features = self._request, self._request.size, self._terms.features
        tolerance = request.options.tolerance
        charges = np.concatenate([np.zeros((size, columns.shape[1])), columns])
        across = self._product.multiply(charges)[:size]
        weights, coefficients = self._solve(across, features[size:].T @ columns)
        for _ in range(_MOST_ROUNDS):
            charges[:size] = -weights
            sums = self._product.multiply(charges)
            field = sums + features @ coefficients if features.size else sums
            out, residual = field[size:], field[:size] - self._noise * weights
            # In this form, a variance errs only by the square of the weights' error.
            variances = np.maximum(dots(columns, out) - dots(weights, residual), 0.0)
            rounding = ROUNDING * request.variance * np.abs(charges).sum(axis=0) ** 2
            if not self._is_accurate(charges, sums, _SUMS * tolerance * variances + rounding):
                self._plan(_TIGHTENING * self._product.h2.limit)
                continue
            # A residual `r` moves a covariance by at most `‖r / σ‖` times the other's deviation.
            allowed = (_RESIDUAL * tolerance) ** 2 * variances
            allowed += request.rounding**2 * dots(charges, charges) * self._precision.mean()
            is_open = dots(residual, self._precision * residual) > allowed
            if not is_open.any():
                return out
            steps = self._solve(residual[:, is_open], 0.0)
            weights[:, is_open] += steps[0]
            coefficients[:, is_open] += steps[1]
        warnings.warn(
            "This product with the posterior covariance may miss the promised accuracy, as the "
            "result is too small a share of the prior's for float64. Give the model some noise.",
            NumericalWarning,
            stacklevel=2,
        )
        return out

    @serial_blas()
    def kernel_sum(self, weights: Floats) -> Floats:
        """`(M, k)` values of `k(·, X) weights`, whose errors are small beside an average's too."""
        size, features = self._request.size, self._terms.features
        charges = np.pad(weights, ((0, len(self._points) - size), (0, 0)))
        low_rank = features[size:] @ (features[:size].T @ weights)
        return self._product.multiply(charges)[size:] + low_rank

    def _plan(self, limit: float) -> None:
        limit = max(limit, _TIGHTENING * self._request.rounding)
        h2 = H2Matrix.plan(self._clusters, self._table, limit, self._request.options.max_memory)
        self._product = FastProduct(h2, self._evaluator)

    def _solve(self, across: Floats, loadings: Floats | float) -> tuple[Floats, Floats]:
        """The `(N, k)` kriging weights of sums, and the sums' covariances with the coefficients.

        Args:
            across, loadings: The sums' covariances with the data under the rest, and their
                `(r, k)` features.
        """
        features, root, solved = self._terms
        weights = self._system.solve(across)
        left_over = root.T @ (loadings - features[: len(weights)].T @ weights)
        return weights + solved @ left_over, root @ left_over

    def _is_accurate(self, charges: Floats, sums: Floats, allowed: Floats) -> bool:
        """Whether `Σ |charge| |error|` is allowed, for the columns in which most cancels.

        The sum is estimated from exact rows, which are drawn in proportion to the charges.
        """
        (used,) = np.nonzero(allowed)
        worst = used[np.argsort(allowed[used] / dots(charges, charges)[used])[:WIDTH]]
        if not len(worst):
            return True
        totals, count = np.abs(charges[:, worst].T).cumsum(axis=1), _CHECKED_ROWS // len(worst)
        shares = (np.arange(count) + 0.5) / count
        rows = np.concatenate([np.searchsorted(total, shares * total[-1]) for total in totals])
        kernel, points = self._request.kernel, self._points
        exact = exact_product(kernel, points[rows], points, charges[:, worst])
        errors = np.abs(exact - sums[rows][:, worst]).reshape(len(worst), count, len(worst))
        bounds = totals[:, -1] * errors.mean(axis=1).diagonal()
        return not (bounds > allowed[worst]).any()
