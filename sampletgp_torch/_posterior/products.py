"""The posterior covariance at many test points times vectors, at one solve for each.

For weights `v` on the test points, let `w = A⁻¹ k(X, test) v` be the kriging weights of their sum.
The product is the field of the charges `(−w, v)` on the data and the test points together, which
one H² matrix gives. The prior's two terms cancel to a small share of their size, so that matrix is
checked on exact rows, relative to the result. At the data the field less the noise's part is the
solve's residual, which checks the weights.
"""

import warnings
from collections.abc import Callable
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
from .._system.multilevel import eigenvalue_for
from .._system.multilevel.plans import BLOCK_PER_ROW
from .kriging import ROUNDING

# Of the limit on the blocks of the solver's own matrix. Their errors add up for smooth weights.
_BLOCK_SHARE = 0.05
_TIGHTENING = 0.03
# Per unit of tolerance, of the 20 that a covariance is promised: what the sums and the residual may
# cost. Both are bounds that hold if all errors have the same sign.
_SUMS, _RESIDUAL = 5.0, 15.0
_CHECKED_ROWS = 64
_MOST_ROUNDS = 6


class Terms(NamedTuple):
    """A kernel's split into low-rank terms and a rest `B`, at `M` test points.

    Attributes:
        project: The transposed features of the data and the test points: `(N + M, k)` to `(r, k)`.
        combine: The transpose of that.
        root, solved: As `LowRankPosterior.covariance_root` gives them.
    """

    project: Callable[[Floats], Floats]
    combine: Callable[[Floats], Floats | float]
    root: Floats
    solved: Floats


class CovarianceProduct:
    """Multiplies by the posterior covariance of `(M, d)` points.

    Args:
        request, system: Of the kernel without its low-rank `terms`.
        points: As that kernel takes them. They must `suit` the request.
        scales: `(N + M, 1)` the factors from that kernel's units to the model's.
    """

    @serial_blas()
    def __init__(
        self,
        request: Request,
        system: System,
        points: Floats,
        terms: Terms | None,
        scales: Floats | None,
    ) -> None:
        size, options = request.size, request.options
        self._request, self._system = request, system
        self._points = np.concatenate([request.points, points])
        self._scales = np.ones((len(self._points), 1)) if scales is None else scales
        none = np.zeros((size, 0))
        self._terms = terms or Terms(lambda charges: charges[:0], lambda _: 0.0, none[:0], none)
        axes = geometry.rounded(geometry.axis_scales(replace(request, points=self._points)))
        outputs = request.kernel.outputs
        clusters = Clusters.build(self._points, axes, options.max_memory, outputs=outputs)
        self._clusters, self._table = clusters, tabulate_errors(clusters, request.kernel)
        self._evaluator = BlockEvaluator.of(
            request.kernel, clusters, options.max_memory, options.progress
        )
        eigenvalue, squares = eigenvalue_for(request, clusters), self._scales[:size] ** 2
        noise = request.noise.per_point(size)[:, None] + system.diagnostics.jitter
        self._noise = squares * noise
        self._precision = 1 / (squares * np.maximum(noise, NOISE_FREE * eigenvalue))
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
        request, size, terms = self._request, self._request.size, self._terms
        tolerance, scales = request.options.tolerance, self._scales
        charges = np.concatenate([np.zeros((size, columns.shape[1])), columns])
        across = (scales * self._product.multiply(scales * charges))[:size]
        weights, coefficients = self._solve(across, charges)
        typical = (self._precision * scales[:size] ** 2).mean()
        for _ in range(_MOST_ROUNDS):
            charges[:size] = -weights
            scaled = scales * charges
            sums = self._product.multiply(scaled)
            field = scales * sums + terms.combine(coefficients)
            out, residual = field[size:], field[:size] - self._noise * weights
            # In this form, a variance errs only by the square of the weights' error.
            variances = np.maximum(dots(columns, out) - dots(weights, residual), 0.0)
            rounding = ROUNDING * request.variance * np.abs(scaled).sum(axis=0) ** 2
            if not self._is_accurate(scaled, sums, _SUMS * tolerance * variances + rounding):
                self._plan(_TIGHTENING * self._product.h2.limit)
                continue
            # A residual `r` moves a covariance by at most `‖r / σ‖` times the other's deviation.
            allowed = (_RESIDUAL * tolerance) ** 2 * variances
            allowed += request.rounding**2 * dots(scaled, scaled) * typical
            is_open = dots(residual, self._precision * residual) > allowed
            if not is_open.any():
                return out
            steps = self._solve(residual[:, is_open], np.zeros_like(charges[:, is_open]))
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
        size, scales, terms = self._request.size, self._scales, self._terms
        charges = np.pad(weights, ((0, len(self._points) - size), (0, 0)))
        field = scales * self._product.multiply(scales * charges)
        return (field + terms.combine(terms.project(charges)))[size:]

    def _plan(self, limit: float) -> None:
        limit = max(limit, _TIGHTENING * self._request.rounding)
        h2 = H2Matrix.plan(self._clusters, self._table, limit, self._request.options.max_memory)
        self._product = FastProduct(h2, self._evaluator)

    def _solve(self, across: Floats, charges: Floats) -> tuple[Floats, Floats]:
        """The `(N, k)` kriging weights of sums, and the sums' covariances with the coefficients.

        Args:
            across: The sums' covariances with the data under the rest.
            charges: `(N + M, k)` their weights on the test points; those on the data are ignored.
        """
        project, _, root, solved = self._terms
        scales = self._scales[: len(across)]
        weights = self._system.solve(across / scales) / scales
        left_over = root.T @ project(np.concatenate([-weights, charges[len(across) :]]))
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
