"""The conditioning set of a cell, with the Cholesky factor of its covariance."""

import threading
from collections import OrderedDict
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from .._h2.covers import Covers, Members
from .._h2.store import BlockSource
from .._native.compile import compiled
from .._native.registers import add, load, new_tiles, store, transpose
from .._native.types import Floats, Ints
from .._system.multilevel.conditioning import (
    TIES,
    Regions,
    choose_sets,
    packed_pairs,
    pointwise_sizes,
)
from .._system.multilevel.packed import factor_packed, place
from .treecode import TreeCode

# A set can spend its width in two ways: on whatever is near, or on the scale over which the
# weights are spread in a gap or under much noise. For each, the reach in spacings, and the decay.
_REACH = (0.7, 3.0)
_DECAY = (4.0, 1.0)
_NOISE_REACH = 1.5  # noise scales: the least reach, as in the factor's sets
_GAP_SHARE = 0.5  # of the distance to the data, since kriging weights gather at the edge of a gap
_BLOCK_SECONDS, _PRODUCT_SECONDS = 5e-7, 1e-8  # to get a block, and to multiply two tiles
_CACHE_BYTES = 2**28  # the sets of a few hundred candidates in three inputs


class LocalFactors(NamedTuple):
    """The factors of some cells' conditioning sets.

    Attributes:
        members: Each set's clusters.
        offsets: `(C + 1,)` where each factor starts in `tiles`, packed as in `packed`.
        is_definite: `(C,)` whether it exists.
        is_complete: `(C,)` whether the set spans all the data.
        covers: Of each cell, at least as fine as its set.
    """

    members: Members
    offsets: Ints
    tiles: Floats
    is_definite: np.ndarray
    is_complete: np.ndarray
    covers: Covers

    def single(self, c: int) -> "LocalFactors":
        """A copy of one."""
        edges, own = self.members.edges, slice(c, c + 1)
        span = slice(edges[c], edges[c + 1])
        clusters, limits = self.members.clusters[span].copy(), self.members.limits[span].copy()
        offsets = self.offsets[c : c + 2] - self.offsets[c]
        tiles = new_tiles(offsets[1])
        tiles[:] = self.tiles[self.offsets[c] : self.offsets[c + 1]]
        flags = self.is_definite[own].copy(), self.is_complete[own].copy()
        members = Members(edges[c : c + 2] - edges[c], clusters, limits)
        return LocalFactors(members, offsets, tiles, *flags, self.covers.single(c))


class SetFactory:
    """Chooses and factors conditioning sets.

    Args:
        noise: `(clusters, 8, 8)` the noise's covariance of each cluster's scaling functions.
    """

    def __init__(self, code: TreeCode, source: BlockSource, noise: Floats) -> None:
        self._code, self.source, self.noise = code, source, noise
        tree = code.clusters.tree
        self._tree, self._extents = pointwise_sizes(tree)
        near = _NOISE_REACH * code.noise_scales + TIES * tree.radius[0]
        self._most_reach = near, np.full(len(near), np.inf)

    def are_broad(self, boxes: Floats, nearest: Ints) -> np.ndarray:
        """`(C,)` whether noise or a gap spreads the weights, so that the second style may pay."""
        resolution = self._code.resolution
        is_in_gap = self._gaps(boxes, nearest) > resolution.spacing[nearest]
        return resolution.is_noisy[nearest] | is_in_gap

    def _gaps(self, boxes: Floats, nearest: Ints) -> Floats:
        """`(C,)` distances from `(C, 2, d)` boxes to their nearest clusters."""
        low, high = self._tree.low[nearest], self._tree.high[nearest]
        apart = np.maximum(low - boxes[:, 1], boxes[:, 0] - high)
        return np.linalg.norm(np.maximum(apart, 0.0), axis=1)

    def factor(
        self,
        boxes: Floats,
        nearest: Ints,
        widths: Ints,
        style: int,
        inside: Floats,
        outside: Floats,
    ) -> LocalFactors:
        """For cells as in `Cells`. The tiles last until this thread's next call.

        Args:
            inside, outside: `(C,)` limits on the blocks of the covers, within the set and beyond.
        """
        low, high = np.ascontiguousarray(boxes.swapaxes(0, 1))
        spacing, least = self._code.resolution.spacing, self._most_reach[0]
        reach = np.maximum(_REACH[style] * spacing[nearest], least[nearest])
        gaps, edges = _GAP_SHARE * self._gaps(boxes, nearest), np.arange(len(boxes) + 1)
        by_cluster = self._most_reach[style], self._extents
        regions = Regions(edges, low, high, reach, gaps, _DECAY[style], *by_cluster)
        sets = choose_sets(self._tree, regions, widths)
        sizes = sets.sizes
        owners = np.repeat(np.arange(len(sizes)), sizes)
        clusters = sets.clusters[np.lexsort([self._tree.start[sets.clusters], owners])]
        members = Members(sets.edges, clusters, inside[owners])
        pairs = packed_pairs(sets.edges, clusters)
        blocks, references = self.source.blocks(pairs)
        offsets = np.append(0, np.cumsum(sizes * (sizes + 1) // 2))
        tiles = self._code.evaluator.scratch.tiles("local factors", offsets[-1])
        is_definite = _factor(members, blocks, references, self.noise, offsets, tiles)
        covers = self._code.covers(boxes, outside, members)
        return LocalFactors(members, offsets, tiles, is_definite, sizes < widths, covers)


def set_seconds(code: TreeCode, widths: Ints) -> Floats:
    """The time on one core that sets of these widths take."""
    blocks = _BLOCK_SECONDS * code.request.kernel.traits.cost
    return widths**2.0 * (blocks + _PRODUCT_SECONDS * widths / 3) / 2


class RecentFactors:
    """The latest single factors, up to a fixed size. Several threads may use it at once."""

    def __init__(self, max_memory: float | None) -> None:
        self.room = min(_CACHE_BYTES, max_memory or _CACHE_BYTES)
        self._entries: OrderedDict[Hashable, LocalFactors] = OrderedDict()
        self._bytes = 0
        self._lock = threading.Lock()

    def get(self, key: Hashable) -> LocalFactors | None:
        with self._lock:
            if key in self._entries:
                self._entries.move_to_end(key)
            return self._entries.get(key)

    def put(self, key: Hashable, factors: LocalFactors) -> None:
        with self._lock:
            if self._entries.setdefault(key, factors) is factors:
                self._bytes += _bytes_of(factors)
            while self._bytes > self.room:
                self._bytes -= _bytes_of(self._entries.popitem(last=False)[1])


def _bytes_of(factors: LocalFactors) -> int:
    return factors.tiles.nbytes + factors.covers.entries.nbytes + factors.covers.tiles.nbytes


@compiled
def _factor(
    members: Members, blocks: Floats, references: Ints, noise: Floats, offsets: Ints, tiles: Floats
) -> np.ndarray:
    """Gather each set's packed matrix and factor it, while it is in the cache."""
    is_definite = np.empty(len(offsets) - 1, np.bool_)
    for c in range(len(is_definite)):
        for n in range(offsets[c], offsets[c + 1]):
            tile = load(blocks, references[n] >> 1)
            store(tiles, n, transpose(tile) if references[n] & 1 else tile)
        first, size = members.edges[c], members.edges[c + 1] - members.edges[c]
        for i in range(size):
            own = offsets[c] + place(i, i)
            store(tiles, own, add(load(tiles, own), load(noise, members.clusters[first + i])))
        is_definite[c] = factor_packed(tiles, offsets[c], size)
    return is_definite
