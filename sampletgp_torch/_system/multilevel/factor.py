"""The sparse inverse factor `R⁻¹` of `B ≈ R Rᵀ`, by one dense Cholesky for each group.

`B` is the matrix with the basis's scales (`_h2/scaling.py`). Let `M = CᵀC` be the covariance of a
conditioning set followed by its group's samplets. The last columns `U` of `C⁻¹` whiten those
samplets given the set, so the `Uᵀ` of all groups are the rows of `R⁻¹`. The logarithms of the last
diagonal entries of all `C` sum to `logdet R`.

In a distributed run, a rank factors the groups that start among its own points.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._h2.admissibility import ErrorTable
from ..._h2.blocks import SharedBlocks, evaluate_blocks, plan_blocks
from ..._h2.clusters import Clusters
from ..._h2.evaluator import BlockEvaluator, Scratch, runs_of, tile_counts
from ..._h2.partition import Halo, ranges
from ..._h2.product import multipole_buffer
from ..._h2.scaling import ScalingBasis
from ..._native.compile import compiled, inlined
from ..._native.memory import free_memory, require_memory, trim_heap
from ..._native.registers import WIDTH, add, load, new_tiles, store, transpose, zero
from ..._native.types import Floats, Ints
from .conditioning import ConditioningSets, packed_pairs
from .groups import Groups
from .packed import (
    factor_packed,
    invert_last_columns,
    place,
    rotate_packed,
    rotate_pair,
    solve_packed,
)

_PURPOSE = "The multilevel factor"
# The memory for each tile of a set's matrix while its source is found.
_PAIR_BYTES = 56.0
_TILES_PER_KERNEL_TILE = 4  # products of tiles that take as long as evaluating one
# From this many tiles, 2 GB, `R⁻¹` is stored in single precision. That halves its memory, but it
# must then be converted at each use.
_LARGE = 2**22
# Keeping the triangles `C` spares the gradient a second factorisation, for up to half as much
# memory again. So it stops at this many tiles, 1.6 GB, and needs this many times their size free.
_MOST_KEPT, _SPARE = 3 * 2**20, 4.0
_TRIM_FROM = 500_000  # points; their plans leave some hundred MB of holes in the heap
# The typical relative error of rounding to single precision.
_SINGLE = 2.0**-25
# The square of what that rounding adds to a whitened entry may be this share of the tolerance.
_SINGLE_SHARE = 0.01


class Offsets(NamedTuple):
    """`(own sets + 1,)` the first tile of each set in four arrays.

    Attributes:
        packed: In the packed matrices `M`.
        rows: In the rows `Uᵀ` of the factor.
        white: In a whitened vector.
        given: In the triangles that are kept for the gradient.
    """

    packed: Ints
    rows: Ints
    white: Ints
    given: Ints


class TaskRows(NamedTuple):
    """The conditioning sets `start : stop` that one thread takes, and their `rows` of `R⁻¹`."""

    sets: ConditioningSets
    offsets: Offsets
    rows: Floats
    start: int
    stop: int


@dataclass(frozen=True, eq=False)
class FactorPlan:
    """All of a factor that does not depend on the kernel's values.

    Attributes:
        sets, owners: The conditioning sets of all groups, and the `(groups,)` rank that has each.
        own: This rank's sets, to which the other attributes refer.
        sources: `(n, 2)` for the blocks of all packed matrices (`_h2/blocks.py`).
        cluster_halo, rotation_halo: The other ranks' clusters and rotations in those sets.
        tasks: The sets that one thread factors at a time.
        num_tiles: Kernel tiles that one factorisation evaluates, on all ranks.
    """

    groups: Groups
    sets: ConditioningSets
    owners: Ints
    own: ConditioningSets
    offsets: Offsets
    sources: np.ndarray
    shared: SharedBlocks
    cluster_halo: Halo
    rotation_halo: Halo
    tasks: list[slice]
    num_tiles: int

    @classmethod
    def build(
        cls,
        clusters: Clusters,
        groups: Groups,
        sets: ConditioningSets,
        table: ErrorTable,
        limit: float,
        max_memory: float | None,
    ) -> "FactorPlan":
        partition = clusters.partition
        starts = clusters.tree.start[np.append(groups.members, 0)[groups.edges[:-1]]]
        owners = np.searchsorted(WIDTH * partition.edges, starts, "right") - 1
        own = _select(sets, owners == partition.ranks.rank)
        sizes = own.sizes
        whitened = sizes - own.given
        counts = _triangle(sizes), sizes * whitened, whitened, _triangle(own.given)
        offsets = Offsets(*(np.append(0, np.cumsum(count)) for count in counts))
        row_bytes = (256.0 if _num_rows(sets) >= _LARGE else 512.0) * offsets.rows[-1]
        needed = row_bytes + _PAIR_BYTES * offsets.packed[-1]
        require_memory(needed, max_memory, _PURPOSE)
        sources, shared = plan_blocks(
            clusters, table, packed_pairs(own.edges, own.clusters), limit, max_memory
        )
        needed = row_bytes + 512.0 * len(shared.sources) + sources.nbytes
        require_memory(needed, max_memory, _PURPOSE)
        tiles = np.add.reduceat(tile_counts(table.size, sources), offsets.packed[:-1])
        tasks = runs_of(tiles + sizes**3 / (6 * _TILES_PER_KERNEL_TILE))
        total = tiles.sum(keepdims=True) + tile_counts(table.size, shared.sources).sum()
        halos = partition.cluster_halo(own.clusters), partition.rotation_halo(own.rotation_starts)
        num_tiles = int(partition.ranks.sum(total)[0])
        return cls(groups, sets, owners, own, offsets, sources, shared, *halos, tasks, num_tiles)

    @property
    def num_rows(self) -> int:
        """Tiles of `R⁻¹`, on all ranks."""
        return _num_rows(self.sets)

    def may_round(self, condition: float, tolerance: float) -> bool:
        """Whether to store the rows in single precision, given a bound on `A`'s condition number.

        The checks measure the factor as it is stored, so the rounding counts in its divergence.
        """
        return self.num_rows >= _LARGE and _SINGLE**2 * condition <= _SINGLE_SHARE * tolerance

    def may_keep_triangles(self, max_memory: float | None) -> bool:
        """Whether there is memory to spare, so that the gradient need not factor again."""
        count = int(_triangle(self.sets.given).sum())
        return count <= _MOST_KEPT and _SPARE * 512.0 * count <= (max_memory or free_memory())

    def triangles_of(self, task: slice) -> tuple[slice, Ints]:
        """Where a task's triangles are: among all that are kept, and in its packed matrices."""
        edges = self.offsets.given[task.start : task.stop + 1]
        starts = self.offsets.packed[task] - self.offsets.packed[task.start]
        return slice(edges[0], edges[-1]), ranges(starts, np.diff(edges))

    def sources_of(self, task: slice) -> np.ndarray:
        return self.sources[self.offsets.packed[task.start] : self.offsets.packed[task.stop]]


def _triangle(sizes: Ints) -> Ints:
    return sizes * (sizes + 1) // 2


def _num_rows(sets: ConditioningSets) -> int:
    return int(sets.sizes @ (sets.sizes - sets.given))


def _select(sets: ConditioningSets, is_kept: np.ndarray) -> ConditioningSets:
    if is_kept.all():
        return sets
    edges, steps = np.append(0, np.cumsum(sets.sizes[is_kept])), np.repeat(is_kept, sets.sizes)
    by_step = sets.clusters[steps], sets.siblings[steps], sets.rotation_starts[steps]
    return ConditioningSets(edges, sets.nearby[is_kept], sets.given[is_kept], *by_step)


@dataclass(frozen=True, eq=False)
class InverseFactor:
    """The values of `R⁻¹`.

    Attributes:
        rows: The tiles of each own set's `Uᵀ`, row by row, acting on the Φ of its clusters.
        logdet: The log-determinant of `R Rᵀ`.
        triangles: Each own set's `C` on the part that is conditioned on, if kept for the gradient.
    """

    basis: ScalingBasis
    plan: FactorPlan
    rows: np.ndarray
    logdet: float
    triangles: Floats | None

    @classmethod
    def compute(
        cls,
        basis: ScalingBasis,
        plan: FactorPlan,
        evaluator: BlockEvaluator,
        noise: Floats,
        is_rounded: bool,
        keeps_triangles: bool,
    ) -> "InverseFactor":
        """For `(N,)` noise. Raises `LinAlgError` if a conditioning set is not positive definite."""
        multipoles = scratch_multipoles(basis, evaluator)
        shared = plan.shared.evaluate(evaluator, multipoles, basis.rotations)
        diagonal = basis.noise_blocks(noise)
        plan.cluster_halo.fetch(diagonal)
        plan.rotation_halo.fetch(basis.rotations)
        count = plan.offsets.rows[-1]
        require_memory((256.0 if is_rounded else 512.0) * count, evaluator.max_memory, _PURPOSE)
        rows = np.empty((count, WIDTH, WIDTH), np.float32) if is_rounded else new_tiles(count)
        triangles = new_tiles(plan.offsets.given[-1]) if keeps_triangles else None
        logdets: list[float] = []

        def factor(task: slice) -> float:
            sources = plan.sources_of(task)
            matrices = evaluator.scratch.tiles("matrices", len(sources))
            evaluate_blocks(evaluator, multipoles, sources, shared, matrices)
            stored = rows[plan.offsets.rows[task.start] : plan.offsets.rows[task.stop]]
            own = evaluator.scratch.tiles("rows", len(stored)) if is_rounded else stored
            rows_to_fill = TaskRows(plan.own, plan.offsets, own, task.start, task.stop)
            logdet = _factor_sets(rows_to_fill, basis.rotations, diagonal, matrices)
            if np.isnan(logdet):
                raise np.linalg.LinAlgError("A conditioning set is not positive definite.")
            if is_rounded:
                stored[:] = own
            if triangles is not None:
                kept, places = plan.triangles_of(task)
                matrices.take(places, axis=0, out=triangles[kept], mode="clip")
            return logdet

        evaluator.run("Factor", factor, plan.tasks, logdets.append)
        logdet = basis.clusters.partition.ranks.sum(np.array([sum(logdets)], float))
        return cls(basis, plan, rows, float(logdet[0]), triangles)

    def rows_of(self, task: slice, scratch: Scratch) -> TaskRows:
        """A task's rows in double precision. This thread's next call may overwrite them."""
        offsets = self.plan.offsets
        rows = stored = self.rows[offsets.rows[task.start] : offsets.rows[task.stop]]
        if stored.dtype != np.float64:
            rows = scratch.tiles("rows", len(stored))
            rows[:] = stored
        return TaskRows(self.plan.own, offsets, rows, task.start, task.stop)


def scratch_multipoles(basis: ScalingBasis, evaluator: BlockEvaluator) -> Floats:
    """The basis's multipoles, in one of the two buffers that the H² product has left.

    The other buffer is released, to make room for the shared blocks.
    """
    evaluator.scratch.release("out")
    if len(basis.scales) >= _TRIM_FROM:
        trim_heap()
    return basis.multipoles(multipole_buffer(basis.clusters, evaluator, 1, "in")[0])


@inlined
def set_rows(task: TaskRows, s: int) -> Floats:
    """The rows of conditioning set `s`, which is one of the task's."""
    edges = task.offsets.rows
    return task.rows[edges[s] - edges[task.start] : edges[s + 1] - edges[task.start]]


@compiled
def prepare_set(
    sets: ConditioningSets, s: int, rotations: Floats, diagonal: Floats, tiles: Floats, offset: int
) -> None:
    """Add the noise to a conditioning set's packed kernel blocks, and rotate them."""
    first = sets.edges[s]
    size = sets.edges[s + 1] - first
    for i in range(size):
        own = offset + place(i, i)
        store(tiles, own, add(load(tiles, own), load(diagonal, sets.clusters[first + i])))
    for j in range(size - 1, sets.given[s] - 1, -1):
        sibling, rotation = sets.siblings[first + j], sets.rotation_starts[first + j]
        if sibling >= 0:
            rotate_packed(tiles, offset, size, sibling, j, rotations, rotation)


@compiled
def _factor_sets(task: TaskRows, rotations: Floats, diagonal: Floats, matrices: Floats) -> float:
    """Fill the task's rows; its share of the log-determinant, or NaN."""
    sets, offsets, _, start, stop = task
    logdet = 0.0
    for s in range(start, stop):
        offset = offsets.packed[s] - offsets.packed[start]
        first, given = sets.edges[s], sets.given[s]
        size = sets.edges[s + 1] - first
        prepare_set(sets, s, rotations, diagonal, matrices, offset)
        if not factor_packed(matrices, offset, size):
            return np.nan
        columns = set_rows(task, s)
        invert_last_columns(matrices, offset, size, given, columns)
        for j in range(given, size):
            for i in range(WIDTH):
                logdet -= 2 * np.log(matrices[offset + place(j, j), i, i])
            sibling, rotation = sets.siblings[first + j], sets.rotation_starts[first + j]
            for column in range(0, len(columns) if sibling >= 0 else 0, size):
                rotate_pair(columns, column + sibling, column + j, rotations, rotation, True)
        for tile in range(len(columns)):
            store(columns, tile, transpose(load(columns, tile)))
    return logdet


@compiled
def solve_given(
    sets: ConditioningSets, s: int, rotations: Floats, tiles: Floats, offset: int, column: Floats
) -> None:
    """Solve with the part of a set that is conditioned on, in place, on the Φ of its clusters."""
    first, given = sets.edges[s], sets.given[s]
    for j in range(len(column) - 1, given - 1, -1):
        sibling, rotation = sets.siblings[first + j], sets.rotation_starts[first + j]
        if sibling >= 0:
            rotate_pair(column, sibling, j, rotations, rotation, False)
        store(column, j, zero())
    solve_packed(tiles, offset, given, column)
    for j in range(given, len(column)):
        sibling, rotation = sets.siblings[first + j], sets.rotation_starts[first + j]
        if sibling >= 0:
            rotate_pair(column, sibling, j, rotations, rotation, True)


@compiled
def factor_given(task: TaskRows, rotations: Floats, noise: Floats, matrices: Floats) -> None:
    """From the sets' kernel blocks to the factors of what is conditioned on."""
    sets, offsets, _, start, stop = task
    for s in range(start, stop):
        prepare_set(sets, s, rotations, noise, matrices, offsets.packed[s] - offsets.packed[start])
        factor_packed(matrices, offsets.packed[s] - offsets.packed[start], sets.given[s])
