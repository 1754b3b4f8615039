"""Test points in compact groups, each of which can share one conditioning set."""

from typing import NamedTuple

import numpy as np

from ..._native.types import Floats, Ints

TIES = 1e-9  # the least spacing, of the data's radius: else a heap of ties takes up the set
# A point's *spacing* is how much further than the nearest training point this many lie.
_NEIGHBOURS = 16
_CELL = {1: 8.0, 2: 4.0, 3: 2.5, 4: 2.0}  # spacings, by inputs: about 64 training points to a cell
_MOST_LEAVES = 64  # of test points in one group
_GAP_SHARE = 0.5  # of the distance to the data, since kriging weights gather at the edge of a gap


class LeafGroups(NamedTuple):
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
