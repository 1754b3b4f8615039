"""Choosing the pattern: compute every entry that could matter, and keep the tiles that do."""

from functools import partial
from typing import NamedTuple

import numpy as np

from ...._kernel.function import KernelFunction
from ...._kernel.noise import Noise
from ...._native.memory import require_memory
from ...._native.tiles import TilePattern
from ...._native.types import Floats, Ints, Mask
from ..basis.basis import SampletTree
from .downward import Descent, Slots, new_high
from .matrix import CompressedMatrix, Plan, assemble_from, details_of
from .pairs import BlockTree, build_block_tree
from .tiling import TILE, measure_tiles, new_measures, tiles_along
from .truncation import Truncation
from .upward import LevelBlocks, ascend

# The shares of the allowed squared error that go to dropped tiles, and to each level's slots that
# are not handed down. They are rough, as the error of the finished matrix is measured.
_TILE_SHARE = 0.95
_HIGH_SHARE = 0.02
_COLUMN = 2**32 - 1  # a slot's key is `row << 32 | column`


class _Candidates(NamedTuple):
    """`(n,)` clusters on both sides of some blocks, and the `(n, a, b)` sizes of their tiles."""

    rows: Ints
    columns: Ints
    measures: Floats


def compress(
    basis: SampletTree, kernel: KernelFunction, noise: Noise, truncation: Truncation
) -> CompressedMatrix:
    """`k(X, X) + diag(noise)` on a new plan."""
    point_noise = not noise.is_constant
    peak = truncation.threshold is not None
    blocks = build_block_tree(basis, kernel, truncation, exact_diagonal=point_noise)
    pieces = ascend(basis, blocks, kernel, noise.variances if point_noise else None)
    slots, candidates = _measure_slots(basis, blocks, pieces, truncation)
    sides = [*((near.rows, near.columns) for near in blocks.near), (np.zeros(1, np.int64),) * 2]
    for (rows, columns), details in zip(sides, details_of(pieces), strict=True):
        candidates.append(_Candidates(rows, columns, new_measures(*details.shape)))
        measure_tiles(details, peak, candidates[-1].measures)
    pattern, coupled, numbers = _choose_tiles(basis, candidates, truncation, point_noise)
    require_memory(16.0 * np.prod(pattern.shape), truncation.max_memory, "The compressed matrix")
    needed = _prune(slots, numbers[: len(slots)])
    plan = Plan(basis, blocks, *needed, numbers[len(slots) :], pattern, coupled, point_noise)
    return assemble_from(plan, pieces, noise)


def _measure_slots(
    basis: SampletTree, blocks: BlockTree, pieces: LevelBlocks, truncation: Truncation
) -> tuple[list[Slots], list[_Candidates]]:
    """Descend through the slots that a coupling reaches or a parent finds worth handing down."""
    m, peak = basis.num_scaling, truncation.threshold is not None
    levels: list[Slots] = []
    candidates, high = [], new_high(basis, 0)

    def measure(out: Floats, chunk: slice, entries: Floats) -> None:
        measure_tiles(entries, peak, out[chunk])

    for level in range(basis.tree.depth + 1):
        squares = 2 * np.einsum("nij,nij->n", high, high)
        wanted = ~truncation.negligible(squares, _HIGH_SHARE, len(basis.points))
        if truncation.eta is not None and level:
            wanted = ~truncation.admissible(basis.tree, levels[-1].rows, levels[-1].columns)
        slots = _slots_below(blocks, level, levels[-1] if level else None, np.flatnonzero(wanted))
        if level < basis.tree.depth:
            needed = 8.0 * len(slots) * m * high.shape[2]
            require_memory(needed, truncation.max_memory, "Compressing this kernel matrix")
        measures = new_measures(len(slots), *pieces.near[level].couplings.shape[2:])
        high = Descent(basis, blocks, pieces, level, slots).apply(high, partial(measure, measures))
        levels.append(slots)
        candidates.append(_Candidates(slots.columns, slots.rows, measures))
    return levels, candidates


def _slots_below(blocks: BlockTree, level: int, above: Slots | None, handed: Ints) -> Slots:
    """The ancestors of each cluster's partners, and the slots `handed` down from `above`."""
    found = [np.empty(0, np.int64)]
    for pairs in (blocks.far[level], blocks.near[level]):
        keys = pairs.directed[0] << 32 | pairs.directed[1]
        for _ in range(level + 1):
            keys = _distinct((keys & ~_COLUMN) | (keys & _COLUMN) >> 1)
            found.append(keys)
    heirs = np.empty((2, 0), np.int64)
    if above is not None:
        heirs = (2 * above.rows[handed] + np.arange(2)[:, None]) << 32 | above.columns[handed]
    keys = _distinct(np.sort(np.concatenate([*found, heirs.ravel()])))
    inherited = np.full(len(keys), -1)
    inherited[np.searchsorted(keys, heirs)] = handed
    return Slots(keys >> 32, keys & _COLUMN, inherited)


def _distinct(ascending: Ints) -> Ints:
    return ascending[np.diff(ascending, prepend=-1) != 0]


def _choose_tiles(
    basis: SampletTree, candidates: list[_Candidates], truncation: Truncation, point_noise: bool
) -> tuple[TilePattern, Ints, list[Ints]]:
    """The pattern, its coefficients, and the numbers of the candidates' tiles in it."""
    group_counts = np.asarray(tiles_along(basis.counts))
    first_group = np.append(0, np.cumsum(group_counts))
    exists, ends = [], []
    for rows, columns, measures in candidates:
        down, across = np.arange(measures.shape[1])[:, None], np.arange(measures.shape[2])
        mask = down < group_counts[rows, None, None]
        mask = mask & (across < group_counts[columns, None, None])
        mask &= (rows != columns)[:, None, None] | (down >= across)
        mask &= ~truncation.admissible(basis.tree, rows, columns)[:, None, None]
        if point_noise:  # its gradient needs every entry that it could reach
            measures[_is_ancestor(rows, columns)] = np.inf
        n, i, j = np.nonzero(mask)
        exists.append(mask)
        ends.append((first_group[rows[n]] + i, first_group[columns[n]] + j))
    rows, columns = (np.concatenate(side) for side in zip(*ends, strict=True))
    squares = np.concatenate([c.measures[m] for c, m in zip(candidates, exists, strict=True)])
    diagonal = rows == columns
    if truncation.threshold is None:
        squares[diagonal] = np.inf
        kept = ~truncation.negligible(2 * squares, _TILE_SHARE, len(basis.points))
    else:
        kept = diagonal | (squares >= truncation.threshold**2)

    used = np.zeros(first_group[-1], bool)
    used[rows[kept]] = used[columns[kept]] = True
    renumbered, own, off = np.cumsum(used) - 1, np.arange(used.sum()), kept & ~diagonal
    cluster = np.repeat(np.arange(len(group_counts)), group_counts)
    before = TILE * (np.arange(len(used)) - first_group[cluster])
    sizes = np.minimum(basis.counts[cluster] - before, TILE)
    places = np.append(own, renumbered[rows[off]]), np.append(own, renumbered[columns[off]])
    flat = np.where(diagonal, renumbered[rows], -1)
    flat[off] = len(own) + np.arange(off.sum())
    numbers = [np.full(mask.shape, -1) for mask in exists]
    parts = np.split(flat, np.cumsum([len(side[0]) for side in ends])[:-1])
    for table, mask, part in zip(numbers, exists, parts, strict=True):
        table[mask] = part
    return TilePattern(sizes[used], *places, TILE), np.flatnonzero(np.repeat(used, sizes)), numbers


def _is_ancestor(coarse: Ints, fine: Ints) -> Mask:
    """Whether each cluster is above the other, or the same."""
    return fine >> (np.frexp(fine)[1] - np.frexp(coarse)[1]) == coarse


def _prune(levels: list[Slots], numbers: list[Ints]) -> tuple[list[Slots], list[Ints]]:
    """Only the slots that hold a tile, or hand down to one that does."""
    needed = [table.max(axis=(1, 2), initial=-1) >= 0 for table in numbers]
    for level in reversed(range(1, len(levels))):
        sources = levels[level].inherited[needed[level]]
        needed[level - 1][sources[sources >= 0]] = True
    pruned, renumbered = [], np.array([-1])
    for slots, keep in zip(levels, needed, strict=True):
        inherited = renumbered[slots.inherited[keep]]
        pruned.append(Slots(slots.rows[keep], slots.columns[keep], inherited))
        renumbered = np.append(np.cumsum(keep) - 1, -1)
    return pruned, [table[keep] for table, keep in zip(numbers, needed, strict=True)]
