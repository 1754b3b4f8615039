"""The H² product by itself, for `operator @ v`, at a far higher accuracy than a solve needs."""

from dataclasses import dataclass

import numpy as np

from .._h2.admissibility import tabulate_errors
from .._h2.clusters import Clusters
from .._h2.evaluator import BlockEvaluator
from .._h2.product import H2Matrix
from .._kernel.exact import exact_product
from .._kernel.function import KernelFunction
from .._native.threads import serial_blas
from .._native.types import Floats
from . import geometry
from .options import Compression
from .sampled import rms, spread_rows

_LEAST_POINTS = 2**14  # below, building the tree takes about as long as the direct sum
_ACCURACY = 1e-5  # per unit of tolerance: 1e-8 of a row's norm at the default
# The limits on a block that are tried in turn, as shares of the error allowed in a row.
_TIGHTENINGS = (1.0, 1e-2)


@dataclass(frozen=True, eq=False)
class FastProduct:
    """`k(X, X)` times `(N, k)` columns."""

    h2: H2Matrix
    evaluator: BlockEvaluator

    @classmethod
    @serial_blas()
    def of(
        cls, kernel: KernelFunction, points: Floats, options: Compression
    ) -> "FastProduct | None":
        """`None` where the direct sum is cheap, or exact rows show this one to be too coarse."""
        if len(points) < _LEAST_POINTS or not options.tolerance or not np.isfinite(points).all():
            return None
        scales = geometry.varying_scales(kernel, points)
        if not 0 < scales.max() < np.inf or np.count_nonzero(scales) > geometry.MOST_INPUTS:
            return None
        scales = geometry.rounded(scales / scales.max())
        clusters = Clusters.build(points, scales, options.max_memory, outputs=kernel.outputs)
        evaluator = BlockEvaluator.of(kernel, clusters, options.max_memory, options.progress)
        table = tabulate_errors(clusters, kernel)
        generator = np.random.default_rng(0)
        rows = spread_rows(clusters.tree.order[: len(points)], generator)
        probe = generator.choice([-1.0, 1.0], (len(points), 1))
        exact = exact_product(kernel, points[rows], points, probe)
        allowed = _ACCURACY * options.tolerance * rms(exact)
        for share in _TIGHTENINGS:
            h2 = H2Matrix.plan(clusters, table, share * allowed, options.max_memory)
            fast = cls(h2, evaluator)
            if rms(fast.multiply(probe)[rows] - exact) <= allowed:
                return fast
        return None

    @serial_blas()
    def multiply(self, columns: Floats) -> Floats:
        clusters = self.h2.clusters
        tiles = self.h2.multiply(self.evaluator, clusters.to_tiles(columns))
        return clusters.from_tiles(tiles, columns.shape[1])

    @serial_blas()
    def pull_back(self, left: Floats, right: Floats) -> Floats | float:
        """`(P,)` gradient of `trace(leftᵀ K right)`."""
        clusters = self.h2.clusters
        return self.h2.pull_back(self.evaluator, clusters.to_tiles(left), clusters.to_tiles(right))
