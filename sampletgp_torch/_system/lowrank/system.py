"""Woodbury's identity for `A = B + U Uᵀ`, given the system of `B = R Rᵀ`.

Let `L Lᵀ = I + Vᵀ V` for `V = R⁻¹ U`. The features are used in the basis `Q = U L⁻ᵀ`, where their
coefficients have the prior precision `P = L⁻¹ L⁻ᵀ`. With `W = B⁻¹ Q` and `C = P + Qᵀ W`:

    logdet A = logdet B + 2 logdet L
    A⁻¹ = B⁻¹ − W C⁻¹ Wᵀ
    A x = b   ⟺   B x + U β = b  and  Uᵀ x = β

`C` is the identity if `R` is exact, and near it otherwise. So neither collinear features nor a huge
prior variance amplify the error of an iterative solve with `B`.
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.linalg as linalg

from ..._native.threads import serial_blas
from ..._native.types import Floats, Ints
from ..design import Design
from ..interface import Allowed, Gradient, Parts, System
from ..precisions import precisions_by_solves
from ..request import Request
from .kernel import Features, LowRankSum, pull_back_points
from .regression import precision_root

# Rows of higher leverage are solved for. Leverages sum to at most the rank, so there are at most
# two such rows for each feature.
_LEVERAGE = 0.5


class Guess(NamedTuple):
    """`(N, k)` targets, rough `(r, k)` coefficients of `U` for them, and the residuals."""

    targets: Floats
    coefficients: Floats
    residuals: Floats


class WoodburySystem:
    """The `System` of a request whose kernel has low-rank terms.

    Args:
        rest: The system of `B`.
        features: Only the gradient needs them.
        values: `U`, the `(N, r)` features at the request's points.
        guess: Its residuals were the targets of `rest`.
    """

    @serial_blas()
    def __init__(
        self,
        request: Request,
        rest: System,
        features: Features | None,
        values: Floats,
        guess: Guess | None,
    ) -> None:
        self._request = request
        self._rest = rest
        self._features = features
        self._guess = guess
        white = rest.whiten(values)
        self._lower = precision_root(white)
        self._basis = self._in_basis(values)
        if request.budget.holds_pointwise:
            self._solved = rest.solve(self._basis)
        else:  # `R` is as accurate as the log-determinant must be, and takes no iterations
            self._solved = rest.whiten_transposed(self._in_basis(white))
        self._inverse_lower = self._divide(np.eye(values.shape[1]), "N")
        prior = self._inverse_lower @ self._inverse_lower.T
        self._covariance = np.linalg.inv(prior + self._basis.T @ self._solved)
        self.logdet = rest.logdet + 2 * float(np.log(self._lower.diagonal()).sum())
        self.diagnostics = rest.diagnostics
        self.is_iterative = rest.is_iterative

    @property
    def parts(self) -> Parts:
        return self._rest.parts._replace(low_rank=self)

    @serial_blas()
    def covariance_root(self) -> tuple[Floats, Floats]:
        root = linalg.cholesky((self._covariance + self._covariance.T) / 2, lower=True)
        own, weights = self._divide(root, "T"), self._solved @ root
        if (grouped := self._rest.parts.low_rank) is None:
            return own, weights
        # The rest has grouped terms, whose features come after these and share in predicting them.
        inner, inner_weights = grouped.covariance_root()
        both = linalg.block_diag(own, inner)
        both[len(own) :, : len(own)] = -grouped.project(weights)
        return both, np.hstack([weights, inner_weights])

    def project(self, columns: Floats) -> Floats:
        own, grouped = self._project(columns), self._rest.parts.low_rank
        return np.vstack([own, grouped.project(columns)]) if grouped else own

    @serial_blas()
    def multiply(self, columns: Floats) -> Floats:
        return self._rest.multiply(columns) + self._combine(self._project(columns))

    @serial_blas()
    def precondition(self, columns: Floats) -> Floats:
        return self._eliminate(self._rest.precondition, columns)

    @serial_blas()
    def solve(self, rhs: Floats) -> Floats:
        if self._guess is None or not np.array_equal(rhs, self._guess.targets):
            return self._eliminate(self._rest.solve, rhs)
        # `rest` has solved for these residuals, to the accuracy that targets need.
        solution = self._rest.solve(self._guess.residuals)
        step = self._step(solution, self._guess.coefficients)
        coefficients = self._guess.coefficients + self._divide(step, "T")
        solution -= self._rest.solve(self._basis @ step)
        return solution - self._solved @ self._step(solution, coefficients)

    def _eliminate(self, invert_rest: Callable[[Floats], Floats], rhs: Floats) -> Floats:
        """Solve for `β` first, and then for `x` with the given stand-in for `B⁻¹`.

        With a preconditioner as that stand-in, this is Mandel's balancing preconditioner.
        """
        coefficients = self._divide(self._covariance.T @ (self._solved.T @ rhs), "T")
        solution = invert_rest(rhs - self._combine(coefficients))
        return solution - self._solved @ self._step(solution, coefficients)

    # The root is `R M`. With `H = R⁻¹ Q` and `S = (I + L)⁻¹ L`, the matrix `M = I + H Lᵀ S Hᵀ` has
    # `M Mᵀ = I + V Vᵀ` and `M⁻¹ = I − H Sᵀ Hᵀ`.

    @serial_blas()
    def whiten(self, rhs: Floats) -> Floats:
        return self._update(-self._shrinkage.T, self._rest.whiten(rhs))

    @serial_blas()
    def whiten_transposed(self, rhs: Floats) -> Floats:
        return self._rest.whiten_transposed(self._update(-self._shrinkage, rhs))

    @serial_blas()
    def color(self, rhs: Floats) -> Floats:
        return self._rest.color(self._update(self._lower.T @ self._shrinkage, rhs))

    def gram(self, design: Design, expect: Callable[[float], None]) -> None:
        return None

    @serial_blas()
    def gradient(
        self, logdet_weight: float, left: Floats, right: Floats, *, wrt_points: bool = False
    ) -> Gradient:
        """`d logdet A = d logdet B − trace(C⁻¹ Wᵀ dB W) + 2 ⟨W C⁻¹ L⁻¹, dU⟩`."""
        points, kernel, in_points = self._request.points, self._request.kernel, None
        assert self._features and isinstance(kernel, LowRankSum)
        cotangent = self._cotangent_of_features(logdet_weight, left, right)
        in_low_rank = self._features.pull_back(points, cotangent)
        if wrt_points:
            in_points = pull_back_points(self._features, points, cotangent)
        del cotangent
        if logdet_weight:
            left = np.hstack([left, self._solved @ (-logdet_weight * self._covariance)])
            right = np.hstack([right, self._solved])
        in_rest = self._rest.gradient(logdet_weight, left, right, wrt_points=wrt_points)
        if in_points is not None and in_rest.points is not None:
            np.add.at(in_points.T, kernel.columns, in_rest.points.T)
        return in_rest._replace(kernel=np.append(in_rest.kernel, in_low_rank), points=in_points)

    @serial_blas()
    def precisions(self, allowed: Allowed) -> Floats:
        """The rest's, less what the coefficients take; where that is much, it would cancel."""
        taken = np.einsum("ir,ir->i", self._solved @ self._covariance, self._solved)

        def for_rest(rows: Ints, precisions: Floats) -> Floats:
            return allowed(rows, precisions - np.minimum(taken[rows], _LEVERAGE * precisions))

        of_rest = self._rest.precisions(for_rest)
        out = of_rest - taken
        rows = np.flatnonzero(taken > _LEVERAGE * of_rest)
        out[rows] = precisions_by_solves(self, rows)
        return out

    def _cotangent_of_features(self, logdet_weight: float, left: Floats, right: Floats) -> Floats:
        cotangent = np.hstack([left, right]) @ self._project(np.hstack([right, left])).T
        if logdet_weight:
            cotangent += self._solved @ (2 * logdet_weight * self._covariance @ self._inverse_lower)
        return cotangent

    def _in_basis(self, features: Floats) -> Floats:
        """`features L⁻ᵀ`, both `(n, r)`."""
        return self._divide(features.T, "N").T

    def _divide(self, columns: Floats, trans: str) -> Floats:
        return linalg.solve_triangular(self._lower, columns, trans, lower=True, check_finite=False)

    def _project(self, columns: Floats) -> Floats:
        """`Uᵀ columns`."""
        return self._lower @ (self._basis.T @ columns)

    def _combine(self, coefficients: Floats) -> Floats:
        """`U coefficients`."""
        return self._basis @ (self._lower.T @ coefficients)

    def _step(self, solution: Floats, coefficients: Floats) -> Floats:
        """The `δ` for which `x − W δ` and `β + L⁻ᵀ δ` satisfy `Uᵀ x = β` to rounding.

        Whoever multiplies `x` by the kernel multiplies the error of that equation by the prior.
        """
        return self._covariance @ self._divide(self._project(solution) - coefficients, "N")

    @cached_property
    def _white(self) -> Floats:
        return self._rest.whiten(self._basis)

    @cached_property
    def _shrinkage(self) -> Floats:
        shifted = self._lower + np.eye(len(self._lower))
        return linalg.solve_triangular(shifted, self._lower, lower=True)

    def _update(self, middle: Floats, columns: Floats) -> Floats:
        """`(I + H middle Hᵀ) columns`."""
        return columns + self._white @ (middle @ (self._white.T @ columns))
