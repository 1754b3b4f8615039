"""Conditioning sets: the disjoint clusters, fine nearby and coarse further off, that something is given.

A conditioning set grows by *refinements*, each of which adds eight functions: it takes in a cluster's Φ, or
splits a cluster that it has, which adds its Ψ. Events come in the order of their likely gain, so
the start of a conditioning set is a conditioning set too.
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

# The gain of a cluster is modelled as `share^d (reach / distance)^decay`, where `share` is its
# spread over its distance. The constants are from sweeps on rough, smooth and heavy-tailed cases;
# the divergence is flat around them, but rises steeply if large clusters are taken in whole.
_DECAY = 3.0
_FINER = 4  # splitting it gains this power of `share` times as much: the error of its polynomials
_WHOLE = 0.38  # the share up to which a cluster is taken in whole, and not by its children
_OWN_SIZE = 0.1  # of its spread, added to a cluster's distance
_NOISE_REACH = 1.5  # of the noise scale there; it cuts the divergence of noisy size classes tenfold
_REACH = 0.3  # of the spread of the clusters at a focus


class Regions(NamedTuple):
    """What each conditioning set is for: some boxes, from `edges[w]` to `edges[w + 1]`.

    Attributes:
        reach: `(boxes,)` the length below which the weights near a box are smooth.
        gap: `(boxes,)` taken off all distances; for a box far from the data.
        decay: The power of the distance by which gains fall.
        most_reach: `(clusters,)` a bound on the reach within each, for a dense one near a box.
    """

    edges: Ints
    low: Floats
    high: Floats
    reach: Floats
    gap: Floats
    decay: float
    most_reach: Floats


class ConditioningSets(NamedTuple):
    """The refinements of conditioning set `w` are those from `edges[w]` to `edges[w + 1]`.

    Attributes:
        nearby: `(sets,)` refinements before a group's own; fewer than asked for if that is all.
        given: `(sets,)` refinements that stay in the finest Φ; later splits are rotated to Φ and Ψ.
        clusters: `(refinements,)` the cluster at each place in the end. A split leaves its left child
            in its own place, and puts the right one in the new place.
        siblings: `(refinements,)` for a split that own place, else -1.
        rotation_starts: `(refinements,)` for a split the first tile of its rotation.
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
        """Of their Cholesky factors, and of inverting the columns after the given ones."""
        sizes = float(WIDTH) * self.sizes
        return float((sizes**2 * (sizes / 3 + sizes - WIDTH * self.given)).sum())


def group_regions(tree: Tree, groups: Groups, noise_scales: Floats) -> Regions:
    tops = groups.members[groups.is_top]
    edges = np.append(0, np.cumsum(groups.is_top))[groups.edges]
    reach = np.maximum(_REACH * tree.spread[tops], _NOISE_REACH * noise_scales[tops])
    unbounded = np.full(len(noise_scales), np.inf)
    boxes = tree.low[tops], tree.high[tops]
    return Regions(edges, *boxes, reach, np.zeros(len(tops)), _DECAY, unbounded)


def choose_sets(
    tree: Tree, regions: Regions, widths: Ints, groups: Groups | None
) -> ConditioningSets:
    """Conditioning sets of at most `(sets,)` refinements; for groups, their own Φ and Ψ follow."""
    of_groups = groups is not None
    if groups is None:
        empty = np.zeros(0, np.int64)
        order = np.where(tree.child < 0, len(widths), -1)
        groups = Groups(order, empty, np.zeros(len(widths) + 1, np.int64), empty, empty > 0)
    room = widths + 2 * np.diff(groups.edges) + 1
    starts = np.append(0, np.cumsum(room))
    refinements = np.empty((3, starts[-1]), np.int64)
    counts = np.empty((3, len(widths)), np.int64)
    shared = tree, regions, widths, groups, of_groups, starts, refinements, counts
    parallel_map(lambda run: _choose(*shared, run.start, run.stop), runs_of(room**2, 2**20))
    used = np.arange(starts[-1]) < np.repeat(starts[:-1] + counts[0], room)
    return ConditioningSets(
        np.append(0, np.cumsum(counts[0])),
        counts[2],
        counts[1],
        *refinements.compress(used, axis=1),
    )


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
        share = size / (distance + min(reach, regions.most_reach[v]))
        gain = (reach / (distance + reach)) ** regions.decay
        for _ in range(dimension):
            gain *= share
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
    """Add the best refinements among the clusters whose parents' `order` is below `w`; how many."""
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
            if order[v] == s or (len(members) and v == members[0]):
                continue
            taking, splitting = _gain(tree, regions, s, v)
            is_large = splitting > _WHOLE**_FINER * taking
            if order[v] < s and (is_large or _holds_any(tree, v, members)):
                for c in range(tree.child[v], tree.child[v] + 2):
                    waiting.append(c)
                    holds = _holds_any(tree, c, members)
                    gains.append(np.inf if holds else _gain(tree, regions, s, c)[0])
            else:
                splits[count] = splitting + 1e-300 if order[v] < s else 0.0
                count = _take(refinements, count, v)
        elif splits[at] > 0:
            count = _split(refinements, count, at, tree.child[refinements[0, at]])
            for k in (at, count - 1):
                v = refinements[0, k]
                splits[k] = _gain(tree, regions, s, v)[1] + 1e-300 if order[v] < s else 0.0
        else:
            break
    return count


@inlined
def _holds_any(tree: Tree, v: int, members: Ints) -> bool:
    for member in members:
        if member >= v and 0 <= tree.start[member] - tree.start[v] < tree.count[v]:
            return True
    return False


@compiled
def packed_pairs(sets: ConditioningSets, edges: Ints, leaves: Ints) -> Ints:
    """`(n, 2)` clusters of the tiles of each conditioning set's packed matrix, and of further columns.

    Those of conditioning set `w` are against `leaves[edges[w] : edges[w + 1]]`.
    """
    total = 0
    for s in range(len(sets.given)):
        size = sets.edges[s + 1] - sets.edges[s]
        total += size * (size + 1) // 2 + size * (edges[s + 1] - edges[s])
    out = np.empty((total, 2), np.int64)
    n = 0
    for s in range(len(sets.given)):
        first, last = sets.edges[s], sets.edges[s + 1]
        for j in range(first, last + edges[s + 1] - edges[s]):
            column = sets.clusters[j] if j < last else leaves[edges[s] + j - last]
            for i in range(first, min(j + 1, last)):
                out[n, 0] = sets.clusters[i]
                out[n, 1] = column
                n += 1
    return out
