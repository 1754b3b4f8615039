"""A balanced binary cluster tree, as flat arrays.

Clusters are numbered as in a heap: the root is 1 and `v` has the children `2v` and `2v + 1`, so
level `j` is `2ʲ ≤ v < 2ʲ⁺¹`. All leaves are on one level.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...._h2.tree import axis_ranks
from ...._native.types import Floats, Ints

_REFILL = 0.9  # a subtree that is split anew keeps a tenth of its room free


@dataclass(frozen=True, eq=False)
class ClusterTree:
    """Which points each cluster holds, and its bounding box.

    Attributes:
        coordinates: `(N, d)` points, in the units in which clusters should be round.
        order: `(N,)` rows of `coordinates`, leaf by leaf.
        edges: `(leaves + 1,)` where each leaf starts in `order`.
    """

    coordinates: Floats
    order: Ints
    edges: Ints

    @classmethod
    def build(cls, coordinates: Floats, capacity: int) -> "ClusterTree":
        """Halve along the axis of most variance until no leaf has more than `capacity` points."""
        depth = ((len(coordinates) - 1) // capacity).bit_length()
        return cls(coordinates, *_bisect(coordinates, depth))

    @property
    def num_leaves(self) -> int:
        """Also the number of the first leaf."""
        return len(self.edges) - 1

    @property
    def depth(self) -> int:
        return self.num_leaves.bit_length() - 1

    def gather(self, leaf_values: np.ndarray, combine: np.ufunc) -> np.ndarray:
        """Reduce `(leaves, ...)` values up the tree, to `(2 leaves, ...)` by cluster number."""
        levels = [leaf_values]
        while len(levels[-1]) > 1:
            levels.append(combine(levels[-1][0::2], levels[-1][1::2]))
        return np.concatenate([levels[-1], *reversed(levels)])

    def reduce(self, point_values: np.ndarray, combine: np.ufunc) -> np.ndarray:
        """Reduce `(N, ...)` values over every cluster."""
        return self.gather(combine.reduceat(point_values[self.order], self.edges[:-1]), combine)

    @cached_property
    def sizes(self) -> Ints:
        return self.gather(np.diff(self.edges), np.add)

    @cached_property
    def low(self) -> Floats:
        return self.reduce(self.coordinates, np.minimum)

    @cached_property
    def high(self) -> Floats:
        return self.reduce(self.coordinates, np.maximum)

    @cached_property
    def diameters(self) -> Floats:
        return np.linalg.norm(self.high - self.low, axis=1)

    def distances(self, clusters: Ints, low: Floats, high: Floats) -> Floats:
        """From the boxes of `(n,)` clusters to `(n, d)` or `(d,)` other boxes."""
        gaps = np.maximum(self.low[clusters] - high, low - self.high[clusters])
        return np.linalg.norm(np.maximum(gaps, 0), axis=1)

    def extended(self, coordinates: Floats, capacity: int) -> "tuple[ClusterTree, Ints] | None":
        """The tree with `(n, d)` more points, and the leaves that changed.

        A leaf that overflows is split anew with the smallest subtree around it that has room.
        `None` if that is the whole tree.
        """
        everything = np.concatenate([self.coordinates, coordinates])
        homes = self._nearest_leaves(coordinates)
        by_leaf = np.argsort(homes, kind="stable")
        order = np.insert(self.order, self.edges[homes[by_leaf] + 1], len(self.order) + by_leaf)
        added = np.bincount(homes, minlength=self.num_leaves)
        edges, changed = self.edges + np.append(0, np.cumsum(added)), added > 0
        while len(overfull := np.flatnonzero(np.diff(edges) > capacity)):
            for height in range(1, self.depth):
                first = overfull[0] >> height << height
                last = first + 2**height
                if edges[last] - edges[first] <= _REFILL * capacity * 2**height:
                    break
            else:
                return None
            members = order[edges[first] : edges[last]]
            shuffle, local_edges = _bisect(everything[members], height)
            members[:] = members[shuffle]
            edges[first : last + 1] = edges[first] + local_edges
            changed[first:last] = True
        return ClusterTree(everything, order, edges), self.num_leaves + np.flatnonzero(changed)

    def _nearest_leaves(self, coordinates: Floats) -> Ints:
        clusters = np.ones(len(coordinates), np.int64)
        for _ in range(self.depth):
            left, right = (
                self.distances(2 * clusters + c, coordinates, coordinates) for c in (0, 1)
            )
            clusters = 2 * clusters + (right < left)
        return clusters - self.num_leaves


def _bisect(coordinates: Floats, depth: int) -> tuple[Ints, Ints]:
    """Order and leaf edges after `depth` rounds of median splits."""
    size, ranks = len(coordinates), axis_ranks(coordinates)
    order, edges = np.arange(size), np.array([0, size])
    for level in range(depth):
        placed, starts, counts = coordinates.take(order, 0), edges[:-1], np.diff(edges)
        cluster = np.repeat(np.arange(2**level), counts)
        placed -= np.repeat(np.add.reduceat(placed, starts) / counts[:, None], counts, axis=0)
        # Not the longest side: one outlier would have the bulk sliced thin again and again.
        spreads = np.add.reduceat(placed**2, starts)
        order = order[np.argsort(cluster * size + ranks[spreads.argmax(axis=1)[cluster], order])]
        edges = (np.arange(2 ** (level + 1) + 1) * size) >> (level + 1)
    return order, edges
