"""Products with `R⁻¹`, `R⁻ᵀ` and `R`, on `(k, leaves, 8, 8)` tiles.

They include the basis's scales, so here `R Rᵀ ≈ A`. A whitened vector lists the groups in order. A
rank has the tiles of its own groups, as it has those of its own leaves.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ..._h2.blocks import deposit_blocks
from ..._h2.clusters import Clusters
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
from .factor import InverseFactor, TaskRows, set_rows
from .packed import rotate_pair

# Tiles of the factor in one thread's task, which take about a millisecond.
_TASK = 2**15
# Tiles of columns that `color` takes at a time, one for each of up to that many threads.
_COLORED = 8


@dataclass(frozen=True, eq=False)
class FactorProducts:
    """The three products of one factor.

    Attributes:
        seconds: Time per phase, for the diagnostics.
        white: Each rank's rows of a whitened vector.
        tasks: The conditioning sets that one thread takes at a time.
        scales: `(own leaves, 8, 1)` those of the basis.
    """

    factor: InverseFactor
    scratch: Scratch
    seconds: dict[str, float]
    white: RowDistribution
    tasks: list[slice]
    scales: Floats

    @classmethod
    def of(
        cls, factor: InverseFactor, scratch: Scratch, seconds: dict[str, float]
    ) -> "FactorProducts":
        tasks = runs_of(np.diff(factor.plan.offsets.rows), _TASK)
        scales = factor.basis.clusters.by_leaf(factor.basis.scales)[..., None]
        return cls(factor, scratch, seconds, _white_distribution(factor), tasks, scales)

    @property
    def _clusters(self) -> Clusters:
        return self.factor.basis.clusters

    def whiten(self, vectors: Floats) -> Floats:
        """`R⁻¹ vectors`."""
        basis, halo = self.factor.basis, self.factor.plan.cluster_halo
        with timed(self.seconds, "preconditioner"):
            out = new_tiles(len(vectors), self.white.length)
            scaling = self._clusters.partition.tiles(len(self._clusters.tree.child))
            for source, target in zip(vectors, out, strict=True):
                basis.raise_scaling(source * self.scales, halo, scaling)
                parallel_map(partial(self._run, _whiten, (scaling, target)), self.tasks)
            return out

    def whiten_transposed(self, vectors: Floats) -> Floats:
        """`R⁻ᵀ vectors`."""
        basis, halo = self.factor.basis, self.factor.plan.cluster_halo
        with timed(self.seconds, "preconditioner"):
            out = new_tiles(len(vectors), len(self.scales))
            for source, target in zip(vectors, out, strict=True):
                basis.lower_scaling(self._spread(source), halo, target)
            out *= self.scales
            return out

    def precondition(self, columns: Floats) -> Floats:
        """`R⁻ᵀ R⁻¹ columns`, both `(N, k)`."""
        tiles = self.whiten_transposed(self.whiten(self._clusters.to_tiles(columns)))
        return self._clusters.from_tiles(tiles, columns.shape[1])

    def color(self, vectors: Floats) -> Floats:
        """`R vectors`, by substitution.

        Each group depends on earlier ones, so ranks take turns, and threads take different columns.
        """
        tree, partition = self._clusters.tree, self._clusters.partition
        out = new_tiles(len(vectors), len(self.scales))
        leaves = tree.leaves[partition.leaves]
        rounds = self._rounds(leaves)
        parents = tree.parents

        def color(sets: slice, column: tuple[Floats, Floats]) -> None:
            for task in self.tasks:
                run = slice(max(task.start, sets.start), min(task.stop, sets.stop))
                if run.start < run.stop:
                    self._run(_color, (self.factor.basis.rotations, parents, *column), run)

        for run in spans(len(vectors), _COLORED):
            scalings = partition.tiles(run.stop - run.start, len(tree.child))
            columns = list(zip(vectors[run], scalings, strict=True))
            for sets, halo in rounds:
                parallel_map(partial(color, sets), columns)
                for scaling in scalings:
                    halo.fetch(scaling)
            out[run] = scalings[:, leaves]
        return np.divide(out, self.scales, out=out, where=self.scales > 0)

    def _run(self, loop: Callable[..., Any], operands: tuple[Any, ...], run: slice) -> Any:
        """One of the loops below, on these conditioning sets."""
        return loop(self.factor.rows_of(run, self.scratch), *operands)

    def _rounds(self, leaves: Ints) -> list[tuple[slice, Halo]]:
        """For each run of groups with one owner: this rank's sets in it, and the halo after it."""
        plan, tree, partition = self.factor.plan, self._clusters.tree, self._clusters.partition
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
        sets = self.factor.plan.own
        scaling = self._clusters.partition.tiles(len(self._clusters.tree.child))

        def spread(run: slice) -> tuple[Ints, Floats]:
            clusters = sets.clusters[sets.edges[run.start] : sets.edges[run.stop]]
            return 2 * clusters, self._run(_spread, (white,), run)

        run_in_order(spread, self.tasks, lambda result: deposit_blocks(*result, scaling))
        return scaling


def _white_distribution(factor: InverseFactor) -> RowDistribution:
    """Which rows of a whitened vector each rank has.

    The padding's rows are left out. They are the last samplets of the last leaf's parent.
    """
    plan, clusters = factor.plan, factor.basis.clusters
    tree, sets, ranks = clusters.tree, plan.sets, clusters.partition.ranks
    end = WIDTH
    if len(tree.child) > 1:
        first_whitened = np.repeat(sets.edges[:-1] + sets.given, sets.sizes)
        whitened = sets.rotation_starts[np.arange(sets.edges[-1]) >= first_whitened]
        last = np.argmax(np.where(tree.child < 0, tree.start, -1))
        end = WIDTH * (1 + int(np.argmax(whitened == 4 * ((last - 1) // 2))))
    is_real = np.ones(len(tree.order), bool)
    is_real[end - (len(tree.order) - len(clusters.points)) : end] = False
    owners = np.repeat(plan.owners.astype(np.int32), WIDTH * (sets.sizes - sets.given))
    real_owners = owners[is_real]
    rows = [np.flatnonzero(real_owners == rank) for rank in range(ranks.size)]
    places = np.flatnonzero(is_real[owners == ranks.rank])
    return RowDistribution(ranks, rows, places, int(plan.offsets.white[-1]))


@compiled
def _whiten(task: TaskRows, scaling: Floats, out: Floats) -> None:
    sets, offsets, rows, start, stop = task
    for s in range(start, stop):
        tile = offsets.rows[s] - offsets.rows[start]
        for target in range(offsets.white[s], offsets.white[s + 1]):
            total = zero()
            for refinement in range(sets.edges[s], sets.edges[s + 1]):
                total = add_product(total, rows, tile, load(scaling, sets.clusters[refinement]))
                tile += 1
            store(out, target, total)


@compiled
def _spread(task: TaskRows, white: Floats) -> Floats:
    """`U white`, one tile for each refinement."""
    sets, offsets, rows, start, stop = task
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
    task: TaskRows, rotations: Floats, parents: Ints, white: Floats, scaling: Floats
) -> None:
    """Fill `scaling` from coarse to fine: each group's samplets by substitution in `Uᵀ`."""
    sets, offsets, _, start, stop = task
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
        own = set_rows(task, s)
        for q in range(given, size):
            for i in range(size):
                store(column, i, transpose(load(own, (q - given) * size + i)))
            for j in range(size - 1, given - 1, -1):
                sibling, rotation = sets.siblings[first + j], sets.rotation_starts[first + j]
                if sibling >= 0:
                    rotate_pair(column, sibling, j, rotations, rotation, False)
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
