"""Exact rows of the matrix, against which every method is checked."""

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


def rms(values: Floats) -> float:
    return math.sqrt(np.square(values).mean())


def spread_rows(order: Ints, generator: np.random.Generator) -> Ints:
    """One point from each of some equal parts of a tree's `(N,)` order."""
    count = min(_ROWS, len(order))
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
