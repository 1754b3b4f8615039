"""The 8 × 8 covariances between the scaling functions of any two clusters, and their adjoint.

A block is given by a *code*, two integers. Most codes are a pair of rules, and the block is
evaluated whenever it is needed. The blocks of clusters too close for any rule are *shared*: they
are made once from the children's, and a code refers to them. So are costly ones that recur.

A coarse block is thus made from all the fine ones below it. A rank makes the shared blocks that are
its own, for itself and for those that ask, and each rank combines the trunk's from what it gets.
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
from .admissibility import Survey
from .basis import Clusters
from .evaluator import BUFFER, Layout, Stream, runs_of, tile_counts
from .partition import Halo
from .product import halves, rules_for

SHARED = -1  # then `2 × index`, plus one if the block is to be transposed
_ZERO = -2
_LOW = 2**32 - 1  # a key is `larger cluster << 32 | smaller cluster`
_WORTH_SHARING = 8  # kernel tiles saved; storing and fetching a block costs about two
_BLOCK_BYTES = 600.0  # its values or its cotangent, and its entry in the plan


def keys_of(pairs: Ints) -> Ints:
    """Children have larger numbers, so a pair's parts have larger keys."""
    return np.maximum(pairs[..., 0], pairs[..., 1]) << 32 | np.minimum(pairs[..., 0], pairs[..., 1])


def _distinct(keys: Ints) -> Ints:
    """`np.unique` of keys, by sorting: its hash table is many times slower on them."""
    keys = np.sort(keys)
    return keys[np.diff(keys, prepend=-1) > 0]


def _pairs_of(keys: Ints) -> Ints:
    return np.column_stack([keys >> 32, keys & _LOW])


@dataclass(frozen=True, eq=False)
class SharedBlocks:
    """How to make the shared blocks.

    Attributes:
        wanted: `(w,)` those that codes refer to, about a quarter; the rest are only their parts.
        codes: `(n, 2)` the rules of those blocks that have any.
        recipes: `(m, 6)` for the others: index, first tile of the rotation, whether the second
            cluster is the one split, and references to the parts as `halves` lists them.
        trunk_recipes: Those that come after the exchange between ranks.
        block_halo, weight_halo, turn_halo: What other ranks provide.
    """

    wanted: Ints
    codes: np.ndarray
    recipes: Ints
    trunk_recipes: Ints
    block_halo: Halo
    weight_halo: Halo
    turn_halo: Halo

    @classmethod
    def plan(
        cls,
        clusters: Clusters,
        survey: Survey,
        wanted: Ints,
        rules: np.ndarray,
        limit: float,
        max_memory: float | None,
    ) -> "SharedBlocks":
        """The blocks of these ascending keys, and all that they are made from.

        Args:
            rules: Those whose weights are needed besides, for blocks that are not shared.
        """
        shard, ranks = clusters.shard, clusters.shard.ranks

        def owners(keys: Ints) -> np.ndarray:
            return shard.pair_owners(_pairs_of(keys))

        def with_parts(new: Ints, is_made: Callable[[Ints], np.ndarray | slice]) -> Ints:
            keys = np.zeros(0, np.int64)
            new = _distinct(new)
            while len(new):
                keys = np.sort(np.append(keys, new), kind="stable")
                require_memory(
                    _BLOCK_BYTES * len(keys), max_memory, "The multilevel factor's blocks"
                )
                parts = keys_of(_split(survey, new[is_made(new)], limit)[2]).ravel()
                new = _distinct(parts[parts >= 0])
                new = new[keys.take(np.searchsorted(keys, new), mode="clip") != new]
            return keys

        needed = with_parts(wanted, lambda keys: owners(keys) < 0)
        makers = owners(needed)
        orders = [needed[makers == rank] for rank in range(ranks.size)]
        asked = ranks.exchange(orders)
        made = np.append(
            needed[makers < 0], with_parts(np.concatenate(asked), lambda _: slice(None))
        )
        made.sort(kind="stable")
        orders[ranks.rank] = asked[ranks.rank] = needed[:0]
        keys = _distinct(np.concatenate([made, *orders])) if ranks.size > 1 else made

        found, split, parts = _split(survey, made, limit)
        places = np.searchsorted(keys, made)
        second = found[split, 1] == -1
        turns = 4 * (parts[:, 0, 0] // 2)
        references = np.where(parts[:, :, 0] < 0, -1, _references(keys, parts))
        recipes = np.column_stack([places[split], turns, second, references])
        is_trunk = owners(made[split]) < 0
        found[split] = _ZERO
        codes = np.full((len(keys), 2), _ZERO, np.int32)
        codes[places] = found
        return cls(
            np.searchsorted(keys, wanted),
            codes,
            recipes[~is_trunk],
            recipes[is_trunk],
            Halo(ranks, *([np.searchsorted(keys, k) for k in side] for side in (orders, asked))),
            clusters.rules.halo(shard, np.concatenate([rules, codes])),
            shard.turn_halo(turns),
        )

    def evaluate(self, stream: Stream, weights: Floats, rotations: Floats) -> Floats:
        """The `(w, 8, 8)` wanted blocks. It completes the other two arrays by their halos."""
        self.weight_halo.fetch(weights)
        self.turn_halo.fetch(rotations)
        out = new_tiles(len(self.codes))

        def evaluate(run: slice) -> None:
            evaluate_blocks(stream, weights, self.codes[run], out, out[run])

        stream.run("Blocks", evaluate, self._tasks(stream))
        _combine(self.recipes, rotations, out)
        self.block_halo.fetch(out)
        _combine(self.trunk_recipes, rotations, out)
        for run in spans(len(self.wanted), BUFFER):  # ascending, so none is overwritten too early
            out[run] = out[self.wanted[run]]
        return keep_first(out, len(self.wanted))

    def new_cotangent(self) -> Floats:
        """Zeros for `pull_back`. Only the first `w` tiles take memory until then."""
        return new_tiles(len(self.codes))

    def pull_back(
        self, stream: Stream, weights: Floats, rotations: Floats, cotangent: Floats
    ) -> Floats | float:
        """This rank's term of the `(P,)` gradient of the wanted blocks' weighted sum.

        The weights and the rotations must have their halos. `cotangent` starts with the wanted
        blocks' own, and is overwritten.
        """
        for run in reversed(spans(len(self.wanted), BUFFER)):
            moved = cotangent[run].copy()
            cotangent[run] = 0.0
            cotangent[self.wanted[run]] = moved
        _distribute(self.trunk_recipes, rotations, cotangent)
        self.block_halo.give_back(cotangent)
        _distribute(self.recipes, rotations, cotangent)
        gradients: list[Floats | float] = []

        def pull(run: slice) -> Floats | float:
            return pull_back_blocks(stream, weights, self.codes[run], cotangent[run])

        stream.run("Gradient of the blocks", pull, self._tasks(stream), gradients.append)
        return sum(gradients)

    def _tasks(self, stream: Stream) -> list[slice]:
        return runs_of(tile_counts(stream.layout.size, self.codes) + 1)


def encode(
    clusters: Clusters, survey: Survey, pairs: Ints, limit: float, max_memory: float | None
) -> tuple[np.ndarray, SharedBlocks]:
    """`(n, 2)` codes of these pairs of clusters, and the shared blocks that they refer to."""
    codes = rules_for(survey, pairs, limit)
    is_shared = (codes[:, 0] == -1) | (codes[:, 1] == -1)
    tiles = tile_counts(survey.size, codes)
    dear = np.flatnonzero(tiles >= _WORTH_SHARING // 2)
    _, which, uses = np.unique(keys_of(pairs[dear]), return_inverse=True, return_counts=True)
    is_shared[dear] = tiles[dear] * (uses[which] - 1) >= _WORTH_SHARING
    close = np.flatnonzero(is_shared)
    codes = codes.astype(np.int32)
    codes[close] = SHARED
    wanted = _distinct(keys_of(pairs[close]))
    shared = SharedBlocks.plan(clusters, survey, wanted, codes, limit, max_memory)
    codes[close, 1] = _references(wanted, pairs[close])
    return codes, shared


def evaluate_blocks(
    stream: Stream, weights: Floats, codes: np.ndarray, shared: Floats, out: Floats
) -> None:
    for run, values in stream.values(codes):
        _contract(stream.layout, codes[run], values, weights, shared, out[run])


def pull_back_blocks(
    stream: Stream, weights: Floats, codes: np.ndarray, cotangent: Floats
) -> Floats | float:
    """`(P,)` gradient of the weighted sum of those blocks that are not shared."""
    return stream.pull_back(
        codes, lambda run, out: _expand(stream.layout, codes[run], cotangent[run], weights, out)
    )


def _split(survey: Survey, keys: Ints, limit: float) -> tuple[Ints, Ints, Ints]:
    """The pairs' rules, the places of those that have none, and their `halves`."""
    pairs = _pairs_of(keys)
    rules = rules_for(survey, pairs, limit)
    split = np.flatnonzero((rules[:, 0] == -1) | (rules[:, 1] == -1))
    return rules, split, halves(survey.child, pairs[split], rules[split, 1] == -1)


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
    layout: Layout, codes: np.ndarray, values: Floats, weights: Floats, shared: Floats, out: Floats
) -> None:
    tile = 0
    for n in range(len(codes)):
        a, b = codes[n, 0], codes[n, 1]
        block = _fetch(shared, b) if a == SHARED else zero()
        for i in range(layout.size[a] if a >= 0 else 0):
            half = zero()
            for j in range(layout.size[b]):
                half = add_product(half, values, tile, load(weights, layout.charge[b] + j))
                tile += 1
            block = add_flipped(block, weights, layout.charge[a] + i, half)
        store(out, n, block)


@compiled
def _expand(
    layout: Layout, codes: np.ndarray, cotangent: Floats, weights: Floats, out: Floats
) -> None:
    """The transpose of `_contract` in the values."""
    tile = 0
    for n in range(len(codes)):
        a, b = codes[n, 0], codes[n, 1]
        if a < 0:
            continue
        height, width = layout.size[a], layout.size[b]
        for j in range(width):
            half = add_product(zero(), cotangent, n, transpose(load(weights, layout.charge[b] + j)))
            for i in range(height):
                row = add_product(zero(), weights, layout.charge[a] + i, half)
                store(out, tile + i * width + j, row)
        tile += height * width


@compiled
def _combine(recipes: Ints, rotations: Floats, blocks: Floats) -> None:
    for n in range(len(recipes) - 1, -1, -1):
        turn, across = recipes[n, 1], recipes[n, 5]
        left, right = _fetch(blocks, recipes[n, 3]), _fetch(blocks, recipes[n, 4])
        if across >= 0:  # a cluster with itself: turn the columns first
            left = add_product(zero(), rotations, turn, left)
            left = transpose(add_product(left, rotations, turn + 1, _fetch(blocks, across)))
            right = add_product(zero(), rotations, turn + 1, right)
            right = transpose(add_product(right, rotations, turn, _fetch(blocks, across ^ 1)))
        block = add_product(add_product(zero(), rotations, turn, left), rotations, turn + 1, right)
        store(blocks, recipes[n, 0], transpose(block) if recipes[n, 2] else block)


@compiled
def _distribute(recipes: Ints, rotations: Floats, cotangent: Floats) -> None:
    """The transpose of `_combine`."""
    for n in range(len(recipes)):
        turn, across = recipes[n, 1], recipes[n, 5]
        block = _fetch(cotangent, 2 * recipes[n, 0] + recipes[n, 2])
        for side in range(2):
            part = add_flipped(zero(), rotations, turn + side, block)
            if across >= 0:
                part = transpose(part)
                mixed = add_flipped(zero(), rotations, turn + 1 - side, part)
                _deposit(cotangent, across ^ side, mixed)
                part = add_flipped(zero(), rotations, turn + side, part)
            _deposit(cotangent, recipes[n, 3 + side], part)
