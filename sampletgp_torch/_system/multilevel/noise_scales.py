"""The scale below which noise dominates, cluster by cluster."""

import numpy as np

from ..._h2.clusters import Clusters
from ..._kernel.tiled import kernel_tiles
from ..._native.compile import compiled
from ..._native.registers import WIDTH, new_tiles
from ..._native.threads import parallel_map, spans
from ..._native.types import Floats, Ints
from ..budget import NOISE_FREE
from ..request import Request
from .packed import factor_packed

_BATCH = 2048  # clusters measured at once, in 3 MB


def find_noise_scales(clusters: Clusters, request: Request, eigenvalue: float) -> Floats:
    """`(clusters,)` the length below which noise hides the detail, given the small eigenvalues.

    It is the spread of the largest noise-dominated clusters in or around each cluster, or zero.
    Kriging weights are smooth on that scale. A cluster is dominated by noise if the signal left at
    its second eight skeleton points, given the first eight, is below the noise of an average over
    their share of the cluster's points.
    """
    tree, skeletons, kernel = clusters.tree, clusters.skeletons, request.kernel
    precision = 1 / np.maximum(request.noise.per_point(request.size), NOISE_FREE * eigenvalue)
    parents = np.flatnonzero(tree.child >= 0)
    parents = parents[clusters.partition.answers_for(parents)]
    precisions = np.append(0, np.cumsum(precision[tree.order[: len(precision)]]))
    totals = precisions[tree.start + tree.count] - precisions[tree.start]
    lengths = np.zeros(len(tree.child))

    def measure(batch: slice) -> None:
        chosen = parents[batch]
        first = skeletons.point_start[skeletons.first[chosen], None]
        values = new_tiles(len(chosen), 3)
        rows: Ints = np.add(first, [0, 0, 1]).ravel()
        columns: Ints = np.add(first, [0, 1, 1]).ravel()
        kernel_tiles(
            kernel, clusters.skeleton_points, rows, columns, values.reshape(-1, WIDTH, WIDTH)
        )
        values *= totals[chosen, None, None, None] / (2 * WIDTH)
        values[:, ::2] += np.eye(WIDTH)
        lengths[chosen] = tree.spread[chosen] * _is_noise_dominated(values)

    parallel_map(measure, spans(len(parents), _BATCH), parallel=kernel.releases_gil)
    lengths = clusters.partition.ranks.sum(lengths)
    above = tree.parents
    for level in tree.level_slices():
        lengths[level] = np.maximum(lengths[level], lengths[above[level]])
    for level in reversed(tree.level_slices()[1:]):
        parent = above[level][::2]
        lengths[parent] = np.maximum(lengths[parent], lengths[level].reshape(-1, 2).min(axis=1))
    return lengths


@compiled
def _is_noise_dominated(values: Floats) -> np.ndarray:
    out = np.zeros(len(values), np.bool_)
    for n in range(len(values)):
        if factor_packed(values[n], 0, 2):
            inverse = 0.0
            for i in range(WIDTH):
                inverse += values[n, 2, i, i] ** 2
            out[n] = inverse > WIDTH / 2
    return out
