"""Exact samples of the matrix: rows that check every method, and spectra of small patches."""

import math

import numpy as np

from .._kernel.exact import exact_product
from .._kernel.function import KernelFunction
from .._kernel.noise import Noise
from .._native.ranks import ALONE, Ranks
from .._native.types import Floats, Ints

# A noise counts as huge from this multiple of the kernel's variance plus the median noise.
_HUGE = 1e3
# The rows that a check samples. A root mean square over this many has a relative error of 9%.
_ROWS = 64
# Eight patches of 48 points give a count that is good to 20%, which is enough, in 2% of the time of
# the cheapest step. Each thinning keeps a quarter of the points.
_SEEDS = 8
_PATCH = 48  # points
_THINNING = 4


def rms(values: Floats) -> float:
    return math.sqrt(np.square(values).mean())


def spread_rows(order: Ints, generator: np.random.Generator, count: int = _ROWS) -> Ints:
    """One point from each of some equal parts of a tree's `(N,)` order."""
    count = min(count, len(order))
    strata = (np.arange(count) + generator.random(count)) * len(order) / count
    return order[strata.astype(np.int64)]


def exact_rows(
    kernel: KernelFunction,
    noise: Noise,
    points: Floats,
    rows: Ints,
    x: Floats,
    ranks: Ranks = ALONE,
) -> Floats:
    """`(A x)[rows]` for `(N, k)` columns, by direct sums that the ranks share."""
    share = ranks.share(len(points))
    sums = ranks.sum(exact_product(kernel, points[rows], points[share], x[share]))
    return sums + noise.per_point(len(points))[rows, None] * x[rows]


def small_eigenvalue(kernel: KernelFunction, noise: Noise, points: Floats, patches: Ints) -> float:
    """`mean(λ⁻²)^(−1/2)` over the spectra of `(n, k)` rows: a guess, before there is a factor.

    It is near the noise for a smooth kernel, and far above it for a rough one on a lattice.
    """
    blocks = kernel.blocks(points[patches], points[patches])
    noises = noise.per_point(len(points))[patches]
    # A huge noise only takes its row out, but its rounding would swamp the small eigenvalues.
    most = _HUGE * (np.median(noises) + np.abs(blocks).max())
    np.einsum("nii->ni", blocks)[:] += np.minimum(noises, most)
    spectra = np.linalg.eigvalsh(blocks)
    floor = max(np.finfo(float).eps * spectra.max(), math.sqrt(np.finfo(float).tiny))
    return 1 / rms(1 / np.maximum(spectra, floor))


def nearest_patches(coordinates: Floats, count: int, size: int) -> Ints:
    """`(count, size)` rows of the points that are nearest to some of `(N, d)` points."""
    size, centred = min(size, len(coordinates)), coordinates - coordinates[0]
    seeds = centred[np.linspace(0, len(centred) - 1, count).astype(np.int64)]
    distances = np.square(centred).sum(axis=1) - 2 * np.einsum("sd,nd->sn", seeds, centred)
    return np.argpartition(distances, size - 1, axis=1)[:, :size]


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
