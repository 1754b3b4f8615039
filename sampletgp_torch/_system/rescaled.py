"""Factoring `A = S Ã S` for a diagonal `S`: an amplitude that varies, or the units of outputs.

`Ã` has the plain kernel and the noise `σ² / s²`, and its targets are `y / s`. The promise is about
ratios to posterior deviations and about nats, so it carries over unchanged.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from .._kernel.function import Outputs, Rescaling
from .._kernel.noise import Noise
from .._native.types import Floats, Ints
from .design import Design, GramWeights
from .interface import Allowed, Diagnostics, Gradient, Parts, System, gradient_with
from .request import Request
from .sampled import nearest_patches, small_eigenvalue

# An output's unit comes from so many patches of so many points. A factor of two does no harm.
_PATCHES, _PATCH_SIZE = 8, 24


def rescaling_for(request: Request) -> Rescaling | None:
    """How the request's rows are to be scaled, if at all. Dense Cholesky needs none."""

    def deviations(outputs: Outputs) -> Floats:
        request.variance  # noqa: B018  (refuses a kernel that is not finite)
        kernel, points, numbers = request.kernel, request.points, outputs.of(request.points)
        out = np.full(outputs.size, np.nan)
        for number in np.unique(numbers):
            rows = np.flatnonzero(numbers == number)
            patches = nearest_patches(points[rows] * kernel.axis_scales, _PATCHES, _PATCH_SIZE)
            out[number] = small_eigenvalue(kernel, request.noise, points, rows[patches])
        # An output without rows is only predicted. In the unit of its prior, it sets no limit.
        unseen = np.repeat(points[:1], outputs.size, axis=0)
        unseen[:, outputs.column] = np.arange(outputs.size)
        out = np.where(np.isnan(out), np.maximum(kernel.diagonal(unseen), np.nanmin(out)), out)
        return request.ranks.decide(np.sqrt(out))

    if request.size < request.options.dense_below:
        return None
    return request.kernel.rescaling(request.points, deviations)


def rescaled(request: Request, rescaling: Rescaling) -> Request:
    """The request for `Ã`."""
    scales = rescaling.scales(request.points)
    targets = None if request.targets is None else request.targets / scales[:, None]
    noise = Noise(request.noise.variances / scales**2)
    moves = request.points_move and rescaling.moves
    return replace(
        request, kernel=rescaling.kernel, noise=noise, targets=targets, points_move=moves
    )


def factor_rescaled(request: Request, factor: Callable[[Request], System]) -> System:
    """The request's system, from `factor` on one that needs no further scaling."""
    rescaling = rescaling_for(request)
    if rescaling is None:
        return factor(request)
    inner = factor_rescaled(rescaled(request, rescaling), factor)
    return _RescaledSystem(request, rescaling, rescaling.scales(request.points)[:, None], inner)


@dataclass(frozen=True, eq=False)
class _RescaledSystem:
    """The `System` of `S Ã S`, for `(N, 1)` scales. Its `parts` are those of `Ã`."""

    _request: Request
    _rescaling: Rescaling
    _scales: Floats
    _inner: System

    @property
    def diagnostics(self) -> Diagnostics:
        return self._inner.diagnostics

    @property
    def is_iterative(self) -> bool:
        return self._inner.is_iterative

    @property
    def parts(self) -> Parts:
        return self._inner.parts

    @property
    def logdet(self) -> float:
        return self._inner.logdet + 2 * float(np.log(np.abs(self._scales)).sum())

    def multiply(self, columns: Floats) -> Floats:
        return self._scales * self._inner.multiply(self._scales * columns)

    def precondition(self, columns: Floats) -> Floats:
        return self._inner.precondition(columns / self._scales) / self._scales

    def solve(self, rhs: Floats) -> Floats:
        return self._inner.solve(rhs / self._scales) / self._scales

    def whiten(self, rhs: Floats) -> Floats:
        return self._inner.whiten(rhs / self._scales)

    def whiten_transposed(self, rhs: Floats) -> Floats:
        return self._inner.whiten_transposed(rhs) / self._scales

    def color(self, rhs: Floats) -> Floats:
        return self._scales * self._inner.color(rhs)

    def gram(self, design: Design, expect: Callable[[float], None]) -> Floats | None:
        if self._rescaling.units is None:  # its gradient in an amplitude would need every column
            return None
        return self._inner.gram(design.divided(self._scales), expect)

    def gradient(
        self,
        logdet_weight: float,
        left: Floats,
        right: Floats,
        *,
        wrt_points: bool = False,
        in_gram: GramWeights | None = None,
    ) -> Gradient:
        rescaling, scales, request = self._rescaling, self._scales, self._request
        left, right = left * scales, right * scales
        in_gram = in_gram and in_gram._replace(design=in_gram.design.divided(scales))
        moves = wrt_points and rescaling.moves
        inner = gradient_with(self._inner, in_gram, logdet_weight, left, right, moves)
        in_noise = inner.noise / scales[:, 0] ** 2
        in_points = inner.points
        if wrt_points and rescaling.units is None:
            products = np.hsplit(self._inner.multiply(np.hstack([right, left])), 2)
            in_logs = (left * products[0] + right * products[1]).sum(axis=1)
            in_logs += 2 * (logdet_weight - request.noise.variances * in_noise)
            in_points = np.zeros(request.points.shape) if in_points is None else in_points
            in_points[:, rescaling.column] += in_logs / scales[:, 0]
        return Gradient(
            inner.kernel * rescaling.slopes, request.noise.pull_back(in_noise), in_points
        )

    def precisions(self, allowed: Allowed) -> Floats:
        squares = self._scales[:, 0] ** 2

        def for_inner(rows: Ints, precisions: Floats) -> Floats:
            return allowed(rows, precisions / squares[rows]) * squares[rows]

        return self._inner.precisions(for_inner) / squares
