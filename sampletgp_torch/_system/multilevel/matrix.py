"""The matrix `A = K + diag(noise)` as an operator, and its check against exact rows."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._h2.clusters import Clusters
from ..._h2.evaluator import BlockEvaluator
from ..._h2.product import H2Matrix
from ..._kernel.noise import Noise
from ..._native.ranks import Ranks
from ..._native.types import Floats
from ..request import Request
from ..sampled import exact_rows, rms, spread_rows
from ..timing import timed

# The relative rounding error of a row. It shows where the noise is huge, and is not the H²
# matrix's.
_ROUNDING = 1e-15


@dataclass(frozen=True, eq=False)
class NoisyMatrix:
    """Products with `A`, in linear time.

    Attributes:
        noise: The request's, with any jitter.
        seconds: Time per phase, for the diagnostics.
    """

    request: Request
    noise: Noise
    h2: H2Matrix
    evaluator: BlockEvaluator
    seconds: dict[str, float]

    @property
    def clusters(self) -> Clusters:
        return self.h2.clusters

    @property
    def ranks(self) -> Ranks:
        return self.clusters.partition.ranks

    @cached_property
    def diagonal(self) -> Floats:
        """`(N,)` noise variances."""
        return self.noise.per_point(self.request.size)

    def multiply(self, columns: Floats) -> Floats:
        """`A columns`, both `(N, k)`."""
        tiles = self.multiply_tiles(self.clusters.to_tiles(columns))
        return self.clusters.from_tiles(tiles, columns.shape[1])

    def multiply_tiles(self, tiles: Floats) -> Floats:
        """`A` times `(k, own leaves, 8, 8)` tiles."""
        with timed(self.seconds, "products"):
            out = self.h2.multiply(self.evaluator, tiles)
            out += tiles * self.clusters.by_leaf(self.diagonal)[..., None]
            return out

    def error_on(self, columns: Floats, products: Floats) -> float:
        """Root mean square of the exact `A columns` less `products`, on sampled rows."""
        request = self.request
        rows = spread_rows(self.clusters.tree.order[: request.size], np.random.default_rng(1))
        with timed(self.seconds, "checks"):
            exact = exact_rows(
                request.kernel, self.noise, request.points, rows, columns, self.ranks
            )
        in_noise = _ROUNDING * self.diagonal[rows, None] * np.abs(columns[rows])
        return self.ranks.decide(rms(np.maximum(np.abs(exact - products[rows]) - in_noise, 0.0)))

    def row_error(self) -> float:
        """Root mean square norm of a row of the error, from one product with random signs."""
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (self.request.size, 1))
        return self.error_on(signs, self.multiply(signs))
