"""What all predictions share: the training points' tree, and admissibility for new points."""

import math
import warnings
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from linear_operator.utils.warnings import NumericalWarning, PerformanceWarning

from .._h2.admissibility import ErrorTable, tabulate_errors
from .._h2.clusters import Clusters, coordinates_of
from .._h2.covers import Covers, Members, plan_covers
from .._h2.evaluator import BlockEvaluator
from .._h2.probes import REACH_OUTSIDE
from .._h2.product import H2Matrix
from .._h2.scaling import ScalingBasis
from .._kernel import exact_product
from .._kernel.tiled import num_derivatives
from .._native.registers import WIDTH
from .._native.threads import serial_blas
from .._native.types import Floats, Ints
from .._system import Request
from .._system.effort import NOTICEABLE, dense_seconds, seconds_of
from .._system.multilevel import basis_for, eigenvalue_for
from .._system.multilevel.noise_scales import find_noise_scales
from .._system.multilevel.plans import BLOCK_PER_ROW
from .._system.sampled import rms, spread_rows
from .cells import Cells, Resolution, Sharing, find_cells

# A posterior deviation is about the noise's times the square root of a cluster's eight functions
# over its points, where the cluster is as large as noise hides. The limits allow for this many.
_USUAL_AVERAGING = 100.0
# A cover has about this many tiles times this power of the inputs, and each takes this long.
_COVER_TILES, _COVER_GROWTH, _TILE_SECONDS = 10.0, 6.0, 4e-7
_OVER_DENSE = 2.0  # the estimates of local work are good to about this factor
_ROW_SLACK = 2.0  # times its limit a row may err, as in the multilevel method's predictions
_GROSS_MISS = 100.0  # of that; at the finest blocks, a smaller one is the sums' own rounding
FEW, _FEW_WITH_GRADIENTS = 256, 2048  # points; the second is ten restarts of a knowledge gradient


def are_few(count: int, order: int) -> bool:
    """Whether so many points may be an optimiser's, which needs the smoothest function.

    Then no point's cell depends on the others, and the steps between cells are kept small.
    """
    return count <= (_FEW_WITH_GRADIENTS if order else FEW)


@dataclass(frozen=True, eq=False)
class TreeCode:
    """The tree of a request, for sums at new points.

    Attributes:
        noise_scales: `(clusters,)` the scale below which noise dominates.
        eigenvalue: The size of the matrix's small eigenvalues.
        strictness: All limits are divided by this, because the table understates the errors.
    """

    request: Request
    basis: ScalingBasis
    table: ErrorTable
    noise_scales: Floats
    eigenvalue: float
    strictness: float

    @classmethod
    @serial_blas()
    def build(cls, request: Request) -> "TreeCode":
        """For a request whose factor has no such tree to lend; checked against exact rows."""
        basis = basis_for(request)
        eigenvalue = eigenvalue_for(request, basis.clusters)
        table = tabulate_errors(basis.clusters, request.kernel, outside=True)
        noise_scales = find_noise_scales(basis.clusters, request, eigenvalue)
        code = cls(request, basis, table, noise_scales, eigenvalue, 1.0)
        generator, allowed = np.random.default_rng(0), _ROW_SLACK * code.row_limit
        signs = generator.choice([-1.0, 1.0], (request.size, 1))
        rows = spread_rows(basis.clusters.tree.order[: request.size], generator)
        exact = exact_product(request.kernel, request.points[rows], request.points, signs)
        allowed = max(allowed, request.rounding)
        while (error := rms(exact - code.kernel_product(signs)[rows])) > allowed:
            if BLOCK_PER_ROW * code.row_limit <= 2 * request.rounding:
                break
            code = replace(code, strictness=code.strictness * 2 * _ROW_SLACK * error / allowed)
        if error > _GROSS_MISS * allowed:
            warnings.warn(
                "The posterior's tree misses this kernel's exact rows at any accuracy, so its "
                "variances may be wrong. Merge repeated training inputs into their mean with a "
                "smaller noise, or raise `dense_below` for an exact factor.",
                NumericalWarning,
                stacklevel=2,
            )
        return code

    @property
    def clusters(self) -> Clusters:
        return self.basis.clusters

    @cached_property
    def evaluator(self) -> BlockEvaluator:
        options = self.request.options
        return BlockEvaluator.of(
            self.request.kernel, self.clusters, options.max_memory, options.progress
        )

    @cached_property
    def resolution(self) -> Resolution:
        return Resolution.of(self.clusters.tree, self.noise_scales)

    @cached_property
    def row_limit(self) -> float:
        """The error allowed to a row of the training points' matrix."""
        limit = self.request.row_limit(self.eigenvalue) / self.strictness
        return max(limit, self.request.rounding / BLOCK_PER_ROW)

    @cached_property
    def column_limit(self) -> float:
        """The same for a test point's covariances, whose errors averaging does not lessen."""
        largest = self.table.count[self.resolution.is_noisy].max(initial=WIDTH) / WIDTH
        return self.row_limit * min(math.sqrt(_USUAL_AVERAGING / largest), 1.0)

    @cached_property
    def parents(self) -> Ints:
        return self.clusters.tree.parents

    @property
    def cover_tiles(self) -> float:
        """Roughly the size of a cover."""
        usual = _COVER_TILES * _COVER_GROWTH**self.clusters.dimension * self.clusters.num_outputs
        return min(usual, self.request.size / WIDTH)

    @property
    def batch_seconds(self) -> float:
        """Roughly the time of a cover's sums for eight points, on one core."""
        return _TILE_SECONDS * self.cover_tiles * self.request.kernel.traits.cost

    def announce(self, seconds: float, count: int) -> None:
        """Call before local work on that many points, which may outlast a dense model's."""
        request = self.request
        dense = dense_seconds(request) + seconds_of(request, flops=count * request.size**2.0)
        if seconds > max(_OVER_DENSE * dense, NOTICEABLE):
            warnings.warn(
                "These predictions need wide conditioning sets, as several outputs or a smooth "
                "kernel with little noise do, and will take longer than dense Cholesky would. "
                f"Raise Compression(dense_below=...) above {request.size:,}.",
                PerformanceWarning,
                stacklevel=2,
            )

    def num_derivatives(self, order: int) -> int:
        return num_derivatives(self.request.points.shape[1], order)

    def points_among_data(self, count: int) -> Floats:
        """`(count, d)` midpoints of neighbours, or data if the kernel may be undefined there."""
        order, points = self.clusters.tree.order, self.request.points
        places = np.random.default_rng(0).integers(len(points), size=count)
        others = places ^ 1 if self.request.kernel.traits.is_stationary else places
        return (points[order[places]] + points[order[others]]) / 2

    def cells(self, points: Floats, sharing: Sharing, is_few: bool) -> tuple[Cells, np.ndarray]:
        """Those of `(M, d)` points, and `(C,)` whether the table of errors holds in each.

        It holds everywhere for a kernel that decays along the axes, and some way outside the
        data's box for other stationary ones. Elsewhere a sum must take every training point.
        """
        coordinates = coordinates_of(points, self.clusters.axis_scales)
        # A cell meets the clusters of every output, and serves the points of every output.
        count = self.clusters.num_outputs
        per_point = 0.0 if is_few else sharing.per_point
        sharing = Sharing(count * sharing.least, per_point, count * sharing.most)
        cells = find_cells(self.resolution, coordinates, sharing)
        cells = cells._replace(load=-(-cells.load // count))
        is_tabulated, traits = np.ones(len(cells.load), bool), self.request.kernel.traits
        if traits.has_ridges or not traits.is_stationary:
            tree = self.clusters.tree
            margin = REACH_OUTSIDE * tree.radius[0] * traits.is_stationary
            beyond = np.maximum(tree.low[0] - coordinates, coordinates - tree.high[0]) > margin
            is_tabulated[cells.of_point[beyond.any(axis=1)]] = False
        return cells, is_tabulated

    @serial_blas()
    def kernel_product(self, columns: Floats) -> Floats:
        """`K columns`, both `(N, k)`."""
        clusters, limit = self.clusters, BLOCK_PER_ROW * self.row_limit
        matrix = H2Matrix.plan(clusters, self.table, limit, self.request.options.max_memory)
        tiles = matrix.multiply(self.evaluator, clusters.to_tiles(columns))
        return clusters.from_tiles(tiles, columns.shape[1])

    def multiply(self, columns: Floats) -> Floats:
        """`A columns`, both `(N, k)`."""
        noise = self.request.noise.per_point(self.request.size)[:, None]
        return self.kernel_product(columns) + noise * columns

    def covers(self, boxes: Floats, limits: Floats, members: Members | None = None) -> Covers:
        """As `plan_covers`."""
        starts = self.clusters.tree.start
        return plan_covers(self.table, starts, self.evaluator.layout, boxes, limits, members)
