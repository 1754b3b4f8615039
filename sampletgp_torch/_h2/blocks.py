"""The 8 × 8 covariances between the scaling functions of any two clusters, and their adjoint.

Each block has a *source*, two integers that say where it comes from. For an admissible pair of
clusters they are its two skeletons, and the block is evaluated from them whenever it is needed. Any
other block is *merged* from those of the clusters' children, recursively. Merged blocks, and costly
ones that recur, are *shared*: they are computed once and stored, and their source is `SHARED` with
a reference to the stored tile.

In a distributed run each rank computes the shared blocks that it owns, for itself and for the ranks
that ask. Then every rank merges those of the replicated clusters from what it has received.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._native.compile import compiled, inlined
from .._native.memory import keep_first, require_memory
from .._native.registers import (
    Tile,
    add,
    add_flipped,
    add_product,
    load,
    new_tiles,
    store,
    transpose,
    zero,
)
from .._native.threads import spans
from .._native.types import Floats, Ints
from .admissibility import ErrorTable, admissible_skeletons
from .clusters import Clusters
from .evaluator import BUFFER, BlockEvaluator, SkeletonLayout, runs_of, tile_counts
from .partition import Halo
from .product import split_pairs

# The second integer of such a source is twice the block's index, plus one if it is transposed.
SHARED = -1
# The source of a negligible block, as `admissible_skeletons` marks it.
ZERO = -2
_LOW = 2**32 - 1  # a key is `larger cluster << 32 | smaller cluster`
# Kernel tiles that sharing must save. Storing and fetching a block costs as much as about two.
_WORTH_SHARING = 8
# The memory of a shared block: 512 bytes of values or cotangent, and its entry in the plan.
_BLOCK_BYTES = 600.0
_PURPOSE = "The multilevel factor's blocks"


def keys_of(pairs: Ints) -> Ints:
    """One integer for each unordered pair. The parts of a pair have larger keys than the pair."""
    return np.maximum(pairs[..., 0], pairs[..., 1]) << 32 | np.minimum(pairs[..., 0], pairs[..., 1])


def _distinct(keys: Ints) -> Ints:
    """`np.unique` of keys, by sorting: its hash table is many times slower on them."""
    keys = np.sort(keys)
    return keys[np.diff(keys, prepend=-1) > 0]


def _pairs_of(keys: Ints) -> Ints:
    return np.column_stack([keys >> 32, keys & _LOW])


@dataclass(frozen=True, eq=False)
class SharedBlocks:
    """The plan for computing the shared blocks.

    Attributes:
        wanted: `(w,)` the blocks that callers refer to. The others are only parts of those.
        sources: `(n, 2)` the skeletons of the admissible blocks, and `ZERO` for the others.
        merges: `(m, 6)` for each merged block: its index, the first tile of the split cluster's
            rotation, whether that cluster is the second of the pair, and references to the three
            parts as `split_pairs` lists them.
        replicated_merges: The merges that come after the exchange between ranks.
        block_halo, multipole_halo, rotation_halo: What other ranks provide.
    """

    wanted: Ints
    sources: np.ndarray
    merges: Ints
    replicated_merges: Ints
    block_halo: Halo
    multipole_halo: Halo
    rotation_halo: Halo

    @classmethod
    def plan(
        cls,
        clusters: Clusters,
        table: ErrorTable,
        wanted: Ints,
        skeletons: np.ndarray,
        limit: float,
        max_memory: float | None,
    ) -> "SharedBlocks":
        """Plan the blocks with these ascending keys, and all that they are merged from.

        Args:
            skeletons: Those whose multipoles the caller needs besides, for blocks that are not
                shared. They are added to the halo.
        """
        partition, ranks = clusters.partition, clusters.partition.ranks

        def owners(keys: Ints) -> np.ndarray:
            return partition.pair_owners(_pairs_of(keys))

        def with_parts(new: Ints, is_made: Callable[[Ints], np.ndarray | slice]) -> Ints:
            keys = np.zeros(0, np.int64)
            new = _distinct(new)
            while len(new):
                keys = np.sort(np.append(keys, new), kind="stable")
                require_memory(_BLOCK_BYTES * len(keys), max_memory, _PURPOSE)
                parts = keys_of(_split(table, new[is_made(new)], limit)[2]).ravel()
                new = _distinct(parts[parts >= 0])
                new = new[keys.take(np.searchsorted(keys, new), mode="clip") != new]
            return keys

        needed = with_parts(wanted, lambda keys: owners(keys) < 0)
        makers = owners(needed)
        orders = [needed[makers == rank] for rank in range(ranks.size)]
        asked = ranks.exchange(orders)
        own = with_parts(np.concatenate(asked), lambda _: slice(None))
        made = np.sort(np.append(needed[makers < 0], own), kind="stable")
        orders[ranks.rank] = asked[ranks.rank] = needed[:0]
        keys = _distinct(np.concatenate([made, *orders])) if ranks.size > 1 else made

        found, split, parts = _split(table, made, limit)
        places = np.searchsorted(keys, made)
        second = found[split, 1] == -1
        rotation_starts = 4 * (parts[:, 0, 0] // 2)
        references = np.where(parts[:, :, 0] < 0, -1, _references(keys, parts))
        merges = np.column_stack([places[split], rotation_starts, second, references])
        is_replicated = owners(made[split]) < 0
        found[split] = ZERO
        sources = np.full((len(keys), 2), ZERO, np.int32)
        sources[places] = found
        return cls(
            np.searchsorted(keys, wanted),
            sources,
            merges[~is_replicated],
            merges[is_replicated],
            Halo(ranks, *([np.searchsorted(keys, k) for k in side] for side in (orders, asked))),
            clusters.skeletons.halo(partition, np.concatenate([skeletons, sources])),
            partition.rotation_halo(rotation_starts),
        )

    def evaluate(self, evaluator: BlockEvaluator, multipoles: Floats, rotations: Floats) -> Floats:
        """The `(w, 8, 8)` wanted blocks. It also fetches the halos of the two arrays, in place."""
        self.multipole_halo.fetch(multipoles)
        self.rotation_halo.fetch(rotations)
        out = new_tiles(len(self.sources))

        def evaluate(run: slice) -> None:
            evaluate_blocks(evaluator, multipoles, self.sources[run], out, out[run])

        evaluator.run("Blocks", evaluate, self._tasks(evaluator))
        merge_blocks(self.merges, rotations, out)
        self.block_halo.fetch(out)
        merge_blocks(self.replicated_merges, rotations, out)
        for run in spans(len(self.wanted), BUFFER):  # ascending, so none is overwritten too early
            out[run] = out[self.wanted[run]]
        return keep_first(out, len(self.wanted))

    def new_cotangent(self) -> Floats:
        """Zeros for `pull_back`. Only the first `w` tiles take memory until then."""
        return new_tiles(len(self.sources))

    def pull_back(
        self, evaluator: BlockEvaluator, multipoles: Floats, rotations: Floats, cotangent: Floats
    ) -> Floats | float:
        """This rank's term of the `(P,)` gradient of the wanted blocks' weighted sum.

        The weights and the rotations must have their halos. `cotangent` starts with the wanted
        blocks' own, and is overwritten.
        """
        for run in reversed(spans(len(self.wanted), BUFFER)):
            moved = cotangent[run].copy()
            cotangent[run] = 0.0
            cotangent[self.wanted[run]] = moved
        _distribute(self.replicated_merges, rotations, cotangent)
        self.block_halo.give_back(cotangent)
        _distribute(self.merges, rotations, cotangent)
        gradients: list[Floats | float] = []

        def pull(run: slice) -> Floats | float:
            return pull_back_blocks(evaluator, multipoles, self.sources[run], cotangent[run])

        evaluator.run("Gradient of the blocks", pull, self._tasks(evaluator), gradients.append)
        return sum(gradients)

    def _tasks(self, evaluator: BlockEvaluator) -> list[slice]:
        return runs_of(tile_counts(evaluator.layout.size, self.sources) + 1)


def plan_blocks(
    clusters: Clusters, table: ErrorTable, pairs: Ints, limit: float, max_memory: float | None
) -> tuple[np.ndarray, SharedBlocks]:
    """`(n, 2)` sources of these pairs of clusters, and the shared blocks that they refer to."""
    sources = admissible_skeletons(table, pairs, limit)
    is_shared = (sources[:, 0] == -1) | (sources[:, 1] == -1)
    tiles = tile_counts(table.size, sources)
    dear = np.flatnonzero(tiles >= _WORTH_SHARING // 2)
    _, which, uses = np.unique(keys_of(pairs[dear]), return_inverse=True, return_counts=True)
    is_shared[dear] = tiles[dear] * (uses[which] - 1) >= _WORTH_SHARING
    close = np.flatnonzero(is_shared)
    sources = sources.astype(np.int32)
    sources[close] = SHARED
    wanted = _distinct(keys_of(pairs[close]))
    shared = SharedBlocks.plan(clusters, table, wanted, sources, limit, max_memory)
    sources[close, 1] = _references(wanted, pairs[close])
    return sources, shared


def evaluate_blocks(
    evaluator: BlockEvaluator, multipoles: Floats, sources: np.ndarray, shared: Floats, out: Floats
) -> None:
    """Write the blocks of `(n, 2)` sources to `out`, given `ScalingBasis.multipoles`."""
    for run, values in evaluator.values(sources):
        _contract(evaluator.layout, sources[run], values, multipoles, shared, out[run])


def pull_back_blocks(
    evaluator: BlockEvaluator, multipoles: Floats, sources: np.ndarray, cotangent: Floats
) -> Floats | float:
    """`(P,)` gradient of the weighted sum of those blocks that are not shared."""
    return evaluator.pull_back(
        sources,
        lambda run, out: _expand(evaluator.layout, sources[run], cotangent[run], multipoles, out),
    )


def _split(table: ErrorTable, keys: Ints, limit: float) -> tuple[Ints, Ints, Ints]:
    """The pairs' skeletons, the places of those that have none, and their `split_pairs`."""
    pairs = _pairs_of(keys)
    skeletons = admissible_skeletons(table, pairs, limit)
    split = np.flatnonzero((skeletons[:, 0] == -1) | (skeletons[:, 1] == -1))
    return skeletons, split, split_pairs(table.child, pairs[split], skeletons[split, 1] == -1)


def _references(keys: Ints, pairs: Ints) -> Ints:
    return 2 * np.searchsorted(keys, keys_of(pairs)) + (pairs[..., 0] < pairs[..., 1])


@inlined
def _fetch(shared: Floats, reference: int) -> Tile:
    tile = load(shared, reference >> 1)
    return transpose(tile) if reference & 1 else tile


@inlined
def _deposit(shared: Floats, reference: int, tile: Tile) -> None:
    turned = transpose(tile) if reference & 1 else tile
    store(shared, reference >> 1, add(load(shared, reference >> 1), turned))


@compiled
def deposit_blocks(references: np.ndarray, tiles: Floats, cotangent: Floats) -> None:
    """Add `(n, 8, 8)` tiles to the cotangent of the shared blocks that they refer to."""
    for n in range(len(references)):
        _deposit(cotangent, references[n], load(tiles, n))


@compiled
def _contract(
    layout: SkeletonLayout,
    sources: np.ndarray,
    values: Floats,
    multipoles: Floats,
    shared: Floats,
    out: Floats,
) -> None:
    """Each block is `Wₐᵀ K W_b`, for the kernel's values on two skeletons and their multipoles."""
    tile = 0
    for n in range(len(sources)):
        a, b = sources[n, 0], sources[n, 1]
        block = _fetch(shared, b) if a == SHARED else zero()
        for i in range(layout.size[a] if a >= 0 else 0):
            half = zero()
            for j in range(layout.size[b]):
                right = load(multipoles, layout.multipole_start[b] + j)
                half = add_product(half, values, tile, right)
                tile += 1
            block = add_flipped(block, multipoles, layout.multipole_start[a] + i, half)
        store(out, n, block)


@compiled
def _expand(
    layout: SkeletonLayout, sources: np.ndarray, cotangent: Floats, multipoles: Floats, out: Floats
) -> None:
    """The transpose of `_contract` in the values."""
    tile = 0
    for n in range(len(sources)):
        a, b = sources[n, 0], sources[n, 1]
        if a < 0:
            continue
        height, width = layout.size[a], layout.size[b]
        for j in range(width):
            right = transpose(load(multipoles, layout.multipole_start[b] + j))
            half = add_product(zero(), cotangent, n, right)
            for i in range(height):
                row = add_product(zero(), multipoles, layout.multipole_start[a] + i, half)
                store(out, tile + i * width + j, row)
        tile += height * width


@compiled
def merge_blocks(merges: Ints, rotations: Floats, blocks: Floats) -> None:
    """Carry out the merges from last to first, so that parts come before the whole."""
    for n in range(len(merges) - 1, -1, -1):
        rotation, across = merges[n, 1], merges[n, 5]
        left, right = _fetch(blocks, merges[n, 3]), _fetch(blocks, merges[n, 4])
        if across >= 0:  # a cluster with itself: turn the columns first
            left = add_product(zero(), rotations, rotation, left)
            left = transpose(add_product(left, rotations, rotation + 1, _fetch(blocks, across)))
            right = add_product(zero(), rotations, rotation + 1, right)
            right = transpose(add_product(right, rotations, rotation, _fetch(blocks, across ^ 1)))
        block = add_product(zero(), rotations, rotation, left)
        block = add_product(block, rotations, rotation + 1, right)
        store(blocks, merges[n, 0], transpose(block) if merges[n, 2] else block)


@compiled
def _distribute(merges: Ints, rotations: Floats, cotangent: Floats) -> None:
    """The transpose of `merge_blocks`."""
    for n in range(len(merges)):
        rotation, across = merges[n, 1], merges[n, 5]
        block = _fetch(cotangent, 2 * merges[n, 0] + merges[n, 2])
        for side in range(2):
            part = add_flipped(zero(), rotations, rotation + side, block)
            if across >= 0:
                part = transpose(part)
                mixed = add_flipped(zero(), rotations, rotation + 1 - side, part)
                _deposit(cotangent, across ^ side, mixed)
                part = add_flipped(zero(), rotations, rotation + side, part)
            _deposit(cotangent, merges[n, 3 + side], part)
