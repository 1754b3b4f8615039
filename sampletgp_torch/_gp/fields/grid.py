"""The finest grid that the data can support, with cells that a fitted kernel sees as round."""

import math
from collections.abc import Iterator

import numpy as np
import torch
from gpytorch.kernels import Kernel, PeriodicKernel
from torch import Tensor

from ..kernels.tree import active_columns, leaves
from ..tensors import as_array
from .smooth import MOST_COLUMNS, SmoothField

# Cells shrink until a point shares its own with so many others. A B-spline then covers about 20
# points in two inputs; finer ones gained nothing on the data of `experiments.nonstationary`.
_SHARING = 2.0
_MOST_PER_POINT = 4  # coefficients; with ties or tracks, most cells stay empty at any size
_GROWTH = 1.25


@torch.no_grad()
def fine_field(points: Tensor, kernel: Kernel) -> SmoothField:
    """A zero field without a prior, on those columns of `(N, d)` that span most lengthscales."""
    low, high = np.quantile(as_array(points), [0.1, 0.9], axis=0)
    spreads = np.where(high > low, high - low, as_array(points).std(axis=0))
    extents = np.zeros(len(spreads))
    for column, lengthscale in _lengthscales(kernel, list(range(len(spreads)))):
        extents[column] = max(extents[column], spreads[column] / lengthscale)
    if not extents.any():
        extents = 1.0 * (spreads > 0)
    count = np.clip(np.count_nonzero(extents), 1, MOST_COLUMNS)
    columns = np.sort(np.argsort(-extents, kind="stable")[:count]).tolist()
    aspect = extents[columns] / extents.max() if extents.any() else np.ones(1)
    places = as_array(SmoothField(points, active_dims=columns)._places(points))
    cells = np.ones(count, np.int64)
    while True:
        aspect = aspect * _GROWTH
        finer = np.maximum(np.ceil(aspect), 1).astype(np.int64)
        own = np.minimum((places * cells).astype(np.int64), cells - 1)
        sharing = np.square(np.bincount(np.ravel_multi_index(own.T, cells))).sum() / len(own) - 1
        if sharing < _SHARING or np.prod(finer + 2) > _MOST_PER_POINT * len(own):
            return SmoothField(points, cells.tolist(), scale=math.inf, active_dims=columns)
        cells = finer


def _lengthscales(kernel: Kernel, columns: list[int]) -> Iterator[tuple[int, float]]:
    """Of each column that a part reads. One that maps its inputs gives all of them its median."""
    for leaf, own in leaves(kernel, active_columns(kernel, columns)):
        parts = [part for part in leaf.modules() if getattr(part, "has_lengthscale", False)]
        if parts and not isinstance(leaf, PeriodicKernel):
            values = as_array(parts[0].lengthscale).ravel()
            is_direct = parts[0] is leaf and len(values) == len(own)
            yield from zip(
                own, values if is_direct else [np.median(values)] * len(own), strict=True
            )
