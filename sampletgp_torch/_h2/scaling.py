"""The samplet basis with eight scaling functions to a cluster, weighted by the noise.

A leaf's scaling functions Φ are its points. A parent's rotation turns its children's sixteen into
its own eight, which span the polynomials that matter most on its points, and eight samplets Ψ.

Each point is first multiplied by a *scale*, in proportion to one over its noise's deviation. So the
matrix is `B = S K S + D` with `D` about constant, and averages weigh the points as they should. The
padding of the last leaf has scale 0 and `D = 1`; it ends as the last samplets of its parent.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from .._native.compile import compiled, inlined
from .._native.registers import WIDTH, add_flipped, add_product, load, store, transpose, zero
from .._native.types import Floats, Ints
from .clusters import Clusters, coordinates_of
from .partition import Halo, Visit
from .skeletons import (
    MOST_POINT_TILES,
    Monomials,
    Skeletons,
    gather_multipoles,
    monomials_at,
)
from .tree import Tree

DEGREES = {1: 7, 2: 2, 3: 1, 4: 1}  # by inputs: the full degree that eight functions span
_POLYNOMIALS = 20  # from which a cluster picks its eight: up to degree 3 in three inputs
# Unit vectors complete the basis, after all polynomials above rounding; the padding's come last.
_UNIT, _PADDING = 1e-13, 1e-15
_TASK = 4096  # clusters whose rotations take about a millisecond to apply


@dataclass(frozen=True, eq=False)
class ScalingBasis:
    """The scaling functions and samplets of some `Clusters`.

    Attributes:
        scales: `(N,)`.
        rotations: `(4 parents, 8, 8)`: Φ from the left and the right child, then Ψ from them.
            A rank has those of the clusters that it holds, and of the halos that it has fetched.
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

    def multipoles(self, out: Floats | None = None) -> Floats:
        """The multipoles of each held cluster's Φ, scales included, and an identity for test points.

        They take a seventh of a step's memory and a fiftieth of its time, so they are not kept.
        """
        out = (
            self.clusters.partition.tiles(self.clusters.skeletons.num_multipoles)
            if out is None
            else out
        )
        self._fill_multipoles(out)
        return out

    def _fill_multipoles(self, multipoles: Floats, find_rotations: Visit | None = None) -> None:
        tree, skeletons, partition = (
            self.clusters.tree,
            self.clusters.skeletons,
            self.clusters.partition,
        )
        scales = self.clusters.by_leaf(self.scales)

        def visit(start: int, stop: int) -> None:
            if find_rotations:
                find_rotations(start, stop)
            _raise_basis_multipoles(
                tree,
                skeletons,
                self.rotations,
                scales,
                partition.leaves.start,
                multipoles,
                start,
                stop,
            )

        partition.upward(visit, 512, lambda: skeletons.root_halo(partition).fetch(multipoles))
        multipoles[-1] = np.eye(WIDTH)

    def noise_blocks(self, noise: Floats) -> Floats:
        """`(clusters, 8, 8)` covariances of each held cluster's Φ under `(N,)` noise."""
        tree, partition = self.clusters.tree, self.clusters.partition
        blocks = partition.tiles(len(tree.child))
        variances = self.clusters.by_leaf(self.scales**2 * noise, 1.0)
        operands = tree.child, tree.start, self.rotations, variances, partition.leaves.start, blocks
        self._upward(partial(_raise_noise, *operands), blocks)
        return blocks

    def pull_back_noise(self, cotangent: Floats) -> Floats:
        """The transpose of `noise_blocks`, summed over the ranks; it overwrites `cotangent`."""
        tree, partition = self.clusters.tree, self.clusters.partition
        out = np.zeros((self.clusters.distribution.length, WIDTH))
        operands = tree.child, tree.start, self.rotations, cotangent, out, partition.leaves.start
        partition.downward(partial(_lower_noise, *operands), _TASK, cotangent, partition.replicated)
        return self.clusters.by_point(out) * self.scales**2

    def raise_scaling(self, values: Floats, halo: Halo, scaling: Floats) -> None:
        """From `(own leaves, 8, 8)` values to the `(clusters, 8, 8)` coefficients of the Φ."""
        tree, partition = self.clusters.tree, self.clusters.partition
        operands = tree.child, tree.start, self.rotations, values, partition.leaves.start, scaling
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
        operands = tree.child, tree.start, self.rotations, scaling, values, partition.leaves.start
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
    start: int,
    stop: int,
) -> None:
    """The rotations of these clusters, from their children's weights."""
    count = len(monomials.axis)
    for v in range(start, stop):
        first = tree.child[v]
        if first < 0:
            continue
        moments = np.zeros((count + 2 * WIDTH, 2 * WIDTH))
        for side in range(2):
            skeleton = skeletons.top[first + side]
            rows = skeletons.rows[WIDTH * skeletons.point_start[skeleton] :][
                : WIDTH * skeletons.size[skeleton]
            ]
            vandermonde = monomials_at(tree, v, coordinates, rows, monomials, count)
            for f in range(count):
                for i in range(len(rows)):
                    for j in range(WIDTH):
                        weight = multipoles[
                            skeletons.multipole_start[skeleton] + i // WIDTH, i % WIDTH, j
                        ]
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
    start: int,
    stop: int,
) -> None:
    """Here and below, arrays by leaf leave out the first `skip`, which are other ranks'."""
    rotated = np.empty((MOST_POINT_TILES, WIDTH, WIDTH))
    work = np.empty((MOST_POINT_TILES, WIDTH, WIDTH))
    for v in range(start, stop):
        first = tree.child[v]
        if first < 0:
            _set_diagonal(
                multipoles,
                skeletons.multipole_start[skeletons.top[v]],
                scales,
                tree.start[v] // WIDTH - skip,
            )
            continue
        split = skeletons.size[skeletons.top[first]]
        for side in range(2):
            skeleton = skeletons.top[first + side]
            rotation = transpose(load(rotations, 4 * (first // 2) + side))
            for i in range(skeletons.size[skeleton]):
                tile = add_product(
                    zero(), multipoles, skeletons.multipole_start[skeleton] + i, rotation
                )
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
    child: Ints,
    places: Ints,
    rotations: Floats,
    variances: Floats,
    skip: int,
    blocks: Floats,
    start: int,
    stop: int,
) -> None:
    for v in range(start, stop):
        if child[v] < 0:
            _set_diagonal(blocks, v, variances, places[v] // WIDTH - skip)
            continue
        total = zero()
        for side in range(2):
            rotation = 4 * (child[v] // 2) + side
            half = add_product(zero(), rotations, rotation, load(blocks, child[v] + side))
            total = add_product(total, rotations, rotation, transpose(half))
        store(blocks, v, total)


@compiled
def _lower_noise(
    child: Ints,
    places: Ints,
    rotations: Floats,
    blocks: Floats,
    out: Floats,
    skip: int,
    start: int,
    stop: int,
) -> None:
    """The leaves' diagonals go to `out`."""
    for v in range(start, stop):
        for i in range(WIDTH if child[v] < 0 else 0):
            out[places[v] // WIDTH - skip, i] = blocks[v, i, i]
        for side in range(2 if child[v] >= 0 else 0):
            rotation = 4 * (child[v] // 2) + side
            half = transpose(add_flipped(zero(), rotations, rotation, load(blocks, v)))
            own = child[v] + side
            store(blocks, own, add_flipped(load(blocks, own), rotations, rotation, half))


@compiled
def _raise_scaling(
    child: Ints,
    places: Ints,
    rotations: Floats,
    values: Floats,
    skip: int,
    scaling: Floats,
    start: int,
    stop: int,
) -> None:
    for v in range(start, stop):
        first = child[v]
        if first < 0:
            store(scaling, v, load(values, places[v] // WIDTH - skip))
        else:
            total = add_product(zero(), rotations, 4 * (first // 2), load(scaling, first))
            total = add_product(total, rotations, 4 * (first // 2) + 1, load(scaling, first + 1))
            store(scaling, v, total)


@compiled
def _lower_scaling(
    child: Ints,
    places: Ints,
    rotations: Floats,
    scaling: Floats,
    values: Floats,
    skip: int,
    start: int,
    stop: int,
) -> None:
    for v in range(start, stop):
        first = child[v]
        if first < 0:
            store(values, places[v] // WIDTH - skip, load(scaling, v))
        for side in range(2 if first >= 0 else 0):
            rotation = 4 * (first // 2) + side
            total = add_flipped(load(scaling, first + side), rotations, rotation, load(scaling, v))
            store(scaling, first + side, total)
