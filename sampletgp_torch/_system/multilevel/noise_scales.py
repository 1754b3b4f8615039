"""The scale below which noise dominates, cluster by cluster."""

import numpy as np

from ..._h2.basis import Clusters
from ..._kernel.function import KernelFunction
from ..._kernel.tiled import kernel_tiles
from ..._native.compile import compiled
from ..._native.registers import WIDTH, new_tiles
from ..._native.threads import parallel_map, spans
from ..._native.types import Floats, Ints
from .packed import factor_packed

_BATCH = 2048  # clusters measured at once, in 3 MB


def quiet_radii(clusters: Clusters, kernel: KernelFunction, precision: Floats) -> Floats:
    """`(clusters,)` spread of the largest clusters in or around each whose detail noise hides.

    Kriging weights are smooth on that scale. The test is whether the signal left in a cluster's
    second eight sites, given the first eight, is below the noise of their share of the points.
    """
    tree, rules = clusters.tree, clusters.rules
    parents = np.flatnonzero(tree.child >= 0)
    parents = parents[clusters.shard.answers_for(parents)]
    precisions = np.append(0, np.cumsum(precision[tree.order[: len(precision)]]))
    totals = precisions[tree.start + tree.count] - precisions[tree.start]
    quiet = np.zeros(len(tree.child))

    def measure(batch: slice) -> None:
        chosen = parents[batch]
        first = rules.site[rules.first[chosen], None]
        values = new_tiles(len(chosen), 3)
        rows: Ints = np.add(first, [0, 0, 1]).ravel()
        columns: Ints = np.add(first, [0, 1, 1]).ravel()
        kernel_tiles(kernel, clusters.sites, rows, columns, values.reshape(-1, WIDTH, WIDTH))
        values *= totals[chosen, None, None, None] / (2 * WIDTH)
        values[:, ::2] += np.eye(WIDTH)
        quiet[chosen] = tree.spread[chosen] * _is_quiet(values)

    parallel_map(measure, spans(len(parents), _BATCH), parallel=kernel.releases_gil)
    quiet = clusters.shard.ranks.sum(quiet)
    above = tree.parents
    for level in tree.level_slices():
        quiet[level] = np.maximum(quiet[level], quiet[above[level]])
    for level in reversed(tree.level_slices()[1:]):
        parent = above[level][::2]
        quiet[parent] = np.maximum(quiet[parent], quiet[level].reshape(-1, 2).min(axis=1))
    return quiet


@compiled
def _is_quiet(values: Floats) -> np.ndarray:
    out = np.zeros(len(values), np.bool_)
    for n in range(len(values)):
        if factor_packed(values[n], 0, 2):
            inverse = 0.0
            for i in range(WIDTH):
                inverse += values[n, 2, i, i] ** 2
            out[n] = inverse > WIDTH / 2
    return out
