"""The gradient of a weighted sum of the kernel matrix's entries in the points.

At point `i` that is `Σ_j (W_ij + W_ji) ∇k(x_i, x_j)`, the force of an N-body problem. As in a fast
multipole method, `∇k` is evaluated between skeletons and applied to multipoles. That gives one
potential for each input, which is interpolated down the tree to every point.

It is `∇k` that is interpolated, and not the interpolant of `k` that is differentiated. So points
that are tied or lie on a line get their forces across it too. For a stationary kernel the forces of
each block cancel in pairs, and their errors do not add up in the gradient of a smooth warp.
"""

from functools import partial

import numpy as np

from .._kernel.tiled import derivative_tiles
from .._native.compile import compiled
from .._native.memory import require_memory
from .._native.registers import (
    WIDTH,
    add,
    add_flipped,
    add_product,
    load,
    new_tiles,
    store,
    subtract,
    transpose,
    zero,
)
from .._native.types import Floats, Ints
from .blocks import SharedBlocks
from .clusters import Clusters
from .evaluator import BUFFER, BlockEvaluator, SkeletonLayout, runs_of, tile_counts
from .partition import Halo, Span
from .product import H2Matrix, Task, commit_sums
from .scaling import ScalingBasis
from .skeletons import MOST_POINT_TILES, Skeletons, lower_multipoles, scatter_potentials
from .tree import Tree

Sums = tuple[Ints, Floats]
"""Some skeletons, and the `(d, tiles, 8, 8)` potentials that one task has found on them."""

_LABEL = "Gradient in the inputs"
_TASK = 512  # clusters whose potentials take about a millisecond to go down
_NONE = np.zeros((0, WIDTH, WIDTH))


def product_forces(
    matrix: H2Matrix, evaluator: BlockEvaluator, left: Floats, right: Floats
) -> Floats:
    """`(N, d)` gradient of `trace(leftᵀ K right)`, for `(k, own leaves, 8, 8)` tiles."""
    clusters = matrix.clusters
    tree, skeletons, partition = clusters.tree, clusters.skeletons, clusters.partition
    out = np.zeros((*left.shape[1:3], clusters.points.shape[1]))
    field = new_tiles(left.shape[1])
    for sources, targets in zip([*left, *right], [*right, *left], strict=True):
        multipoles = matrix.multipoles(evaluator, sources[None], "in")[0]
        potentials = _Potentials(clusters, evaluator)
        cross = partial(_sums, evaluator, multipoles, _NONE)
        evaluator.run(_LABEL, cross, matrix.tasks, potentials.commit)
        for axis, tiles in enumerate(potentials.gathered(matrix.halo)):
            lower_multipoles(tree, skeletons, partition, tiles, field)
            out[..., axis] += np.einsum("nij,nij->ni", targets, field)
    return _by_point(clusters, out)


class _Potentials:
    """The `(d, multipoles, 8, 8)` potentials of all skeletons, summed in the order of the tasks."""

    def __init__(self, clusters: Clusters, evaluator: BlockEvaluator) -> None:
        shape = clusters.points.shape[1], clusters.skeletons.num_multipoles
        share = 512.0 * shape[0] * shape[1] / clusters.partition.ranks.size
        require_memory(share, evaluator.max_memory, "The gradient in the training inputs")
        self.evaluator = evaluator
        self._tiles = clusters.partition.tiles(*shape)

    def commit(self, sums: Sums) -> None:
        commit_sums(self.evaluator.layout, *sums, self._tiles)

    def gathered(self, halo: Halo) -> Floats:
        """The potentials, once other ranks have added theirs on this rank's skeletons."""
        for tiles in self._tiles:
            halo.give_back(tiles)
        return self._tiles


class BlockForces(_Potentials):
    """Collects the gradient of a weighted sum of blocks between scaling functions.

    Args:
        multipoles: As `ScalingBasis.multipoles` gives them, with their halo.
    """

    def __init__(self, basis: ScalingBasis, evaluator: BlockEvaluator, multipoles: Floats) -> None:
        super().__init__(basis.clusters, evaluator)
        self._basis = basis
        self._multipoles = multipoles

    def sums(self, sources: np.ndarray, cotangent: Floats) -> Sums:
        """What `commit` takes, for the arguments of `pull_back_blocks`. Threads may call it."""
        own = np.flatnonzero(sources[:, 0] >= 0)
        task = Task.of(self.evaluator.layout.size, sources[own])
        return _sums(self.evaluator, self._multipoles, cotangent[own], task)

    def finish(self, shared: SharedBlocks, cotangent: Floats) -> Floats:
        """The `(N, d)` gradient, with the shared blocks' cotangent as their `pull_back` left it."""

        def cross(run: slice) -> Sums:
            return self.sums(shared.sources[run], cotangent[run])

        runs = runs_of(tile_counts(self.evaluator.layout.size, shared.sources) + 1)
        self.evaluator.run(_LABEL, cross, runs, self.commit)
        clusters, rotations = self._basis.clusters, self._basis.rotations
        skeletons, partition = clusters.skeletons, clusters.partition
        potentials = self.gathered(shared.multipole_halo)
        out = np.zeros((len(potentials), clusters.distribution.length, WIDTH))
        for tiles, own in zip(potentials, out, strict=True):
            operands = clusters.tree, skeletons, rotations, tiles, own, partition.leaves.start
            replicated = skeletons.multipole_tiles(partition.replicated)
            partition.downward(partial(_lower_basis, *operands), _TASK, tiles, replicated)
        return _by_point(clusters, np.moveaxis(out, 0, -1)) * self._basis.scales[:, None]


def _by_point(clusters: Clusters, values: Floats) -> Floats:
    """`(own leaves, 8, d)` to `(N, d)`."""
    return np.column_stack([clusters.by_point(axis) for axis in np.moveaxis(values, -1, 0)])


def _sums(evaluator: BlockEvaluator, multipoles: Floats, cotangent: Floats, task: Task) -> Sums:
    """The potentials of one task's blocks; see `_cross`."""
    kernel, points, most = evaluator.kernel, evaluator.skeleton_points, BUFFER // 2
    inputs = points.shape[1]
    sums = new_tiles(inputs, task.size)

    def slopes(name: str, rows: Ints, columns: Ints) -> Floats:
        buffer = evaluator.scratch.tiles(name, (1 + inputs) * most)
        return derivative_tiles(kernel, points, rows, columns, 1, buffer)

    for run, rows, columns in evaluator.runs(task.pairs, most):
        across = slopes("slopes", rows, columns)
        down = across[:0] if kernel.traits.is_stationary else slopes("mirrored", columns, rows)
        blocks = task.pairs[run], task.slots[run], cotangent[run]
        _cross(evaluator.layout, *blocks, across, down, multipoles, sums)
    return task.skeletons, sums


@compiled
def _cross(
    layout: SkeletonLayout,
    pairs: np.ndarray,
    slots: np.ndarray,
    cotangent: Floats,
    across: Floats,
    down: Floats,
    multipoles: Floats,
    sums: Floats,
) -> None:
    """Add `∇k` times each side's multipoles to the other side's sums.

    Args:
        cotangent: Of each block, by which the multipoles are mixed first. It is empty for a
            product, where a block on the diagonal counts only once.
        across, down: `derivative_tiles` of the tiles and of their transposes. The second is empty
            if it follows from the first, as for a stationary kernel.
    """
    stride, charges = across.shape[1], np.empty((MOST_POINT_TILES, WIDTH, WIDTH))
    first = 0
    for n in range(len(pairs)):
        a, b = pairs[n, 0], pairs[n, 1]
        height, width = layout.size[a], layout.size[b]
        for side in range(2 if len(cotangent) or a != b else 1):
            own, other = (b, a) if side == 0 else (a, b)
            for j in range(layout.size[other]):
                tile = layout.multipole_start[other] + j
                if len(cotangent):
                    weights = transpose(load(cotangent, n)) if side else load(cotangent, n)
                    store(charges, j, add_product(zero(), multipoles, tile, weights))
                else:
                    store(charges, j, load(multipoles, tile))
            for axis in range(len(sums)):
                for i in range(layout.size[own]):
                    total = zero()
                    for j in range(layout.size[other]):
                        tile = first + (i * width + j if side else j * width + i)
                        tile = tile * stride + 1 + axis
                        if side == 0:
                            total = add_flipped(total, across, tile, load(charges, j))
                        elif len(down):
                            total = add_flipped(total, down, tile, load(charges, j))
                        else:
                            total = add_product(total, across, tile, load(charges, j))
                    target = axis * sums.shape[1] + slots[n, 1 - side] + i
                    if side and not len(down):
                        store(sums, target, subtract(load(sums, target), total))
                    else:
                        store(sums, target, add(load(sums, target), total))
        first += height * width


@compiled
def _lower_basis(
    tree: Tree,
    skeletons: Skeletons,
    rotations: Floats,
    potentials: Floats,
    out: Floats,
    skip: int,
    span: Span,
) -> None:
    """The transpose of the pass that makes the scaling functions' multipoles from the scales."""
    rotated = np.empty((MOST_POINT_TILES, WIDTH, WIDTH))
    work = np.empty((MOST_POINT_TILES, WIDTH, WIDTH))
    starts, top = skeletons.multipole_start, skeletons.top
    for v in range(*span):
        first = tree.child[v]
        if first < 0:
            for i in range(WIDTH):
                out[tree.start[v] // WIDTH - skip, i] = potentials[starts[top[v]], i, i]
            continue
        split = skeletons.size[top[first]]
        for i in range(split + skeletons.size[top[first + 1]]):
            store(rotated, i, zero())
        scatter_potentials(skeletons, v, potentials, work, rotated, 0, split, split)
        for side in range(2):
            s, rotation = top[first + side], load(rotations, 4 * (first // 2) + side)
            for i in range(skeletons.size[s]):
                total = load(potentials, starts[s] + i)
                store(
                    potentials,
                    starts[s] + i,
                    add_product(total, rotated, side * split + i, rotation),
                )
