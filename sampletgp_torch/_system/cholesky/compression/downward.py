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


def descend(
    basis: SampletTree,
    blocks: BlockTree,
    pieces: LevelBlocks,
    level: int,
    slots: Slots,
    above: Floats,
    emit: Callable[[slice, Floats], None],
) -> Floats:
    """One level: `emit` each chunk's `(n, m, r)` entries; return `(slots, m, h)` to pass on."""
    step = _Step(basis, blocks, pieces, level, slots, adjoint=False)
    high = step.new_high()

    def run(chunk: slice) -> None:
        entries = step.new_entries(chunk)
        if level == basis.tree.depth:
            step.inherit(chunk, above, entries)
        else:
            step.inherit(chunk, above, high[chunk])
            step.sweep(chunk, high[chunk], far=True)
            step.settle(chunk, high[chunk], entries)
        step.sweep(chunk, entries, far=False)
        emit(chunk, entries)

    parallel_map(run, slots.chunks)
    return high


def descend_adjoint(
    basis: SampletTree,
    blocks: BlockTree,
    cotangent: LevelBlocks,
    level: int,
    slots: Slots,
    above: Floats,
    high: Floats,
    fetch: Callable[[slice, Floats], None],
) -> None:
    """The transpose of `descend`: `fetch` fills the entries; writes couplings, adds to `above`."""
    step = _Step(basis, blocks, cotangent, level, slots, adjoint=True)

    def run(chunk: slice) -> None:
        entries = step.new_entries(chunk)
        fetch(chunk, entries)
        step.sweep(chunk, entries, far=False)
        if level == basis.tree.depth:
            step.inherit(chunk, above, entries)
        else:
            step.settle(chunk, high[chunk], entries)
            step.sweep(chunk, high[chunk], far=True)
            step.inherit(chunk, above, high[chunk])

    parallel_map(run, slots.chunks)


def new_high(basis: SampletTree, count: int) -> Floats:
    """Zeros for `count` slots against high functions."""
    return np.zeros((count, basis.num_scaling, basis.descent.shape[1]))


@dataclass(frozen=True)
class _Step:
    """The three linear maps of a level, each adding to its output; or their transposes."""

    basis: SampletTree
    blocks: BlockTree
    pieces: LevelBlocks
    level: int
    slots: Slots
    adjoint: bool

    def new_high(self) -> Floats:
        return new_high(self.basis, len(self.slots) if self.level < self.basis.tree.depth else 0)

    def new_entries(self, chunk: slice) -> Floats:
        return np.zeros(
            (chunk.stop - chunk.start, *self.pieces.near[self.level].couplings.shape[2:])
        )

    def inherit(self, chunk: slice, above: Floats, high: Floats) -> None:
        """The parents' H to these clusters' H."""
        rows, descent = self.slots.rows[chunk], self.basis.descent
        first = self.basis.num_scaling + rows % 2 * descent.shape[1]
        _hand_down(
            descent, rows // 2, first, self.slots.inherited[chunk], above, high, self.adjoint
        )

    def settle(self, chunk: slice, high: Floats, entries: Floats) -> None:
        """These clusters' H to their Ψ."""
        rows, each = self.slots.rows[chunk], np.arange(len(high))
        _hand_down(self.basis.descent, rows, 0 * rows, each, high, entries, self.adjoint)

    def sweep(self, chunk: slice, out: Floats, *, far: bool) -> None:
        """Couplings to slots."""
        pairs: Pairs = (self.blocks.far if far else self.blocks.near)[self.level]
        couplings = (self.pieces.far if far else self.pieces.near)[self.level].couplings
        slots = self.slots.rows[chunk], self.slots.columns[chunk]
        first, last = np.searchsorted(pairs.directed[0], [slots[0][0], slots[0][-1] + 1])
        directed = (array[first:last] for array in pairs.directed)
        _sweep(self.basis.rotation, *directed, couplings, *slots, out, self.adjoint)


@compiled
def _hand_down(
    descent: Floats,
    clusters: Ints,
    first: Ints,
    sources: Ints,
    source: Floats,
    target: Floats,
    adjoint: bool,
) -> None:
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
def _sweep(
    rotation: Floats,
    owners: Ints,
    partners: Ints,
    listed: Ints,
    couplings: Floats,
    rows: Ints,
    columns: Ints,
    out: Floats,
    adjoint: bool,
) -> None:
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
