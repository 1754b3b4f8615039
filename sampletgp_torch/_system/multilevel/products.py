"""Products with the factor's `R⁻¹`, `R⁻ᵀ` and `R`, on `(k, leaves, 8, 8)` tiles.

They include the scales, so here `R Rᵀ ≈ A`. A whitened vector lists the groups in order; a rank
has the tiles of its own groups, as it has those of its own leaves.
"""

import itertools
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ..._h2.blocks import deposit_blocks
from ..._h2.evaluator import Scratch, runs_of
from ..._h2.partition import Halo, RowDistribution
from ..._native.compile import compiled
from ..._native.progress import run_in_order
from ..._native.registers import (
    WIDTH,
    add_flipped,
    add_product,
    divide_flipped,
    load,
    new_tiles,
    store,
    subtract,
    transpose,
    zero,
)
from ..._native.threads import parallel_map, spans
from ..._native.types import Floats, Ints
from ..timing import timed
from .conditioning import ConditioningSets
from .factor import InverseFactor, Offsets, set_rows
from .packed import rotate_pair

_TASK = 2**15  # tiles of the factor: a millisecond
_COLORED = 8  # tiles of columns at a time, for as many threads


class FactorProducts:
    """The three products of one factor.

    Attributes:
        white: Each rank's rows of a whitened vector.
    """

    def __init__(self, factor: InverseFactor, scratch: Scratch, seconds: dict[str, float]) -> None:
        self.factor, self._seconds = factor, seconds
        self._basis, self._plan = factor.basis, factor.plan
        self._clusters = factor.basis.clusters
        self._rows_of = partial(factor.rows_of, scratch=scratch)
        self._tasks = runs_of(np.diff(factor.plan.offsets.rows), _TASK)
        self._scales = self._clusters.by_leaf(factor.basis.scales)[..., None]
        self.white = _white_distribution(factor)

    def whiten(self, vectors: Floats) -> Floats:
        with timed(self._seconds, "preconditioner"):
            out = new_tiles(len(vectors), self.white.length)
            scaling = self._clusters.partition.tiles(len(self._clusters.tree.child))
            for source, target in zip(vectors, out, strict=True):
                self._basis.raise_scaling(source * self._scales, self._plan.cluster_halo, scaling)
                parallel_map(partial(self._run, _whiten, (scaling, target)), self._tasks)
            return out

    def whiten_transposed(self, vectors: Floats) -> Floats:
        with timed(self._seconds, "preconditioner"):
            out = new_tiles(len(vectors), len(self._scales))
            for source, target in zip(vectors, out, strict=True):
                self._basis.lower_scaling(self._spread(source), self._plan.cluster_halo, target)
            out *= self._scales
            return out

    def precondition(self, columns: Floats) -> Floats:
        """`R⁻ᵀ R⁻¹ columns`, both `(N, k)`."""
        tiles = self.whiten_transposed(self.whiten(self._clusters.to_tiles(columns)))
        return self._clusters.from_tiles(tiles, columns.shape[1])

    def color(self, vectors: Floats) -> Floats:
        """The groups depend on each other here, so ranks take turns, and threads take columns."""
        tree, partition = self._clusters.tree, self._clusters.partition
        out = new_tiles(len(vectors), len(self._scales))
        leaves = tree.leaves[partition.leaves]
        rounds = self._rounds(leaves)
        parents = tree.parents

        def color(sets: slice, column: tuple[Floats, Floats]) -> None:
            for task in self._tasks:
                run = slice(max(task.start, sets.start), min(task.stop, sets.stop))
                if run.start < run.stop:
                    self._run(_color, (self._basis.rotations, parents, *column), run)

        for run in spans(len(vectors), _COLORED):
            scalings = partition.tiles(run.stop - run.start, len(tree.child))
            columns = list(zip(vectors[run], scalings, strict=True))
            for sets, halo in rounds:
                parallel_map(partial(color, sets), columns)
                for scaling in scalings:
                    halo.fetch(scaling)
            out[run] = scalings[:, leaves]
        return np.divide(out, self._scales, out=out, where=self._scales > 0)

    def _run(self, loop: Callable[..., Any], operands: tuple[Any, ...], run: slice) -> Any:
        """One of the loops below, on these conditioning sets."""
        plan = self._plan
        return loop(plan.own, plan.offsets, self._rows_of(run), *operands, run.start, run.stop)

    def _rounds(self, leaves: Ints) -> list[tuple[slice, Halo]]:
        """For each run of one rank's groups: the own conditioning sets in it, and what it must pass on."""
        plan, tree, partition = self._plan, self._clusters.tree, self._clusters.partition
        groups, owners = plan.groups, plan.owners
        members = groups.members[owners[groups.of[groups.members]] == partition.ranks.rank]
        needed = partition.distinct(np.r_[plan.own.clusters, members, leaves], len(tree.child))
        writers = groups.of[tree.parents[needed]]
        edges = np.append(np.flatnonzero(np.diff(owners, prepend=-1)), len(owners))
        before = np.append(0, np.cumsum(owners == partition.ranks.rank))
        rounds = []
        for start, stop in itertools.pairwise(edges):
            is_new = (start <= writers) & (writers < stop)
            halo = partition.halo(owners[writers[is_new]], needed[is_new])
            rounds.append((slice(before[start], before[stop]), halo))
        return rounds

    def _spread(self, white: Floats) -> Floats:
        sets = self._plan.own
        scaling = self._clusters.partition.tiles(len(self._clusters.tree.child))

        def spread(run: slice) -> tuple[Ints, Floats]:
            clusters = sets.clusters[sets.edges[run.start] : sets.edges[run.stop]]
            return 2 * clusters, self._run(_spread, (white,), run)

        run_in_order(spread, self._tasks, lambda result: deposit_blocks(*result, scaling))
        return scaling


def _white_distribution(factor: InverseFactor) -> RowDistribution:
    """The padding's rows are the last of the samplets that part the last leaf from its sibling."""
    plan, clusters = factor.plan, factor.basis.clusters
    tree, sets, ranks = clusters.tree, plan.sets, clusters.partition.ranks
    end = WIDTH
    if len(tree.child) > 1:
        is_whitened = np.arange(len(sets.rotation_starts)) >= np.repeat(
            sets.edges[:-1] + sets.given, sets.sizes
        )
        last = np.argmax(np.where(tree.child < 0, tree.start, -1))
        end = WIDTH * (
            1 + int(np.argmax(sets.rotation_starts[is_whitened] == 4 * ((last - 1) // 2)))
        )
    is_real = np.ones(len(tree.order), bool)
    is_real[end - (len(tree.order) - len(clusters.points)) : end] = False
    owners = np.repeat(plan.owners.astype(np.int32), WIDTH * (sets.sizes - sets.given))
    real_owners = owners[is_real]
    rows = [np.flatnonzero(real_owners == rank) for rank in range(ranks.size)]
    places = np.flatnonzero(is_real[owners == ranks.rank])
    return RowDistribution(ranks, rows, places, int(plan.offsets.white[-1]))


@compiled
def _whiten(
    sets: ConditioningSets,
    offsets: Offsets,
    rows: Floats,
    scaling: Floats,
    out: Floats,
    start: int,
    stop: int,
) -> None:
    for s in range(start, stop):
        tile = offsets.rows[s] - offsets.rows[start]
        for target in range(offsets.white[s], offsets.white[s + 1]):
            total = zero()
            for refinement in range(sets.edges[s], sets.edges[s + 1]):
                total = add_product(total, rows, tile, load(scaling, sets.clusters[refinement]))
                tile += 1
            store(out, target, total)


@compiled
def _spread(
    sets: ConditioningSets, offsets: Offsets, rows: Floats, white: Floats, start: int, stop: int
) -> Floats:
    """`U white`, one tile for each refinement."""
    out = np.zeros((sets.edges[stop] - sets.edges[start], WIDTH, WIDTH))
    for s in range(start, stop):
        tile = offsets.rows[s] - offsets.rows[start]
        for source in range(offsets.white[s], offsets.white[s + 1]):
            right = load(white, source)
            for refinement in range(sets.edges[s], sets.edges[s + 1]):
                target = refinement - sets.edges[start]
                store(out, target, add_flipped(load(out, target), rows, tile, right))
                tile += 1
    return out


@compiled
def _color(
    sets: ConditioningSets,
    offsets: Offsets,
    rows: Floats,
    rotations: Floats,
    parents: Ints,
    white: Floats,
    scaling: Floats,
    start: int,
    stop: int,
) -> None:
    """Fill `scaling` from coarse to fine: each group's samplets by substitution in `Uᵀ`."""
    for s in range(start, stop):
        first, given = sets.edges[s], sets.given[s]
        size = sets.edges[s + 1] - first
        clusters = sets.clusters[first : first + size].copy()
        for j in range(size - 1, given - 1, -1):  # undo the group's own splits
            sibling = sets.siblings[first + j]
            if sibling >= 0:
                clusters[sibling] = parents[clusters[sibling]]
        values = np.zeros((size, WIDTH, WIDTH))
        for i in range(given):
            store(values, i, load(scaling, clusters[i]))
        column = np.empty((size, WIDTH, WIDTH))
        own = set_rows(offsets, rows, start, s)
        for q in range(given, size):
            for i in range(size):
                store(column, i, transpose(load(own, (q - given) * size + i)))
            for j in range(size - 1, given - 1, -1):
                sibling = sets.siblings[first + j]
                if sibling >= 0:
                    rotate_pair(
                        column, sibling, j, rotations, sets.rotation_starts[first + j], False
                    )
            total = zero()
            for i in range(q):
                total = add_flipped(total, column, i, load(values, i))
            for i in range(WIDTH):
                column[q, i, i] = 1 / column[q, i, i]
            rest = subtract(load(white, offsets.white[s] + q - given), total)
            store(values, q, divide_flipped(column, q, rest))
        for j in range(given, size):
            sibling, rotation = sets.siblings[first + j], sets.rotation_starts[first + j]
            if sibling >= 0:
                rotate_pair(values, sibling, j, rotations, rotation, True)
                store(scaling, rotation // 2 + 1, load(values, sibling))
                store(scaling, rotation // 2 + 2, load(values, j))
            else:
                store(scaling, clusters[j], load(values, j))
