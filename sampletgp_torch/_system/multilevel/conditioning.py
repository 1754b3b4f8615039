"""Conditioning sets: disjoint clusters around a region, small ones nearby and larger further off.

What is conditioned on are the scaling functions Φ of those clusters. A set grows by *refinement
steps*, each of which adds eight functions. A step either takes in a new cluster, or splits one that
the set has into its children, which amounts to adding its samplets Ψ. The steps are chosen greedily
by a geometric model of their gain, and their number is the set's *width*.
"""

from typing import NamedTuple

import numpy as np

from ..._h2.evaluator import runs_of
from ..._h2.tree import Tree
from ..._native.compile import compiled, inlined
from ..._native.registers import WIDTH
from ..._native.threads import parallel_map
from ..._native.types import Floats, Ints
from .groups import Groups

# The gain from taking in a cluster is modelled as `shareᵈ (reach / distance)^decay`, where `share`
# is its spread over its distance. The model and its constants are heuristic. They decide how wide a
# set must be, and error control then finds that width.
_DECAY = 3.0
# Splitting a cluster gains this power of `share` times as much, like the error of its polynomials.
_FINER = 4
# Up to this share a cluster is taken in whole. A larger one would blur what is near with what is
# far, so its children are considered instead.
_WHOLE = 0.38
# This share of a cluster's spread is added to its distance, so that a touching one has a finite
# gain.
_OWN_SIZE = 0.1
# The reach is at least this many noise scales, since kriging weights spread that far under noise.
_NOISE_REACH = 1.5
# Otherwise it is this share of the spread of the group's own clusters.
_REACH = 0.3
_RADIUS_SHARE = 0.6  # what the spread of uniform points is of their box's radius
_PARENT_SHARE = 0.4  # of its parent's spread; either half of uniform points has at least 0.5
TIES = 1e-9  # of the data's radius: the least length that is resolved


class Regions(NamedTuple):
    """The region that each set is to predict: the boxes from `edges[s]` to `edges[s + 1]`.

    Attributes:
        low, high: `(boxes, d)` corners.
        reach: `(boxes,)` the length below which the kriging weights near a box are smooth.
        gap: `(boxes,)` is taken off all distances, for a box far from the data.
        decay: The power of the distance by which gains fall.
        most_reach: `(clusters,)` a bound on the reach within each, so that a dense cluster near a
            box is still refined.
        extents: `(clusters,)` the size of the region for which each stands when it is taken in.
    """

    edges: Ints
    low: Floats
    high: Floats
    reach: Floats
    gap: Floats
    decay: float
    most_reach: Floats
    extents: Floats


class ConditioningSets(NamedTuple):
    """The refinement steps of set `s` are those from `edges[s]` to `edges[s + 1]`.

    Each step adds a *place*, one row and column of tiles, to the set's covariance matrix. The set
    of a group ends with the group itself: first the Φ of its topmost clusters, and then one split
    for each member, whose Ψ are the variables to be whitened.

    Attributes:
        nearby: `(sets,)` the steps before the group's own. They are fewer than the width that was
            asked for if the set already has everything that precedes the group.
        given: `(sets,)` the steps that are conditioned on. They stay in the basis of the finest Φ,
            whereas later splits are rotated to the parent's Φ and Ψ.
        clusters: `(steps,)` the cluster at each place after all steps. A split leaves the left
            child in the parent's place, and puts the right child in the new one.
        siblings: `(steps,)` for a split the place of the left child, else -1.
        rotation_starts: `(steps,)` for a split the first tile of the parent's rotation, else -1.
    """

    edges: Ints
    nearby: Ints
    given: Ints
    clusters: Ints
    siblings: Ints
    rotation_starts: Ints

    @property
    def sizes(self) -> Ints:
        return np.diff(self.edges)

    @property
    def flops(self) -> float:
        """The work of the sets' Cholesky factors, and of inverting their groups' columns."""
        sizes = float(WIDTH) * self.sizes
        return float((sizes**2 * (sizes / 3 + sizes - WIDTH * self.given)).sum())


def group_regions(tree: Tree, groups: Groups, noise_scales: Floats) -> Regions:
    """The boxes of each group's topmost clusters."""
    tops = groups.members[groups.is_top]
    edges = np.append(0, np.cumsum(groups.is_top))[groups.edges]
    reach = np.maximum(_REACH * tree.spread[tops], _NOISE_REACH * noise_scales[tops])
    unbounded = np.full(len(noise_scales), np.inf)
    boxes = tree.low[tops], tree.high[tops]
    return Regions(edges, *boxes, reach, np.zeros(len(tops)), _DECAY, unbounded, tree.spread)


def pointwise_sizes(tree: Tree) -> tuple[Tree, Floats]:
    """The tree and the `Regions.extents` for sets that must serve every single point.

    Spreads go by the boxes too, since a dense heap hides a cluster's outliers. And a cluster of one
    point or of ties, whose spread is zero, still tells of its share of the parent's region.
    """
    spread = np.maximum(tree.spread, _RADIUS_SHARE * tree.radius)
    return tree._replace(spread=spread), np.maximum(spread, _PARENT_SHARE * spread[tree.parents])


def choose_sets(
    tree: Tree, regions: Regions, widths: Ints, groups: Groups | None = None
) -> ConditioningSets:
    """Sets of at most these `(sets,)` widths. With `groups`, each ends with its group."""
    of_groups = groups is not None
    if groups is None:
        empty = np.zeros(0, np.int64)
        groups = Groups(empty, empty, np.zeros(len(widths) + 1, np.int64), empty, empty > 0)
    room = widths + 2 * np.diff(groups.edges) + 1
    starts = np.append(0, np.cumsum(room))
    refinements = np.empty((3, starts[-1]), np.int64)
    counts = np.empty((3, len(widths)), np.int64)
    shared = tree, regions, widths, groups, of_groups, starts, refinements, counts
    parallel_map(lambda run: _choose(*shared, run.start, run.stop), runs_of(room**2, 2**20))
    used = np.arange(starts[-1]) < np.repeat(starts[:-1] + counts[0], room)
    edges = np.append(0, np.cumsum(counts[0]))
    return ConditioningSets(edges, counts[2], counts[1], *refinements.compress(used, axis=1))


@inlined
def _gain(tree: Tree, regions: Regions, s: int, v: int) -> tuple[float, float]:
    """The likely gains from taking `v` in, and then from splitting it."""
    taking = splitting = 0.0
    size = tree.spread[v] + 1e-100
    dimension = tree.low.shape[1]
    for f in range(regions.edges[s], regions.edges[s + 1]):
        squared = 0.0
        for axis in range(dimension):
            before = regions.low[f, axis] - tree.high[v, axis]
            squared += max(before, tree.low[v, axis] - regions.high[f, axis], 0.0) ** 2
        reach = regions.reach[f] + 1e-100
        distance = max(np.sqrt(squared) - regions.gap[f], 0.0) + _OWN_SIZE * size
        length = distance + min(reach, regions.most_reach[v])
        share, extent = size / length, regions.extents[v] + 1e-100
        gain = (reach / (distance + reach)) ** regions.decay
        for _ in range(dimension):
            gain *= extent / length
        taking = max(taking, gain)
        splitting = max(splitting, gain * share**_FINER)
    return taking, splitting


@compiled
def _choose(
    tree: Tree,
    regions: Regions,
    widths: Ints,
    groups: Groups,
    of_groups: bool,
    starts: Ints,
    refinements: Ints,
    counts: Ints,
    start: int,
    stop: int,
) -> None:
    """Fill these sets' `refinements` and `counts`.

    The rows of the first are `clusters`, `siblings` and `rotation_starts`. Those of the second are
    the number of all steps, `given` and `nearby`.
    """
    for s in range(start, stop):
        own = refinements[:, starts[s] : starts[s + 1]]
        members = groups.members[groups.edges[s] : groups.edges[s + 1]]
        is_top = groups.is_top[groups.edges[s] : groups.edges[s + 1]]
        count = _grow(tree, regions, s, widths[s], groups.of, members, own)
        counts[2, s] = count
        for k in range(len(members)):
            if is_top[k]:
                count = _take(own, count, members[k])
        counts[1, s] = 0 if of_groups and not s else count
        if of_groups and len(tree.child) == 1:
            count = _take(own, 0, 0)
        for v in members:
            if tree.child[v] < 0:
                continue
            at = count - 1
            while own[0, at] != v:
                at -= 1
            count = _split(own, count, at, tree.child[v])
        counts[0, s] = count


@inlined
def _take(refinements: Ints, count: int, v: int) -> int:
    refinements[0, count] = v
    refinements[1, count] = -1
    refinements[2, count] = -1
    return count + 1


@inlined
def _split(refinements: Ints, count: int, at: int, child: int) -> int:
    refinements[0, at] = child
    refinements[0, count] = child + 1
    refinements[1, count] = at
    refinements[2, count] = 4 * (child // 2)
    return count + 1


@compiled
def _grow(
    tree: Tree, regions: Regions, s: int, width: int, order: Ints, members: Ints, refinements: Ints
) -> int:
    """Take up to `width` greedy steps for set `s`, and return their number.

    Only a cluster whose `order` is below `s` may be split, since only its samplets precede the
    group. Without any `order`, every parent may.
    """
    splits = np.zeros(width + 1)  # the gain of splitting the cluster in each place
    waiting = [0]  # clusters outside the conditioning set
    gains = [np.inf]
    count = 0
    while count < width:
        best = at = 0
        for k in range(len(gains)):
            best = k if gains[k] > gains[best] else best
        for k in range(count):
            at = k if splits[k] > splits[at] else at
        if len(gains) and gains[best] >= splits[at]:
            v = waiting[best]
            waiting[best], gains[best] = waiting[-1], gains[-1]
            waiting.pop()
            gains.pop()
            if (len(order) and order[v] == s) or (len(members) and v == members[0]):
                continue
            taking, splitting = _gain(tree, regions, s, v)
            is_large = splitting > _WHOLE**_FINER * taking
            if _may_split(tree, order, s, v) and (is_large or _holds_any(tree, v, members)):
                for c in range(tree.child[v], tree.child[v] + 2):
                    waiting.append(c)
                    holds = _holds_any(tree, c, members)
                    gains.append(np.inf if holds else _gain(tree, regions, s, c)[0])
            else:
                splits[count] = splitting + 1e-300 if _may_split(tree, order, s, v) else 0.0
                count = _take(refinements, count, v)
        elif splits[at] > 0:
            count = _split(refinements, count, at, tree.child[refinements[0, at]])
            for k in (at, count - 1):
                v = refinements[0, k]
                splits[k] = (
                    _gain(tree, regions, s, v)[1] + 1e-300 if _may_split(tree, order, s, v) else 0.0
                )
        else:
            break
    return count


@inlined
def _may_split(tree: Tree, order: Ints, s: int, v: int) -> bool:
    return bool(order[v] < s if len(order) else tree.child[v] >= 0)


@inlined
def _holds_any(tree: Tree, v: int, members: Ints) -> bool:
    for member in members:
        if member >= v and 0 <= tree.start[member] - tree.start[v] < tree.count[v]:
            return True
    return False


@compiled
def packed_pairs(edges: Ints, clusters: Ints) -> Ints:
    """The `(n, 2)` clusters of the tiles of each set's packed matrix."""
    sizes = edges[1:] - edges[:-1]
    out = np.empty(((sizes * (sizes + 1) // 2).sum(), 2), np.int64)
    n = 0
    for s in range(len(sizes)):
        for j in range(edges[s], edges[s + 1]):
            for i in range(edges[s], j + 1):
                out[n, 0], out[n, 1] = clusters[i], clusters[j]
                n += 1
    return out
