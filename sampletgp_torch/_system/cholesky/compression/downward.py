"""Second half of assembly, root to leaves: samplets against the samplets of coarser levels.

A cluster's couplings hold the scaling functions of its partners. Transforming those up the tree
gives their ancestors' samplets, one slot each. A slot against the cluster's Ψ is part of the
matrix. A slot against its H is handed down, as H is made of Ψ and of the children's H.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...._native.blas import copy, gemm
from ...._native.compile import compiled
from ...._native.threads import parallel_map
from ...._native.types import Floats, Ints
from ..basis.basis import SampletTree
from .pairs import BlockTree, Pairs
from .upward import LevelBlocks

# Slots are processed in chunks of about this many, which bounds the temporary arrays.
_CHUNK_SLOTS = 512

_Table = tuple[Ints, ...]
"""Arrays of one length."""


@dataclass(frozen=True, eq=False)
class Slots:
    """`(n,)` clusters of one level (`rows`, ascending) against coarser ones (`columns`).

    Attributes:
        inherited: `(n,)` the parent's slot with the same column, or -1.
    """

    rows: Ints
    columns: Ints
    inherited: Ints

    def __len__(self) -> int:
        return len(self.rows)

    @cached_property
    def chunks(self) -> list[slice]:
        """Slices that keep siblings together, so that each slot above has one writer."""
        parents = self.rows // 2
        edges = [*np.unique(np.searchsorted(parents, parents[::_CHUNK_SLOTS])), len(self)]
        return list(map(slice, edges[:-1], edges[1:]))


def new_high(basis: SampletTree, count: int) -> Floats:
    """Zeros for `count` slots against high functions."""
    return np.zeros((count, basis.num_scaling, basis.descent.shape[1]))


@dataclass(frozen=True)
class Descent:
    """One level of this half, made of three linear maps that each add to their output.

    Attributes:
        pieces: The result of `upward`, or its cotangent.
    """

    basis: SampletTree
    blocks: BlockTree
    pieces: LevelBlocks
    level: int
    slots: Slots

    def apply(self, above: Floats, emit: Callable[[slice, Floats], None]) -> Floats:
        """`emit` each chunk's `(n, m, r)` entries; return `(slots, m, h)` to pass on."""
        is_leaves = self.level == self.basis.tree.depth
        high = new_high(self.basis, 0 if is_leaves else len(self.slots))

        def run(chunk: slice) -> None:
            entries = self._new_entries(chunk)
            if is_leaves:
                self._inherit(chunk, above, entries)
            else:
                self._inherit(chunk, above, high[chunk])
                self._couple(chunk, high[chunk], far=True)
                self._settle(chunk, high[chunk], entries)
            self._couple(chunk, entries, far=False)
            emit(chunk, entries)

        parallel_map(run, self.slots.chunks)
        return high

    def pull_back(
        self, above: Floats, high: Floats, fetch: Callable[[slice, Floats], None]
    ) -> None:
        """The transpose: `fetch` fills the entries. It writes couplings, and adds to `above`."""

        def run(chunk: slice) -> None:
            entries = self._new_entries(chunk)
            fetch(chunk, entries)
            self._couple(chunk, entries, far=False, adjoint=True)
            if self.level == self.basis.tree.depth:
                self._inherit(chunk, above, entries, adjoint=True)
            else:
                self._settle(chunk, high[chunk], entries, adjoint=True)
                self._couple(chunk, high[chunk], far=True, adjoint=True)
                self._inherit(chunk, above, high[chunk], adjoint=True)

        parallel_map(run, self.slots.chunks)

    def _new_entries(self, chunk: slice) -> Floats:
        shape = self.pieces.near[self.level].couplings.shape[2:]
        return np.zeros((chunk.stop - chunk.start, *shape))

    def _inherit(self, chunk: slice, above: Floats, high: Floats, adjoint: bool = False) -> None:
        """The parents' H to these clusters' H."""
        rows, descent = self.slots.rows[chunk], self.basis.descent
        first = self.basis.num_scaling + rows % 2 * descent.shape[1]
        _hand_down(descent, (rows // 2, first, self.slots.inherited[chunk]), above, high, adjoint)

    def _settle(self, chunk: slice, high: Floats, entries: Floats, adjoint: bool = False) -> None:
        """These clusters' H to their Ψ."""
        rows, each = self.slots.rows[chunk], np.arange(len(high))
        _hand_down(self.basis.descent, (rows, 0 * rows, each), high, entries, adjoint)

    def _couple(self, chunk: slice, out: Floats, *, far: bool, adjoint: bool = False) -> None:
        """Couplings to slots."""
        pairs: Pairs = (self.blocks.far if far else self.blocks.near)[self.level]
        couplings = (self.pieces.far if far else self.pieces.near)[self.level].couplings
        slots = self.slots.rows[chunk], self.slots.columns[chunk]
        first, last = np.searchsorted(pairs.directed[0], [slots[0][0], slots[0][-1] + 1])
        directed = tuple(array[first:last] for array in pairs.directed)
        _to_slots(self.basis.rotation, directed, couplings, slots, out, adjoint)


@compiled
def _hand_down(
    descent: Floats, moves: _Table, source: Floats, target: Floats, adjoint: bool
) -> None:
    """Each move names a cluster, the first column of its `descent`, and a source or -1."""
    clusters, first, sources = moves
    for n in range(len(clusters)):
        if sources[n] >= 0:
            weights = descent[clusters[n], :, first[n] : first[n] + target.shape[2]]
            if adjoint:
                gemm(1.0, target[n], False, weights, True, 1.0, source[sources[n]])
            else:
                gemm(1.0, source[sources[n]], False, weights, False, 1.0, target[n])


@compiled
def _schedule(partners: Ints, slot_of: Ints) -> tuple[Ints, int]:
    """The merges that carry ascending partners up the tree, and the work items they use.

    Items are scaling blocks, the partners' first. A merge is (parent, its first item, how many
    items, which child is first, the item it makes or -1 if no slot above needs one).
    """
    most = len(partners) * (int(np.log2(partners[-1])) + 2)
    clusters, merges = np.empty(most, np.int64), np.empty((most, 5), np.int64)
    for item in range(len(partners)):
        clusters[item] = partners[item]
    item, items, count = 0, len(partners), 0
    while item < items:
        parent = clusters[item] // 2
        paired = item + 1 < items and clusters[item + 1] == clusters[item] + 1 == 2 * parent + 1
        taken = 2 if paired else 1
        ancestor, made = parent, -1
        while ancestor and made == -1:
            ancestor //= 2
            if slot_of[ancestor] >= 0:
                made, clusters[items] = items, parent
                items += 1
        merges[count] = parent, item, taken, clusters[item] % 2, made
        item, count = item + taken, count + 1
    return merges[:count], items


@compiled
def _to_slots(
    rotation: Floats, pairs: _Table, couplings: Floats, slots: _Table, out: Floats, adjoint: bool
) -> None:
    """Transform each cluster's couplings up the tree; `pairs` are some of `Pairs.directed`."""
    (owners, partners, listed), (rows, columns) = pairs, slots
    m, slot_of = couplings.shape[2], np.full(len(rotation), -1)
    start = slot = 0
    while start < len(owners):
        stop = start
        while stop < len(owners) and owners[stop] == owners[start]:
            stop += 1
        while slot < len(rows) and rows[slot] < owners[start]:
            slot += 1
        first_slot = slot
        while slot < len(rows) and rows[slot] == owners[start]:
            slot_of[columns[slot]] = slot
            slot += 1
        merges, items = _schedule(partners[start:stop], slot_of)
        work = np.empty((items * m, couplings.shape[3]))
        if adjoint:
            _unmerge(rotation, merges, slot_of, work, out)
        for item in range(stop - start):
            n = listed[start + item]
            coupling, block = couplings[n // 2, n % 2], work[item * m : (item + 1) * m]
            if adjoint:
                copy(block, coupling)
            else:
                copy(coupling, block)
        if not adjoint:
            _merge(rotation, merges, slot_of, work, out)
        for n in range(first_slot, slot):
            slot_of[columns[n]] = -1
        start = stop


@compiled
def _merge(rotation: Floats, merges: Ints, slot_of: Ints, work: Floats, out: Floats) -> None:
    m = out.shape[1]
    for n in range(len(merges)):
        parent, item, taken, side, made = merges[n]
        weights = rotation[parent, :, side * m : (side + taken) * m]
        children = work[item * m : (item + taken) * m]
        if made >= 0:
            gemm(1.0, weights[:m], False, children, False, 0.0, work[made * m : (made + 1) * m])
        if slot_of[parent] >= 0:
            gemm(1.0, weights[m:], False, children, False, 1.0, out[slot_of[parent]])


@compiled
def _unmerge(rotation: Floats, merges: Ints, slot_of: Ints, work: Floats, out: Floats) -> None:
    m = out.shape[1]
    for n in range(len(merges) - 1, -1, -1):
        parent, item, taken, side, made = merges[n]
        weights = rotation[parent, :, side * m : (side + taken) * m]
        children = work[item * m : (item + taken) * m]
        if made >= 0:
            gemm(1.0, weights[:m], True, work[made * m : (made + 1) * m], False, 0.0, children)
        else:
            children[:] = 0.0
        if slot_of[parent] >= 0:
            gemm(1.0, weights[m:], True, out[slot_of[parent]], False, 1.0, children)
