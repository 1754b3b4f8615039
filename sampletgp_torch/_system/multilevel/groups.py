"""The order in which samplets are conditioned: by size classes from coarse to fine, and in groups.

A *size class* holds the parents of about one size, wherever they are in the tree, so that a sparse
region is known in full before a dense one beside it is refined. A *group* is a size class's part of
one subtree.
"""

from typing import NamedTuple

import numpy as np

from ..._h2.tree import Tree
from ..._native.registers import WIDTH
from ..._native.types import Ints

# Among 1 to 5 halvings and groups of 6 to 48, these took about the least work at equal divergence
# (rough, smooth and heavy-tailed cases at 6,000 to 20,000 points).
_HALVINGS = 3  # of a cluster's volume, from one size class to the next
_MARGIN = 0.3  # halvings by which the finest size class reaches below the typical parent of leaves
_GROUP = {1: 8, 2: 10, 3: 24, 4: 24}  # parents, by inputs


class Groups(NamedTuple):
    """The parents, in the order of conditioning.

    Attributes:
        of: `(clusters,)` the group of a parent's samplets; for a leaf, the number of groups.
        size_class: `(groups,)` ascending.
        edges: `(groups + 1,)` each group's range in `members`.
        members: The parents by group, each before its children.
        is_top: `(members,)` whether a member's own parent is in an earlier group.
    """

    of: Ints
    size_class: Ints
    edges: Ints
    members: Ints
    is_top: np.ndarray


def form_groups(tree: Tree) -> Groups:
    dimension = tree.low.shape[1]
    above = tree.parents
    size_classes = _size_classes(tree, _GROUP[dimension])
    members = np.flatnonzero(tree.child >= 0)
    heads = np.zeros(len(above), np.int64)
    for size_class in np.unique(size_classes[members]):
        inside = members[size_classes[members] == size_class]
        below = np.bincount(inside, minlength=len(above))
        for level in reversed(tree.level_slices()[1:]):
            below[above[level][::2]] += below[level].reshape(-1, 2).sum(axis=1)
        head = np.arange(len(above))
        for level in tree.level_slices()[1:]:
            head[level] = np.where(
                below[above[level]] <= _GROUP[dimension], head[above[level]], head[level]
            )
        heads[inside] = head[inside]
    keys = size_classes[members] << 32 | tree.start[heads[members]]
    distinct, group = np.unique(keys, return_inverse=True)
    of = np.full(len(above), max(len(distinct), 1))
    of[members] = group
    members = members[np.argsort(group, kind="stable")]
    size_class = (
        np.unique(distinct >> 32, return_inverse=True)[1] if len(members) else np.zeros(1, int)
    )
    edges = np.append(0, np.cumsum(np.bincount(group, minlength=1)))
    return Groups(
        of, size_class, edges, members, (of[above[members]] != of[members]) | (members == 0)
    )


def _size_classes(tree: Tree, most: int) -> Ints:
    """`(clusters,)` size classes that span some halvings of the volume, the finest one in full.

    A connected part of a size class has at most `most` parents, also where all have one size.
    """
    above = tree.parents
    smallest = tree.spread[above[tree.child < 0]]
    smallest = smallest[smallest > 0]
    unit = np.median(smallest) if len(smallest) else 1.0
    volumes = tree.low.shape[1] * np.log2(np.maximum(tree.spread / unit, 1e-30))
    size_classes = -np.floor((volumes + _MARGIN) / _HALVINGS).astype(np.int64)
    size_classes = np.maximum(size_classes - size_classes[0], 0)
    depth = np.zeros(len(above), np.int64)
    deepest = (most + 1).bit_length() - 1
    for level in tree.level_slices()[1:]:
        parent = above[level]
        size_classes[level] = np.maximum(
            size_classes[level], size_classes[parent] + (depth[parent] + 1 == deepest)
        )
        depth[level] = np.where(size_classes[level] == size_classes[parent], depth[parent] + 1, 0)
    # A parent of two leaves that has just missed a size class would need a conditioning set for itself.
    is_late = (tree.count <= 2 * WIDTH) & (size_classes == size_classes[above] + 1)
    return size_classes - is_late
