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
from .._native.ranks import ALONE, Ranks
from .._native.registers import WIDTH, add_flipped, add_product, load, store, transpose, zero
from .._native.types import Floats, Ints
from .partition import Halo, Portion, Shard, Visit
from .skeletons import MOST_SITES, Monomials, Rules, build_rules, gather_charges, monomials_at
from .tree import Tree, build_tree

DEGREES = {1: 7, 2: 2, 3: 1, 4: 1}  # by inputs: the full degree that eight functions span
_POLYNOMIALS = 20  # from which a cluster picks its eight: up to degree 3 in three inputs
# Unit vectors complete the basis, after all polynomials above rounding; the padding's come last.
_UNIT, _PADDING = 1e-13, 1e-15
_TASK = 4096  # clusters whose rotations take about a millisecond to apply


@dataclass(frozen=True, eq=False)
class Clusters:
    """All that depends on the `(N, d)` points alone.

    Attributes:
        axis_scales: `(d,)` weight of each axis in the tree; axes of weight 0 are ignored.
        sites: `(site tiles, d, 8)` the points of `rules.rows`.
        places: `(N,)` where each point is in the tree's order.
        portion: Each rank's points, in that order.
    """

    points: Floats
    axis_scales: Floats
    tree: Tree
    rules: Rules
    sites: Floats
    places: Ints
    shard: Shard
    portion: Portion

    @classmethod
    def build(
        cls, points: Floats, axis_scales: Floats, max_memory: float | None, ranks: Ranks = ALONE
    ) -> "Clusters":
        coordinates = coordinates_of(points, axis_scales)
        tree = build_tree(coordinates)
        ranks.require_same({"the cluster tree": tree.order})
        shard = Shard.of(tree, ranks)
        rules = build_rules(tree, shard, coordinates, max_memory)
        ranks.require_same({"the interpolation sites": rules.rows})
        order = tree.order[: len(points)]
        rows = np.split(order, WIDTH * shard.edges[1:-1])
        length = shard.leaves.stop - shard.leaves.start
        portion = Portion(ranks, rows, slice(len(rows[ranks.rank])), length)
        sites = tiles_of(points[rules.rows])
        return cls(points, axis_scales, tree, rules, sites, np.argsort(order), shard, portion)

    @property
    def dimension(self) -> int:
        return self.tree.low.shape[1]

    def to_tiles(self, columns: Floats) -> Floats:
        """`(N, k)` columns as `(⌈k / 8⌉, own leaves, 8, 8)` tiles in the tree's order."""
        return self.portion.to_tiles(columns)

    def from_tiles(self, tiles: Floats, count: int) -> Floats:
        """The inverse, for `count` columns."""
        return self.portion.from_tiles(tiles, count)

    def by_leaf(self, values: Floats, padding: float = 0.0) -> Floats:
        """`(N,)` values as `(own leaves, 8)`."""
        out = np.full(WIDTH * self.portion.length, padding)
        out[self.portion.places] = values[self.portion.rows[self.shard.ranks.rank]]
        return out.reshape(-1, WIDTH)

    def by_point(self, values: Floats) -> Floats:
        """The inverse."""
        return self.from_tiles(values[None, ..., None], 1)[:, 0]


def coordinates_of(points: Floats, axis_scales: Floats) -> Floats:
    return np.ascontiguousarray(points[:, axis_scales > 0] * axis_scales[axis_scales > 0])


def tiles_of(points: Floats) -> Floats:
    """`(8 T, d)` points as `(T, d, 8)` sites."""
    return np.ascontiguousarray(points.reshape(-1, WIDTH, points.shape[1]).mT)


@dataclass(frozen=True, eq=False)
class Basis:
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
    def build(cls, clusters: Clusters, scales: Floats) -> "Basis":
        tree, shard = clusters.tree, clusters.shard
        basis = cls(clusters, scales, shard.tiles(4 * (len(tree.child) // 2)))
        coordinates = coordinates_of(clusters.points, clusters.axis_scales)
        monomials = Monomials.at_least(_POLYNOMIALS, clusters.dimension)
        weights = shard.tiles(clusters.rules.num_charges)
        operands = tree, clusters.rules, coordinates, monomials, basis.rotations, weights
        basis._fill_weights(weights, partial(_build, *operands))
        return basis

    def weights(self, out: Floats | None = None) -> Floats:
        """The charges of each held cluster's Φ, scales included, and an identity for test points.

        They take a seventh of a step's memory and a fiftieth of its time, so they are not kept.
        """
        out = self.clusters.shard.tiles(self.clusters.rules.num_charges) if out is None else out
        self._fill_weights(out)
        return out

    def _fill_weights(self, weights: Floats, find_rotations: Visit | None = None) -> None:
        tree, rules, shard = self.clusters.tree, self.clusters.rules, self.clusters.shard
        scales = self.clusters.by_leaf(self.scales)

        def visit(start: int, stop: int) -> None:
            if find_rotations:
                find_rotations(start, stop)
            _weigh(tree, rules, self.rotations, scales, shard.leaves.start, weights, start, stop)

        shard.upward(visit, 512, lambda: rules.root_halo(shard).fetch(weights))
        weights[-1] = np.eye(WIDTH)

    def noise_blocks(self, noise: Floats) -> Floats:
        """`(clusters, 8, 8)` covariances of each held cluster's Φ under `(N,)` noise."""
        tree, shard = self.clusters.tree, self.clusters.shard
        blocks = shard.tiles(len(tree.child))
        variances = self.clusters.by_leaf(self.scales**2 * noise, 1.0)
        operands = tree.child, tree.start, self.rotations, variances, shard.leaves.start, blocks
        self._upward(partial(_raise_noise, *operands), blocks)
        return blocks

    def pull_back_noise(self, cotangent: Floats) -> Floats:
        """The transpose of `noise_blocks`, summed over the ranks; it overwrites `cotangent`."""
        tree, shard = self.clusters.tree, self.clusters.shard
        out = np.zeros((self.clusters.portion.length, WIDTH))
        operands = tree.child, tree.start, self.rotations, cotangent, out, shard.leaves.start
        shard.downward(partial(_lower_noise, *operands), _TASK, cotangent, shard.trunk)
        return self.clusters.by_point(out) * self.scales**2

    def raise_scaling(self, values: Floats, halo: Halo, scaling: Floats) -> None:
        """From `(own leaves, 8, 8)` values to the `(clusters, 8, 8)` coefficients of the Φ."""
        tree, shard = self.clusters.tree, self.clusters.shard
        operands = tree.child, tree.start, self.rotations, values, shard.leaves.start, scaling
        self._upward(partial(_raise_scaling, *operands), scaling)
        halo.fetch(scaling)

    def scaling(self, vectors: Floats | Sequence[Floats], halo: Halo) -> Floats:
        """`raise_scaling` of `k` vectors times the scales, as `(k, clusters, 8, 8)`."""
        out = self.clusters.shard.tiles(len(vectors), len(self.clusters.tree.child))
        scales = self.clusters.by_leaf(self.scales)[..., None]
        for source, target in zip(vectors, out, strict=True):
            self.raise_scaling(source * scales, halo, target)
        return out

    def lower_scaling(self, scaling: Floats, halo: Halo, values: Floats) -> None:
        """The transpose of `raise_scaling`. It overwrites both arrays."""
        tree, shard = self.clusters.tree, self.clusters.shard
        halo.give_back(scaling)
        operands = tree.child, tree.start, self.rotations, scaling, values, shard.leaves.start
        shard.downward(partial(_lower_scaling, *operands), _TASK, scaling, shard.trunk)

    def _upward(self, visit: Visit, tiles: Floats) -> None:
        shard = self.clusters.shard
        shard.upward(visit, _TASK, lambda: shard.root_halo(shard.roots).fetch(tiles))


@compiled
def _build(
    tree: Tree,
    rules: Rules,
    coordinates: Floats,
    monomials: Monomials,
    rotations: Floats,
    weights: Floats,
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
            rule = rules.top[first + side]
            rows = rules.rows[WIDTH * rules.site[rule] :][: WIDTH * rules.size[rule]]
            table = monomials_at(tree, v, coordinates, rows, monomials, count)
            for f in range(count):
                for i in range(len(rows)):
                    for j in range(WIDTH):
                        weight = weights[rules.charge[rule] + i // WIDTH, i % WIDTH, j]
                        moments[f, WIDTH * side + j] += table[f, i] * weight
        frame = _orthonormal_frame(moments, min(tree.count[first + 1], WIDTH) + WIDTH)
        own = 4 * (first // 2)
        for i in range(2 * WIDTH):
            for j in range(2 * WIDTH):
                rotations[own + i // WIDTH * 2 + j // WIDTH, i % WIDTH, j % WIDTH] = frame[i, j]


@compiled
def _weigh(
    tree: Tree,
    rules: Rules,
    rotations: Floats,
    scales: Floats,
    skip: int,
    weights: Floats,
    start: int,
    stop: int,
) -> None:
    """Here and below, arrays by leaf leave out the first `skip`, which are other ranks'."""
    rotated = np.empty((MOST_SITES, WIDTH, WIDTH))
    work = np.empty((MOST_SITES, WIDTH, WIDTH))
    for v in range(start, stop):
        first = tree.child[v]
        if first < 0:
            _set_diagonal(
                weights, rules.charge[rules.top[v]], scales, tree.start[v] // WIDTH - skip
            )
            continue
        split = rules.size[rules.top[first]]
        for side in range(2):
            rule = rules.top[first + side]
            turn = transpose(load(rotations, 4 * (first // 2) + side))
            for i in range(rules.size[rule]):
                tile = add_product(zero(), weights, rules.charge[rule] + i, turn)
                store(rotated, side * split + i, tile)
        gather_charges(rules, v, rotated, 0, split, split, work, weights)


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
            turn = 4 * (child[v] // 2) + side
            half = add_product(zero(), rotations, turn, load(blocks, child[v] + side))
            total = add_product(total, rotations, turn, transpose(half))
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
            turn = 4 * (child[v] // 2) + side
            half = transpose(add_flipped(zero(), rotations, turn, load(blocks, v)))
            own = child[v] + side
            store(blocks, own, add_flipped(load(blocks, own), rotations, turn, half))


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
            turn = 4 * (first // 2) + side
            total = add_flipped(load(scaling, first + side), rotations, turn, load(scaling, v))
            store(scaling, first + side, total)
