"""Means at many test points: sums over the rules that cover the training points.

Each rank sums over its own clusters, and so does nearly all the work for the test points near them.
"""

import numpy as np

from .._native.compile import compiled
from .._native.ranks import ALONE
from .._native.registers import WIDTH, add_flipped, load, new_tiles, store
from .._native.threads import spans
from .._native.types import Floats, Ints
from .admissibility import Survey
from .basis import Basis, coordinates_of
from .evaluator import Layout, Stream, runs_of, tile_counts
from .leaves import with_leaves
from .partition import Portion
from .product import charges_of, column_runs, cover
from .tree import build_tree

_LEAVES = 2**12  # planned at once, with some hundreds of pairs each


def cross_product(
    basis: Basis,
    survey: Survey,
    stream: Stream,
    limit: float,
    test: Floats,
    vectors: Floats,
    count: int,
) -> Floats:
    """`k(test, X)` times the tiles of `count` columns, `(M, count)`; blocks are within `limit`."""
    clusters = basis.clusters
    order = build_tree(coordinates_of(test, clusters.axis_scales)).order
    first = len(survey.child)
    survey, stream = with_leaves(basis, survey, stream, test[order])
    sums = new_tiles(len(vectors), len(order) // WIDTH)
    for columns in column_runs(clusters, len(vectors)):
        charges = charges_of(clusters, stream, vectors[columns], "in")
        for run in spans(sums.shape[1], _LEAVES):
            leaves = first + np.arange(run.start, run.stop)
            roots = np.column_stack([np.zeros_like(leaves), leaves])
            pairs, rules = cover(survey, clusters.shard, roots, limit, stream.max_memory)
            _sum_leaves(stream, pairs[:, 1] - first, rules, charges, sums[columns])
    portion = Portion(ALONE, [order[: len(test)]], slice(len(test)), sums.shape[1])
    return clusters.shard.ranks.sum(portion.from_tiles(sums, count))


def _sum_leaves(stream: Stream, leaves: Ints, rules: Ints, charges: Floats, sums: Floats) -> None:
    """Add each pair of rules to the sums of its leaf. A leaf belongs to one task."""
    order = np.argsort(leaves, kind="stable")
    leaves, pairs = leaves[order], rules[order].astype(np.int32)
    starts = np.flatnonzero(np.diff(leaves, prepend=-1))
    edges = np.append(starts, len(leaves))

    def add(task: slice) -> None:
        own = slice(edges[task.start], edges[task.stop])
        for run, values in stream.values(pairs[own]):
            _add_sums(stream.layout, pairs[own][run], leaves[own][run], values, charges, sums)

    if len(starts):
        work = np.add.reduceat(tile_counts(stream.layout.size, pairs), starts)
        stream.run("Means", add, runs_of(work))


@compiled
def _add_sums(
    layout: Layout, pairs: np.ndarray, leaves: Ints, values: Floats, charges: Floats, sums: Floats
) -> None:
    for k in range(len(charges)):
        tile = 0
        for n in range(len(pairs)):
            source = k * charges.shape[1] + layout.charge[pairs[n, 0]]
            total = load(sums, k * sums.shape[1] + leaves[n])
            for i in range(layout.size[pairs[n, 0]]):
                total = add_flipped(total, values, tile, load(charges, source + i))
                tile += 1
            store(sums, k * sums.shape[1] + leaves[n], total)
