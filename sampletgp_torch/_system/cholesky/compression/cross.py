"""Covariances between the training points and a compact group of other points."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from ...._kernel.exact import TILE_ENTRIES
from ...._kernel.function import KernelFunction
from ...._native.threads import spans
from ...._native.types import Floats, Ints, Mask
from ..basis.basis import SampletTree, level_of
from ..basis.tree import ClusterTree
from .matrix import Plan
from .pairs import SEPARATION, band_width, interpolation_error

_GROUP_ENTRIES = 2**22  # a group's points times the training points among them
_SMALLEST_GROUP = 16
_CENSUS_LEVEL = 8


def compact_groups(basis: SampletTree, test: Floats, size: int) -> list[Ints]:
    """Rows of `(M, d)` points in groups of at most `size` neighbours; fewer where they spread."""
    tree, train = ClusterTree.build(basis.coordinates_of(test), _SMALLEST_GROUP), basis.tree
    census = level_of(min(_CENSUS_LEVEL, train.depth))
    clusters, starts = np.ones(1, np.int64), []
    for level in range(tree.depth + 1):
        low, high, sizes = tree.low[clusters, None], tree.high[clusters, None], tree.sizes[clusters]
        among = ((low <= train.high[census]) & (train.low[census] <= high)).all(axis=2)
        done = (sizes <= size) & (sizes * (among @ train.sizes[census]) <= _GROUP_ENTRIES)
        done |= level == tree.depth
        starts.append(tree.edges[(clusters[done] << (tree.depth - level)) - tree.num_leaves])
        clusters = (2 * clusters[~done, None] + np.arange(2)).ravel()
    return np.split(tree.order, np.sort(np.concatenate(starts))[1:])


@dataclass(frozen=True, eq=False)
class CrossCovariance:
    """The `(N, t)` columns `k(X, test)`, refined only where they are not yet polynomials.

    Attributes:
        tolerance: Norm of what one cluster may omit of a column.
        anchors: `(t,)` training points whose columns of `k(X, X) + diag(noise)` are subtracted,
            with their `(t,)` `anchor_noise`.
    """

    plan: Plan
    kernel: KernelFunction
    test: Floats
    tolerance: float
    anchors: Ints | None = None
    anchor_noise: Floats | None = None

    def contract(self, moments: Floats) -> Floats:
        """The `(t, k)` tree sum against weights, given as their `SampletTree.moments`."""
        band, out = band_width(self.plan.basis), np.zeros((len(self.test), moments.shape[2]))

        def error(coefficients: Floats) -> Floats:
            squares = np.square(coefficients[:, -2 * band :]).max(axis=2)
            return interpolation_error(squares, band)

        for clusters, done, coefficients in self._refine(error):
            weights = moments[clusters[done], : coefficients.shape[1]]
            out += np.tensordot(coefficients, weights, ((0, 1), (0, 1)))
        return out

    def coefficients(self) -> tuple[Ints, Floats]:
        """The `(r,)` rows in the samplet basis that matter, and their `(r, t)` values."""
        basis, m, t = self.plan.basis, self.plan.basis.num_scaling, len(self.test)

        def error(coefficients: Floats) -> Floats:
            return np.einsum("nit,nit->nt", coefficients[:, m:], coefficients[:, m:]).max(axis=1)

        rows, values, scaling = [], [], np.empty((0, m, t))

        def keep(clusters: Ints, samplets: Floats) -> None:
            large = np.einsum("nit,nit->ni", samplets, samplets) > self.tolerance**2 / m
            rows.append((basis.offsets[clusters, None] + np.arange(samplets.shape[1]))[large])
            values.append(samplets[large])

        for clusters, done, coefficients in reversed(list(self._refine(error))):
            if clusters[0] >= basis.tree.num_leaves:
                keep(clusters, coefficients[:, m:])
            rotated = basis.rotation[clusters[~done]] @ scaling.reshape(-1, 2 * m, t)
            keep(clusters[~done], rotated[:, m:])
            scaling = np.empty((len(clusters), m, t))
            scaling[done], scaling[~done] = coefficients[:, :m], rotated[:, :m]
        keep(np.zeros(1, np.int64), scaling)
        return np.concatenate(rows), np.concatenate(values)

    def _refine(self, error: Callable[[Floats], Floats]) -> Iterator[tuple[Ints, Mask, Floats]]:
        """For each level: its clusters, which of them end here, and those ones' Π coefficients."""
        basis, tree = self.plan.basis, self.plan.basis.tree
        sites = basis.coordinates_of(self.test)
        if self.anchors is not None:
            sites = np.concatenate([sites, tree.coordinates[self.anchors]])
        low, high, clusters = sites.min(axis=0), sites.max(axis=0), np.ones(1, np.int64)
        for level in range(tree.depth + 1):
            done = tree.distances(clusters, low, high) > SEPARATION * tree.diameters[clusters]
            done |= level == tree.depth
            if self.anchors is None:
                done |= self.plan.blocks.resolved[clusters] > 0
            coefficients = self._interpolate(level, clusters[done])
            if level < tree.depth:
                good = error(coefficients) <= self.tolerance**2
                done[done], coefficients = good, coefficients[good]
            yield clusters, done, coefficients
            clusters = (2 * clusters[~done, None] + np.arange(2)).ravel()
            if not len(clusters):
                return

    def _interpolate(self, level: int, clusters: Ints) -> Floats:
        """`(n, p, t)` coefficients of the columns."""
        points, (nodes, analysis) = self.plan.basis.points, self.plan.basis.interpolation(level)
        out = np.empty((len(clusters), nodes.shape[1], len(self.test)))
        for chunk in spans(len(clusters), TILE_ENTRIES // (nodes.shape[1] * len(self.test))):
            rows = nodes[clusters[chunk]].ravel()
            sites = points.take(rows, 0)[None]
            values = self.kernel.blocks(sites, self.test[None])[0]
            if self.anchors is not None:
                values -= self.kernel.blocks(sites, points[None, self.anchors])[0]
                values -= (rows[:, None] == self.anchors) * self.anchor_noise
            np.matmul(analysis[clusters[chunk]], values.reshape(out[chunk].shape), out=out[chunk])
        return out
