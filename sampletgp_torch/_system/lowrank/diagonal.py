"""The system of the noise alone, which is the rest where every term has low rank."""

from collections.abc import Callable

import numpy as np

from ..._native.types import Floats
from ..dense.system import exact_diagnostics
from ..design import Design, GramWeights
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

    def gram(self, design: Design, expect: Callable[[float], None]) -> Floats:
        white = design.divided(self._roots).matrix()
        return (white.T @ white).toarray()

    def gradient(
        self,
        logdet_weight: float,
        left: Floats,
        right: Floats,
        *,
        wrt_points: bool = False,
        in_gram: GramWeights | None = None,
    ) -> Gradient:
        shares = np.ones(len(left))
        if in_gram:
            columns, values, _ = in_gram.design.divided(self._roots)
            weights = in_gram.weights[columns[:, :, None], columns[:, None]]
            shares -= np.einsum("ni,nij,nj->n", values, weights, values)
        in_noise = logdet_weight * shares / self._roots[:, 0] ** 2
        in_noise += np.einsum("ik,ik->i", left, right)
        return Gradient(np.zeros(0), self._noise.pull_back(in_noise), None)

    def precisions(self, allowed: Allowed) -> Floats:
        return 1 / self._roots[:, 0] ** 2
