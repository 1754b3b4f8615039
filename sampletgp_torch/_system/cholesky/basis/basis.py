"""The samplet basis of a point set, and its fast transforms."""

import itertools
import math
from dataclasses import dataclass, fields, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from ...._h2.clusters import coordinates_of
from ...._native.memory import require_memory
from ...._native.threads import parallel_map, shares
from ...._native.types import Floats, Ints, Mask
from .frames import Geometry, build_leaves, build_parents
from .tree import ClusterTree

REBUILD_AFTER = 1000  # inserted points; the default of `SampletBasis.insert`
_PARALLEL_ENTRIES = 2**18  # a smaller product takes less time than waking a thread


def level_of(level: int) -> slice:
    """The cluster numbers of a level."""
    return slice(2**level, 2 ** (level + 1))


def interpolation_degree(degree: int, dimension: int) -> int:
    """The degree of Π: two more than Φ's, or what it takes to have twice as many functions."""
    least = max(2 * math.comb(degree + dimension, dimension), 16)
    return next(k for k in itertools.count(degree + 2) if math.comb(k + dimension, k) >= least)


@dataclass(frozen=True, eq=False)
class SampletTree:
    """Samplets and nested interpolation on `(N, d)` points; `frames` explains Π, Φ, Ψ and H.

    Coefficients are ordered by cluster, coarse to fine. The root's scaling functions come first,
    counted as the samplets of a cluster 0 above it.

    Attributes:
        scales: `(d,)` weight of each axis in the tree; axes of weight 0 are ignored.
        powers: `(p, axes used)` exponents of the polynomials, by degree.
        nodes: `(clusters, p)` rows of `points` that interpolate a cluster; a leaf's own, padded.
        analysis: `(clusters, p, p)` from values at the nodes to coefficients of Π; zero-padded.
        rotation: `(parents, 2m, 2m)` Φ and Ψ in terms of the children's Φ.
        descent: `(parents, h, m + 2h)` H in terms of Ψ and the children's H.
        inserted: Points added since the tree was built.
    """

    points: Floats
    scales: Floats
    degree: int
    tree: ClusterTree
    powers: Ints
    nodes: Ints
    analysis: Floats
    rotation: Floats
    descent: Floats
    inserted: int = 0

    @classmethod
    def build(
        cls, points: Floats, degree: int, scales: Floats, max_memory: float | None = None
    ) -> "SampletTree":
        coordinates = coordinates_of(points, scales)
        size, dimension = coordinates.shape
        top = interpolation_degree(degree, dimension)
        m, p = min(math.comb(degree + dimension, degree), size), math.comb(top + dimension, top)
        tree = ClusterTree.build(coordinates, p)
        parents, h = tree.num_leaves, p - m
        entries = parents * (2 * p * p + 4 * m * m + h * (m + 2 * h))
        require_memory(8 * entries, max_memory, f"The samplet basis of degree {degree}")
        basis = cls(
            points.copy(),
            scales,
            degree,
            tree,
            _powers(dimension, top),
            np.zeros((2 * parents, p), np.int64),
            np.zeros((2 * parents, p, p)),
            np.zeros((parents, 2 * m, 2 * m)),
            np.zeros((parents, h, m + 2 * h)),
        )
        basis.rotation[0, m:, m:] = np.eye(m)  # cluster 0 passes the root's Φ on as samplets
        basis._compute_above(np.arange(parents, 2 * parents))
        return basis

    def extended(
        self, points: Floats, rebuild_after: int = REBUILD_AFTER, max_memory: float | None = None
    ) -> "SampletTree":
        """The basis with `(n, d)` points appended; only clusters above them are recomputed."""
        everything = np.concatenate([self.points, points])
        inserted = self.inserted + len(points)
        grown = None
        if self.tree.depth and inserted < rebuild_after:
            grown = self.tree.extended(self.coordinates_of(points), len(self.powers))
        if grown is None:
            return self.build(everything, self.degree, self.scales, max_memory)
        names = ("nodes", "analysis", "rotation", "descent")
        arrays = {name: getattr(self, name).copy() for name in names}
        basis = replace(self, points=everything, tree=grown[0], inserted=inserted, **arrays)
        basis._compute_above(grown[1])
        return basis

    def to_arrays(self) -> dict[str, Any]:
        """Everything, as arrays and numbers."""
        plain = {field.name: getattr(self, field.name) for field in fields(self)}
        return plain | {"tree": (self.tree.order, self.tree.edges)}

    @classmethod
    def from_arrays(cls, plain: dict[str, Any]) -> "SampletTree":
        tree = ClusterTree(coordinates_of(plain["points"], plain["scales"]), *plain["tree"])
        return replace(cls(**plain), tree=tree)

    def coordinates_of(self, points: Floats) -> Floats:
        """`(n, d)` points in the units of the tree."""
        return coordinates_of(points, self.scales)

    @property
    def num_scaling(self) -> int:
        """`m`, the scaling functions of a cluster."""
        return self.rotation.shape[1] // 2

    @cached_property
    def leaf_width(self) -> int:
        """Points in the largest leaf."""
        return int(np.diff(self.tree.edges).max())

    @cached_property
    def counts(self) -> Ints:
        """`(clusters,)` samplets of each cluster."""
        m = self.num_scaling
        return np.append(np.full(self.tree.num_leaves, m), np.diff(self.tree.edges) - m)

    @cached_property
    def offsets(self) -> Ints:
        """`(clusters + 1,)` where each cluster's coefficients start."""
        return np.append(0, np.cumsum(self.counts))

    @cached_property
    def leaf_mask(self) -> Mask:
        """`(leaves, leaf_width)` which of a leaf's nodes, or functions, are not padding."""
        return np.arange(self.leaf_width) < np.diff(self.tree.edges)[:, None]

    def interpolation(self, level: int) -> tuple[Ints, Floats]:
        """`nodes` and `analysis`, without the padding that all clusters of this level share."""
        width = self.leaf_width if level == self.tree.depth else len(self.powers)
        return self.nodes[:, :width], self.analysis[:, :width, :width]

    def transform(self, values: Floats) -> Floats:
        """`(N, k)` values at the points to `(N, k)` coefficients."""
        m, depth, columns = self.num_scaling, self.tree.depth, values.shape[1]
        out = np.empty(values.shape)
        nodes, analysis = self.interpolation(depth)
        block = _multiply(analysis[level_of(depth)], values[nodes[level_of(depth)]])
        out[m << depth :] = block[:, m:][self.leaf_mask[:, m:]]
        for level in reversed(range(depth)):
            children = block[:, :m].reshape(2**level, 2 * m, columns)
            block = _multiply(self.rotation[level_of(level)], children)
            self._samplets(out, level)[:] = block[:, m:]
        out[:m] = block[0, :m]
        return out

    def inverse_transform(self, coefficients: Floats) -> Floats:
        """`(N, k)` coefficients to `(N, k)` values at the points; the transpose of `transform`."""
        m, depth, columns = self.num_scaling, self.tree.depth, coefficients.shape[1]
        scaling = coefficients[None, :m]
        for level in range(depth):
            block = np.concatenate([scaling, self._samplets(coefficients, level)], axis=1)
            children = _multiply(self.rotation[level_of(level)].mT, block)
            scaling = children.reshape(2 ** (level + 1), m, columns)
        block = np.concatenate([scaling, self._leaf_samplets(coefficients)], axis=1)
        out = np.empty(coefficients.shape)
        analysis = self.interpolation(depth)[1][level_of(depth)]
        out[self.tree.order] = _multiply(analysis.mT, block)[self.leaf_mask]
        return out

    def _samplets(self, coefficients: Floats, level: int) -> Floats:
        """The `(2ˡᵉᵛᵉˡ, m, k)` coefficients of a level of parents."""
        m = self.num_scaling
        return coefficients[m << level : m << level + 1].reshape(2**level, m, coefficients.shape[1])

    def _leaf_samplets(self, coefficients: Floats) -> Floats:
        mask = self.leaf_mask[:, self.num_scaling :]
        out = np.zeros((*mask.shape, coefficients.shape[1]))
        out[mask] = coefficients[self.num_scaling << self.tree.depth :]
        return out

    def _compute_above(self, leaves: Ints) -> None:
        """Fill the arrays of these leaves and of all their ancestors."""
        tree, first = self.tree, leaves - self.tree.num_leaves
        places = tree.edges[first, None] + np.arange(len(self.powers))
        self.nodes[leaves] = tree.order[np.minimum(places, tree.edges[first + 1, None] - 1)]
        shared = (
            Geometry(tree.coordinates, tree.low, tree.high, tree.sizes, self.powers),
            self.nodes,
        )

        def compute(clusters: Ints, part: slice) -> None:
            if clusters is leaves:
                build_leaves(clusters[part], *shared, self.analysis)
            else:
                build_parents(clusters[part], *shared, self.analysis, self.rotation, self.descent)

        for height in range(tree.depth + 1):
            clusters = np.unique(leaves >> height) if height else leaves
            parallel_map(partial(compute, clusters), shares(len(clusters)))


def _powers(dimension: int, degree: int) -> Ints:
    """`(count, dimension)` exponents of all monomials up to `degree`, by degree."""
    choices = partial(itertools.combinations_with_replacement, range(dimension))
    products = (np.array(axes, np.int64) for total in range(degree + 1) for axes in choices(total))
    return np.array([np.bincount(axes, minlength=dimension) for axes in products])


def _multiply(matrices: Floats, blocks: Floats) -> Floats:
    """`(B, a, b) @ (B, b, k)`, on all threads where that pays."""
    out = np.empty((*matrices.shape[:2], blocks.shape[2]))
    least = _PARALLEL_ENTRIES // (matrices[0].size * (1 + blocks.shape[2] // 8)) + 1
    parts = shares(len(out), least=least)
    parallel_map(lambda part: np.matmul(matrices[part], blocks[part], out=out[part]), parts)
    return out
