"""Nested interpolation rules: a few of a cluster's points that stand in for all of them.

A cluster's *sites* are those of its children's largest rules, reordered so that every leading run
of them interpolates polynomials well. Each run of a listed length is a *rule*. The *charges* of a
rule are weights on its sites that act on smooth functions as given weights on all points do.
Sites, charges and links are all counted in tiles of eight.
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
from .partition import Halo, Shard, ranges
from .tree import Tree

_SIZES = np.array([0, 1, 2, 3, 4, 6, 8, 12, 16])  # of rules; each 1.5 times the last, or so
_LARGEST = {1: 2, 2: 6, 3: 12, 4: 12}  # by inputs: polynomials of degree 15, 8, 6 and 4
_DEGREE_WEIGHT = 0.3  # a power of the radius counts this much less than the one before
_DEPENDENT = 1e-14  # of the constant; a smaller residual is rounding
MOST_SITES = 2 * max(_LARGEST.values())  # tiles, of one cluster
_TASK = 1024  # clusters whose charges take about a millisecond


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


class Rules(NamedTuple):
    """A cluster's rules ascend in size from the empty one to that of all its sites.

    Attributes:
        first: `(clusters + 1,)` each cluster's first rule.
        top: `(clusters,)` its largest rule in use; a later one only gathers the children's,
            and has no charges.
        size, site, charge, link: `(rules,)` length, and first tile in the arrays of those names.
        rows: `(8 site tiles,)` the point at each site.
        source: `(8 site tiles,)` its place among the sites of the two children's top rules.
        links: `(tiles, 8, 8)`; for each rule, the matrix that interpolates from its sites to those
            that the next rule adds. A rank has them, and `source`, for the clusters it holds.
    """

    first: Ints
    top: Ints
    size: Ints
    site: Ints
    charge: Ints
    link: Ints
    rows: np.ndarray
    source: np.ndarray
    links: Floats

    @property
    def num_charges(self) -> int:
        """Of all rules, and one more at the end for the leaves of test points."""
        return int(self.charge[-1] + self.size[-1]) + 1

    def halo(self, shard: Shard, rules: np.ndarray) -> Halo:
        """For the charges of these rules; negative ones and those of test points are left out."""
        distinct = shard.distinct(rules, len(self.size))
        clusters = np.searchsorted(self.first, distinct, "right") - 1
        return shard.halo(shard.owner[clusters], self.charge[distinct], self.size[distinct])

    def root_halo(self, shard: Shard) -> Halo:
        """For the charges that the trunk gathers."""
        tops = self.top[shard.roots]
        return shard.root_halo(self.charge[tops], self.size[tops])

    def charges_of(self, clusters: Ints) -> Ints:
        """The tiles of all their rules."""
        first, top = self.charge[self.first[clusters]], self.top[clusters]
        return ranges(first, self.charge[top] + self.size[top] - first)


def build_rules(tree: Tree, shard: Shard, coordinates: Floats, max_memory: float | None) -> Rules:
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
    charge_tiles = np.where(np.arange(first[-1]) <= top[cluster], size, 0)
    is_held = shard.holds(cluster)
    link_tiles = is_held * size * np.maximum(np.append(size[1:], 0) - size, 0)
    needed = 512.0 * (link_tiles.sum() + 2 * charge_tiles[is_held].sum())  # with a product's
    require_memory(needed, max_memory, "The multilevel basis")
    rules = Rules(
        first,
        top,
        size,
        (np.cumsum(width) - width)[cluster],
        np.cumsum(charge_tiles) - charge_tiles,
        np.cumsum(link_tiles) - link_tiles,
        np.zeros(WIDTH * width.sum(), np.int32),
        np.zeros(WIDTH * width.sum(), np.uint8),
        new_tiles(link_tiles.sum()),
    )
    # Half as many again, since some polynomials vanish on thin or curved point sets.
    monomials = Monomials.at_least(3 * WIDTH * largest // 2, coordinates.shape[1])
    choose = partial(_choose_sites, tree, rules, coordinates, monomials)
    shard.upward(choose, 128, lambda: np.copyto(rules.rows, shard.ranks.sum(rules.rows)))
    return rules


def raise_charges(tree: Tree, rules: Rules, shard: Shard, values: Floats, charges: Floats) -> None:
    """From `(own leaves, 8, 8)` weights on the points, eight columns, to the held `charges`."""
    visit = partial(_raise, tree, rules, values, shard.leaves.start, charges)
    shard.upward(visit, _TASK, lambda: rules.root_halo(shard).fetch(charges))


def lower_charges(tree: Tree, rules: Rules, shard: Shard, charges: Floats, values: Floats) -> None:
    """The transpose of `raise_charges`. It overwrites both arrays."""
    visit = partial(_lower, tree, rules, charges, values, shard.leaves.start)
    shard.downward(visit, _TASK, charges, rules.charges_of(shard.trunk))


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
def _choose_sites(
    tree: Tree, rules: Rules, coordinates: Floats, monomials: Monomials, start: int, stop: int
) -> None:
    for v in range(start, stop):
        full = rules.first[v + 1] - 1
        base = WIDTH * rules.site[full]
        count = WIDTH * rules.size[full]
        if tree.child[v] < 0:
            for i in range(WIDTH):
                rules.rows[base + i] = tree.order[tree.start[v] + i]
            continue
        candidates = np.empty(count, np.int32)
        found = 0
        for c in range(tree.child[v], tree.child[v] + 2):
            for i in range(WIDTH * rules.size[rules.top[c]]):
                candidates[found] = rules.rows[WIDTH * rules.site[rules.top[c]] + i]
                found += 1
        steps = WIDTH * rules.size[full - 1]
        features = min(len(monomials.axis), 2 * steps + 4)
        table = monomials_at(tree, v, coordinates, candidates, monomials, features)
        source = _eliminate(table, steps)
        for i in range(count):
            rules.source[base + i] = source[i]
            rules.rows[base + i] = candidates[source[i]]
        _write_links(rules, v, table)


@compiled
def _eliminate(table: Floats, steps: int) -> Ints:
    """Gaussian elimination on `(polynomials, sites)` with full pivoting; the order of the sites.

    Row `k` ends as the Newton function of site `k`: one there, and zero at earlier sites.
    """
    height, count = table.shape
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
                    table[f, i] = 0.0
            break
        pivot = k
        for i in range(count):
            table[k, i], table[best, i] = table[best, i], table[k, i]
            pivot = i if i > k and abs(table[k, i]) > abs(table[k, pivot]) else pivot
        source[k], source[pivot] = source[pivot], source[k]
        for f in range(height):
            table[f, k], table[f, pivot] = table[f, pivot], table[f, k]
        newton = table[k, k + 1 :]
        for i in range(len(newton)):
            newton[i] /= table[k, k]
        for f in range(k + 1, height):
            norms[f] = _subtract_row(table[f, k + 1 :], table[f, k], newton)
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
def _write_links(rules: Rules, v: int, table: Floats) -> None:
    """Turn the Newton functions into Lagrange's, one rule after the other."""
    for rule in range(rules.first[v] + 1, rules.first[v + 1] - 1):
        size = rules.size[rule]
        for k in range(WIDTH * rules.size[rule - 1], WIDTH * size):
            for j in range(k):
                _subtract_row(table[j, k + 1 :], table[j, k], table[k, k + 1 :])
        for added in range(WIDTH * (rules.size[rule + 1] - size)):
            for j in range(WIDTH * size):
                tile = rules.link[rule] + added // WIDTH * size + j // WIDTH
                rules.links[tile, added % WIDTH, j % WIDTH] = table[j, WIDTH * size + added]


@compiled
def gather_charges(
    rules: Rules,
    v: int,
    source: Floats,
    left: int,
    split: int,
    right: int,
    work: Floats,
    charges: Floats,
) -> None:
    """Charges of `v`'s rules from its children's: `split` tiles at `left`, the rest at `right`.

    `work` has `MOST_SITES` tiles, in which each rule's charges turn into the next smaller one's.
    """
    full = rules.first[v + 1] - 1
    for i in range(WIDTH * rules.size[full]):
        place = np.int64(rules.source[WIDTH * rules.site[full] + i])
        first = left if place < WIDTH * split else right - split
        copy_row(work, i, source, WIDTH * first + place)
    for j in range(rules.size[full] if rules.top[v] == full else 0):
        store(charges, rules.charge[full] + j, load(work, j))
    for rule in range(full - 1, rules.first[v], -1):
        size = rules.size[rule]
        for j in range(size):
            total = load(work, j)
            for added in range(rules.size[rule + 1] - size):
                link = rules.link[rule] + added * size + j
                total = add_flipped(total, rules.links, link, load(work, size + added))
            store(work, j, total)
            store(charges, rules.charge[rule] + j, total)


@compiled
def _raise(
    tree: Tree, rules: Rules, values: Floats, skip: int, charges: Floats, start: int, stop: int
) -> None:
    """`values` leaves out the first `skip` leaves."""
    work = np.empty((MOST_SITES, WIDTH, WIDTH))
    for v in range(start, stop):
        if tree.child[v] < 0:
            store(charges, rules.charge[rules.top[v]], load(values, tree.start[v] // WIDTH - skip))
        else:
            left, right = rules.top[tree.child[v]], rules.top[tree.child[v] + 1]
            split = rules.size[left]
            gather_charges(
                rules, v, charges, rules.charge[left], split, rules.charge[right], work, charges
            )


@compiled
def _lower(
    tree: Tree, rules: Rules, charges: Floats, values: Floats, skip: int, start: int, stop: int
) -> None:
    work = np.empty((MOST_SITES, WIDTH, WIDTH))
    for v in range(start, stop):
        full = rules.first[v + 1] - 1
        if tree.child[v] < 0:
            store(values, tree.start[v] // WIDTH - skip, load(charges, rules.charge[full]))
            continue
        for rule in range(rules.first[v], full):
            size, larger = rules.size[rule], rules.size[rule + 1]
            for added in range(larger - size):
                total = zero()
                for j in range(size):
                    link = rules.link[rule] + added * size + j
                    total = add_product(total, rules.links, link, load(work, j))
                store(work, size + added, total)
            for j in range(larger if rule < rules.top[v] else 0):
                store(work, j, add(load(work, j), load(charges, rules.charge[rule + 1] + j)))
        left, right = rules.top[tree.child[v]], rules.top[tree.child[v] + 1]
        split = rules.size[left]
        for i in range(WIDTH * rules.size[full]):
            place = np.int64(rules.source[WIDTH * rules.site[full] + i])
            first = rules.charge[left] if place < WIDTH * split else rules.charge[right] - split
            add_row(charges, WIDTH * first + place, work, i)
