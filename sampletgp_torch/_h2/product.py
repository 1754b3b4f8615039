"""The kernel matrix times vectors in O(N), and the derivative of that in the hyperparameters.

The matrix is cut into blocks of two clusters, each given by a pair of rules. The vectors go up the
tree as charges, cross the blocks, and come down again. Vectors are `(k, leaves, 8, 8)` tiles.
A rank has the vectors on its own leaves, and crosses its own blocks.
"""

from dataclasses import dataclass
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
from .admissibility import Survey, choose_rules
from .basis import Clusters
from .evaluator import Layout, Stream, runs_of, tile_counts
from .partition import Halo, Shard
from .skeletons import lower_charges, raise_charges

_MOST_CHARGES = 2**19  # tiles, 256 MB; further columns evaluate the kernel again
_PAIR_BYTES = 100.0  # while the pairs are found and sorted


class _Task(NamedTuple):
    """Some blocks, which sum into an array of their own.

    Attributes:
        pairs: `(n, 2)` rules.
        slots: `(n, 2)` where each rule's tiles start in that array.
        rules: The distinct rules, in that array's order.
    """

    pairs: np.ndarray
    slots: np.ndarray
    rules: Ints
    size: int


def cover(
    survey: Survey, shard: Shard, pairs: Ints, limit: float, max_memory: float | None
) -> tuple[Ints, Ints]:
    """Split `(n, 2)` pairs of clusters until rules serve; this rank's pairs, and their rules."""
    found = [(pairs[:0], pairs[:0])]
    total = 0
    is_shared = shard.ranks.size > 1
    while len(pairs):
        require_memory(_PAIR_BYTES * (total + len(pairs)), max_memory, "The kernel's blocks")
        rules = rules_for(survey, pairs, limit)
        done = (rules >= 0).all(axis=1) & (shard.takes(pairs) if is_shared else True)
        found.append((pairs[done], rules[done]))
        total += len(found[-1][0])
        split = (rules == -1).any(axis=1)
        parts = halves(survey.child, pairs[split], rules[split, 1] == -1).reshape(-1, 2)
        pairs = parts[parts[:, 0] >= 0]
        pairs = pairs[shard.may_lead_here(pairs)] if is_shared else pairs
    clusters, rules = map(np.concatenate, zip(*found, strict=True))
    return clusters, rules


def rules_for(survey: Survey, pairs: Ints, limit: float) -> Ints:
    """`choose_rules` on all threads."""
    runs = spans(len(pairs), 2**16)
    found = parallel_map(lambda run: choose_rules(survey, pairs[run], limit), runs)
    return np.concatenate([pairs[:0], *found])


def halves(child: Ints, pairs: Ints, split_second: np.ndarray) -> Ints:
    """`(n, 3, 2)` parts of pairs: left and right child against the other side, and -1.

    For a cluster with itself they are left with left, right with right, and right with left.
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
class Product:
    """The blocks of the kernel matrix, cut into tasks.

    Attributes:
        halo: The charges of other ranks' rules in the tasks.
        num_tiles: Kernel tiles that one product evaluates, on all ranks.
    """

    clusters: Clusters
    tasks: list[_Task]
    halo: Halo
    limit: float
    num_tiles: int

    @classmethod
    def plan(
        cls, clusters: Clusters, survey: Survey, limit: float, max_memory: float | None
    ) -> "Product":
        """With every block within `limit` in Frobenius' norm."""
        size, shard = clusters.rules.size, clusters.shard
        pairs, rules = cover(survey, shard, np.zeros((1, 2), np.int64), limit, max_memory)
        starts = clusters.tree.start[pairs]
        rules = rules[np.argsort(starts.max(axis=1), kind="stable")]
        work = tile_counts(size, rules)

        def task(run: slice) -> _Task:
            distinct, inverse = np.unique(rules[run].ravel(), return_inverse=True)
            ends = np.cumsum(size[distinct])
            slots = (ends - size[distinct])[inverse].reshape(-1, 2)
            return _Task(rules[run].astype(np.int32), slots.astype(np.int32), distinct, ends[-1])

        tasks = parallel_map(task, runs_of(work))
        num_tiles = int(shard.ranks.sum(work.sum(keepdims=True))[0])
        return cls(clusters, tasks, clusters.rules.halo(shard, rules), limit, num_tiles)

    def multiply(self, stream: Stream, vectors: Floats) -> Floats:
        out = new_tiles(*vectors.shape[:2])
        for run in column_runs(self.clusters, len(vectors)):
            self._multiply(stream, vectors[run], out[run])
        return out

    def pull_back(self, stream: Stream, left: Floats, right: Floats) -> Floats | float:
        """This rank's term of the `(P,)` gradient of `trace(leftᵀ K right)`."""
        gradients: list[Floats | float] = []
        for run in column_runs(self.clusters, len(left)):
            sides = self._charges(stream, left[run], "in"), self._charges(stream, right[run], "out")

            def pull(task: _Task, sides: tuple[Floats, Floats] = sides) -> Floats | float:
                return stream.pull_back(
                    task.pairs,
                    lambda part, out: _outer(stream.layout, task.pairs[part], *sides, out),
                )

            stream.run("Kernel gradient", pull, self.tasks, gradients.append)
        return sum(gradients)

    def _charges(self, stream: Stream, vectors: Floats, buffer: str) -> Floats:
        charges = charges_of(self.clusters, stream, vectors, buffer)
        for tiles in charges:
            self.halo.fetch(tiles)
        return charges

    def _zeros(self, stream: Stream, count: int) -> Floats:
        """Like `_charges`. Tiles that this rank never uses are left alone, to take no memory."""
        rules, shard = self.clusters.rules, self.clusters.shard
        out = charge_buffer(self.clusters, stream, count, "out")
        for level in shard.levels:
            first, last = rules.first[level.start], rules.top[level.stop - 1]
            out[:, rules.charge[first] : rules.charge[last] + rules.size[last]] = 0.0
        for rows in (rules.charges_of(shard.trunk), *self.halo.borrowed):
            out[:, rows] = 0.0
        return out

    def _multiply(self, stream: Stream, vectors: Floats, out: Floats) -> None:
        clusters = self.clusters
        charges = self._charges(stream, vectors, "in")
        potentials = self._zeros(stream, len(vectors))

        def cross(task: _Task) -> tuple[Ints, Floats]:
            sums = new_tiles(len(charges), task.size)
            for run, values in stream.values(task.pairs):
                _cross(stream.layout, task.pairs[run], task.slots[run], values, charges, sums)
            return task.rules, sums

        def commit(result: tuple[Ints, Floats]) -> None:
            _commit(stream.layout, *result, potentials)

        stream.run("Kernel product", cross, self.tasks, commit)
        for source, target in zip(potentials, out, strict=True):
            self.halo.give_back(source)
            lower_charges(clusters.tree, clusters.rules, clusters.shard, source, target)


def column_runs(clusters: Clusters, count: int) -> list[slice]:
    """Cut `count` tiles of columns into runs whose charges fit in memory."""
    return spans(count, _MOST_CHARGES // clusters.rules.num_charges)


def charge_buffer(clusters: Clusters, stream: Stream, count: int, name: str) -> Floats:
    """`(count, charges, 8, 8)` with any content, in the scratch buffer of that name."""
    tiles = stream.scratch.tiles(name, count * clusters.rules.num_charges, clusters.shard.tiles)
    return tiles.reshape(count, -1, *tiles.shape[1:])


def charges_of(clusters: Clusters, stream: Stream, vectors: Floats, buffer: str) -> Floats:
    """`(k, charges, 8, 8)`, of the clusters that this rank holds."""
    charges = charge_buffer(clusters, stream, len(vectors), buffer)
    for source, target in zip(vectors, charges, strict=True):
        raise_charges(clusters.tree, clusters.rules, clusters.shard, source, target)
    return charges


@compiled
def _cross(
    layout: Layout,
    pairs: np.ndarray,
    slots: np.ndarray,
    values: Floats,
    charges: Floats,
    sums: Floats,
) -> None:
    for k in range(len(charges)):
        tile = 0
        for n in range(len(pairs)):
            a, b = pairs[n, 0], pairs[n, 1]
            height, width = layout.size[a], layout.size[b]
            source = k * charges.shape[1] + layout.charge[b]
            target = k * sums.shape[1] + slots[n, 0]
            for i in range(height):
                total = load(sums, target + i)
                for j in range(width):
                    right = load(charges, source + j)
                    total = add_product(total, values, tile + i * width + j, right)
                store(sums, target + i, total)
            source = k * charges.shape[1] + layout.charge[a]
            target = k * sums.shape[1] + slots[n, 1]
            for j in range(width if a != b else 0):
                total = load(sums, target + j)
                for i in range(height):
                    right = load(charges, source + i)
                    total = add_flipped(total, values, tile + i * width + j, right)
                store(sums, target + j, total)
            tile += height * width


@compiled
def _commit(layout: Layout, rules: Ints, sums: Floats, potentials: Floats) -> None:
    tile = 0
    for k in range(len(sums)):
        for rule in rules:
            for i in range(layout.size[rule]):
                target = k * potentials.shape[1] + layout.charge[rule] + i
                store(potentials, target, add(load(potentials, target), load(sums, tile)))
                tile += 1


@compiled
def _outer(layout: Layout, pairs: np.ndarray, left: Floats, right: Floats, out: Floats) -> None:
    """The weights of the tiles: `left rightᵀ`, and its transpose for a block off the diagonal."""
    tile = 0
    for n in range(len(pairs)):
        a, b = pairs[n, 0], pairs[n, 1]
        height, width = layout.size[a], layout.size[b]
        for k in range(len(left)):
            rows = k * left.shape[1] + layout.charge[a]
            columns = k * left.shape[1] + layout.charge[b]
            for j in range(width):
                across = transpose(load(right, columns + j))
                mirrored = transpose(load(left, columns + j)) if a != b else zero()
                for i in range(height):
                    total = load(out, tile + i * width + j) if k else zero()
                    total = add_product(total, left, rows + i, across)
                    store(out, tile + i * width + j, add_product(total, right, rows + i, mirrored))
        tile += height * width
