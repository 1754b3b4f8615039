"""How the cluster tree is divided among the processes, or ranks, of a distributed run.

Each rank has an equal, contiguous share of the leaves, and owns the clusters that lie within it.
The clusters that straddle two shares, a few on each level, are *replicated* on all ranks. An upward
pass therefore does the rank's own subtrees, exchanges their roots, and then does the replicated
clusters; a downward pass goes the other way. A *halo* is what a rank reads of other ranks'
clusters: those along its border, and some coarse ones.

An array with tiles for every cluster has the same indices on all ranks, but only the pages that a
rank writes to take memory. A single process owns the root, so nothing is replicated or exchanged.
"""

import contextlib
import math
import mmap
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._native.ranks import Ranks
from .._native.registers import WIDTH, new_tiles
from .._native.threads import parallel_map, spans
from .._native.types import Floats, Ints
from .tree import Tree

# The owner of a cluster that straddles ranks.
REPLICATED = -1

Span = tuple[int, int]
"""The start and the stop of a range of clusters, all of one level."""
Visit = Callable[[Span], object]


def ranges(starts: Ints, lengths: Ints) -> Ints:
    """The concatenation of `arange(start, start + length)` for all starts and lengths."""
    return np.arange(lengths.sum()) + np.repeat(starts - np.cumsum(lengths) + lengths, lengths)


class Halo(NamedTuple):
    """Rows of an array that ranks copy from each other.

    Attributes:
        borrowed, lent: By rank, the distinct rows that come from it, and that go to it.
    """

    ranks: Ranks
    borrowed: list[Ints]
    lent: list[Ints]

    def fetch(self, array: np.ndarray) -> None:
        parts = self.ranks.exchange([array[rows] for rows in self.lent])
        for rows, part in zip(self.borrowed, parts, strict=True):
            array[rows] = part

    def give_back(self, array: Floats) -> None:
        """The transpose of `fetch`: add the borrowed rows to their owners', and zero them."""
        parts = self.ranks.exchange([array[rows] for rows in self.borrowed])
        for rows in self.borrowed:
            array[rows] = 0.0
        for rows, part in zip(self.lent, parts, strict=True):
            array[rows] += part


@dataclass(frozen=True, eq=False)
class Partition:
    """Which rank owns which cluster.

    Attributes:
        edges: `(ranks + 1,)` the bounds of each rank's leaves.
        owner: `(clusters,)` a rank, or `REPLICATED`.
        rotation_owner: `(parents,)` the same for the parents alone, as rotations are numbered.
        levels: This rank's clusters on each level.
        replicated: The replicated clusters, in ascending order.
        roots: Their children that are not replicated: the roots of all ranks' subtrees.
    """

    ranks: Ranks
    edges: Ints
    owner: np.ndarray
    rotation_owner: np.ndarray
    levels: list[slice]
    replicated: Ints
    roots: Ints

    @classmethod
    def of(cls, tree: Tree, ranks: Ranks) -> "Partition":
        """For a tree with at least one leaf for each rank."""
        edges = len(tree.order) // WIDTH * np.arange(ranks.size + 1) // ranks.size
        first, last = (
            np.searchsorted(WIDTH * edges, ends, "right") - 1
            for ends in (tree.start, tree.start + tree.count - 1)
        )
        owner = np.where(first == last, first, REPLICATED).astype(np.int32)
        own = np.flatnonzero(owner == ranks.rank)
        by_level = np.split(own, np.searchsorted(own, tree.levels[1:-1]))
        replicated = np.flatnonzero(owner == REPLICATED)
        children = (tree.child[replicated, None] + np.arange(2)).ravel()
        return cls(
            ranks,
            edges,
            owner,
            owner[tree.child >= 0],
            [slice(int(run[0]), int(run[-1]) + 1) for run in by_level if len(run)],
            replicated,
            children[owner[children] != REPLICATED],
        )

    @property
    def leaves(self) -> slice:
        """The own run of leaves."""
        return slice(int(self.edges[self.ranks.rank]), int(self.edges[self.ranks.rank + 1]))

    def holds(self, clusters: Ints) -> np.ndarray:
        return np.isin(self.owner[clusters], (self.ranks.rank, REPLICATED))

    def answers_for(self, clusters: Ints) -> np.ndarray:
        """Whether this rank measures each cluster. Rank 0 measures the replicated ones."""
        return np.maximum(self.owner[clusters], 0) == self.ranks.rank

    def pair_owners(self, pairs: Ints) -> np.ndarray:
        """The rank that works on each of `(n, 2)` pairs; negative if neither cluster has one."""
        owners = self.owner[pairs]
        low, high = np.minimum(owners[:, 0], owners[:, 1]), np.maximum(owners[:, 0], owners[:, 1])
        # By parity, so that each rank gets some of its borders.
        takes_high: np.ndarray = (low < 0) | ((low + high) % 2 == 0)
        return np.where(takes_high, high, low)

    def may_lead_here(self, pairs: Ints) -> np.ndarray:
        """Whether any part of each of `(n, 2)` pairs can be this rank's."""
        is_open = (self.owner[pairs] == REPLICATED).any(axis=1)
        return is_open | (self.pair_owners(pairs) == self.ranks.rank)

    def takes(self, pairs: Ints) -> np.ndarray:
        """Whether each of `(n, 2)` pairs is this rank's, where exactly one must have it."""
        owners = self.pair_owners(pairs)
        return np.where(owners < 0, pairs.sum(axis=1) % self.ranks.size, owners) == self.ranks.rank

    def tiles(self, *shape: int) -> Floats:
        """Zeroed `(*shape, 8, 8)` tiles, of which this rank will write to its own and its halo."""
        if self.ranks.size == 1:
            return new_tiles(*shape)
        # Not NumPy's memory: it asks for huge pages, and one tile of a halo would take 2 MB.
        count = math.prod(shape) * WIDTH**2
        memory = mmap.mmap(-1, 8 * count + 1, access=mmap.ACCESS_COPY)
        if hasattr(mmap, "MADV_NOHUGEPAGE"):
            with contextlib.suppress(OSError):  # a kernel without huge pages
                memory.madvise(mmap.MADV_NOHUGEPAGE)
        return np.frombuffer(memory, count=count).reshape(*shape, WIDTH, WIDTH)

    def halo(self, owners: np.ndarray, first: Ints, counts: Ints | int = 1) -> Halo:
        """The halo of `(n,)` distinct ranges of rows, less those that this rank holds."""
        counts = np.broadcast_to(counts, len(first))
        foreign = np.where(owners == self.ranks.rank, REPLICATED, owners)
        borrowed = [
            ranges(first[foreign == rank], counts[foreign == rank])
            for rank in range(self.ranks.size)
        ]
        return Halo(self.ranks, borrowed, self.ranks.exchange(borrowed))

    def root_halo(self, first: Ints, counts: Ints | int = 1) -> Halo:
        """The halo of the ranges of rows of the `roots`, which every rank needs in full."""
        counts, owners = np.broadcast_to(counts, len(first)), self.owner[self.roots]
        borrowed = [ranges(first[owners == r], counts[owners == r]) for r in range(self.ranks.size)]
        lent = [borrowed[self.ranks.rank]] * self.ranks.size
        borrowed[self.ranks.rank] = lent[self.ranks.rank] = first[:0]
        return Halo(self.ranks, borrowed, lent)

    def cluster_halo(self, clusters: Ints) -> Halo:
        """For an array with one tile for each cluster."""
        distinct = self.distinct(clusters, len(self.owner))
        return self.halo(self.owner[distinct], distinct)

    def rotation_halo(self, rotation_starts: Ints) -> Halo:
        """For the rotations that start at these tiles."""
        distinct = self.distinct(rotation_starts // 4, len(self.rotation_owner))
        return self.halo(self.rotation_owner[distinct], 4 * distinct, 4)

    def distinct(self, indices: np.ndarray, count: int) -> Ints:
        """Those in `range(count)`, each once; none for a process that has nobody to borrow from."""
        if self.ranks.size == 1:
            return np.zeros(0, np.int64)
        is_used = np.zeros(count, bool)
        is_used[indices[(indices >= 0) & (indices < count)]] = True
        return np.flatnonzero(is_used)

    def upward(self, visit: Visit, size: int, join: Callable[[], object]) -> None:
        """Visit children before parents, in tasks of `size` clusters.

        Args:
            join: Fetches the other ranks' `roots`, before the replicated clusters are visited.
        """
        for level in reversed(self.levels):
            _visit_level(visit, level, size)
        join()
        for v in reversed(self.replicated.tolist()):
            visit((v, v + 1))

    def downward(self, visit: Visit, size: int, array: Floats, replicated_rows: Ints) -> None:
        """Parents before children, once these rows of `array` are summed over the ranks."""
        array[replicated_rows] = self.ranks.sum(array[replicated_rows])
        for v in self.replicated.tolist():
            visit((v, v + 1))
        for level in self.levels:
            _visit_level(visit, level, size)


def _visit_level(visit: Visit, level: slice, size: int) -> None:
    runs = spans(level.stop - level.start, size, level.start)
    parallel_map(lambda run: visit((run.start, run.stop)), runs)


class RowDistribution(NamedTuple):
    """Which rows of `(N, k)` columns each rank holds, as `(⌈k / 8⌉, length, 8, 8)` tiles.

    Attributes:
        rows: By rank, in the order of its tiles.
        places: Where the own rows are in the tiles; the others are padding.
    """

    ranks: Ranks
    rows: list[Ints]
    places: Ints | slice
    length: int

    def to_tiles(self, columns: Floats, spare: int = 0) -> Floats:
        """This rank's rows as tiles, with room for `spare` more columns."""
        out = new_tiles(-(-(columns.shape[1] + spare) // WIDTH), self.length)
        for index, tiles in enumerate(out):
            part = columns[self.rows[self.ranks.rank], WIDTH * index : WIDTH * (index + 1)]
            tiles.reshape(-1, WIDTH)[self.places, : part.shape[1]] = part
        return out

    def from_tiles(self, tiles: Floats, count: int) -> Floats:
        """The first `count` columns, whole on every rank."""
        out = np.empty((sum(map(len, self.rows)), count))
        for index, source in enumerate(tiles):
            target = out[:, WIDTH * index : WIDTH * (index + 1)]
            own = source.reshape(-1, source.shape[-1])[self.places, : target.shape[1]]
            for rows, part in zip(self.rows, self.ranks.gather(own), strict=True):
                target[rows] = part
        return out
