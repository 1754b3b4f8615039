"""Windows: the disjoint clusters, fine nearby and coarse further off, that something is given.

A window grows by *events*, each of which adds eight functions: it takes in a cluster's Φ, or
splits a cluster that it has, which adds its Ψ. Events come in the order of their likely gain, so
the start of a window is a window too.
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
_QUIET = 1.5  # of the quiet radius there; it cuts the divergence of noisy stages tenfold
_REACH = 0.3  # of the spread of the clusters at a focus


class Foci(NamedTuple):
    """What each window is for: some boxes, from `edges[w]` to `edges[w + 1]`.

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


class Windows(NamedTuple):
    """The events of window `w` are those from `edges[w]` to `edges[w + 1]`.

    Attributes:
        nearby: `(windows,)` events before a group's own; fewer than asked for if that is all.
        given: `(windows,)` events that stay in the finest Φ; later splits are rotated to Φ and Ψ.
        clusters: `(events,)` the cluster at each place in the end. A split leaves its left child
            in its own place, and puts the right one in the new place.
        mates: `(events,)` for a split that own place, else -1.
        turns: `(events,)` for a split the first tile of its rotation.
    """

    edges: Ints
    nearby: Ints
    given: Ints
    clusters: Ints
    mates: Ints
    turns: Ints

    @property
    def sizes(self) -> Ints:
        return np.diff(self.edges)

    @property
    def flops(self) -> float:
        """Of their Cholesky factors, and of inverting the columns after the given ones."""
        sizes = float(WIDTH) * self.sizes
        return float((sizes**2 * (sizes / 3 + sizes - WIDTH * self.given)).sum())


def group_foci(tree: Tree, groups: Groups, quiet: Floats) -> Foci:
    tops = groups.members[groups.is_top]
    edges = np.append(0, np.cumsum(groups.is_top))[groups.edges]
    reach = np.maximum(_REACH * tree.spread[tops], _QUIET * quiet[tops])
    unbounded = np.full(len(quiet), np.inf)
    boxes = tree.low[tops], tree.high[tops]
    return Foci(edges, *boxes, reach, np.zeros(len(tops)), _DECAY, unbounded)


def choose_windows(tree: Tree, foci: Foci, widths: Ints, groups: Groups | None) -> Windows:
    """Windows of at most `(windows,)` events; for groups, their own Φ and Ψ follow."""
    of_groups = groups is not None
    if groups is None:
        empty = np.zeros(0, np.int64)
        order = np.where(tree.child < 0, len(widths), -1)
        groups = Groups(order, empty, np.zeros(len(widths) + 1, np.int64), empty, empty > 0)
    room = widths + 2 * np.diff(groups.edges) + 1
    starts = np.append(0, np.cumsum(room))
    events = np.empty((3, starts[-1]), np.int64)
    counts = np.empty((3, len(widths)), np.int64)
    shared = tree, foci, widths, groups, of_groups, starts, events, counts
    parallel_map(lambda run: _choose(*shared, run.start, run.stop), runs_of(room**2, 2**20))
    used = np.arange(starts[-1]) < np.repeat(starts[:-1] + counts[0], room)
    return Windows(
        np.append(0, np.cumsum(counts[0])), counts[2], counts[1], *events.compress(used, axis=1)
    )


@inlined
def _gain(tree: Tree, foci: Foci, w: int, v: int) -> tuple[float, float]:
    """The likely gains from taking `v` in, and then from splitting it."""
    taking = splitting = 0.0
    size = tree.spread[v] + 1e-100
    dimension = tree.low.shape[1]
    for f in range(foci.edges[w], foci.edges[w + 1]):
        squared = 0.0
        for axis in range(dimension):
            before = foci.low[f, axis] - tree.high[v, axis]
            squared += max(before, tree.low[v, axis] - foci.high[f, axis], 0.0) ** 2
        reach = foci.reach[f] + 1e-100
        distance = max(np.sqrt(squared) - foci.gap[f], 0.0) + _OWN_SIZE * size
        share = size / (distance + min(reach, foci.most_reach[v]))
        gain = (reach / (distance + reach)) ** foci.decay
        for _ in range(dimension):
            gain *= share
        taking = max(taking, gain)
        splitting = max(splitting, gain * share**_FINER)
    return taking, splitting


@compiled
def _choose(
    tree: Tree,
    foci: Foci,
    widths: Ints,
    groups: Groups,
    of_groups: bool,
    starts: Ints,
    events: Ints,
    counts: Ints,
    start: int,
    stop: int,
) -> None:
    for w in range(start, stop):
        own = events[:, starts[w] : starts[w + 1]]
        members = groups.members[groups.edges[w] : groups.edges[w + 1]]
        is_top = groups.is_top[groups.edges[w] : groups.edges[w + 1]]
        count = _grow(tree, foci, w, widths[w], groups.of, members, own)
        counts[2, w] = count
        for k in range(len(members)):
            if is_top[k]:
                count = _take(own, count, members[k])
        counts[1, w] = 0 if of_groups and not w else count
        if of_groups and len(tree.child) == 1:
            count = _take(own, 0, 0)
        for v in members:
            if tree.child[v] < 0:
                continue
            at = count - 1
            while own[0, at] != v:
                at -= 1
            count = _split(own, count, at, tree.child[v])
        counts[0, w] = count


@inlined
def _take(events: Ints, count: int, v: int) -> int:
    events[0, count] = v
    events[1, count] = -1
    events[2, count] = -1
    return count + 1


@inlined
def _split(events: Ints, count: int, at: int, child: int) -> int:
    events[0, at] = child
    events[0, count] = child + 1
    events[1, count] = at
    events[2, count] = 4 * (child // 2)
    return count + 1


@compiled
def _grow(
    tree: Tree, foci: Foci, w: int, width: int, order: Ints, members: Ints, events: Ints
) -> int:
    """Add the best events among the clusters whose parents' `order` is below `w`; how many."""
    splits = np.zeros(width + 1)  # the gain of splitting the cluster in each place
    waiting = [0]  # clusters outside the window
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
            if order[v] == w or (len(members) and v == members[0]):
                continue
            taking, splitting = _gain(tree, foci, w, v)
            is_large = splitting > _WHOLE**_FINER * taking
            if order[v] < w and (is_large or _holds_any(tree, v, members)):
                for c in range(tree.child[v], tree.child[v] + 2):
                    waiting.append(c)
                    holds = _holds_any(tree, c, members)
                    gains.append(np.inf if holds else _gain(tree, foci, w, c)[0])
            else:
                splits[count] = splitting + 1e-300 if order[v] < w else 0.0
                count = _take(events, count, v)
        elif splits[at] > 0:
            count = _split(events, count, at, tree.child[events[0, at]])
            for k in (at, count - 1):
                v = events[0, k]
                splits[k] = _gain(tree, foci, w, v)[1] + 1e-300 if order[v] < w else 0.0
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
def packed_pairs(windows: Windows, edges: Ints, leaves: Ints) -> Ints:
    """`(n, 2)` clusters of the tiles of each window's packed matrix, and of further columns.

    Those of window `w` are against `leaves[edges[w] : edges[w + 1]]`.
    """
    total = 0
    for w in range(len(windows.given)):
        size = windows.edges[w + 1] - windows.edges[w]
        total += size * (size + 1) // 2 + size * (edges[w + 1] - edges[w])
    out = np.empty((total, 2), np.int64)
    n = 0
    for w in range(len(windows.given)):
        first, last = windows.edges[w], windows.edges[w + 1]
        for j in range(first, last + edges[w + 1] - edges[w]):
            column = windows.clusters[j] if j < last else leaves[edges[w] + j - last]
            for i in range(first, min(j + 1, last)):
                out[n, 0] = windows.clusters[i]
                out[n, 1] = column
                n += 1
    return out
