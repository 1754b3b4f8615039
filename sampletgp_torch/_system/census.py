"""How many of the points' degrees of freedom carry signal: what every cost estimate starts from."""

import numpy as np

from .._kernel.function import KernelFunction
from .._native.types import Floats

# A count that is good to 20% is enough, and takes 2% of the cheapest step.
_SEEDS = 8
_PATCH = 48  # points
_THINNING = 4


def active_share(kernel: KernelFunction, points: Floats, floors: Floats) -> float:
    """The share of the kernel's eigenvalues that are above `(N,)` floors, from a few patches.

    Where few of a patch's are left, its edge inflates the count; so the points are thinned, and
    each stands for those left out, until a third are.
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
