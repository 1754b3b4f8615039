"""Scaling functions and samplets on the cluster tree, eight of each to a cluster.

The scaling functions Φ of a leaf are its points. A parent has an orthogonal 16 × 16 *rotation*,
which turns its children's sixteen Φ into eight of its own and eight samplets Ψ. Its own span the
polynomials that matter most on its points, so they are local averages and moments. The samplets are
orthogonal to those polynomials, and carry the detail.

Each point is first multiplied by a *scale*, in proportion to one over its noise's deviation. The
matrix in this basis is thus `B = S K S + D` with a nearly constant diagonal `D`, and averages give
noisy points less weight. The padding of the last leaf has scale 0 and `D = 1`; it ends up as the
last samplets of that leaf's parent.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from .._native.compile import compiled, inlined
from .._native.registers import WIDTH, add_flipped, add_product, load, store, transpose, zero
from .._native.types import Floats
from .clusters import Clusters, coordinates_of
from .partition import Halo, Span, Visit
from .skeletons import MOST_POINT_TILES, Monomials, Skeletons, gather_multipoles, monomials_at
from .tree import Tree

DEGREES = {1: 7, 2: 2, 3: 1, 4: 1}  # by inputs: the full degree that eight functions span
_POLYNOMIALS = 20  # from which a cluster picks its eight: up to degree 3 in three inputs
# Unit vectors with these tiny weights complete the basis. Pivoting then takes them after every
# polynomial that is above rounding, and takes those of the padding last.
_UNIT, _PADDING = 1e-13, 1e-15
_TASK = 4096  # clusters whose rotations take about a millisecond to apply


@dataclass(frozen=True, eq=False)
class ScalingBasis:
    """The scaling functions and samplets of some `Clusters`.

    Attributes:
        scales: `(N,)` the factor of each point.
        rotations: `(4 × parents, 8, 8)`. A parent's four tiles give its Φ from the left and from
            the right child, and then its Ψ from them. A rank has those of the clusters that it
            holds, and of the halos that it has fetched.
    """

    clusters: Clusters
    scales: Floats
    rotations: Floats

    @classmethod
    def build(cls, clusters: Clusters, scales: Floats) -> "ScalingBasis":
        tree, partition = clusters.tree, clusters.partition
        basis = cls(clusters, scales, partition.tiles(4 * (len(tree.child) // 2)))
        coordinates = coordinates_of(clusters.points, clusters.axis_scales)
        monomials = Monomials.at_least(_POLYNOMIALS, clusters.dimension)
        multipoles = partition.tiles(clusters.skeletons.num_multipoles)
        operands = tree, clusters.skeletons, coordinates, monomials, basis.rotations, multipoles
        basis._fill_multipoles(multipoles, partial(_build, *operands))
        return basis

    def multipoles(self, out: Floats) -> Floats:
        """Fill `out` with the multipoles of each held cluster's Φ, scales included.

        They are much cheaper to compute again than to keep, so the basis does not store them.
        """
        self._fill_multipoles(out)
        return out

    def _fill_multipoles(self, multipoles: Floats, find_rotations: Visit | None = None) -> None:
        skeletons, partition = self.clusters.skeletons, self.clusters.partition
        scales, skip = self.clusters.by_leaf(self.scales), partition.leaves.start
        operands = self.clusters.tree, skeletons, self.rotations, scales, skip, multipoles

        def visit(span: Span) -> None:
            if find_rotations:
                find_rotations(span)
            _raise_basis_multipoles(*operands, span)

        # A cluster's multipoles take many more tiles than its rotation, hence the smaller tasks.
        partition.upward(visit, 512, lambda: skeletons.root_halo(partition).fetch(multipoles))

    def noise_blocks(self, noise: Floats) -> Floats:
        """`(clusters, 8, 8)` covariances of each held cluster's Φ under `(N,)` noise."""
        tree, partition = self.clusters.tree, self.clusters.partition
        blocks = partition.tiles(len(tree.child))
        variances = self.clusters.by_leaf(self.scales**2 * noise, 1.0)
        operands = tree, self.rotations, variances, partition.leaves.start, blocks
        self._upward(partial(_raise_noise, *operands), blocks)
        return blocks

    def pull_back_noise(self, cotangent: Floats) -> Floats:
        """The transpose of `noise_blocks`, summed over the ranks; it overwrites `cotangent`."""
        tree, partition = self.clusters.tree, self.clusters.partition
        out = np.zeros((self.clusters.distribution.length, WIDTH))
        operands = tree, self.rotations, cotangent, out, partition.leaves.start
        partition.downward(partial(_lower_noise, *operands), _TASK, cotangent, partition.replicated)
        return self.clusters.by_point(out) * self.scales**2

    def raise_scaling(self, values: Floats, halo: Halo, scaling: Floats) -> None:
        """From `(own leaves, 8, 8)` values to the `(clusters, 8, 8)` coefficients of the Φ."""
        tree, partition = self.clusters.tree, self.clusters.partition
        operands = tree, self.rotations, values, partition.leaves.start, scaling
        self._upward(partial(_raise_scaling, *operands), scaling)
        halo.fetch(scaling)

    def scaling(self, vectors: Floats | Sequence[Floats], halo: Halo) -> Floats:
        """`raise_scaling` of `k` vectors times the scales, as `(k, clusters, 8, 8)`."""
        out = self.clusters.partition.tiles(len(vectors), len(self.clusters.tree.child))
        scales = self.clusters.by_leaf(self.scales)[..., None]
        for source, target in zip(vectors, out, strict=True):
            self.raise_scaling(source * scales, halo, target)
        return out

    def lower_scaling(self, scaling: Floats, halo: Halo, values: Floats) -> None:
        """The transpose of `raise_scaling`. It overwrites both arrays."""
        tree, partition = self.clusters.tree, self.clusters.partition
        halo.give_back(scaling)
        operands = tree, self.rotations, scaling, values, partition.leaves.start
        partition.downward(partial(_lower_scaling, *operands), _TASK, scaling, partition.replicated)

    def _upward(self, visit: Visit, tiles: Floats) -> None:
        partition = self.clusters.partition
        partition.upward(visit, _TASK, lambda: partition.root_halo(partition.roots).fetch(tiles))


@compiled
def _build(
    tree: Tree,
    skeletons: Skeletons,
    coordinates: Floats,
    monomials: Monomials,
    rotations: Floats,
    multipoles: Floats,
    span: Span,
) -> None:
    """The rotations of these clusters, from the polynomial moments of their children's Φ."""
    count = len(monomials.axis)
    for v in range(*span):
        first = tree.child[v]
        if first < 0:
            continue
        moments = np.zeros((count + 2 * WIDTH, 2 * WIDTH))
        for side in range(2):
            s = skeletons.top[first + side]
            rows = skeletons.rows[WIDTH * skeletons.point_start[s] :][: WIDTH * skeletons.size[s]]
            vandermonde = monomials_at(tree, v, coordinates, rows, monomials, count)
            for f in range(count):
                for i in range(len(rows)):
                    for j in range(WIDTH):
                        weight = multipoles[skeletons.multipole_start[s] + i // WIDTH, i % WIDTH, j]
                        moments[f, WIDTH * side + j] += vandermonde[f, i] * weight
        frame = _orthonormal_frame(moments, min(tree.count[first + 1], WIDTH) + WIDTH)
        own = 4 * (first // 2)
        for i in range(2 * WIDTH):
            for j in range(2 * WIDTH):
                rotations[own + i // WIDTH * 2 + j // WIDTH, i % WIDTH, j % WIDTH] = frame[i, j]


@compiled
def _raise_basis_multipoles(
    tree: Tree,
    skeletons: Skeletons,
    rotations: Floats,
    scales: Floats,
    skip: int,
    multipoles: Floats,
    span: Span,
) -> None:
    """The multipoles of these clusters' Φ, from their children's.

    Here and below, arrays by leaf leave out the first `skip` leaves, which belong to other ranks.
    """
    rotated = np.empty((MOST_POINT_TILES, WIDTH, WIDTH))
    work = np.empty((MOST_POINT_TILES, WIDTH, WIDTH))
    for v in range(*span):
        first = tree.child[v]
        if first < 0:
            own = skeletons.multipole_start[skeletons.top[v]]
            _set_diagonal(multipoles, own, scales, tree.start[v] // WIDTH - skip)
            continue
        split = skeletons.size[skeletons.top[first]]
        for side in range(2):
            s = skeletons.top[first + side]
            rotation = transpose(load(rotations, 4 * (first // 2) + side))
            for i in range(skeletons.size[s]):
                tile = add_product(zero(), multipoles, skeletons.multipole_start[s] + i, rotation)
                store(rotated, side * split + i, tile)
        gather_multipoles(skeletons, v, rotated, 0, split, split, work, multipoles)


@inlined
def _set_diagonal(tiles: Floats, tile: int, values: Floats, row: int) -> None:
    store(tiles, tile, zero())
    for i in range(WIDTH):
        tiles[tile, i, i] = values[row, i]


@compiled
def _orthonormal_frame(moments: Floats, real: int) -> Floats:
    """`(16, 16)` rows, by Gram-Schmidt on the longest remaining row of `moments` each time.

    The last 16 rows are filled here. Coordinates from `real` on are padding.
    """
    size = 2 * WIDTH
    length = np.sqrt(_dot(moments, 0, moments, 0))
    for j in range(size):
        moments[len(moments) - size + j, j] = length * (_UNIT if j < real else _PADDING)
    frame = np.empty((size, size))
    best = 0
    for k in range(size):
        for j in range(size):
            frame[k, j] = moments[best, j]
            moments[best, j] = 0.0
        for earlier in range(k):  # a second time, as the residual may be near rounding
            overlap = _dot(frame, k, frame, earlier)
            for j in range(size):
                frame[k, j] -= overlap * frame[earlier, j]
        length = np.sqrt(_dot(frame, k, frame, k))
        for j in range(size):
            frame[k, j] /= length
        longest = 0.0
        for f in range(len(moments)):
            overlap = _dot(moments, f, frame, k)
            for j in range(size):
                moments[f, j] -= overlap * frame[k, j]
            squared = _dot(moments, f, moments, f)
            if squared > longest:
                best, longest = f, squared
    return frame


@compiled
def _dot(first: Floats, i: int, second: Floats, k: int) -> float:
    total = 0.0
    for j in range(2 * WIDTH):
        total += first[i, j] * second[k, j]
    return total


@compiled
def _raise_noise(
    tree: Tree, rotations: Floats, noise: Floats, skip: int, blocks: Floats, span: Span
) -> None:
    for v in range(*span):
        if tree.child[v] < 0:
            _set_diagonal(blocks, v, noise, tree.start[v] // WIDTH - skip)
            continue
        total = zero()
        for side in range(2):
            rotation = 4 * (tree.child[v] // 2) + side
            half = add_product(zero(), rotations, rotation, load(blocks, tree.child[v] + side))
            total = add_product(total, rotations, rotation, transpose(half))
        store(blocks, v, total)


@compiled
def _lower_noise(
    tree: Tree, rotations: Floats, blocks: Floats, out: Floats, skip: int, span: Span
) -> None:
    """The leaves' diagonals go to `out`."""
    for v in range(*span):
        for i in range(WIDTH if tree.child[v] < 0 else 0):
            out[tree.start[v] // WIDTH - skip, i] = blocks[v, i, i]
        for side in range(2 if tree.child[v] >= 0 else 0):
            rotation = 4 * (tree.child[v] // 2) + side
            half = transpose(add_flipped(zero(), rotations, rotation, load(blocks, v)))
            own = tree.child[v] + side
            store(blocks, own, add_flipped(load(blocks, own), rotations, rotation, half))


@compiled
def _raise_scaling(
    tree: Tree, rotations: Floats, values: Floats, skip: int, out: Floats, span: Span
) -> None:
    for v in range(*span):
        first = tree.child[v]
        if first < 0:
            store(out, v, load(values, tree.start[v] // WIDTH - skip))
        else:
            total = add_product(zero(), rotations, 4 * (first // 2), load(out, first))
            total = add_product(total, rotations, 4 * (first // 2) + 1, load(out, first + 1))
            store(out, v, total)


@compiled
def _lower_scaling(
    tree: Tree, rotations: Floats, scaling: Floats, out: Floats, skip: int, span: Span
) -> None:
    for v in range(*span):
        first = tree.child[v]
        if first < 0:
            store(out, tree.start[v] // WIDTH - skip, load(scaling, v))
        for side in range(2 if first >= 0 else 0):
            rotation = 4 * (first // 2) + side
            total = add_flipped(load(scaling, first + side), rotations, rotation, load(scaling, v))
            store(scaling, first + side, total)
