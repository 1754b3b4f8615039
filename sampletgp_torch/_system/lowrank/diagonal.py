"""The system of the noise alone, which is the rest where every term has low rank."""

import numpy as np

from ..._native.types import Floats
from ..dense.system import exact_diagnostics
from ..interface import Allowed, Gradient, Parts
from ..jitter import SMALL_NOISE, factor_with_jitter, least_jitter
from ..request import Request


class DiagonalSystem:
    """The `System` of a request's noise, with a kernel that is zero and has no hyperparameters."""

    is_iterative = False
    parts = Parts(None)

    def __init__(self, request: Request) -> None:
        self._noise = request.noise
        variances = request.noise.per_point(request.size)[:, None]

        def factorize(jitter: float) -> Floats:
            if not variances.min() + jitter > 0:
                raise np.linalg.LinAlgError("The diagonal is not positive.")
            return np.sqrt(variances + jitter)

        jitter = 0.0
        try:
            self._roots = factorize(jitter)
        except np.linalg.LinAlgError:
            first = least_jitter(request.variance)
            self._roots, jitter = factor_with_jitter(factorize, first, SMALL_NOISE)
        self.logdet = 2 * float(np.log(self._roots).sum())
        size = request.size
        self.diagnostics = exact_diagnostics("diagonal", size, 1.0, float(size), jitter, {})

    def multiply(self, columns: Floats) -> Floats:
        return columns * self._roots**2

    def solve(self, rhs: Floats) -> Floats:
        return rhs / self._roots**2

    precondition = solve

    def whiten(self, rhs: Floats) -> Floats:
        return rhs / self._roots

    whiten_transposed = whiten

    def color(self, rhs: Floats) -> Floats:
        return rhs * self._roots

    def gradient(
        self, logdet_weight: float, left: Floats, right: Floats, *, wrt_points: bool = False
    ) -> Gradient:
        in_noise = logdet_weight / self._roots[:, 0] ** 2 + np.einsum("ik,ik->i", left, right)
        return Gradient(np.zeros(0), self._noise.pull_back(in_noise), None)

    def precisions(self, allowed: Allowed) -> Floats:
        return 1 / self._roots[:, 0] ** 2
