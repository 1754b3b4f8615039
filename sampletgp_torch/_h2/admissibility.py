"""Interpolation errors of the kernel by skeleton and distance, which decide admissibility.

`tabulate_errors` measures the table, and `admissible_skeletons` applies it to pairs of clusters.
The criterion itself is in `_admissible` and `least_skeleton`. The limit comes from the caller.
"""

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

# The largest fall of an error's logarithm, from one tabulated distance to the next, that is
# interpolated. Polynomial interpolation alone gains at most 3¹⁰ there. A larger fall is the tail of
# a narrow kernel, which may set in only at the end of the interval.
_STEEPEST = 12.0
# Clusters measured in one task, which keeps their kernel values to a few tens of MB.
_BATCH = 256
# Errors count as no smaller than this share of a kernel value, which is the level of rounding.
_NEGLIGIBLE = 1e-17


class ErrorTable(NamedTuple):
    """All that admissibility depends on.

    Attributes:
        child, count, low, high, radius: As in `Tree`.
        first, top, size: As in `Skeletons`.
        errors: `(skeletons, distances)` logarithm of the root mean square error of an interpolated
            kernel value, at the `probes.DISTANCES`.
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
    """A table of errors, and the limit on the Frobenius norm of one block's error."""

    table: ErrorTable
    limit: float


def tabulate_errors(
    clusters: Clusters, kernel: KernelFunction, *, outside: bool = False
) -> ErrorTable:
    """Measure every skeleton on this kernel. One that has all of its cluster's points is exact.

    Args:
        outside: Whether the table is also for points outside the data's box. Only a stationary
            kernel is sure to be defined there, so others ignore it.
    """
    tree, skeletons = clusters.tree, clusters.skeletons
    parents = np.flatnonzero(tree.child >= 0)
    errors = _skeleton_errors(clusters, kernel, parents, slice(None), outside)
    mixed = np.flatnonzero(clusters.is_mixed)
    errors[ranges(skeletons.first[mixed], np.diff(skeletons.first)[mixed])] = np.inf
    is_exact = tree.count <= WIDTH * skeletons.size[skeletons.top]
    errors[skeletons.top[is_exact]] = -np.inf
    shape = tree.child, tree.count, tree.low, tree.high, tree.radius
    return ErrorTable(*shape, skeletons.first, skeletons.top, skeletons.size, errors)


def error_growth(
    clusters: Clusters, kernel: KernelFunction, table: ErrorTable, limit: float
) -> float:
    """By what factor the errors have grown since `table` was made for an earlier kernel.

    It measures a sample of clusters again, and compares the entries that were within `limit`.
    """
    parents = np.flatnonzero(table.child >= 0)
    if not len(parents):
        return 1.0
    # Evenly in the logarithm of their number, and so about evenly over the levels.
    sample = parents[np.unique(np.geomspace(1, len(parents), _BATCH).astype(np.int64)) - 1]
    skeletons = ranges(table.first[sample], table.top[sample] + 1 - table.first[sample])
    counts = table.count[np.searchsorted(table.first, skeletons, "right") - 1, None]
    errors = table.errors[skeletons], _skeleton_errors(clusters, kernel, sample, skeletons)
    before, now = np.exp(np.array(errors, float)) * counts / limit
    used = (before > 0) & (before <= 1)
    growth = np.sqrt((1 + np.square(now[used]).sum()) / (1 + np.square(before[used]).sum()))
    return clusters.partition.ranks.decide(float(growth))


def _skeleton_errors(
    clusters: Clusters,
    kernel: KernelFunction,
    parents: Ints,
    wanted: Ints | slice,
    outside: bool = False,
) -> np.ndarray:
    """The `wanted` rows of `ErrorTable.errors`, measured for the skeletons of these parents.

    Each skeleton interpolates the kernel's columns at eight probes per distance.
    """
    skeletons, partition = clusters.skeletons, clusters.partition
    kernel = outputs.envelope if (outputs := kernel.outputs) else kernel
    errors = np.full((len(skeletons.size), len(DISTANCES)), np.inf, np.float32)
    ridges = find_ridges(clusters, kernel, outside)
    is_own = partition.answers_for(parents)
    others, parents = parents[~is_own], parents[is_own]
    errors[ranges(skeletons.first[others], np.diff(skeletons.first)[others])] = 0.0

    def measure(batch: slice) -> None:
        chosen = parents[batch]
        full = skeletons.first[chosen + 1] - 1
        probes, valid = place_probes(clusters, chosen, ridges, kernel.traits.is_stationary, outside)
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
    """Fill `errors` from the kernel's values between skeleton points and probes.

    A skeleton's error is taken at the points that the next larger one adds, which pivoting chose as
    the worst interpolated. The table is made monotone in both size and distance.
    """
    residual = np.empty((1, WIDTH, WIDTH))
    squares = np.empty(WIDTH)
    offset = 0
    for n in range(len(chosen)):
        first, full = skeletons.first[chosen[n]], skeletons.first[chosen[n] + 1] - 1
        for distance in range(len(DISTANCES)):
            worst = 1e-300
            for i in range(WIDTH):
                worst = max(worst, (_NEGLIGIBLE * values[offset, 0, i]) ** 2)
            for s in range(full - 1, first - 1, -1):
                size = skeletons.size[s]
                for j in range(WIDTH):
                    squares[j] = 0.0
                for added in range(skeletons.size[s + 1] - size):
                    total = zero()
                    for j in range(size):
                        tile = skeletons.transfer_start[s] + added * size + j
                        right = load(values, offset + j)
                        total = add_product(total, skeletons.transfers, tile, right)
                    store(residual, 0, subtract(load(values, offset + size + added), total))
                    for i in range(WIDTH):
                        for j in range(WIDTH):
                            squares[j] += residual[0, i, j] ** 2
                seen = False
                for j in range(WIDTH):
                    if valid[n, distance, j]:
                        seen = True
                        worst = max(worst, squares[j] / (WIDTH * (skeletons.size[s + 1] - size)))
                errors[s, distance] = np.log(worst) / 2 if seen else errors[s, distance - 1]
            offset += skeletons.size[full]
        for s in range(first, full):
            for distance in range(len(DISTANCES) - 2, -1, -1):
                errors[s, distance] = max(errors[s, distance], errors[s, distance + 1])


@inlined
def least_skeleton(table: ErrorTable, v: int, distance: float, allowed: float) -> int:
    """`v`'s smallest skeleton whose logarithmic error at that distance is allowed, or -1."""
    last = len(DISTANCES) - 1
    u = min(np.log2(1 + 4 * distance / table.radius[v]), last) if table.radius[v] > 0 else 0.0
    nearer = min(int(u), last - 1)
    share = u - nearer if nearer else u * u  # beside the box, a narrow kernel falls off late
    for s in range(table.first[v], table.top[v] + 1):
        error = table.errors[s, nearer]
        if np.isfinite(error):
            error += share * max(table.errors[s, nearer + 1] - error, -_STEEPEST)
        if error <= allowed:
            return s
    return -1


def admissible_skeletons(table: ErrorTable, pairs: Ints, limit: float) -> Ints:
    """For `(n, 2)` pairs of clusters, the smallest skeletons that give each block within `limit`.

    The error is in Frobenius' norm. If a pair is not admissible, -1 marks the side to be split.
    Both entries are -2 if the whole block is negligible.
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
        left = least_skeleton(table, a, distance, allowed)
        right = least_skeleton(table, b, distance, allowed)
        if left == table.first[a] or right == table.first[b]:
            left = right = -2
        elif left < 0 and right < 0:
            if table.radius[a] >= table.radius[b]:
                right = 0
            else:
                left = 0
        out[n, 0], out[n, 1] = left, right
    return out
