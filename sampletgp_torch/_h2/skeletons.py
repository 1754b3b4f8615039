"""Nested skeletons: a few of a cluster's points that interpolate smooth functions on all of them.

A cluster's candidates are the points of its children's largest skeletons. Pivoted elimination on
polynomials orders them so that every leading subset interpolates well, as Leja points do. The
leading subsets of certain sizes are the cluster's skeletons. They do not depend on the kernel.

The multipoles of a skeleton are weights on its points that act on smooth functions as given weights
on all of the cluster's points do. A transfer matrix interpolates from a skeleton to the points that
the next larger one adds. Its transpose takes multipoles from the larger to the smaller.
"""

import itertools
import math
from functools import partial
from typing import NamedTuple

import numpy as np

from .._native.compile import compiled, inlined
from .._native.memory import require_memory
from .._native.registers import (
    WIDTH,
    add,
    add_flipped,
    add_product,
    add_row,
    copy_row,
    load,
    new_tiles,
    store,
    zero,
)
from .._native.types import Floats, Ints
from .partition import Halo, Partition, Span, ranges
from .tree import Tree

# The sizes of skeletons in tiles. Each is about 1.5 times the last, so that a block wastes little.
_SIZES = np.array([0, 1, 2, 3, 4, 6, 8, 12, 16])
# The largest skeleton by number of inputs. It interpolates polynomials of degree 15, 8, 6 and 4.
_LARGEST = {1: 2, 2: 6, 3: 12, 4: 12}
# Each degree of a monomial counts this much less than the one before, so pivoting prefers low ones.
_DEGREE_WEIGHT = 0.3
# A polynomial whose residual is below this share of the constant is dependent, up to rounding.
_DEPENDENT = 1e-14
# The candidates of one cluster, from both children.
MOST_POINT_TILES = 2 * max(_LARGEST.values())
_TASK = 1024  # clusters whose multipoles take about a millisecond


class Monomials(NamedTuple):
    """By degree: monomial `f` is monomial `factor[f]` times the coordinate `axis[f]`."""

    factor: Ints
    axis: Ints

    @classmethod
    def at_least(cls, count: int, dimension: int) -> "Monomials":
        """Those of all degrees up to the first that makes `count`."""
        top = next(k for k in itertools.count() if math.comb(k + dimension, k) >= count)
        choices = partial(itertools.combinations_with_replacement, range(dimension))
        products: list[tuple[int, ...]] = [
            axes for degree in range(top + 1) for axes in choices(degree)
        ]
        factors = [products.index(axes[:-1]) for axes in products]
        return cls(np.array(factors), np.array([axes[-1] if axes else 0 for axes in products]))


class Skeletons(NamedTuple):
    """The skeletons of all clusters. A cluster's ascend from the empty one to all its candidates.

    Attributes:
        first: `(clusters + 1,)` each cluster's first skeleton.
        top: `(clusters,)` its largest skeleton in use. If one more follows, that only gathers the
            children's points, and has no multipoles.
        size: `(skeletons,)` in tiles.
        point_start, multipole_start, transfer_start: `(skeletons,)` the first tile of each in
            `rows`, in an array of multipoles, and in `transfers`.
        rows: The index of each candidate among all points.
        origin: Its place among the points of the two children's top skeletons.
        transfers: `(tiles, 8, 8)` the transfer matrices, each row by row. A rank has them, and
            `origin`, for the clusters that it holds.
    """

    first: Ints
    top: Ints
    size: Ints
    point_start: Ints
    multipole_start: Ints
    transfer_start: Ints
    rows: np.ndarray
    origin: np.ndarray
    transfers: Floats

    @property
    def num_multipoles(self) -> int:
        """Tiles of all skeletons."""
        return int(self.multipole_start[-1] + self.size[-1])

    def halo(self, partition: Partition, skeletons: np.ndarray) -> Halo:
        """The halo of these skeletons' multipoles; negative ones are ignored."""
        distinct = partition.distinct(skeletons, len(self.size))
        owners = partition.owner[np.searchsorted(self.first, distinct, "right") - 1]
        return partition.halo(owners, self.multipole_start[distinct], self.size[distinct])

    def root_halo(self, partition: Partition) -> Halo:
        """The halo of the multipoles that the replicated clusters gather."""
        tops = self.top[partition.roots]
        return partition.root_halo(self.multipole_start[tops], self.size[tops])

    def multipole_tiles(self, clusters: Ints) -> Ints:
        """Where the multipoles of all skeletons of these clusters are."""
        first, top = self.multipole_start[self.first[clusters]], self.top[clusters]
        return ranges(first, self.multipole_start[top] + self.size[top] - first)


def build_skeletons(
    tree: Tree, partition: Partition, coordinates: Floats, max_memory: float | None
) -> Skeletons:
    largest = _LARGEST[coordinates.shape[1]]
    width = np.ones(len(tree.child), np.int64)
    for level in reversed(tree.level_slices()):
        child = tree.child[level]
        both = np.minimum(width[child], largest) + np.minimum(width[child + 1], largest)
        width[level] = np.where(child < 0, 1, both)
    counts = np.searchsorted(_SIZES, np.minimum(width, largest + 1)) + 1
    first = np.append(0, np.cumsum(counts))
    cluster = np.repeat(np.arange(len(width)), counts)
    size = np.append(_SIZES, 0)[np.arange(first[-1]) - first[cluster]]
    size[first[1:] - 1] = width
    top = first[1:] - 1 - (width > largest)
    multipole_tiles = np.where(np.arange(first[-1]) <= top[cluster], size, 0)
    is_held = partition.holds(cluster)
    transfer_tiles = is_held * size * np.maximum(np.append(size[1:], 0) - size, 0)
    needed = 512.0 * (transfer_tiles.sum() + 2 * multipole_tiles[is_held].sum())  # with a product's
    require_memory(needed, max_memory, "The multilevel basis")
    skeletons = Skeletons(
        first,
        top,
        size,
        (np.cumsum(width) - width)[cluster],
        np.cumsum(multipole_tiles) - multipole_tiles,
        np.cumsum(transfer_tiles) - transfer_tiles,
        np.zeros(WIDTH * width.sum(), np.int32),
        np.zeros(WIDTH * width.sum(), np.uint8),
        new_tiles(transfer_tiles.sum()),
    )
    # Half as many again, since some polynomials vanish on thin or curved point sets.
    monomials = Monomials.at_least(3 * WIDTH * largest // 2, coordinates.shape[1])
    choose = partial(_choose_points, tree, skeletons, coordinates, monomials)
    rows = skeletons.rows
    # Choosing points takes far longer than raising multipoles, so its tasks are smaller.
    partition.upward(choose, _TASK // 8, lambda: np.copyto(rows, partition.ranks.sum(rows)))
    return skeletons


def raise_multipoles(
    tree: Tree, skeletons: Skeletons, partition: Partition, values: Floats, multipoles: Floats
) -> None:
    """The upward pass, from `(own leaves, 8, 8)` weights on the points to all held multipoles."""
    visit = partial(_raise, tree, skeletons, values, partition.leaves.start, multipoles)
    partition.upward(visit, _TASK, lambda: skeletons.root_halo(partition).fetch(multipoles))


def lower_multipoles(
    tree: Tree, skeletons: Skeletons, partition: Partition, multipoles: Floats, values: Floats
) -> None:
    """The transpose of `raise_multipoles`. It overwrites both arrays."""
    visit = partial(_lower, tree, skeletons, multipoles, values, partition.leaves.start)
    partition.downward(visit, _TASK, multipoles, skeletons.multipole_tiles(partition.replicated))


@compiled
def monomials_at(
    tree: Tree, v: int, coordinates: Floats, rows: np.ndarray, monomials: Monomials, count: int
) -> Floats:
    """`(count, n)` weighted monomials about cluster `v`, at `(n,)` rows of the coordinates."""
    scale = _DEGREE_WEIGHT / tree.radius[v] if tree.radius[v] > 0 else 0.0
    local = np.empty((coordinates.shape[1], len(rows)))
    for axis in range(len(local)):
        centre = (tree.low[v, axis] + tree.high[v, axis]) / 2
        for i in range(len(rows)):
            local[axis, i] = (coordinates[rows[i], axis] - centre) * scale
    out = np.ones((count, len(rows)))
    for f in range(1, count):
        factor, axis = monomials.factor[f], monomials.axis[f]
        for i in range(len(rows)):
            out[f, i] = out[factor, i] * local[axis, i]
    return out


@compiled
def _choose_points(
    tree: Tree, skeletons: Skeletons, coordinates: Floats, monomials: Monomials, span: Span
) -> None:
    for v in range(*span):
        full = skeletons.first[v + 1] - 1
        base = WIDTH * skeletons.point_start[full]
        count = WIDTH * skeletons.size[full]
        if tree.child[v] < 0:
            for i in range(WIDTH):
                skeletons.rows[base + i] = tree.order[tree.start[v] + i]
            continue
        candidates = np.empty(count, np.int32)
        found = 0
        for c in range(tree.child[v], tree.child[v] + 2):
            s = skeletons.top[c]
            for i in range(WIDTH * skeletons.size[s]):
                candidates[found] = skeletons.rows[WIDTH * skeletons.point_start[s] + i]
                found += 1
        steps = WIDTH * skeletons.size[full - 1]
        features = min(len(monomials.axis), 2 * steps + 4)
        vandermonde = monomials_at(tree, v, coordinates, candidates, monomials, features)
        source = _eliminate(vandermonde, steps)
        for i in range(count):
            skeletons.origin[base + i] = source[i]
            skeletons.rows[base + i] = candidates[source[i]]
        _write_transfers(skeletons, v, vandermonde)


@compiled
def _eliminate(vandermonde: Floats, steps: int) -> Ints:
    """Pivoted Gaussian elimination on `(polynomials, points)`; it returns the order of the points.

    Row `k` ends as the Newton function of point `k`, which is one there and zero at earlier points.
    """
    height, count = vandermonde.shape
    source = np.arange(count)
    norms = np.zeros(height)
    norms[0] = 1.0  # the constant comes first
    for k in range(steps):
        best = k
        for f in range(k, height):
            best = f if norms[f] > norms[best] else best
        if norms[best] <= _DEPENDENT**2:
            for f in range(k, steps):
                for i in range(count):
                    vandermonde[f, i] = 0.0
            break
        pivot = k
        for i in range(count):
            vandermonde[k, i], vandermonde[best, i] = vandermonde[best, i], vandermonde[k, i]
            pivot = i if i > k and abs(vandermonde[k, i]) > abs(vandermonde[k, pivot]) else pivot
        source[k], source[pivot] = source[pivot], source[k]
        for f in range(height):
            vandermonde[f, k], vandermonde[f, pivot] = vandermonde[f, pivot], vandermonde[f, k]
        newton = vandermonde[k, k + 1 :]
        for i in range(len(newton)):
            newton[i] /= vandermonde[k, k]
        for f in range(k + 1, height):
            norms[f] = _subtract_row(vandermonde[f, k + 1 :], vandermonde[f, k], newton)
    return source


@inlined
def _subtract_row(row: Floats, factor: float, other: Floats) -> float:
    """`row −= factor other`; the result's squared norm."""
    squared = 0.0
    for i in range(len(row)):
        row[i] -= factor * other[i]
        squared += row[i] ** 2
    return squared


@compiled
def _write_transfers(skeletons: Skeletons, v: int, vandermonde: Floats) -> None:
    """Turn the Newton functions into each skeleton's Lagrange functions: its transfer matrix."""
    for s in range(skeletons.first[v] + 1, skeletons.first[v + 1] - 1):
        size = skeletons.size[s]
        for k in range(WIDTH * skeletons.size[s - 1], WIDTH * size):
            for j in range(k):
                _subtract_row(vandermonde[j, k + 1 :], vandermonde[j, k], vandermonde[k, k + 1 :])
        for added in range(WIDTH * (skeletons.size[s + 1] - size)):
            for j in range(WIDTH * size):
                tile = skeletons.transfer_start[s] + added // WIDTH * size + j // WIDTH
                value = vandermonde[j, WIDTH * size + added]
                skeletons.transfers[tile, added % WIDTH, j % WIDTH] = value


@compiled
def gather_multipoles(
    skeletons: Skeletons,
    v: int,
    source: Floats,
    left: int,
    split: int,
    right: int,
    work: Floats,
    multipoles: Floats,
) -> None:
    """The multipoles of all skeletons of cluster `v`, from those of its children.

    `source` has the left child's `split` tiles at `left`, and the right child's at `right`. `work`
    is a buffer of `MOST_POINT_TILES` tiles.
    """
    full = skeletons.first[v + 1] - 1
    for i in range(WIDTH * skeletons.size[full]):
        place = np.int64(skeletons.origin[WIDTH * skeletons.point_start[full] + i])
        first = left if place < WIDTH * split else right - split
        copy_row(work, i, source, WIDTH * first + place)
    for j in range(skeletons.size[full] if skeletons.top[v] == full else 0):
        store(multipoles, skeletons.multipole_start[full] + j, load(work, j))
    for s in range(full - 1, skeletons.first[v], -1):
        size = skeletons.size[s]
        for j in range(size):
            total = load(work, j)
            for added in range(skeletons.size[s + 1] - size):
                transfer = skeletons.transfer_start[s] + added * size + j
                total = add_flipped(total, skeletons.transfers, transfer, load(work, size + added))
            store(work, j, total)
            store(multipoles, skeletons.multipole_start[s] + j, total)


@compiled
def _raise(
    tree: Tree, skeletons: Skeletons, values: Floats, skip: int, multipoles: Floats, span: Span
) -> None:
    """`values` leaves out the first `skip` leaves."""
    work = np.empty((MOST_POINT_TILES, WIDTH, WIDTH))
    starts, top = skeletons.multipole_start, skeletons.top
    for v in range(*span):
        if tree.child[v] < 0:
            store(multipoles, starts[top[v]], load(values, tree.start[v] // WIDTH - skip))
        else:
            left, right = starts[top[tree.child[v]]], starts[top[tree.child[v] + 1]]
            split = skeletons.size[top[tree.child[v]]]
            gather_multipoles(skeletons, v, multipoles, left, split, right, work, multipoles)


@compiled
def scatter_potentials(
    skeletons: Skeletons,
    v: int,
    potentials: Floats,
    work: Floats,
    target: Floats,
    left: int,
    split: int,
    right: int,
) -> None:
    """The transpose of `gather_multipoles`. It adds the children's tiles to `target`."""
    full, starts = skeletons.first[v + 1] - 1, skeletons.multipole_start
    for s in range(skeletons.first[v], full):
        size, larger = skeletons.size[s], skeletons.size[s + 1]
        for added in range(larger - size):
            total = zero()
            for j in range(size):
                transfer = skeletons.transfer_start[s] + added * size + j
                total = add_product(total, skeletons.transfers, transfer, load(work, j))
            store(work, size + added, total)
        for j in range(larger if s < skeletons.top[v] else 0):
            store(work, j, add(load(work, j), load(potentials, starts[s + 1] + j)))
    for i in range(WIDTH * skeletons.size[full]):
        place = np.int64(skeletons.origin[WIDTH * skeletons.point_start[full] + i])
        first = left if place < WIDTH * split else right - split
        add_row(target, WIDTH * first + place, work, i)


@compiled
def _lower(
    tree: Tree, skeletons: Skeletons, multipoles: Floats, values: Floats, skip: int, span: Span
) -> None:
    work = np.empty((MOST_POINT_TILES, WIDTH, WIDTH))
    starts, top = skeletons.multipole_start, skeletons.top
    for v in range(*span):
        if tree.child[v] < 0:
            store(values, tree.start[v] // WIDTH - skip, load(multipoles, starts[top[v]]))
        else:
            left, right = starts[top[tree.child[v]]], starts[top[tree.child[v] + 1]]
            split = skeletons.size[top[tree.child[v]]]
            scatter_potentials(skeletons, v, multipoles, work, multipoles, left, split, right)
