"""The kernel matrix times vectors in O(N), and the derivative of that in the hyperparameters.

The matrix is cut into admissible blocks, each given by a pair of skeletons. A product has the three
passes of the fast multipole method: the vectors go up the tree as multipoles, the blocks turn those
into potentials on the skeleton points, and the potentials are interpolated down to the leaves. Only
one triangle of the symmetric matrix is planned, and each block is applied in both directions.

Vectors are `(k, leaves, 8, 8)` tiles. A rank has those on its own leaves, and applies its own
blocks.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from .._native.compile import compiled
from .._native.memory import require_memory
from .._native.registers import (
    add,
    add_flipped,
    add_product,
    load,
    new_tiles,
    store,
    transpose,
    zero,
)
from .._native.threads import parallel_map, spans
from .._native.types import Floats, Ints
from .admissibility import ErrorTable, admissible_skeletons
from .clusters import Clusters
from .evaluator import BlockEvaluator, SkeletonLayout, runs_of, tile_counts
from .partition import Halo, Partition
from .skeletons import lower_multipoles, raise_multipoles

# Tiles of multipoles held at once, 256 MB. Further columns evaluate the kernel again.
_MOST_MULTIPOLES = 2**19
# The memory of a pair of clusters while the blocks are found and sorted.
_PAIR_BYTES = 100.0


class Task(NamedTuple):
    """Some blocks for one thread, which sums their potentials into an array of its own.

    Attributes:
        pairs: `(n, 2)` skeletons.
        slots: `(n, 2)` where each skeleton's tiles start in that array.
        skeletons: The distinct skeletons, in that array's order.
        size: The array's length.
    """

    pairs: np.ndarray
    slots: np.ndarray
    skeletons: Ints
    size: int

    @classmethod
    def of(cls, size: Ints, pairs: np.ndarray) -> "Task":
        """For `(n, 2)` skeletons, given the sizes of all."""
        distinct, inverse = np.unique(pairs.ravel(), return_inverse=True)
        sizes = size[distinct]
        slots = (np.cumsum(sizes) - sizes)[inverse].reshape(-1, 2).astype(np.int32)
        return cls(pairs.astype(np.int32), slots, distinct.astype(np.int64), int(sizes.sum()))


def _admissible_blocks(
    table: ErrorTable, partition: Partition, pairs: Ints, limit: float, max_memory: float | None
) -> tuple[Ints, Ints]:
    """Split `(n, 2)` pairs of clusters until they are admissible.

    Returns this rank's pairs of clusters and their pairs of skeletons, without the negligible ones.
    """
    found = [(pairs[:0], pairs[:0])]
    total = 0
    is_shared = partition.ranks.size > 1
    while len(pairs):
        require_memory(_PAIR_BYTES * (total + len(pairs)), max_memory, "The kernel's blocks")
        skeletons = admissible_skeletons(table, pairs, limit)
        done = (skeletons >= 0).all(axis=1) & (partition.takes(pairs) if is_shared else True)
        found.append((pairs[done], skeletons[done]))
        total += len(found[-1][0])
        split = (skeletons == -1).any(axis=1)
        parts = split_pairs(table.child, pairs[split], skeletons[split, 1] == -1).reshape(-1, 2)
        pairs = parts[parts[:, 0] >= 0]
        pairs = pairs[partition.may_lead_here(pairs)] if is_shared else pairs
    clusters, skeletons = map(np.concatenate, zip(*found, strict=True))
    return clusters, skeletons


def split_pairs(child: Ints, pairs: Ints, split_second: np.ndarray) -> Ints:
    """The `(n, 3, 2)` parts of pairs, when one side of each is split into its children.

    They are the left child with the other side, the right child with it, and an unused -1. For a
    cluster with itself they are left with left, right with right, and right with left.
    """
    first = child[np.where(split_second, pairs[:, 1], pairs[:, 0])]
    other = np.where(split_second, pairs[:, 0], pairs[:, 1])
    out = np.full((len(pairs), 3, 2), -1)
    out[:, :2, 0] = first[:, None] + np.arange(2)
    out[:, :2, 1] = other[:, None]
    same = pairs[:, 0] == pairs[:, 1]
    out[same] = first[same, None, None] + np.array([[0, 0], [1, 1], [1, 0]])
    return out


@dataclass(frozen=True, eq=False)
class H2Matrix:
    """The admissible blocks of a kernel matrix. It holds no values; an evaluator supplies them.

    Attributes:
        tasks: This rank's blocks.
        halo: The multipoles of other ranks' skeletons that those need.
        limit: The limit on one block's error that it was planned for.
        num_tiles: Kernel tiles that one product evaluates, on all ranks.
    """

    clusters: Clusters
    tasks: list[Task]
    halo: Halo
    limit: float
    num_tiles: int

    @classmethod
    def plan(
        cls, clusters: Clusters, table: ErrorTable, limit: float, max_memory: float | None
    ) -> "H2Matrix":
        """With every block within `limit` in Frobenius' norm."""
        size, partition = clusters.skeletons.size, clusters.partition
        root = np.zeros((1, 2), np.int64)
        pairs, skeletons = _admissible_blocks(table, partition, root, limit, max_memory)
        starts = clusters.tree.start[pairs]
        skeletons = skeletons[np.argsort(starts.max(axis=1), kind="stable")]
        work = tile_counts(size, skeletons)
        tasks = parallel_map(lambda run: Task.of(size, skeletons[run]), runs_of(work))
        num_tiles = int(partition.ranks.sum(work.sum(keepdims=True))[0])
        return cls(clusters, tasks, clusters.skeletons.halo(partition, skeletons), limit, num_tiles)

    def multiply(self, evaluator: BlockEvaluator, vectors: Floats) -> Floats:
        """`K vectors`, both `(k, own leaves, 8, 8)`."""
        out = new_tiles(*vectors.shape[:2])
        for run in _column_runs(self.clusters, len(vectors)):
            self._multiply(evaluator, vectors[run], out[run])
        if (
            len(vectors) > 1
        ):  # a system may live long, and should keep no more than it usually needs
            evaluator.scratch.release("in")
            evaluator.scratch.release("out")
        return out

    def pull_back(self, evaluator: BlockEvaluator, left: Floats, right: Floats) -> Floats | float:
        """This rank's term of the `(P,)` gradient of `trace(leftᵀ K right)`."""
        gradients: list[Floats | float] = []

        def pull(rows: Floats, columns: Floats, task: Task) -> Floats | float:
            def fill(part: slice, out: Floats) -> None:
                _outer(evaluator.layout, task.pairs[part], rows, columns, out)

            return evaluator.pull_back(task.pairs, fill)

        for run in _column_runs(self.clusters, len(left)):
            rows = self.multipoles(evaluator, left[run], "in")
            pull_run = partial(pull, rows, self.multipoles(evaluator, right[run], "out"))
            evaluator.run("Kernel gradient", pull_run, self.tasks, gradients.append)
        return sum(gradients)

    def multipoles(self, evaluator: BlockEvaluator, vectors: Floats, buffer: str) -> Floats:
        """Those of `(k, own leaves, 8, 8)` vectors, with their halo, in this scratch buffer."""
        multipoles = _multipoles_of(self.clusters, evaluator, vectors, buffer)
        for tiles in multipoles:
            self.halo.fetch(tiles)
        return multipoles

    def _zeros(self, evaluator: BlockEvaluator, count: int) -> Floats:
        """Zeroed potentials. Tiles that this rank never uses stay untouched, to take no memory."""
        skeletons, partition = self.clusters.skeletons, self.clusters.partition
        out = multipole_buffer(self.clusters, evaluator, count, "out")
        for level in partition.levels:
            first, last = skeletons.first[level.start], skeletons.top[level.stop - 1]
            start, stop = skeletons.multipole_start[[first, last]]
            out[:, start : stop + skeletons.size[last]] = 0.0
        for rows in (skeletons.multipole_tiles(partition.replicated), *self.halo.borrowed):
            out[:, rows] = 0.0
        return out

    def _multiply(self, evaluator: BlockEvaluator, vectors: Floats, out: Floats) -> None:
        clusters = self.clusters
        multipoles = self.multipoles(evaluator, vectors, "in")
        potentials = self._zeros(evaluator, len(vectors))

        def cross(task: Task) -> tuple[Ints, Floats]:
            sums = new_tiles(len(multipoles), task.size)
            for run, values in evaluator.values(task.pairs):
                _cross(evaluator.layout, task.pairs[run], task.slots[run], values, multipoles, sums)
            return task.skeletons, sums

        def commit(result: tuple[Ints, Floats]) -> None:
            commit_sums(evaluator.layout, *result, potentials)

        evaluator.run("Kernel product", cross, self.tasks, commit)
        for source, target in zip(potentials, out, strict=True):
            self.halo.give_back(source)
            lower_multipoles(clusters.tree, clusters.skeletons, clusters.partition, source, target)


def _column_runs(clusters: Clusters, count: int) -> list[slice]:
    """Cut `count` tiles of columns into runs whose multipoles fit in memory."""
    return spans(count, _MOST_MULTIPOLES // clusters.skeletons.num_multipoles)


def multipole_buffer(
    clusters: Clusters, evaluator: BlockEvaluator, count: int, name: str
) -> Floats:
    """`(count, multipoles, 8, 8)` with any content, in the scratch buffer of that name."""
    size = count * clusters.skeletons.num_multipoles
    tiles = evaluator.scratch.tiles(name, size, clusters.partition.tiles)
    return tiles.reshape(count, -1, *tiles.shape[1:])


def _multipoles_of(
    clusters: Clusters, evaluator: BlockEvaluator, vectors: Floats, buffer: str
) -> Floats:
    """The upward pass: `(k, multipoles, 8, 8)` for the clusters that this rank holds."""
    multipoles = multipole_buffer(clusters, evaluator, len(vectors), buffer)
    for source, target in zip(vectors, multipoles, strict=True):
        raise_multipoles(clusters.tree, clusters.skeletons, clusters.partition, source, target)
    return multipoles


@compiled
def _cross(
    layout: SkeletonLayout,
    pairs: np.ndarray,
    slots: np.ndarray,
    values: Floats,
    multipoles: Floats,
    sums: Floats,
) -> None:
    """Add each block times its multipoles to `sums`, and its transpose likewise."""
    for k in range(len(multipoles)):
        tile = 0
        for n in range(len(pairs)):
            a, b = pairs[n, 0], pairs[n, 1]
            height, width = layout.size[a], layout.size[b]
            source = k * multipoles.shape[1] + layout.multipole_start[b]
            target = k * sums.shape[1] + slots[n, 0]
            for i in range(height):
                total = load(sums, target + i)
                for j in range(width):
                    right = load(multipoles, source + j)
                    total = add_product(total, values, tile + i * width + j, right)
                store(sums, target + i, total)
            source = k * multipoles.shape[1] + layout.multipole_start[a]
            target = k * sums.shape[1] + slots[n, 1]
            for j in range(width if a != b else 0):
                total = load(sums, target + j)
                for i in range(height):
                    right = load(multipoles, source + i)
                    total = add_flipped(total, values, tile + i * width + j, right)
                store(sums, target + j, total)
            tile += height * width


@compiled
def commit_sums(layout: SkeletonLayout, skeletons: Ints, sums: Floats, potentials: Floats) -> None:
    """Add a task's `(k, size, 8, 8)` sums to the `(k, multipoles, 8, 8)` potentials."""
    tile = 0
    for k in range(len(sums)):
        for skeleton in skeletons:
            for i in range(layout.size[skeleton]):
                target = k * potentials.shape[1] + layout.multipole_start[skeleton] + i
                store(potentials, target, add(load(potentials, target), load(sums, tile)))
                tile += 1


@compiled
def _outer(
    layout: SkeletonLayout, pairs: np.ndarray, left: Floats, right: Floats, out: Floats
) -> None:
    """The weights of the tiles: `left rightᵀ`, and its transpose for a block off the diagonal."""
    tile = 0
    for n in range(len(pairs)):
        a, b = pairs[n, 0], pairs[n, 1]
        height, width = layout.size[a], layout.size[b]
        for k in range(len(left)):
            rows = k * left.shape[1] + layout.multipole_start[a]
            columns = k * left.shape[1] + layout.multipole_start[b]
            for j in range(width):
                across = transpose(load(right, columns + j))
                mirrored = transpose(load(left, columns + j)) if a != b else zero()
                for i in range(height):
                    total = load(out, tile + i * width + j) if k else zero()
                    total = add_product(total, left, rows + i, across)
                    store(out, tile + i * width + j, add_product(total, right, rows + i, mirrored))
        tile += height * width
