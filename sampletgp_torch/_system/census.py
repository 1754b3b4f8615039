"""The share of the kernel's eigenvalues that exceed the noise, on which cost estimates rest."""

import numpy as np

from .._kernel.function import KernelFunction
from .._native.types import Floats

# Eight patches of 48 points give a count that is good to 20%, which is enough, in 2% of the time of
# the cheapest step. Each thinning keeps a quarter of the points.
_SEEDS = 8
_PATCH = 48  # points
_THINNING = 4


def active_share(kernel: KernelFunction, points: Floats, floors: Floats) -> float:
    """The share of the kernel's eigenvalues that are above `(N,)` floors, from a few patches.

    If few eigenvalues of a patch are above the floor, boundary effects inflate their count. So the
    points are thinned, with weights that make up for those left out, until a third are above it.
    """
    scaled = (points - points[0]) * kernel.axis_scales
    seeds = scaled[np.linspace(0, len(points) - 1, _SEEDS).astype(np.int64)]
    distances = np.square(scaled).sum(axis=1) - 2 * seeds @ scaled.T
    weight = 1
    while True:
        size = min(_PATCH, distances.shape[1])
        rows = weight * np.argpartition(distances, size - 1, axis=1)[:, :size]
        spectra = np.linalg.eigvalsh(weight * kernel.blocks(points[rows], points[rows]))
        share = float((spectra > np.median(floors[rows], axis=1)[:, None]).mean())
        if share > 1 / 3 or distances.shape[1] < _THINNING * _PATCH:
            return share / weight
        weight *= _THINNING
        distances = distances[:, ::_THINNING]
