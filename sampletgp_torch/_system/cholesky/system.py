"""The compressed, sparsely factored system."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._kernel.exact import exact_matrix
from ..._kernel.function import KernelFunction
from ..._kernel.noise import Noise
from ..._native.progress import ticking
from ..._native.threads import serial_blas
from ..._native.types import Floats
from ..design import Design
from ..interface import Allowed, Diagnostics, Gradient, Parts
from ..precisions import precisions_by_gradient
from ..timing import timed
from .compression.matrix import CompressedMatrix, Plan, assemble, assemble_adjoint
from .factor import SparseFactor

# A solution that has this share of its norm in one entry is refined by `_refine_peaks`.
_PEAKED = 0.9


@dataclass(frozen=True, eq=False)
class SampletCholesky:
    """The factor of a `CompressedMatrix`, which is `T A Tᵀ` for the samplet transform `T`.

    Error control solves with it, and makes a `SampletSystem` of the one that it accepts.

    Attributes:
        factor: Covers the coupled coefficients. The others have only a diagonal entry.
        roots: `(N, 1)` square roots of those entries, and ones for the coupled coefficients.
        noise: With any jitter.
        refines_peaks: Whether the matrix's error is small against its small eigenvalues, but not
            against the noise, which is about the variance beside a training point.
        seconds: Time per phase, for the diagnostics.
    """

    plan: Plan
    factor: SparseFactor
    roots: Floats
    kernel: KernelFunction
    noise: Noise
    refines_peaks: bool
    seconds: dict[str, float]

    @serial_blas()
    def solve(self, rhs: Floats) -> Floats:
        with timed(self.seconds, "solve"):
            solution = self.precondition(rhs)
            if self.refines_peaks:
                self._refine_peaks(rhs, solution)
            return solution

    def precondition(self, columns: Floats) -> Floats:
        return self.whiten_transposed(self.whiten(columns))

    @serial_blas()
    def whiten(self, rhs: Floats) -> Floats:
        return self._apply(self.factor.whiten, self.plan.basis.transform(rhs) / self.roots)

    @serial_blas()
    def whiten_transposed(self, rhs: Floats) -> Floats:
        white = self._apply(self.factor.whiten_transposed, rhs / self.roots)
        return self.plan.basis.inverse_transform(white)

    @serial_blas()
    def color(self, rhs: Floats) -> Floats:
        return self.plan.basis.inverse_transform(self._apply(self.factor.color, rhs * self.roots))

    def _apply(self, routine: Callable[[Floats], Floats], coefficients: Floats) -> Floats:
        coefficients[self.plan.coupled] = routine(coefficients[self.plan.coupled])
        return coefficients

    def _refine_peaks(self, rhs: Floats, solution: Floats) -> None:
        """Where a solution is nearly `c eᵢ`, take that part exactly and solve for the small rest.

        These are the kriging weights beside a training point.
        """
        peaks = np.abs(solution).argmax(axis=0)
        heights = solution[peaks, np.arange(len(peaks))]
        which = np.flatnonzero(np.abs(heights) > _PEAKED * np.linalg.norm(solution, axis=0))
        if len(which):
            peaks, heights, points = peaks[which], heights[which], self.plan.basis.points
            columns = exact_matrix(self.kernel, points[peaks], points).T
            columns[peaks, np.arange(len(peaks))] += self.noise.per_point(len(rhs))[peaks]
            solution[:, which] = self.precondition(rhs[:, which] - columns * heights)
            solution[peaks, which] += heights


@dataclass(frozen=True, eq=False)
class SampletSystem(SampletCholesky):
    """The `System` of an accepted factor.

    Attributes:
        targets, weights: The request's `(N, k)` targets and `A⁻¹` times them, which the checks
            have computed and the caller is about to ask for.
    """

    targets: Floats
    weights: Floats
    diagnostics: Diagnostics
    shows_progress: bool
    is_iterative = False

    @property
    def parts(self) -> Parts:
        return Parts(self)

    @cached_property
    def logdet(self) -> float:
        return self.factor.logdet + 2 * float(np.log(self.roots).sum())

    @cached_property
    def _matrix(self) -> CompressedMatrix:
        """Assembled again on demand, because few callers multiply and the tiles are large."""
        return assemble(self.plan, self.kernel, self.noise)

    @serial_blas()
    def multiply(self, columns: Floats) -> Floats:
        coefficients = self.plan.basis.transform(columns)
        for column in coefficients.T:
            column[:] = self._matrix.multiply(column)
        return self.plan.basis.inverse_transform(coefficients)

    def solve(self, rhs: Floats) -> Floats:
        return self.weights.copy() if np.array_equal(rhs, self.targets) else super().solve(rhs)

    def gram(self, design: Design, expect: Callable[[float], None]) -> None:
        return None

    @serial_blas()
    def gradient(
        self, logdet_weight: float, left: Floats, right: Floats, *, wrt_points: bool = False
    ) -> Gradient:
        if wrt_points:
            raise NotImplementedError(
                "Sparse Cholesky has no gradient in the training inputs, as a deep kernel or a "
                'learned warp needs it. Leave Compression\'s solver at "auto", and its degree, eta '
                "and threshold unset; or detach the inputs."
            )
        pattern, coupled = self.plan.pattern, self.plan.coupled
        with timed(self.seconds, "selected inversion"), ticking("Inverting", self.shows_progress):
            values = self.factor.selected_inverse() if logdet_weight else np.zeros(pattern.shape)
            values *= logdet_weight
        with timed(self.seconds, "adjoint"):
            left = self.plan.basis.transform(left)
            right = self.plan.basis.transform(right)
            pattern.add_outer(left[coupled], right[coupled], values)
            diagonal = logdet_weight / self.roots[:, 0] ** 2 + np.einsum("ik,ik->i", left, right)
            diagonal[coupled] = values[pattern.diagonal]
            cotangent = CompressedMatrix(self.plan, values, diagonal)
            return Gradient(*assemble_adjoint(cotangent, self.kernel), None)

    def precisions(self, allowed: Allowed) -> Floats:
        return precisions_by_gradient(self)
