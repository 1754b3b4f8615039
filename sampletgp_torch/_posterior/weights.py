"""Local kriging weights at batches of test points, and what they leave unexplained."""

from typing import NamedTuple

import numpy as np

from .._h2.covers import Members
from .._native.compile import compiled
from .._native.registers import (
    WIDTH,
    add_entrywise,
    add_flipped,
    load,
    new_tiles,
    store,
    subtract,
    zero,
)
from .._native.types import Floats, Ints
from .._system.multilevel.packed import solve_lower, solve_upper
from .sets import LocalFactors


class LocalWeights(NamedTuple):
    """For `B` batches with `J` derivatives each. Tiles go by batch, derivative and member.

    Attributes:
        white, weights: For the set's covariance `M = Rᵀ R` and the covariances `k` with it,
            `R⁻ᵀ k` and `M⁻¹ k`.
        explained: `(B, 8, J, J)` each point's `kᵀ M⁻¹ k`, for any two of its derivatives.
        misses: `(B, J, k, 8, 8)` local less exact predictions, a row for each draw.
    """

    white: Floats
    weights: Floats
    explained: Floats
    misses: Floats


def local_weights(
    factors: LocalFactors, owners: Ints, predictions: Floats, columns: Floats, data: Floats
) -> LocalWeights:
    """From the results of `sum_covers` for the draws, which it overwrites.

    Args:
        owners: `(B,)` each batch's set.
        data: `(k, clusters, 8, 8)` the draws' coefficients of the scaling functions.
    """
    count = predictions.shape[1]
    explained = np.zeros((len(owners), WIDTH, count, count))
    out = LocalWeights(columns, new_tiles(len(columns)), explained, predictions)
    _solve(factors.members, factors.offsets, factors.tiles, factors.is_definite, owners, data, out)
    return out


@compiled
def _solve(
    members: Members,
    offsets: Ints,
    tiles: Floats,
    is_definite: np.ndarray,
    owners: Ints,
    data: Floats,
    out: LocalWeights,
) -> None:
    count, start = out.misses.shape[1], 0
    sums = np.empty((1, WIDTH, WIDTH))
    for b in range(len(owners)):
        c = owners[b]
        first, size = members.edges[c], members.edges[c + 1] - members.edges[c]
        for j in range(count if is_definite[c] else 0):
            white, weights = out.white[start + j * size :], out.weights[start + j * size :]
            solve_lower(tiles, offsets[c], size, white)
            for i in range(size):
                store(weights, i, load(white, i))
            solve_upper(tiles, offsets[c], size, weights)
            for k in range(len(data)):
                total = zero()
                for i in range(size):
                    cluster = k * data.shape[1] + members.clusters[first + i]
                    total = add_flipped(total, data, cluster, load(weights, i))
                own = (b * count + j) * len(data) + k
                store(out.misses, own, subtract(total, load(out.misses, own)))
            for other in range(j + 1):
                total = zero()
                for i in range(size):
                    earlier = load(out.white, start + other * size + i)
                    total = add_entrywise(total, load(white, i), earlier)
                store(sums, 0, total)
                for point in range(WIDTH):
                    value = 0.0
                    for row in range(WIDTH):
                        value += sums[0, row, point]
                    out.explained[b, point, j, other] = out.explained[b, point, other, j] = value
        start += count * size
