"""The system of `A = B + Z K Zᵀ`, given that of `B`."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import scipy.linalg as linalg
from linear_operator.utils.errors import NotPSDError

from ..._kernel.exact import exact_pull_back, exact_pull_back_left
from ..._native.memory import require_memory
from ..._native.progress import ticking
from ..._native.threads import serial_blas, threaded_blas
from ..._native.types import Floats
from ..conjugate_gradients import conjugate_gradients
from ..design import Design
from ..interface import Allowed, Gradient, Parts, System, gradient_with
from ..jitter import cause_of_failure
from ..lowrank.system import WoodburySystem
from ..request import Request
from ..sampled import rms
from ..stopping import stopping_rule
from .capacitance import Capacitance
from .correction import AllColumns, LevelCorrection, by_probes
from .levels import Grouping
from .tally import Tally

_THREADED_FROM = 1024  # levels; below, BLAS's threads cost more in waiting than they gain
_FEATURE_COPIES = 5  # of the `(N, r)` features, while their posterior is prepared


class GroupedSystem:
    """Its root is `R (I + Q (L − I) Qᵀ)`, in the terms of `capacitance`.

    Args:
        prior: `K`.
    """

    def __init__(
        self,
        request: Request,
        grouping: Grouping,
        prior: Floats,
        rest: System,
        tally: Tally,
    ) -> None:
        self._request, self._grouping, self._prior, self._rest = request, grouping, prior, rest
        self._tally, design = tally, grouping.design
        self._design = design.matrix()
        self._weights: Floats | None = None  # of the request's targets
        gram = rest.gram(design, tally.flops)
        self._has_gram = gram is not None
        if gram is None:
            purpose = f"Whitening each of {design.size:,} groups or sites"
            require_memory(24.0 * request.size * design.size, request.options.max_memory, purpose)
            tally.flops(request.size * design.size**2.0)
            white = rest.whiten(self._design.toarray())
            gram = white.T @ white
        self._blas = threaded_blas if design.size >= _THREADED_FROM else serial_blas
        with self._blas():
            self._capacitance = Capacitance(design, gram, prior)
        self.diagnostics, self.is_iterative = rest.diagnostics, rest.is_iterative

    @property
    def parts(self) -> Parts:
        return self._rest.parts._replace(low_rank=self)

    @property
    def logdet(self) -> float:
        is_corrected = self.is_iterative and self._request.budget.needs_gradient
        own = self._capacitance.logdet + (self._correction.value if is_corrected else 0.0)
        return self._rest.logdet + own

    @serial_blas()
    def multiply(self, columns: Floats) -> Floats:
        effects = self._prior @ (self._design.T @ columns)
        return self._rest.multiply(columns) + self._design @ effects

    @serial_blas()
    def precondition(self, columns: Floats) -> Floats:
        small, rest = self._capacitance, self._rest
        explained = small.scatter(small.explained(small.gather(rest.precondition(columns))))
        return rest.precondition(columns - explained)

    @serial_blas()
    def solve(self, rhs: Floats) -> Floats:
        request = self._request
        noise = request.noise.plus(self.diagnostics.jitter).per_point(request.size)
        are_targets = request.targets is not None and np.array_equal(rhs, request.targets)
        if are_targets and self._weights is not None:
            return self._weights.copy()
        is_done = stopping_rule(request, noise, self._eigenvalue, are_targets=are_targets)
        try:
            with ticking("Solving", request.options.progress):
                found = conjugate_gradients(
                    self.multiply, self.precondition, rhs, is_done, ranks=request.ranks
                )
        except np.linalg.LinAlgError as error:
            raise NotPSDError(f"{error} {cause_of_failure(request)}") from error
        solution = found.solution + found.correction
        self._weights = solution.copy() if are_targets else self._weights
        return solution

    @serial_blas()
    def whiten(self, rhs: Floats) -> Floats:
        return self._update(lambda x: self._divide(x, "N"), self._rest.whiten(rhs))

    @serial_blas()
    def whiten_transposed(self, rhs: Floats) -> Floats:
        return self._rest.whiten_transposed(self._update(lambda x: self._divide(x, "T"), rhs))

    @serial_blas()
    def color(self, rhs: Floats) -> Floats:
        return self._rest.color(self._update(lambda x: self._capacitance.lower @ x, rhs))

    def gram(self, design: Design, expect: Callable[[float], None]) -> None:
        return None

    def gradient(
        self, logdet_weight: float, left: Floats, right: Floats, *, wrt_points: bool = False
    ) -> Gradient:
        grouping, small, in_gram = self._grouping, self._capacitance, None
        sides = self._design.T @ left, self._design.T @ right
        with self._blas():
            in_prior, lefts, rights = sides[0] @ sides[1].T, left, right
        if logdet_weight:
            own = self._correction
            with self._blas():
                in_prior += logdet_weight * small.on_levels(small.on_levels(own.in_prior).T)
            lefts = np.hstack([left, logdet_weight * own.left])
            rights, in_gram = np.hstack([right, own.right]), own.in_gram
        found = gradient_with(self._rest, in_gram, logdet_weight, lefts, rights, wrt_points)
        in_kernel = np.zeros(len(self._request.kernel.theta))
        in_kernel[grouping.places] = found.kernel
        in_points = np.zeros(self._request.points.shape) if wrt_points else None
        for term, span in zip(grouping.terms, grouping.spans, strict=True):
            levels = term.levels, term.levels
            in_kernel[term.places] += exact_pull_back(term.kernel, *levels, in_prior[span, span])
            if in_points is not None and not term.kernel.traits.is_categorical:
                # Rows of one level may move apart, so each needs its own weights.
                weights = left @ sides[1][span].T + right @ sides[0][span].T
                if logdet_weight:
                    solved, inverse, _ = self._all_columns
                    coefficients = small.on_levels(small.solve(inverse))[span]
                    weights += solved @ (2 * logdet_weight * coefficients.T)
                points = self._request.points
                in_points += exact_pull_back_left(term.kernel, points, term.levels, weights)
        if in_points is not None and found.points is not None and grouping.rest is not None:
            in_points += found.points
        return Gradient(in_kernel, found.noise, in_points)

    def precisions(self, allowed: Allowed) -> Floats:
        self._tally.solves(self._rest, self._capacitance.rank)
        return self._by_features.precisions(allowed)

    def project(self, columns: Floats) -> Floats:
        return self._grouping.project(columns)

    def covariance_root(self) -> tuple[Floats, Floats]:
        return self._by_features.covariance_root()

    @property
    def _by_features(self) -> WoodburySystem:
        """The same matrix with a solve for each feature, as variances need. It is not kept."""
        request, count = self._request, sum(term.rank for term in self._grouping.terms)
        purpose = f"The variances of a model with {count:,} groups or sites"
        needed = 8.0 * _FEATURE_COPIES * request.size * count
        require_memory(needed, request.options.max_memory, purpose)
        return WoodburySystem(request, self._rest, None, self._grouping.features(), None)

    @cached_property
    def _correction(self) -> LevelCorrection:
        found, small = None, self._capacitance
        with self._blas():
            if self._has_gram and self._request.budget.needs_gradient:
                found = by_probes(self._request, self._rest, small, self._tally)
            return found or self._all_columns.correction(small)

    @cached_property
    def _all_columns(self) -> AllColumns:
        self._tally.solves(self._rest, self._capacitance.rank)
        return AllColumns.of(self._request, self._rest, self._capacitance)

    @cached_property
    def _eigenvalue(self) -> float:
        """The size of the small eigenvalues, which matters only where some noise is nearly zero."""
        if self._request.noise.variances.min() > 1e-8 * self._request.variance:
            return 0.0
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (self._request.size, 1))
        return 1 / rms(self._rest.precondition(signs))

    def _update(self, apply: Callable[[Floats], Floats], white: Floats) -> Floats:
        """`(I + Q (X − I) Qᵀ) white`, where `apply` multiplies by `X`."""
        own = self._capacitance.gather(self._rest.whiten_transposed(white))
        return white + self._rest.whiten(self._capacitance.scatter(apply(own) - own))

    def _divide(self, columns: Floats, trans: str) -> Floats:
        lower = self._capacitance.lower
        return linalg.solve_triangular(lower, columns, trans, lower=True, check_finite=False)
