"""What the plans keep when the points move from one training step to the next.

A smooth warp `φ` turns the kernel into `k(φ(x), φ(y))`, which is as easy to interpolate in the old
coordinates. So the skeletons, their transfer matrices, the basis and all plans go on serving with
the points' new places, and the likelihood stays a smooth function. That ends once any block errs
too much, which under a rough motion is almost at once. The tree is then built anew, and only the
widths and the tightenings that error control has found carry over.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._h2.admissibility import Admissibility, ErrorTable, admissible_skeletons, tabulate_errors
from ..._h2.clusters import Clusters, coordinates_of, tiles_of
from ..._h2.product import split_pairs
from ..._h2.tree import Tree
from ..._native.types import Floats
from ..request import Request
from . import widths as set_widths
from .groups import Groups
from .plans import MultilevelState

# A tree serves until one cluster's radius has changed by this factor against another's.
_DISTORTION = 2.0
# The plans serve until one block's error reaches this multiple of its limit. Most are far below.
_WORST_BLOCK = 8.0
# Carried widths aim at this share of the divergence's limit. A new tree changes the divergence by
# a fifth or so, and a miss costs a second factor.
_AIM = 0.6


def followed(clusters: Clusters, admissibility: Admissibility, request: Request) -> Clusters | None:
    """The clusters at the request's points, or `None` if the plans would not serve there."""
    points, (table, limit) = request.points, admissibility
    if (outputs := request.kernel.outputs) and not np.array_equal(
        outputs.of(points), np.asarray(clusters.outputs)
    ):
        return None
    tree = _refitted(clusters.tree, coordinates_of(points, clusters.axis_scales))
    if ((tree.radius > 0) != (table.radius > 0)).any():
        return None
    ratios = tree.radius[tree.radius > 0] / table.radius[tree.radius > 0]
    if ratios.max(initial=0.0) > _DISTORTION * ratios.min(initial=np.inf):
        return None
    tiles = tiles_of(points[clusters.skeletons.rows])
    moved = replace(clusters, points=points, tree=tree, skeleton_points=tiles)
    is_served = _blocks_hold(table, tabulate_errors(moved, request.kernel), limit)
    return moved if clusters.partition.ranks.decide(is_served) else None


def _refitted(tree: Tree, coordinates: Floats) -> Tree:
    """The same clusters, with the boxes of these `(N, d)` points. Spreads follow the radii."""
    leaves, placed = tree.leaves, coordinates[tree.order]
    low, high = np.empty(tree.low.shape), np.empty(tree.low.shape)
    low[leaves] = np.minimum.reduceat(placed, tree.start[leaves])
    high[leaves] = np.maximum.reduceat(placed, tree.start[leaves])
    above = tree.parents
    for level in reversed(tree.level_slices()[1:]):
        low[above[level][::2]] = np.minimum(low[level][::2], low[level][1::2])
        high[above[level][::2]] = np.maximum(high[level][::2], high[level][1::2])
    radius = np.linalg.norm(high - low, axis=1) / 2
    spread = tree.spread * radius / np.where(tree.radius > 0, tree.radius, 1.0)
    return tree._replace(low=low, high=high, radius=radius, spread=spread)


def _blocks_hold(planned: ErrorTable, present: ErrorTable, limit: float) -> bool:
    """Whether each block that the first table gives is nearly admissible by the second too.

    That includes the negligible ones, since clusters that were far apart may have met.
    """
    pairs = np.zeros((1, 2), np.int64)
    while len(pairs):
        used = admissible_skeletons(planned, pairs, limit)
        split = (used == -1).any(axis=1)
        needed = admissible_skeletons(present, pairs[~split], _WORST_BLOCK * limit)
        if ((needed == -1) | (needed > used[~split])).any():
            return False
        pairs = split_pairs(planned.child, pairs[split], used[split, 1] == -1).reshape(-1, 2)
        pairs = pairs[pairs[:, 0] >= 0]
    return True


class Earlier(NamedTuple):
    """What error control found in the previous step, without its large plans.

    Attributes:
        widths: `(clusters,)` the width that each parent's group should have had.
    """

    tree: Tree
    widths: Floats
    strictness: float
    misfit: float

    @classmethod
    def of(cls, state: MultilevelState, tree: Tree, groups: Groups) -> "Earlier":
        factor = set_widths.factor_for(_AIM / max(state.usage, 1e-3), tree.low.shape[1])
        widths = factor * state.widths.take(groups.of, mode="clip").astype(np.float64)
        return cls(tree, widths, state.strictness, state.misfit)

    def state_for(self, tree: Tree, groups: Groups) -> MultilevelState:
        """The first try's in a new tree of the same rows.

        Each parent takes the width of the old cluster of about its size around its middle row.
        """
        old, members, above = self.tree, groups.members, self.tree.parents
        leaves = np.empty(old.count[0], np.int64)
        leaves[old.order[: len(leaves)]] = np.repeat(old.leaves, old.count[old.leaves])
        twins = above[leaves[tree.order[tree.start[members] + tree.count[members] // 2]]]
        while (is_small := np.sqrt(2) * old.count[twins] < tree.count[members]).any():
            twins[is_small] = above[twins[is_small]]
        means = np.add.reduceat(self.widths[twins], groups.edges[:-1]) / np.diff(groups.edges)
        widths = np.rint(means).astype(np.int64).clip(min=set_widths.LEAST)
        return MultilevelState(widths, self.strictness, self.misfit, shrinks=0)
