"""The order in which samplets are conditioned: by size from coarse to fine, and in groups.

A *size class* holds the parents of about one diameter, at whatever depth of the tree. So, as in a
maximin ordering, a sparse region is known in full before a dense one beside it is refined. A
*group* is the part of a size class within one subtree. Its samplets share a conditioning set.

Several outputs have a subtree each. A group then takes what they all have in one place, since each
of them would need the same conditioning set.
"""

from typing import NamedTuple

import numpy as np

from ..._h2.clusters import Clusters
from ..._h2.tree import Tree
from ..._native.registers import WIDTH
from ..._native.types import Floats, Ints

# A size class spans this many halvings of a cluster's volume. Larger classes and groups need fewer
# factorisations but larger ones; this value and those of `_GROUP` are empirical compromises.
_HALVINGS = 3
# The finest class reaches this many halvings below the typical parent of leaves, so that those
# parents are not divided between two classes.
_MARGIN = 0.3
# The most parents in a group, by number of inputs.
_GROUP = {1: 8, 2: 10, 3: 24, 4: 24}


class Groups(NamedTuple):
    """The parents in the tree, each of which has eight samplets, in the order of conditioning.

    Attributes:
        of: `(clusters,)` the group of a parent; for a leaf, the number of groups.
        size_class: `(groups,)` ascending from coarse to fine.
        edges: `(groups + 1,)` each group's range in `members`.
        members: The parents by group, each before its children.
        is_top: `(members,)` whether a member's own parent is in an earlier group.
    """

    of: Ints
    size_class: Ints
    edges: Ints
    members: Ints
    is_top: np.ndarray


def form_groups(clusters: Clusters) -> Groups:
    """Cut each size class into the largest subtrees, or places, with few enough of its parents."""
    tree, most = clusters.tree, _GROUP[clusters.dimension]
    above = tree.parents
    classes = _size_classes(tree, most, clusters.is_above_outputs)
    members = np.flatnonzero(tree.child >= 0)
    numbers = np.zeros(len(above), np.int64)
    for size_class in np.unique(classes[members]):
        inside = members[classes[members] == size_class]
        if clusters.num_outputs == 1:
            numbers[inside] = _by_subtree(tree, inside, most)
        else:
            numbers[inside] = _by_place(tree, inside, most * clusters.num_outputs)
    keys = classes[members] << 32 | numbers[members]
    distinct, group = np.unique(keys, return_inverse=True)
    of = np.full(len(above), max(len(distinct), 1))
    of[members] = group
    members = members[np.argsort(group, kind="stable")]
    size_class = np.unique(distinct >> 32 if len(members) else [0], return_inverse=True)[1]
    edges = np.append(0, np.cumsum(np.bincount(group, minlength=1)))
    is_top = (of[above[members]] != of[members]) | (members == 0)
    return Groups(of, size_class, edges, members, is_top)


def _by_subtree(tree: Tree, inside: Ints, most: int) -> Ints:
    """For each of these clusters, the start of the largest subtree with at most so many of them."""
    above = tree.parents
    below = np.bincount(inside, minlength=len(above))
    for level in reversed(tree.level_slices()[1:]):
        below[above[level][::2]] += below[level].reshape(-1, 2).sum(axis=1)
    return tree.start[_heads(tree, below[above] <= most)[inside]]


def _by_place(tree: Tree, inside: Ints, most: int) -> Ints:
    """A number for each of these clusters, shared by about so many near it and by its parent."""
    is_inside = np.bincount(inside, minlength=len(tree.child)) > 0
    heads = _heads(tree, is_inside[tree.parents])[inside]
    tops, part, weights = np.unique(heads, return_inverse=True, return_counts=True)
    return _bisect((tree.low[tops] + tree.high[tops]) / 2, weights, most)[part]


def _heads(tree: Tree, joins_parent: np.ndarray) -> Ints:
    """`(clusters,)` the topmost ancestor that each is joined to."""
    above, head = tree.parents, np.arange(len(tree.child))
    for level in tree.level_slices()[1:]:
        head[level] = np.where(joins_parent[level], head[above[level]], head[level])
    return head


def _bisect(centres: Floats, weights: Ints, most: int) -> Ints:
    """`(n,)` cells for `(n, d)` centres, cut at their means until none has too much weight."""
    cell = np.zeros(len(centres), np.int64)
    while True:
        counts = np.bincount(cell)
        is_heavy = (np.bincount(cell, weights) > most) & (counts > 1)
        if not is_heavy.any():
            return cell
        offsets = np.array([axis - (np.bincount(cell, axis) / counts)[cell] for axis in centres.T])
        longest = np.argmax([np.bincount(cell, axis**2) for axis in offsets], axis=0)
        is_right = offsets[longest[cell], np.arange(len(cell))] > 0
        is_tied = np.bincount(cell, is_right) % counts == 0
        places = np.argsort(np.argsort(cell, kind="stable"))
        is_right = np.where(is_tied[cell], places % 2, is_right) * is_heavy[cell]
        cell = np.unique(2 * cell + is_right, return_inverse=True)[1]


def _size_classes(tree: Tree, most: int, is_above_outputs: np.ndarray) -> Ints:
    """`(clusters,)` size classes that span some halvings of the volume, the finest one in full.

    A connected part of a size class has at most `most` parents, also where all have one size. The
    clusters that join several outputs make a first class of their own.
    """
    above = tree.parents
    smallest = tree.spread[above[tree.child < 0]]
    smallest = smallest[smallest > 0]
    unit = np.median(smallest) if len(smallest) else 1.0
    volumes = tree.low.shape[1] * np.log2(np.maximum(tree.spread / unit, 1e-30))
    classes = -np.floor((volumes + _MARGIN) / _HALVINGS).astype(np.int64)
    classes = np.maximum(classes - classes[0], 0)
    if is_above_outputs.any():
        classes = np.where(is_above_outputs, 0, classes + 1)
    depth = np.zeros(len(above), np.int64)
    deepest = (most + 1).bit_length() - 1
    for level in tree.level_slices()[1:]:
        parent = above[level]
        is_full = (depth[parent] + 1 == deepest) & ~is_above_outputs[parent]
        classes[level] = np.maximum(classes[level], classes[parent] + is_full)
        depth[level] = np.where(classes[level] == classes[parent], depth[parent] + 1, 0)
    # A parent of two leaves that has just missed a size class would need a group of its own.
    is_late = (tree.count <= 2 * WIDTH) & (classes == classes[above] + 1)
    return classes - (is_late & ~is_above_outputs[above])
