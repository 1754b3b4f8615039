"""Means and variances at many test points, a compact group at a time."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from ..._kernel.exact import exact_product
from ..._kernel.function import KernelFunction
from ..._native.progress import run_in_order
from ..._native.threads import spans
from ..._native.types import Floats, Ints
from .compression.cross import CrossCovariance, compact_groups
from .compression.matrix import Plan

_MEAN_GROUP = 128  # points
_VARIANCE_GROUP = 512  # larger, as variances share a sparse solve within a group
_FEW_POINTS = 2**14  # over so few training points, a direct sum is faster than the tree's
_MOMENT_ENTRIES = 2**25  # 256 MB of moments at a time
_MEAN_SHARE = 0.02  # of the matrix's error; hundreds of clusters add theirs to each mean
_SLACK = 3.0  # for variances, as far as the kernel and not the noise makes the small eigenvalues
_ANCHOR_VARIANCE = 0.05  # of the small eigenvalues


@dataclass(frozen=True)
class Resolution:
    """How accurate the matrix is.

    Attributes:
        error: Root mean square norm that a row of the error may have.
        tolerance: The user's, relative to the small eigenvalues.
        eigenvalue: Size of the matrix's small eigenvalues.
        needs_anchors: Whether the error, though small against those, is not against the noise.
            The variance beside a training point is about the noise, so it is then computed from
            the difference to that point's column, which the error hardly touches.
    """

    error: float
    tolerance: float
    eigenvalue: float
    needs_anchors: bool


@dataclass(frozen=True)
class Predictor:
    """The two prediction methods of `System`."""

    plan: Plan
    kernel: KernelFunction
    resolution: Resolution
    shows_progress: bool

    def cross_product(self, test: Floats, weights: Floats) -> Floats:
        basis = self.plan.basis
        if len(test) <= _MEAN_GROUP or len(weights) <= _FEW_POINTS:
            return exact_product(self.kernel, test, basis.points, weights)
        out, groups = (
            np.empty((len(test), weights.shape[1])),
            compact_groups(basis, test, _MEAN_GROUP),
        )
        tolerance = _MEAN_SHARE * self.resolution.error * self._patch_factor()
        for columns in spans(weights.shape[1], _MOMENT_ENTRIES // basis.nodes.size):
            moments = basis.moments(weights[:, columns])

            def contract(rows: Ints, columns: slice = columns, moments: Floats = moments) -> None:
                cross = CrossCovariance(self.plan, self.kernel, test[rows], tolerance)
                out[rows, columns] = cross.contract(moments)

            self._run("Means", contract, groups)
        return out

    def explained_variance(
        self, test: Floats, noise: Floats, inverse_forms: Callable[[Ints, Floats, float], Floats]
    ) -> Floats:
        """With `d = k(X, x) − A eᵢ` at an anchor `i`, it is `2 k(x, xᵢ) − Aᵢᵢ + dᵀ A⁻¹ d`."""
        out, anchors = np.zeros(len(test)), np.full(len(test), -1)
        if self.resolution.needs_anchors and len(test):
            anchors, out = self._find_anchors(test, noise)
        resolution, factor = self.resolution, self._patch_factor()
        slack = 1 + _SLACK * max(1 - noise.mean() / resolution.eigenvalue, 0)
        loose = max(slack * resolution.tolerance * resolution.eigenvalue, resolution.error)

        def add(rows: Ints) -> None:
            anchored = (anchors[rows], noise[anchors[rows]]) if anchors[rows[0]] >= 0 else ()
            tolerance = factor * (resolution.error if anchored else loose)
            cross = CrossCovariance(self.plan, self.kernel, test[rows], tolerance, *anchored)
            out[rows] += inverse_forms(*cross.coefficients(), tolerance)

        groups = [
            rows[group]
            for rows in (np.flatnonzero(anchors < 0), np.flatnonzero(anchors >= 0))
            if len(rows)
            for group in compact_groups(self.plan.basis, test[rows], _VARIANCE_GROUP)
        ]
        self._run("Variances", add, groups)
        return out

    def _run(self, label: str, function: Callable[[Ints], None], groups: list[Ints]) -> None:
        shown = label if self.shows_progress else None
        run_in_order(function, groups, parallel=self.kernel.releases_gil, label=shown)

    def _patch_factor(self) -> float:
        """Where many points lie within one smooth patch, variances fall far below the noise."""
        basis, resolved = self.plan.basis, self.plan.blocks.resolved
        patch = basis.tree.sizes[resolved[resolved > 0]].max(initial=len(basis.powers))
        return math.sqrt(len(basis.powers) / patch)

    def _find_anchors(self, test: Floats, noise: Floats) -> tuple[Ints, Floats]:
        """The training point that nearly determines each test point, or -1; what it explains."""
        basis, kernel = self.plan.basis, self.kernel
        nearest = KDTree(basis.tree.coordinates).query(basis.coordinates_of(test))[1]
        sites = basis.points[nearest]
        explained = 2 * kernel.blocks(test[:, None], sites[:, None]).ravel()
        explained -= kernel.diagonal(sites) + noise[nearest]
        close = kernel.diagonal(test) - explained < _ANCHOR_VARIANCE * self.resolution.eigenvalue
        return np.where(close, nearest, -1), explained * close
