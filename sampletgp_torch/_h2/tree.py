"""A binary cluster tree that follows the points' density, with eight points to a leaf."""

import itertools
from typing import NamedTuple

import numpy as np

from .._native.compile import inlined
from .._native.registers import WIDTH
from .._native.types import Floats, Ints

_LEAST_SHARE = 16  # a child gets a sixteenth of the points or more, which bounds the depth


class Tree(NamedTuple):
    """A cluster tree. Clusters are numbered level by level from the root, 0; siblings are adjacent.

    Attributes:
        order: `(8 × leaves,)` rows of the points, leaf by leaf. The last leaf is padded with
            copies.
        start, count: `(clusters,)` each cluster's range in `order`, without the padding.
        child: `(clusters,)` the first child, or -1. `child // 2` numbers the parents.
        low, high: `(clusters, d)` bounding boxes.
        radius: `(clusters,)` half of the box's diagonal.
        spread: `(clusters,)` root mean square distance from the centroid.
        levels: `(depth + 2,)` the first cluster of each level.
    """

    order: Ints
    start: Ints
    count: Ints  # type: ignore[assignment]  # nobody needs the tuple's method
    child: Ints
    low: Floats
    high: Floats
    radius: Floats
    spread: Floats
    levels: Ints

    def level_slices(self) -> list[slice]:
        return [slice(*ends) for ends in itertools.pairwise(self.levels.tolist())]

    @property
    def leaves(self) -> Ints:
        """In the order of their points."""
        leaves = np.flatnonzero(self.child < 0)
        return leaves[np.argsort(self.start[leaves])]

    @property
    def parents(self) -> Ints:
        """`(clusters,)` the parent of each cluster; the root is its own."""
        return np.append(0, np.repeat(np.flatnonzero(self.child >= 0), 2))


def build_tree(coordinates: Floats, outputs: Ints | None = None) -> Tree:
    """Cut `(N, d)` points at their mean along the axis of most variance, to whole leaves.

    Unlike the median, the mean parts outliers from the bulk within a few levels.

    Args:
        outputs: `(N,)` numbers. The first cuts then give each output a subtree of its own. The
            points that would not fill an output's last leaf share one more subtree, at the end.
    """
    size = len(coordinates)
    ranks = axis_ranks(coordinates)
    subtrees = None if outputs is None else _subtrees(coordinates, outputs)
    order = np.arange(size) if subtrees is None else np.argsort(subtrees, kind="stable")
    bounds = np.zeros(1) if subtrees is None else np.unique(np.cumsum(np.bincount(subtrees)))
    start = np.zeros(1, np.int64)
    count = np.array([size])
    levels: list[tuple[np.ndarray, ...]] = []
    numbered = 1
    while len(start):
        edges = np.cumsum(count) - count
        cluster = np.repeat(np.arange(len(start)), count)
        places = np.arange(count.sum()) + (start - edges)[cluster]
        rows = order[places]
        placed = coordinates.take(rows, 0)
        low = np.minimum.reduceat(placed, edges)
        high = np.maximum.reduceat(placed, edges)
        placed -= low.take(cluster, 0)  # so that copies of one point have no variance at all
        placed -= (np.add.reduceat(placed, edges) / count[:, None]).take(cluster, 0)
        variances = np.add.reduceat(placed**2, edges) / count[:, None]

        axes = variances.argmax(axis=1)[cluster]
        inner = np.searchsorted(bounds, start, "right"), np.searchsorted(bounds, start + count)
        has_several = inner[0] < inner[1]
        keys = ranks[axes, rows]
        if has_several.any():
            keys = np.where(has_several[cluster], places, keys)
        order[places] = rows[np.argsort(cluster * size + keys)]
        sides = np.add.reduceat(np.sign(placed[np.arange(len(rows)), axes]), edges)
        leaves = -(-count // WIDTH)
        least = -(-leaves // _LEAST_SHARE)
        below = np.rint((count - sides) / (2 * WIDTH)).astype(np.int64)
        left = WIDTH * np.minimum(np.maximum(below, least), leaves - least)

        middle = (inner[0] + inner[1] - 1)[has_several] // 2
        left[has_several] = bounds[middle] - start[has_several]
        splits = leaves > 1
        child = np.where(splits, numbered + 2 * (np.cumsum(splits) - 1), -1)
        levels.append((start, count, child, low, high, np.sqrt(variances.sum(axis=1))))
        start = np.column_stack([start, start + left])[splits].ravel()
        count = np.column_stack([left, count - left])[splits].ravel()
        numbered += len(start)
    start, count, child, low, high, spread = map(np.concatenate, zip(*levels, strict=True))
    padded = np.append(order, np.full(-size % WIDTH, order[-1]))
    radius = np.linalg.norm(high - low, axis=1) / 2
    firsts = np.cumsum([0, *(len(level[0]) for level in levels)])
    return Tree(padded, start, count, child, low, high, radius, spread, firsts)


def _subtrees(coordinates: Floats, outputs: Ints) -> Ints:
    """`(N,)` the outputs, and one more number for those left over, which come from one corner."""
    order = np.lexsort([coordinates.sum(axis=1), outputs])
    counts = np.bincount(outputs)
    places = np.arange(len(order)) - np.repeat(np.cumsum(counts) - counts, counts)
    subtrees = outputs.copy()
    subtrees[order[places < np.repeat(counts % WIDTH, counts)]] = len(counts)
    return subtrees


def axis_ranks(coordinates: Floats) -> Ints:
    """`(d, N)` ranks along each axis; ties go by the others, so that a lattice line is cut once."""
    ranks = np.empty(coordinates.shape[::-1], np.int64)
    lexical = np.lexsort(coordinates.T)
    for axis, column in enumerate(coordinates[lexical].T):
        ranks[axis, lexical[np.argsort(column, kind="stable")]] = np.arange(len(column))
    return ranks


@inlined
def box_distance(low: Floats, high: Floats, a: int, b: int) -> float:
    squared = 0.0
    for axis in range(low.shape[1]):
        squared += max(low[a, axis] - high[b, axis], low[b, axis] - high[a, axis], 0.0) ** 2
    return np.sqrt(squared)
