"""Test points in compact groups, each of which can share one conditioning set."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from ..._h2.clusters import Clusters, coordinates_of
from ..._h2.tree import build_tree
from ..._native.registers import WIDTH
from ..._native.types import Floats, Ints

TIES = 1e-9  # the least spacing, of the data's radius: else a heap of ties takes up the set
# A point's *spacing* is how much further than the nearest training point this many lie.
_NEIGHBOURS = 16
_CELL = {1: 8.0, 2: 4.0, 3: 2.5, 4: 2.0}  # spacings, by inputs: about 64 training points to a cell
_MOST_LEAVES = 64  # of test points in one group
_GAP_SHARE = 0.5  # of the distance to the data, since kriging weights gather at the edge of a gap


class Cells(NamedTuple):
    """Test points in leaves of eight, padded with copies.

    Attributes:
        rows: `(leaves, 8)` test points.
        group: `(leaves,)` ascending.
        spacing, gap: `(leaves,)` the least of its points'.
        is_broad: `(leaves,)` whether any of its points is in a gap, or where noise hides detail.
        is_own: `(leaves, 8)` false for the padding.
        place: `(leaves,)` of a training point nearby, in the tree's order.
    """

    rows: Ints
    group: Ints
    spacing: Floats
    gap: Floats
    is_broad: np.ndarray
    is_own: np.ndarray
    place: Ints


def cells_of(clusters: Clusters, noise_scales: Floats, test: Floats) -> Cells:
    """Points share a group if they share a cell of a grid that is as fine as their sets."""
    tree = clusters.tree
    coordinates = coordinates_of(test, clusters.axis_scales)
    train = coordinates_of(clusters.points, clusters.axis_scales)
    ranks = [1, min(_NEIGHBOURS, len(train))]
    distances, nearest = KDTree(train, balanced_tree=False).query(coordinates, ranks)
    gaps = distances[:, 0]
    homes = clusters.places[nearest[:, 0]]
    noise_scale = noise_scales[tree.leaves[homes // WIDTH]]
    spacing = np.maximum(distances[:, 1] - gaps, noise_scale / 2)
    spacing += TIES * tree.radius[0] + 1e-100
    sizes = _CELL[clusters.dimension] * spacing + _GAP_SHARE * gaps
    levels = np.rint(np.log2(sizes))[:, None]
    cells = np.hstack([levels, np.floor((coordinates - tree.low[0]) / np.exp2(levels))])
    cell = np.unique(cells, axis=0, return_inverse=True)[1].ravel()

    order = build_tree(coordinates).order[: len(test)]
    order = order[np.argsort(cell[order], kind="stable")]
    _, starts, counts = np.unique(cell[order], return_index=True, return_counts=True)
    leaves = -(-counts // WIDTH)
    inside = np.arange(leaves.sum()) - np.repeat(np.cumsum(leaves) - leaves, leaves)
    places = (np.repeat(starts, leaves) + WIDTH * inside)[:, None] + np.arange(WIDTH)
    ends = np.repeat(starts + counts, leaves)[:, None]
    rows = order[np.minimum(places, ends - 1)]
    group = np.cumsum(inside % _MOST_LEAVES == 0) - 1
    return Cells(
        rows,
        group,
        spacing[rows].min(axis=1),
        _GAP_SHARE * gaps[rows].min(axis=1),
        ((noise_scale > 0) | (gaps > spacing))[rows].any(axis=1),
        places < ends,
        homes[rows[:, 0]],
    )
