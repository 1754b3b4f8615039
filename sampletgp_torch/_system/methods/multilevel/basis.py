"""The samplet basis with eight scaling functions to a cluster, weighted by the noise.

A leaf's scaling functions Φ are its points. A parent's rotation turns its children's sixteen into
its own eight, which span the polynomials that matter most on its points, and eight samplets Ψ.

Each point is first multiplied by a *scale*, in proportion to one over its noise's deviation. So the
matrix is `B = S K S + D` with `D` about constant, and averages weigh the points as they should. The
padding of the last leaf has scale 0 and `D = 1`; it ends as the last samplets of its parent.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from ...._native.compile import compiled
from ...._native.registers import (
    WIDTH,
    add_flipped,
    add_product,
    load,
    new_tiles,
    store,
    transpose,
    zero,
)
from ...._native.threads import parallel_map
from ...._native.types import Floats, Ints
from .rules import Monomials, Rules, build_rules, gather_charges, monomials_at, parts
from .tree import Tree, build_tree

DEGREES = {1: 7, 2: 2, 3: 1, 4: 1}  # by inputs: the full degree that eight functions span
_POLYNOMIALS = 20  # from which a cluster picks its eight: up to degree 3 in three inputs
# Unit vectors complete the basis, after all polynomials above rounding; the padding's come last.
_UNIT, _PADDING = 1e-13, 1e-15


@dataclass(frozen=True, eq=False)
class Clusters:
    """All that depends on the `(N, d)` points alone.

    Attributes:
        axis_scales: `(d,)` weight of each axis in the tree; axes of weight 0 are ignored.
        sites: `(site tiles, d, 8)` the points of `rules.rows`.
        places: `(N,)` where each point is in the tree's order.
    """

    points: Floats
    axis_scales: Floats
    tree: Tree
    rules: Rules
    sites: Floats
    places: Ints

    @classmethod
    def build(cls, points: Floats, axis_scales: Floats, max_memory: float | None) -> "Clusters":
        coordinates = coordinates_of(points, axis_scales)
        tree = build_tree(coordinates)
        rules = build_rules(tree, coordinates, max_memory)
        places = np.argsort(tree.order[: len(points)])
        return cls(points, axis_scales, tree, rules, tiles_of(points[rules.rows]), places)

    @property
    def dimension(self) -> int:
        return self.tree.low.shape[1]

    def to_tiles(self, columns: Floats) -> Floats:
        """`(N, k)` columns as `(⌈k / 8⌉, leaves, 8, 8)` tiles in the tree's order."""
        return to_tiles(columns, self.places)

    def from_tiles(self, tiles: Floats, count: int) -> Floats:
        """The inverse, for `count` columns."""
        return from_tiles(tiles, self.places, count)


def to_tiles(columns: Floats, places: Ints) -> Floats:
    """`(N, k)` columns as zero-padded `(⌈k / 8⌉, ⌈N / 8⌉, 8, 8)` tiles, at `(N,)` rows."""
    out = new_tiles(-(-columns.shape[1] // WIDTH), -(-len(columns) // WIDTH))
    for index, tiles in enumerate(out):
        part = columns[:, WIDTH * index : WIDTH * (index + 1)]
        tiles.reshape(-1, WIDTH)[places, : part.shape[1]] = part
    return out


def from_tiles(tiles: Floats, places: Ints, count: int) -> Floats:
    out = np.empty((len(places), count))
    for index, source in enumerate(tiles):
        part = out[:, WIDTH * index : WIDTH * (index + 1)]
        part[:] = source.reshape(-1, WIDTH)[places, : part.shape[1]]
    return out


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
        weights: The charges of each cluster's Φ, scales included. An identity follows, for
            test points.
    """

    clusters: Clusters
    scales: Floats
    rotations: Floats
    weights: Floats

    @classmethod
    def build(cls, clusters: Clusters, scales: Floats) -> "Basis":
        tree, rules = clusters.tree, clusters.rules
        rotations = new_tiles(4 * (len(tree.child) // 2))
        weights = new_tiles(rules.num_charges + 1)
        weights[-1] = np.eye(WIDTH)
        own = rules.charge[rules.top[tree.leaves]]
        np.einsum("nii->ni", weights)[own] = _padded(tree, scales, 0.0)
        coordinates = coordinates_of(clusters.points, clusters.axis_scales)
        monomials = Monomials.at_least(_POLYNOMIALS, clusters.dimension)
        build = partial(_build, tree, rules, coordinates, monomials, rotations, weights)
        for level in reversed(tree.level_slices()):
            parallel_map(lambda part: build(part.start, part.stop), parts(level, 512))
        return cls(clusters, scales, rotations, weights)

    def noise_blocks(self, noise: Floats) -> Floats:
        """`(clusters, 8, 8)` covariances of each cluster's Φ under `(N,)` noise."""
        tree = self.clusters.tree
        blocks = new_tiles(len(tree.child))
        np.einsum("nii->ni", blocks)[tree.leaves] = _padded(tree, self.scales**2 * noise, 1.0)
        _raise_noise(tree.child, self.rotations, blocks)
        return blocks

    def pull_back_noise(self, cotangent: Floats) -> Floats:
        """The transpose of `noise_blocks`; it overwrites `cotangent`."""
        tree, size = self.clusters.tree, len(self.scales)
        _lower_noise(tree.child, self.rotations, cotangent)
        out = np.empty(size)
        out[tree.order[:size]] = np.einsum("nii->ni", cotangent)[tree.leaves].ravel()[:size]
        return out * self.scales**2


def _padded(tree: Tree, values: Floats, padding: float) -> Floats:
    """`(N,)` values as `(leaves, 8)`."""
    out = values[tree.order]
    out[len(values) :] = padding
    return out.reshape(-1, WIDTH)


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

        split = rules.size[rules.top[first]]
        rotated = np.empty((rules.size[rules.first[v + 1] - 1], WIDTH, WIDTH))
        for side in range(2):
            rule = rules.top[first + side]
            turn = transpose(load(rotations, own + side))
            for i in range(rules.size[rule]):
                tile = add_product(zero(), weights, rules.charge[rule] + i, turn)
                store(rotated, side * split + i, tile)
        gather_charges(rules, v, rotated, 0, split, split, weights)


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
def _raise_noise(child: Ints, rotations: Floats, blocks: Floats) -> None:
    for v in range(len(child) - 1, -1, -1):
        if child[v] >= 0:
            total = zero()
            for side in range(2):
                turn = 4 * (child[v] // 2) + side
                half = add_product(zero(), rotations, turn, load(blocks, child[v] + side))
                total = add_product(total, rotations, turn, transpose(half))
            store(blocks, v, total)


@compiled
def _lower_noise(child: Ints, rotations: Floats, blocks: Floats) -> None:
    for v in range(len(child)):
        for side in range(2 if child[v] >= 0 else 0):
            turn = 4 * (child[v] // 2) + side
            half = transpose(add_flipped(zero(), rotations, turn, load(blocks, v)))
            own = child[v] + side
            store(blocks, own, add_flipped(load(blocks, own), rotations, turn, half))


@compiled
def raise_scaling(tree: Tree, rotations: Floats, values: Floats, scaling: Floats) -> None:
    """From `(leaves, 8, 8)` values to the `(clusters, 8, 8)` coefficients of every Φ."""
    for v in range(len(tree.child) - 1, -1, -1):
        first = tree.child[v]
        if first < 0:
            store(scaling, v, load(values, tree.start[v] // WIDTH))
        else:
            total = add_product(zero(), rotations, 4 * (first // 2), load(scaling, first))
            total = add_product(total, rotations, 4 * (first // 2) + 1, load(scaling, first + 1))
            store(scaling, v, total)


@compiled
def lower_scaling(tree: Tree, rotations: Floats, scaling: Floats, values: Floats) -> None:
    """The transpose of `raise_scaling`. It overwrites both arrays."""
    for v in range(len(tree.child)):
        first = tree.child[v]
        if first < 0:
            store(values, tree.start[v] // WIDTH, load(scaling, v))
        for side in range(2 if first >= 0 else 0):
            turn = 4 * (first // 2) + side
            total = add_flipped(load(scaling, first + side), rotations, turn, load(scaling, v))
            store(scaling, first + side, total)
