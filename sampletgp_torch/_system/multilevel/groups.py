"""The order in which samplets are conditioned: by stages from coarse to fine, and in groups.

A *stage* holds the parents of about one size, wherever they are in the tree, so that a sparse
region is known in full before a dense one beside it is refined. A *group* is a stage's part of
one subtree.
"""

from typing import NamedTuple

import numpy as np

from ..._h2.tree import Tree
from ..._native.registers import WIDTH
from ..._native.types import Ints

# Among 1 to 5 halvings and groups of 6 to 48, these took about the least work at equal divergence
# (rough, smooth and heavy-tailed cases at 6,000 to 20,000 points).
_HALVINGS = 3  # of a cluster's volume, from one stage to the next
_MARGIN = 0.3  # halvings by which the finest stage reaches below the typical parent of leaves
_GROUP = {1: 8, 2: 10, 3: 24, 4: 24}  # parents, by inputs


class Groups(NamedTuple):
    """The parents, in the order of conditioning.

    Attributes:
        of: `(clusters,)` the group of a parent's samplets; for a leaf, the number of groups.
        stage: `(groups,)` ascending.
        edges: `(groups + 1,)` each group's range in `members`.
        members: The parents by group, each before its children.
        is_top: `(members,)` whether a member's own parent is in an earlier group.
    """

    of: Ints
    stage: Ints
    edges: Ints
    members: Ints
    is_top: np.ndarray


def form_groups(tree: Tree) -> Groups:
    dimension = tree.low.shape[1]
    above = tree.parents
    stages = _stages(tree, _GROUP[dimension])
    members = np.flatnonzero(tree.child >= 0)
    heads = np.zeros(len(above), np.int64)
    for stage in np.unique(stages[members]):
        inside = members[stages[members] == stage]
        below = np.bincount(inside, minlength=len(above))
        for level in reversed(tree.level_slices()[1:]):
            below[above[level][::2]] += below[level].reshape(-1, 2).sum(axis=1)
        head = np.arange(len(above))
        for level in tree.level_slices()[1:]:
            head[level] = np.where(
                below[above[level]] <= _GROUP[dimension], head[above[level]], head[level]
            )
        heads[inside] = head[inside]
    keys = stages[members] << 32 | tree.start[heads[members]]
    distinct, group = np.unique(keys, return_inverse=True)
    of = np.full(len(above), max(len(distinct), 1))
    of[members] = group
    members = members[np.argsort(group, kind="stable")]
    stage = np.unique(distinct >> 32, return_inverse=True)[1] if len(members) else np.zeros(1, int)
    edges = np.append(0, np.cumsum(np.bincount(group, minlength=1)))
    return Groups(of, stage, edges, members, (of[above[members]] != of[members]) | (members == 0))


def _stages(tree: Tree, most: int) -> Ints:
    """`(clusters,)` stages that span some halvings of the volume, the finest one in full.

    A connected part of a stage has at most `most` parents, also where all have one size.
    """
    above = tree.parents
    smallest = tree.spread[above[tree.child < 0]]
    smallest = smallest[smallest > 0]
    unit = np.median(smallest) if len(smallest) else 1.0
    volumes = tree.low.shape[1] * np.log2(np.maximum(tree.spread / unit, 1e-30))
    stages = -np.floor((volumes + _MARGIN) / _HALVINGS).astype(np.int64)
    stages = np.maximum(stages - stages[0], 0)
    depth = np.zeros(len(above), np.int64)
    deepest = (most + 1).bit_length() - 1
    for level in tree.level_slices()[1:]:
        parent = above[level]
        stages[level] = np.maximum(stages[level], stages[parent] + (depth[parent] + 1 == deepest))
        depth[level] = np.where(stages[level] == stages[parent], depth[parent] + 1, 0)
    # A parent of two leaves that has just missed a stage would need a window for itself.
    is_late = (tree.count <= 2 * WIDTH) & (stages == stages[above] + 1)
    return stages - is_late
