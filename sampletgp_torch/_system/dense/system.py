"""The whole matrix and its Cholesky factor."""

from collections.abc import Callable

import numpy as np
import scipy.linalg as linalg

from ..._kernel.exact import exact_matrix, exact_pull_back, exact_pull_back_left
from ..._kernel.function import KernelFunction
from ..._kernel.noise import Noise
from ..._native.threads import serial_blas, threaded_blas
from ..._native.types import Floats
from ..design import Design
from ..interface import Allowed, Diagnostics, Gradient, Parts
from ..jitter import SMALL_NOISE, factor_with_jitter, least_jitter
from ..precisions import precisions_by_gradient
from ..timing import timed

_THREADED_FROM = 1024  # below this size, BLAS's threads cost more in waiting than they gain


class DenseSystem:
    """The `System` of `(N, d)` points, by LAPACK."""

    is_iterative = False

    def __init__(self, points: Floats, kernel: KernelFunction, noise: Noise) -> None:
        self._points = points
        self._kernel = kernel
        self._noise = noise
        self._seconds: dict[str, float] = {}
        size = len(points)
        self._blas = threaded_blas if size >= _THREADED_FROM else serial_blas
        with timed(self._seconds, "assembly"):
            matrix = exact_matrix(kernel, points, points)
        diagonal = matrix.diagonal() + noise.variances

        def factorize(jitter: float) -> Floats:
            np.fill_diagonal(matrix, diagonal + jitter)
            return linalg.cholesky(matrix.T, lower=True, check_finite=False)

        with timed(self._seconds, "factorization"), self._blas():
            try:
                self._lower, jitter = factorize(0.0), 0.0
            except linalg.LinAlgError:
                first = least_jitter(float(np.abs(diagonal).mean()))
                self._lower, jitter = factor_with_jitter(factorize, first, SMALL_NOISE)
        self.logdet = 2 * float(np.log(self._lower.diagonal()).sum())
        work = (size + 1) / 2, size**3 / 3
        self.diagnostics = exact_diagnostics("lapack", size, *work, jitter, self._seconds)

    @property
    def parts(self) -> Parts:
        return Parts(self)

    def multiply(self, columns: Floats) -> Floats:
        return self.color(self._lower.T @ columns)

    def solve(self, rhs: Floats) -> Floats:
        return self.whiten_transposed(self.whiten(rhs))

    precondition = solve

    def whiten(self, rhs: Floats) -> Floats:
        return self._divide(rhs, "N")

    def whiten_transposed(self, rhs: Floats) -> Floats:
        return self._divide(rhs, "T")

    def color(self, rhs: Floats) -> Floats:
        return self._lower @ rhs

    def gram(self, design: Design, expect: Callable[[float], None]) -> None:
        return None

    def gradient(
        self, logdet_weight: float, left: Floats, right: Floats, *, wrt_points: bool = False
    ) -> Gradient:
        points, kernel = self._points, self._kernel
        with timed(self._seconds, "adjoint"), self._blas():
            weights = np.einsum("ik,jk->ij", left, right, optimize=left.shape[1] > 1)
            if logdet_weight:
                # The inverse's lower triangle serves for both, as the kernel is symmetric.
                lower = linalg.lapack.dpotri(self._lower, lower=True)[0]
                lower *= 2 * logdet_weight
                np.fill_diagonal(lower, lower.diagonal() / 2)
                weights += lower.T
            in_kernel, in_points = exact_pull_back(kernel, points, points, weights), None
            if wrt_points:
                in_points = exact_pull_back_left(kernel, points, points, weights + weights.T)
            return Gradient(in_kernel, self._noise.pull_back(weights.diagonal()), in_points)

    def precisions(self, allowed: Allowed) -> Floats:
        return precisions_by_gradient(self)

    def _divide(self, rhs: Floats, trans: str) -> Floats:
        with self._blas():
            return linalg.solve_triangular(self._lower, rhs, trans, lower=True, check_finite=False)


def exact_diagnostics(
    solver: str, size: int, per_row: float, flops: float, jitter: float, seconds: dict[str, float]
) -> Diagnostics:
    """Of a factor that omits nothing and has no fill."""
    return Diagnostics(
        method="dense" if solver == "lapack" else "samplet",
        solver=solver,
        num_points=size,
        degree=None,
        entries_per_row=per_row,
        factor_entries_per_row=per_row,
        assembly_flops=0.0,
        factor_flops=flops,
        estimated_error=0.0,
        jitter=jitter,
        reused_pattern=False,
        seconds=seconds,
    )
