"""What a kernel makes of the clusters: how well each skeleton does, and where only noise is left."""

from typing import NamedTuple

import numpy as np

from .._kernel.function import KernelFunction
from .._kernel.tiled import kernel_tiles
from .._native.compile import compiled, inlined
from .._native.registers import WIDTH, add_product, load, new_tiles, store, subtract, zero
from .._native.threads import parallel_map, spans
from .._native.types import Floats, Ints
from .clusters import Clusters
from .partition import ranges
from .probes import DISTANCES, find_ridges, place_probes
from .skeletons import Skeletons
from .tree import box_distance

# A larger fall of the logarithm, from one distance to the next, is no power law. It is the tail of
# a narrow kernel, and comes late in that interval. Interpolation alone gains at most 3¹⁰.
_STEEPEST = 12.0
_BATCH = 256  # clusters measured at once
_NEGLIGIBLE = 1e-17  # of the largest value; errors stop there, as rounding does


class ErrorTable(NamedTuple):
    """The clusters as `admissible_skeletons` sees them. Further leaves, of test points, may follow.

    Attributes:
        child, count, low, high, radius: As in `Tree`.
        first, top, size: As in `Skeletons`.
        errors: `(skeletons, distances)` logarithm of the root mean square error of a kernel value.
    """

    child: Ints
    count: Ints  # type: ignore[assignment]  # nobody needs the tuple's method
    low: Floats
    high: Floats
    radius: Floats
    first: Ints
    top: Ints
    size: Ints
    errors: np.ndarray


class Admissibility(NamedTuple):
    """A table of errors, and the limit on one block that it was made for."""

    table: ErrorTable
    limit: float


def tabulate_errors(clusters: Clusters, kernel: KernelFunction) -> ErrorTable:
    tree, skeletons = clusters.tree, clusters.skeletons
    errors = _skeleton_errors(clusters, kernel, np.flatnonzero(tree.child >= 0), slice(None))
    is_exact = tree.count <= WIDTH * skeletons.size[skeletons.top]
    errors[skeletons.top[is_exact]] = -np.inf
    shape = tree.child, tree.count, tree.low, tree.high, tree.radius
    return ErrorTable(*shape, skeletons.first, skeletons.top, skeletons.size, errors)


def error_growth(
    clusters: Clusters, kernel: KernelFunction, table: ErrorTable, limit: float
) -> float:
    """By what factor the skeletons that were within `limit` err more for this kernel, on a sample."""
    parents = np.flatnonzero(table.child >= 0)
    if not len(parents):
        return 1.0
    # Evenly in the logarithm of their number, and so about evenly over the levels.
    sample = parents[np.unique(np.geomspace(1, len(parents), _BATCH).astype(np.int64)) - 1]
    skeletons = ranges(table.first[sample], table.top[sample] + 1 - table.first[sample])
    counts = table.count[np.searchsorted(table.first, skeletons, "right") - 1, None]
    before = np.exp(table.errors[skeletons].astype(float)) * counts / limit
    now = (
        np.exp(_skeleton_errors(clusters, kernel, sample, skeletons).astype(float)) * counts / limit
    )
    used = (before > 0) & (before <= 1)
    growth = np.sqrt((1 + np.square(now[used]).sum()) / (1 + np.square(before[used]).sum()))
    return clusters.partition.ranks.decide(float(growth))


def _skeleton_errors(
    clusters: Clusters, kernel: KernelFunction, parents: Ints, wanted: Ints | slice
) -> np.ndarray:
    """Interpolate the kernel's columns at eight probes per distance, around these parents.

    Returns the `wanted` rows of `ErrorTable.errors`.
    """
    skeletons, partition = clusters.skeletons, clusters.partition
    errors = np.full((len(skeletons.size), len(DISTANCES)), np.inf, np.float32)
    ridges = find_ridges(clusters, kernel)
    is_own = partition.answers_for(parents)
    others, parents = parents[~is_own], parents[is_own]
    errors[
        ranges(skeletons.first[others], skeletons.first[others + 1] - skeletons.first[others])
    ] = 0.0

    def measure(batch: slice) -> None:
        chosen = parents[batch]
        full = skeletons.first[chosen + 1] - 1
        probes, valid = place_probes(clusters, chosen, ridges, kernel.traits.is_stationary)
        sizes = skeletons.size[full]
        own = clusters.skeleton_points[ranges(skeletons.point_start[full], sizes)]
        widths = np.repeat(sizes, len(DISTANCES))
        rows = ranges(np.repeat(np.cumsum(sizes) - sizes, len(DISTANCES)), widths)
        columns = np.repeat(np.arange(len(widths)), widths)
        values = new_tiles(len(rows))
        kernel_tiles(kernel, np.concatenate([own, probes]), rows, len(own) + columns, values)
        _measure(skeletons, chosen, values, valid, errors)

    parallel_map(measure, spans(len(parents), _BATCH), parallel=kernel.releases_gil)
    return partition.ranks.sum(errors[wanted])


@compiled
def _measure(
    skeletons: Skeletons, chosen: Ints, values: Floats, valid: np.ndarray, errors: np.ndarray
) -> None:
    """A skeleton's error is taken at the skeleton points that the next skeleton adds: the worst ones."""
    residual = np.empty((1, WIDTH, WIDTH))
    squares = np.empty(WIDTH)
    offset = 0
    for n in range(len(chosen)):
        first, full = skeletons.first[chosen[n]], skeletons.first[chosen[n] + 1] - 1
        for distance in range(len(DISTANCES)):
            worst = 1e-300
            for i in range(WIDTH):
                worst = max(worst, (_NEGLIGIBLE * values[offset, 0, i]) ** 2)
            for skeleton in range(full - 1, first - 1, -1):
                size = skeletons.size[skeleton]
                for j in range(WIDTH):
                    squares[j] = 0.0
                for added in range(skeletons.size[skeleton + 1] - size):
                    total = zero()
                    for j in range(size):
                        transfer = skeletons.transfer_start[skeleton] + added * size + j
                        total = add_product(
                            total, skeletons.transfers, transfer, load(values, offset + j)
                        )
                    store(residual, 0, subtract(load(values, offset + size + added), total))
                    for i in range(WIDTH):
                        for j in range(WIDTH):
                            squares[j] += residual[0, i, j] ** 2
                seen = False
                for j in range(WIDTH):
                    if valid[n, distance, j]:
                        seen = True
                        worst = max(
                            worst, squares[j] / (WIDTH * (skeletons.size[skeleton + 1] - size))
                        )
                errors[skeleton, distance] = (
                    np.log(worst) / 2 if seen else errors[skeleton, distance - 1]
                )
            offset += skeletons.size[full]
        for skeleton in range(first, full):
            for distance in range(len(DISTANCES) - 2, -1, -1):
                errors[skeleton, distance] = max(
                    errors[skeleton, distance], errors[skeleton, distance + 1]
                )


@inlined
def _least_skeleton(table: ErrorTable, v: int, distance: float, allowed: float) -> int:
    """`v`'s smallest skeleton whose logarithmic error at that distance is allowed, or -1."""
    last = len(DISTANCES) - 1
    u = min(np.log2(1 + 4 * distance / table.radius[v]), last) if table.radius[v] > 0 else 0.0
    nearer = min(int(u), last - 1)
    share = u - nearer if nearer else u * u  # beside the box, a narrow kernel falls off late
    for skeleton in range(table.first[v], table.top[v] + 1):
        error = table.errors[skeleton, nearer]
        if np.isfinite(error):
            error += share * max(table.errors[skeleton, nearer + 1] - error, -_STEEPEST)
        if error <= allowed:
            return skeleton
    return -1


def admissible_skeletons(table: ErrorTable, pairs: Ints, limit: float) -> Ints:
    """For `(n, 2)` clusters, the skeletons that give their block within `limit` in Frobenius' norm.

    -1 marks the side to be split, if no skeleton will do. Both are -2 if the block is negligible.
    """
    runs = spans(len(pairs), 2**16)
    found = parallel_map(lambda run: _admissible(table, pairs[run], limit), runs)
    return np.concatenate([pairs[:0], *found])


@compiled
def _admissible(table: ErrorTable, pairs: Ints, limit: float) -> Ints:
    out = np.empty(pairs.shape, np.int64)
    for n in range(len(pairs)):
        a, b = pairs[n, 0], pairs[n, 1]
        distance = box_distance(table.low, table.high, a, b)
        allowed = np.log(limit / np.sqrt(1.0 * table.count[a] * table.count[b]))
        left = _least_skeleton(table, a, distance, allowed)
        right = _least_skeleton(table, b, distance, allowed)
        if left == table.first[a] or right == table.first[b]:
            left = right = -2
        elif left < 0 and right < 0:
            if table.radius[a] >= table.radius[b]:
                right = 0
            else:
                left = 0
        out[n, 0], out[n, 1] = left, right
    return out
