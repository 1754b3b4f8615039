"""The compressed, sparsely factored system."""

from collections.abc import Callable

import numpy as np

from ..._kernel.exact import exact_matrix
from ..._kernel.function import KernelFunction
from ..._kernel.noise import Noise
from ..._native.progress import ticking
from ..._native.threads import serial_blas
from ..._native.types import Floats, Ints
from ..interface import NO_POINT_GRADIENT, Allowed, Diagnostics, Gradient
from ..precisions import precisions_by_gradient
from ..timing import timed
from .compression.matrix import CompressedMatrix, assemble_adjoint
from .factor import Factor
from .prediction import Predictor, Resolution

_PEAKED = 0.9  # share of a solution's norm in one entry, from which it is solved for again


class SampletSystem:
    """The `System` of a factored `CompressedMatrix`, which is `T A Tᵀ` for the transform `T`.

    The factor covers the coupled coefficients; the others need only the diagonal.
    """

    diagnostics: Diagnostics
    is_iterative = False

    def __init__(
        self,
        matrix: CompressedMatrix,
        factor: Factor,
        kernel: KernelFunction,
        noise: Noise,
        resolution: Resolution,
        seconds: dict[str, float],
        shows_progress: bool,
    ) -> None:
        self._plan = matrix.plan
        self._basis = matrix.plan.basis
        self._factor = factor
        self._kernel = kernel
        self._seconds = seconds
        self._shows_progress = shows_progress
        self._noise = noise.per_point(len(matrix.diagonal))
        self._resolution = resolution
        self._solved: tuple[Floats, Floats] | None = None
        self._roots = np.sqrt(matrix.diagonal)[:, None]
        self._roots[self._plan.coupled] = 1.0
        self.logdet = factor.logdet + 2 * float(np.log(self._roots).sum())

    def remember(self, rhs: Floats, solution: Floats) -> None:
        """Keep a solution that the checks have computed and the caller is about to ask for."""
        self._solved = rhs.copy(), solution.copy()

    @serial_blas()
    def solve(self, rhs: Floats) -> Floats:
        if self._solved and np.array_equal(rhs, self._solved[0]):
            return self._solved[1].copy()
        with timed(self._seconds, "solve"):
            solution = self._solve(rhs)
            if self._resolution.needs_anchors:
                self._refine_peaks(rhs, solution)
            return solution

    @serial_blas()
    def whiten(self, rhs: Floats) -> Floats:
        return self._apply(self._factor.whiten, self._basis.transform(rhs) / self._roots)

    @serial_blas()
    def whiten_transposed(self, rhs: Floats) -> Floats:
        white = self._apply(self._factor.whiten_transposed, rhs / self._roots)
        return self._basis.inverse_transform(white)

    @serial_blas()
    def color(self, rhs: Floats) -> Floats:
        return self._basis.inverse_transform(self._apply(self._factor.color, rhs * self._roots))

    @serial_blas()
    def gradient(
        self, logdet_weight: float, left: Floats, right: Floats, *, wrt_points: bool = False
    ) -> Gradient:
        if wrt_points:
            raise NotImplementedError(NO_POINT_GRADIENT)
        pattern, coupled = self._plan.pattern, self._plan.coupled
        with timed(self._seconds, "selected inversion"), ticking("Inverting", self._shows_progress):
            values = self._factor.selected_inverse() if logdet_weight else np.zeros(pattern.shape)
            values *= logdet_weight
        with timed(self._seconds, "adjoint"):
            left = self._basis.transform(left)
            right = self._basis.transform(right)
            pattern.add_outer(left[coupled], right[coupled], values)
            diagonal = logdet_weight / self._roots[:, 0] ** 2 + np.einsum("ik,ik->i", left, right)
            diagonal[coupled] = values[pattern.diagonal]
            cotangent = CompressedMatrix(self._plan, values, diagonal)
            return Gradient(*assemble_adjoint(cotangent, self._kernel), None)

    @serial_blas()
    def cross_product(self, test: Floats, weights: Floats) -> Floats:
        with timed(self._seconds, "predictive mean"):
            return self._predictor().cross_product(test, weights)

    @serial_blas()
    def variance(self, test: Floats) -> Floats:
        with timed(self._seconds, "predictive variance"):
            explained = self._predictor().explained_variance(test, self._noise, self._inverse_forms)
            return self._kernel.diagonal(test) - explained

    def precisions(self, allowed: Allowed) -> Floats:
        return precisions_by_gradient(self)

    def _predictor(self) -> Predictor:
        return Predictor(self._plan, self._kernel, self._resolution, self._shows_progress)

    def _solve(self, rhs: Floats) -> Floats:
        return self.whiten_transposed(self.whiten(rhs))

    def _apply(self, routine: Callable[[Floats], Floats], coefficients: Floats) -> Floats:
        coefficients[self._plan.coupled] = routine(coefficients[self._plan.coupled])
        return coefficients

    def _refine_peaks(self, rhs: Floats, solution: Floats) -> None:
        """Where a solution is nearly `c eᵢ`, take that part exactly and solve for the small rest.

        These are the kriging weights beside a training point; see `Resolution.needs_anchors`.
        """
        peaks = np.abs(solution).argmax(axis=0)
        heights = solution[peaks, np.arange(len(peaks))]
        which = np.flatnonzero(np.abs(heights) > _PEAKED * np.linalg.norm(solution, axis=0))
        if len(which):
            peaks, heights, points = peaks[which], heights[which], self._basis.points
            columns = exact_matrix(self._kernel, points[peaks], points).T
            columns[peaks, np.arange(len(peaks))] += self._noise[peaks]
            solution[:, which] = self._solve(rhs[:, which] - columns * heights)
            solution[peaks, which] += heights

    def _inverse_forms(self, rows: Ints, values: Floats, tolerance: float) -> Floats:
        coupled = self._plan.coupled
        places = np.searchsorted(coupled, rows).clip(max=len(coupled) - 1)
        inside = coupled[places] == rows
        alone = np.square(values[~inside] / self._roots[rows[~inside]]).sum(axis=0)
        return alone + self._factor.inverse_forms(places[inside], values[inside], tolerance)
