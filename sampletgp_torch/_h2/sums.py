"""Means at many test points: sums over the skeletons that cover the training points.

Each rank sums over its own clusters, and so does nearly all the work for the test points near them.
"""

import numpy as np

from .._native.compile import compiled
from .._native.ranks import ALONE
from .._native.registers import WIDTH, add_flipped, load, new_tiles, store
from .._native.threads import spans
from .._native.types import Floats, Ints
from .admissibility import ErrorTable
from .clusters import coordinates_of
from .evaluator import BlockEvaluator, SkeletonLayout, runs_of, tile_counts
from .leaves import with_leaves
from .partition import RowDistribution
from .product import admissible_blocks, column_runs, multipoles_of
from .scaling import ScalingBasis
from .tree import build_tree

_LEAVES = 2**12  # planned at once, with some hundreds of pairs each


def cross_product(
    basis: ScalingBasis,
    table: ErrorTable,
    evaluator: BlockEvaluator,
    limit: float,
    test: Floats,
    vectors: Floats,
    count: int,
) -> Floats:
    """`k(test, X)` times the tiles of `count` columns, `(M, count)`; blocks are within `limit`."""
    clusters = basis.clusters
    order = build_tree(coordinates_of(test, clusters.axis_scales)).order
    first = len(table.child)
    table, evaluator = with_leaves(basis, table, evaluator, test[order])
    sums = new_tiles(len(vectors), len(order) // WIDTH)
    for columns in column_runs(clusters, len(vectors)):
        multipoles = multipoles_of(clusters, evaluator, vectors[columns], "in")
        for run in spans(sums.shape[1], _LEAVES):
            leaves = first + np.arange(run.start, run.stop)
            roots = np.column_stack([np.zeros_like(leaves), leaves])
            pairs, skeletons = admissible_blocks(
                table, clusters.partition, roots, limit, evaluator.max_memory
            )
            _sum_leaves(evaluator, pairs[:, 1] - first, skeletons, multipoles, sums[columns])
    distribution = RowDistribution(ALONE, [order[: len(test)]], slice(len(test)), sums.shape[1])
    return clusters.partition.ranks.sum(distribution.from_tiles(sums, count))


def _sum_leaves(
    evaluator: BlockEvaluator, leaves: Ints, skeletons: Ints, multipoles: Floats, sums: Floats
) -> None:
    """Add each pair of skeletons to the sums of its leaf. A leaf belongs to one task."""
    order = np.argsort(leaves, kind="stable")
    leaves, pairs = leaves[order], skeletons[order].astype(np.int32)
    starts = np.flatnonzero(np.diff(leaves, prepend=-1))
    edges = np.append(starts, len(leaves))

    def add(task: slice) -> None:
        own = slice(edges[task.start], edges[task.stop])
        for run, values in evaluator.values(pairs[own]):
            _add_sums(evaluator.layout, pairs[own][run], leaves[own][run], values, multipoles, sums)

    if len(starts):
        work = np.add.reduceat(tile_counts(evaluator.layout.size, pairs), starts)
        evaluator.run("Means", add, runs_of(work))


@compiled
def _add_sums(
    layout: SkeletonLayout,
    pairs: np.ndarray,
    leaves: Ints,
    values: Floats,
    multipoles: Floats,
    sums: Floats,
) -> None:
    for k in range(len(multipoles)):
        tile = 0
        for n in range(len(pairs)):
            source = k * multipoles.shape[1] + layout.multipole_start[pairs[n, 0]]
            total = load(sums, k * sums.shape[1] + leaves[n])
            for i in range(layout.size[pairs[n, 0]]):
                total = add_flipped(total, values, tile, load(multipoles, source + i))
                tile += 1
            store(sums, k * sums.shape[1] + leaves[n], total)
