"""The part of an H² matrix that depends on the points alone, and so outlives any kernel."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._kernel.function import Outputs
from .._native.ranks import ALONE, Ranks
from .._native.registers import WIDTH
from .._native.types import Floats, Ints
from .partition import Partition, RowDistribution
from .skeletons import Skeletons, build_skeletons
from .tree import Tree, build_tree


@dataclass(frozen=True, eq=False)
class Clusters:
    """The cluster tree of `(N, d)` points with its skeletons, and their division among ranks.

    Attributes:
        axis_scales: `(d,)` factors that make the kernel roughly isotropic. The tree is built on the
            scaled points, and ignores axes with a factor of 0.
        skeleton_points: `(tiles, d, 8)` the unscaled points that `skeletons.rows` names.
        places: `(N,)` where each point is in the tree's order.
        distribution: Which points each rank holds, in that order.
        outputs: `(N,)` each point's output, if the kernel has several.
    """

    points: Floats
    axis_scales: Floats
    tree: Tree
    skeletons: Skeletons
    skeleton_points: Floats
    places: Ints
    partition: Partition
    distribution: RowDistribution
    outputs: Ints | None = None

    @classmethod
    def build(
        cls,
        points: Floats,
        axis_scales: Floats,
        max_memory: float | None,
        ranks: Ranks = ALONE,
        tree: Tree | None = None,
        outputs: Outputs | None = None,
    ) -> "Clusters":
        coordinates = coordinates_of(points, axis_scales)
        numbers = outputs.of(points) if outputs else None
        tree = tree or build_tree(coordinates, numbers)
        ranks.require_same({"the cluster tree": tree.order})
        partition = Partition.of(tree, ranks)
        skeletons = build_skeletons(tree, partition, coordinates, max_memory)
        ranks.require_same({"the interpolation skeleton points": skeletons.rows})
        order = tree.order[: len(points)]
        rows = np.split(order, WIDTH * partition.edges[1:-1])
        length = partition.leaves.stop - partition.leaves.start
        distribution = RowDistribution(ranks, rows, slice(len(rows[ranks.rank])), length)
        tiles, places = tiles_of(points[skeletons.rows]), np.argsort(order)
        division = partition, distribution
        return cls(points, axis_scales, tree, skeletons, tiles, places, *division, numbers)

    @cached_property
    def num_outputs(self) -> int:
        """Those that have any points."""
        return 1 if self.outputs is None else int(np.count_nonzero(np.bincount(self.outputs)))

    @cached_property
    def is_mixed(self) -> np.ndarray:
        """`(clusters,)` whether each has points of several outputs, and so cannot interpolate."""
        tree = self.tree
        if self.outputs is None:
            return np.zeros(len(tree.child), bool)
        changes = np.append(0, np.cumsum(np.diff(self.outputs[tree.order]) != 0))
        return changes[tree.start + tree.count - 1] > changes[tree.start]

    @property
    def is_above_outputs(self) -> np.ndarray:
        """`(clusters,)` whether each is one of those that join the outputs' subtrees."""
        left_over = 0 if self.outputs is None else (np.bincount(self.outputs) % WIDTH).sum()
        return self.is_mixed & (self.tree.start < len(self.points) - left_over)

    @property
    def dimension(self) -> int:
        return self.tree.low.shape[1]

    def to_tiles(self, columns: Floats) -> Floats:
        """`(N, k)` columns as `(⌈k / 8⌉, own leaves, 8, 8)` tiles in the tree's order."""
        return self.distribution.to_tiles(columns)

    def from_tiles(self, tiles: Floats, count: int) -> Floats:
        """The inverse of `to_tiles`, for `count` columns."""
        return self.distribution.from_tiles(tiles, count)

    def by_leaf(self, values: Floats, padding: float = 0.0) -> Floats:
        """`(N,)` values as `(own leaves, 8)`."""
        out = np.full(WIDTH * self.distribution.length, padding)
        out[self.distribution.places] = values[self.distribution.rows[self.partition.ranks.rank]]
        return out.reshape(-1, WIDTH)

    def by_point(self, values: Floats) -> Floats:
        """The inverse of `by_leaf`."""
        return self.from_tiles(values[None, ..., None], 1)[:, 0]


def coordinates_of(points: Floats, axis_scales: Floats) -> Floats:
    """The points in the tree's units."""
    return np.ascontiguousarray(points[:, axis_scales > 0] * axis_scales[axis_scales > 0])


def tiles_of(points: Floats) -> Floats:
    """`(8 T, d)` points as `(T, d, 8)`, the layout that the kernel's loops read."""
    return np.ascontiguousarray(points.reshape(-1, WIDTH, points.shape[1]).mT)
