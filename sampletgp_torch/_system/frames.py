"""Factoring in rotated coordinates, for kernels whose lengthscales lie oblique to the inputs.

Trees cut along the coordinates and scale each by itself, so their clusters are round only if the
kernel's own axes are near those. A *frame* is a constant `(c, c)` rotation of the columns that the
kernel reads, with the new axes as rows. It changes the cost, and not the matrix.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._kernel.function import Rotatable
from .._native.types import Floats
from .interface import Gradient, System
from .request import Request

# Clusters count as round up to this ratio of their axes in lengthscales. A tree is kept through the
# same change of shape in training.
_MOST_ELONGATION = 2.0


def frame_for(request: Request, earlier: Floats | None) -> Floats | None:
    """The frame to factor in, or `None` if the inputs' own axes will do.

    In training the earlier frame is kept while it suits the kernel, so that the tree can be reused.
    """
    kernel = request.kernel.rotatable
    if kernel is None or request.size < request.options.dense_below:
        return None
    metric = kernel.metric
    if not (np.isfinite(metric).all() and metric.diagonal().all()):
        return None
    if earlier is not None and request.budget.follows_history:
        can_stay = earlier.shape == metric.shape and _is_round(earlier @ metric @ earlier.T)
        if can_stay:
            return earlier
    return None if _is_round(metric) else np.linalg.eigh(metric).eigenvectors.T


def _is_round(metric: Floats) -> bool:
    """Whether scaling each coordinate by itself makes the metric about isotropic."""
    scales = np.sqrt(np.abs(metric.diagonal()))
    eigenvalues = np.linalg.eigvalsh(metric / scales / scales[:, None])
    return bool(eigenvalues[-1] <= _MOST_ELONGATION**2 * eigenvalues[0])


def in_frame(frame: Floats, request: Request) -> Request:
    """The request's twin in rotated coordinates."""
    kernel = request.kernel.rotatable
    assert kernel is not None
    points = rotated(torch.tensor(request.points), kernel.columns, frame).numpy()
    return replace(request, points=points, kernel=kernel.in_frame(frame, kernel.theta))


def factor_in(frame: Floats, request: Request, factor: Callable[[Request], System]) -> System:
    """The request's system, from `factor` on its rotated twin."""
    twin = factor(in_frame(frame, request))
    return _RotatedSystem(twin, request.kernel.rotatable, frame)  # type: ignore[return-value, arg-type]


def rotated(points: Tensor, columns: tuple[int, ...], frame: Floats) -> Tensor:
    """`(n, d)` points in the frame. BLAS is avoided, as its rounding can separate equal points."""
    axes = zip(columns, torch.tensor(frame.T), strict=True)
    first, *others = (points[:, [column]] * axis for column, axis in axes)
    return points.index_copy(1, torch.tensor(columns), sum(others, first))


@dataclass(frozen=True, eq=False)
class _RotatedSystem:
    """The twin's `System`, for gradients in the caller's coordinates."""

    _twin: System
    _kernel: Rotatable
    _frame: Floats

    def __getattr__(self, name: str) -> Any:
        """Everything else depends on the matrix alone, which the rotation does not change."""
        return getattr(object.__getattribute__(self, "_twin"), name)

    def gradient(self, *arguments: Any, **options: Any) -> Gradient:
        gradient = self._twin.gradient(*arguments, **options)
        kernel, points = (
            self._kernel.in_frame(self._frame.T, gradient.kernel).theta,
            gradient.points,
        )
        if points is not None:
            points = rotated(torch.from_numpy(points), self._kernel.columns, self._frame.T).numpy()
        return gradient._replace(kernel=kernel, points=points)
