"""The function `k(·, X) weights`, by tree sums that have been checked against exact rows."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from linear_operator.utils.warnings import PerformanceWarning

from .._h2.covers import sum_covers
from .._h2.evaluator import runs_of
from .._h2.skeletons import raise_multipoles
from .._kernel import exact_product
from .._native.memory import free_memory, require_memory
from .._native.registers import WIDTH, new_tiles
from .._native.threads import serial_blas, spans
from .._native.types import Floats
from .._system.sampled import rms
from .cells import Batches, Sharing
from .treecode import TreeCode, are_few

# A cover costs the same for one point as for eight, so scattered points share larger cells, up to
# where the clusters that a cell meets are a third of its cover.
_LEAST_LOAD, _LOAD_PER_POINT, _MOST_LOAD = 8.0, 32.0, 250.0
# Of the limit on a column, for each of a cover's blocks: means then err by 0.003 deviations in root
# mean square, for 100,000 points in three inputs. That is also their step from cell to cell.
_BLOCK_SHARE = 1.0
_SMOOTHER = 0.02  # tightening for few points, since a step can make a line search give up
_ALLOWED = 10.0  # limits on a column, at the checked points: a hundredth of the noise's deviation
_CHECKED = 16  # points among the data, and as many around them
_TIGHTENINGS = (1.0, 0.1, 1e-2, 1e-4, 0.0)
_TASK = 2e-3  # seconds
_MEMORY_SHARE = 0.15  # of the free memory, which the multipoles that are kept may take
_STREAMED = 32  # columns at a time otherwise, as many as the draws have
_NO_SCALING = new_tiles(0), new_tiles(0)


@dataclass(frozen=True, eq=False)
class Interpolant:
    """The sums for `count` columns of weights, at a cost per point like the logarithm of N.

    Attributes:
        multipoles: `(⌈count / 8⌉, multipoles, 8, 8)` coefficients of the weights.
        limit: On the error of each block of a cover.
    """

    code: TreeCode
    multipoles: Floats
    count: int
    limit: float

    @classmethod
    def unchecked(cls, code: TreeCode, weights: Floats, limit: float) -> "Interpolant":
        """For `(N, k)` weights."""
        clusters = code.clusters
        shape = -(-weights.shape[1] // WIDTH), clusters.skeletons.num_multipoles
        needed = 512.0 * math.prod(shape)
        require_memory(needed, code.request.options.max_memory, "The posterior's tree sums")
        multipoles = new_tiles(*shape)
        with serial_blas():
            for source, target in zip(clusters.to_tiles(weights), multipoles, strict=True):
                raise_multipoles(
                    clusters.tree, clusters.skeletons, clusters.partition, source, target
                )
        return cls(code, multipoles, weights.shape[1], limit)

    @classmethod
    def of(cls, code: TreeCode, weights: Floats, accuracy: float = 1.0) -> "Interpolant":
        """For `(N, k)` weights `A⁻¹ y`, within a few hundredths of a posterior deviation.

        Args:
            accuracy: The share of that which the sums may err by.
        """
        # Data drawn from the model have weights of this size; larger ones amplify the error.
        usual = code.eigenvalue**-0.5
        size = max(float(np.sqrt(np.square(weights).mean(axis=0)).max(initial=0.0)), usual)
        limit = accuracy * _BLOCK_SHARE * code.column_limit * usual / size
        first = cls.unchecked(code, weights, limit)
        points = _checked_points(code)
        exact = exact_product(code.request.kernel, points, code.request.points, weights)
        rounding = code.request.rounding * rms(weights)
        allowed = _ALLOWED * accuracy * code.column_limit * usual + rounding
        for share in _TIGHTENINGS:
            found = first._sums(points, 0, share * limit, is_few=False)[:, 0]
            if not np.abs(found - exact).max(initial=0.0) > allowed:
                break
        if not share:
            warnings.warn(
                "Tree sums miss this kernel's exact rows, so each prediction sums over all the "
                "training points. Check that the kernel is smooth away from the diagonal.",
                PerformanceWarning,
                stacklevel=2,
            )
        return replace(first, limit=share * limit)

    def __call__(self, points: Floats, order: int = 0) -> Floats:
        """`(M, J, count)` values and derivatives at `(M, d)` points, as in `derivative_tiles`."""
        is_few = are_few(len(points), order)
        return self._sums(points, order, self.limit * (_SMOOTHER if is_few else 1.0), is_few)

    def _sums(self, points: Floats, order: int, limit: float, is_few: bool) -> Floats:
        code = self.code
        out = np.empty((len(points), code.num_derivatives(order), self.count))
        if not out.size:
            return out
        sharing = Sharing(_LEAST_LOAD, _LOAD_PER_POINT, min(code.cover_tiles / 3, _MOST_LOAD))
        cells, is_tabulated = code.cells(points, sharing, is_few)
        every = Batches.of(cells, cells.order)

        def add_up(run: slice) -> None:
            batches = every.select(run)
            covers = code.covers(cells.boxes[batches.cells], limit * is_tabulated[batches.cells])
            operands = batches.tiles(points), batches.owners, order, self.multipoles, _NO_SCALING
            sums = sum_covers(code.evaluator, covers, *operands)[0]
            out[batches.rows] = by_point(sums)[..., : self.count]

        seconds = np.diff(every.edges) * code.batch_seconds * (1 + len(self.multipoles)) / 4
        code.evaluator.run("Means", add_up, runs_of(seconds, _TASK))
        return out


Sums = Callable[[Floats, int], Floats]
"""As `Interpolant.__call__`."""


def sums_of(code: TreeCode, weights: Floats) -> Sums:
    """An `Interpolant`. If its multipoles would crowd the memory, each call raises them anew."""
    tile_bytes = 512.0 * code.clusters.skeletons.num_multipoles
    room = code.request.options.max_memory or _MEMORY_SHARE * free_memory()
    if weights.shape[1] <= _STREAMED or tile_bytes * weights.shape[1] / WIDTH <= room:
        return Interpolant.of(code, weights)
    runs = spans(weights.shape[1], _STREAMED)
    limits = [Interpolant.of(code, weights[:, run]).limit for run in runs]

    def stream(points: Floats, order: int) -> Floats:
        own = zip(runs, limits, strict=True)
        parts = [
            Interpolant.unchecked(code, weights[:, r], limit)(points, order) for r, limit in own
        ]
        return np.concatenate(parts, axis=2)

    return stream


def by_point(potentials: Floats) -> Floats:
    """`(B, J, k, 8, 8)` tiles of `sum_covers` as `(B, 8, J, 8 k)`."""
    return np.moveaxis(potentials, -1, 1).reshape(len(potentials), WIDTH, potentials.shape[1], -1)


def _checked_points(code: TreeCode) -> Floats:
    """Midpoints of neighbours, and for a stationary kernel also points outside the data's box."""
    inside = code.points_among_data(_CHECKED)
    if not code.request.kernel.traits.is_stationary:
        return inside
    extent, generator = np.ptp(code.request.points, axis=0), np.random.default_rng(0)
    if outputs := code.request.kernel.outputs:
        extent[outputs.column] = 0.0
    reach = np.geomspace(0.1, 2.0, _CHECKED)[:, None] * generator.normal(size=inside.shape)
    return np.concatenate([inside, inside + reach * extent])
