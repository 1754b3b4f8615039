"""Blocks between any two clusters' scaling functions, on demand and in time independent of N.

`blocks` plans all blocks of a factor at once. A query needs a few thousand, chosen anew each time.
The block of two clusters that are too close for their skeletons is merged from its children's, so a
coarse one would cost as much as all points along their common border. Those are computed once and
stored; every other block then ends within a few levels, at skeletons or at stored blocks.
"""

from typing import NamedTuple

import numpy as np

from .._native.compile import compiled, inlined
from .._native.memory import require_memory
from .._native.registers import WIDTH, add, add_product, load, new_tiles, store, transpose, zero
from .._native.threads import spans
from .._native.types import Floats, Ints
from .admissibility import ErrorTable, admissible_skeletons, least_skeleton
from .blocks import SHARED, ZERO, evaluate_blocks, keys_of, merge_blocks
from .evaluator import BlockEvaluator
from .product import split_pairs
from .tree import Tree, box_distance

SLACK_STEP = 4.0  # a pair's limit is the common one times a whole power of this
MOST_SLACK = 31  # of those powers, either way; they take six bits of a key
_CLUSTER_BITS = 28
_NODES_PER_PAIR = 3  # the first guess at how many blocks the wanted ones are merged from
_TASK = 256  # stored blocks; each is merged from some tens of others


class BlockStore(NamedTuple):
    """The blocks of close clusters of at least `least` points each.

    Attributes:
        keys: `(n,)` ascending, as `blocks.keys_of` makes them.
        values: `(n, 8, 8)`.
        is_ready: `(n,)`; all true, except while the store is being filled.
    """

    least: int
    keys: Ints
    values: Floats
    is_ready: np.ndarray


class BlockSource(NamedTuple):
    """All that it takes to compute any block within `limit`, in Frobenius' norm.

    Attributes:
        multipoles, rotations: Of the scaling functions, as in `ScalingBasis`.
    """

    table: ErrorTable
    evaluator: BlockEvaluator
    multipoles: Floats
    rotations: Floats
    limit: float
    store: BlockStore

    def blocks(self, pairs: Ints, slack: Ints | None = None) -> tuple[Floats, Ints]:
        """Some distinct blocks, and a `blocks` reference into them for each of `(n, 2)` pairs.

        The blocks last until this thread's next call. No value depends on the other pairs.

        Args:
            slack: `(n,)` powers of `SLACK_STEP` by which each pair may err more than the limit.
        """
        slack = np.zeros(len(pairs), np.int64) if slack is None else slack
        room, count = _NODES_PER_PAIR * len(pairs) + 1024, -1
        while count < 0:
            sources, merges = np.empty((room, 2), np.int32), np.empty((room, 6), np.int64)
            references = np.empty(len(pairs), np.int64)
            operands = pairs, slack, self.limit, sources, merges, references
            count, merges = _plan(self.table, self.store, *operands)
            room *= 4
        out = self.evaluator.scratch.tiles("blocks", count)
        evaluate_blocks(self.evaluator, self.multipoles, sources[:count], self.store.values, out)
        merge_blocks(merges, self.rotations, out)
        return out, references


def empty_store() -> BlockStore:
    return BlockStore(2**62, np.zeros(0, np.int64), new_tiles(0), np.zeros(0, bool))


def filled_store(source: BlockSource, most: int) -> BlockStore:
    """At most that many blocks, the coarsest first. It takes about as long as one product."""
    table = source.table
    waves = _close_pairs(table, source.limit, most)
    pairs = np.concatenate(waves)
    sizes = table.count[pairs].min(axis=1)
    least = int(np.partition(sizes, -most - 1)[-most - 1]) + 1 if len(sizes) > most else WIDTH + 1
    keys = np.sort(keys_of(pairs[sizes >= least]))
    require_memory(512.0 * len(keys), source.evaluator.max_memory, "The posterior's blocks")
    filling = BlockStore(least, keys, new_tiles(len(keys)), np.zeros(len(keys), bool))
    source = source._replace(store=filling)
    for wave in reversed(waves):
        places = np.sort(np.searchsorted(keys, keys_of(wave[table.count[wave].min(1) >= least])))

        def fill(run: slice, places: Ints = places) -> None:
            own = places[run]
            blocks, references = source.blocks(np.column_stack(np.divmod(keys[own], 2**32)))
            filling.values[own] = blocks[references >> 1]

        source.evaluator.run("Blocks", fill, spans(len(places), _TASK))
        filling.is_ready[places] = True
    return filling


def _close_pairs(table: ErrorTable, limit: float, most: int) -> list[Ints]:
    """The inadmissible pairs, by their depth below the root's, without those surely too small."""
    pairs, waves = np.zeros((1, 2), np.int64), []
    sizes = np.zeros(0, np.int64)
    while len(pairs):
        pairs = pairs[(admissible_skeletons(table, pairs, limit) == -1).any(axis=1)]
        sizes = np.append(sizes, table.count[pairs].min(axis=1))
        if len(sizes) > most:
            sizes = np.partition(sizes, -most - 1)[-most - 1 :]
            pairs = pairs[table.count[pairs].min(axis=1) >= sizes[0]]
        waves.append(pairs)
        pairs = np.sort(pairs, axis=1)[:, ::-1]
        pairs = split_pairs(table.child, pairs, _split_seconds(table, pairs.copy())).reshape(-1, 2)
        pairs = pairs[pairs[:, 0] >= 0]
    return waves


@inlined
def _splits_second(table: ErrorTable, a: int, b: int) -> bool:
    """Always the larger cluster, so that all ways down pass through the same close pairs."""
    if table.child[a] < 0 or table.child[b] < 0:
        return bool(table.child[a] < 0)
    return bool(table.radius[b] > table.radius[a])


@compiled
def _split_seconds(table: ErrorTable, pairs: Ints) -> np.ndarray:
    out = np.empty(len(pairs), np.bool_)
    for n in range(len(pairs)):
        out[n] = _splits_second(table, pairs[n, 0], pairs[n, 1])
    return out


@inlined
def _refer(
    slots: np.ndarray, keys: Ints, count: int, a: int, b: int, slack: int
) -> tuple[int, int]:
    """The reference to a pair's node in a hash table, and the new count of nodes."""
    key = ((max(a, b) << _CLUSTER_BITS | min(a, b)) << 6) + slack + MOST_SLACK
    slot = (key * 0x2545F4914F6CDD1D >> 24) & (len(slots) - 1)
    while slots[slot] >= 0 and keys[slots[slot]] != key:
        slot = (slot + 1) & (len(slots) - 1)
    if slots[slot] < 0:
        slots[slot], keys[count] = count, key
        count += 1
    return 2 * slots[slot] + (a < b), count


@compiled
def _plan(
    table: ErrorTable,
    stored: BlockStore,
    pairs: Ints,
    slack: Ints,
    limit: float,
    sources: np.ndarray,
    merges: Ints,
    references: Ints,
) -> tuple[int, Ints]:
    """Fill the last three arrays; the number of blocks, or -1 if they overflow, and the merges."""
    keys, depths = np.empty(len(sources), np.int64), np.empty(len(sources), np.int64)
    slots = np.full(2 ** int(np.log2(len(sources)) + 1), -1, np.int32)
    count = merged = node = 0
    for n in range(len(pairs)):
        references[n], count = _refer(slots, keys, count, pairs[n, 0], pairs[n, 1], slack[n])
    while node < count:
        if count + 3 >= len(sources):
            return -1, merges
        own = (keys[node] & 63) - MOST_SLACK
        a, b = keys[node] >> (6 + _CLUSTER_BITS), (keys[node] >> 6) & (2**_CLUSTER_BITS - 1)
        distance = box_distance(table.low, table.high, a, b)
        allowed = np.log(limit / np.sqrt(1.0 * table.count[a] * table.count[b]))
        allowed += own * np.log(SLACK_STEP)
        left = least_skeleton(table, a, distance, allowed)
        right = least_skeleton(table, b, distance, allowed)
        sources[node, 0] = sources[node, 1] = ZERO
        if left != table.first[a] and right != table.first[b]:
            place = _stored_place(table, stored, a, b) if min(left, right) < 0 else -1
            if min(left, right) >= 0:
                sources[node, 0], sources[node, 1] = left, right
            elif place >= 0:
                sources[node, 0], sources[node, 1] = SHARED, 2 * place
            else:
                second = _splits_second(table, a, b)
                first, other = (table.child[b], a) if second else (table.child[a], b)
                row, same = merges[merged], a == b
                row[0], row[1], row[2], row[5] = node, 4 * (first // 2), second, -1
                row[3], count = _refer(slots, keys, count, first, first if same else other, own)
                other = first + 1 if same else other
                row[4], count = _refer(slots, keys, count, first + 1, other, own)
                if same:
                    row[5], count = _refer(slots, keys, count, first + 1, first, own)
                depths[merged] = a + b  # children have larger numbers
                merged += 1
        node += 1
    return count, merges[np.argsort(depths[:merged])]


@inlined
def _stored_place(table: ErrorTable, stored: BlockStore, a: int, b: int) -> int:
    if min(table.count[a], table.count[b]) < stored.least:
        return -1
    place = np.searchsorted(stored.keys, a << 32 | b)
    is_there = place < len(stored.keys) and stored.keys[place] == (a << 32 | b)
    return int(place) if is_there and stored.is_ready[place] else -1


@compiled
def add_noise(
    tree: Tree,
    parents: Ints,
    rotations: Floats,
    noise: Floats,
    pairs: Ints,
    references: Ints,
    blocks: Floats,
) -> None:
    """Add the noise's covariance, once, to the blocks of pairs in which one holds the other.

    Args:
        noise: `(clusters, 8, 8)` its covariance within each cluster.
    """
    is_done = np.zeros(len(blocks), np.bool_)
    for n in range(len(pairs)):
        inner, outer = max(pairs[n, 0], pairs[n, 1]), min(pairs[n, 0], pairs[n, 1])
        node = references[n] >> 1
        if not 0 <= tree.start[inner] - tree.start[outer] < tree.count[outer] or is_done[node]:
            continue
        tile = load(noise, inner)
        while inner != outer:
            first = tree.child[parents[inner]]
            tile = add_product(zero(), rotations, 4 * (first // 2) + inner - first, tile)
            inner = parents[inner]
        store(blocks, node, add(load(blocks, node), transpose(tile)))
        is_done[node] = True
