"""The directions in which data vary least and most, as a start for a `RotatedKernel`."""

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from .._gp.tensors import as_array

_MOST_POINTS = 2000  # thinning puts neighbours further apart, where noise hides less
# Each point is compared with this many neighbours, enough to cover all directions in three inputs.
_NEIGHBOURS = 12


def principal_axes(points: Tensor, values: Tensor) -> Tensor:
    """`(d, d)` orthonormal rows, smoothest first, for `(N,)` values, which may be NaN.

    They are the axes of a quadratic form in the direction between neighbours, fitted to the
    absolute differences of their values.
    """
    size = points.size(-1)
    observed = np.flatnonzero(~np.isnan(as_array(values)))
    rows = np.random.default_rng(0).permutation(observed)[:_MOST_POINTS]
    if len(rows) <= _NEIGHBOURS:
        return torch.eye(size, dtype=torch.float64)
    x = as_array(points)[rows]
    y = as_array(values)[rows]
    distances, neighbours = KDTree(x).query(x, _NEIGHBOURS + 1)
    first, rank = np.nonzero(distances > 0)
    second = neighbours[first, rank]
    directions = (x[first] - x[second]) / distances[first, rank, None]
    products = (directions[:, :, None] * directions[:, None]).reshape(-1, size**2)
    form = np.linalg.lstsq(products, np.abs(y[first] - y[second]))[0].reshape(size, size)
    return torch.from_numpy(np.linalg.eigh(form).eigenvectors.T)
