"""The cells of space, within each of which a prediction is one smooth function.

Space is bisected until a cell and its surroundings meet only a few clusters, so cells are small
where the data are dense and large in gaps. A cluster counts as one once noise hides its detail.
The cells depend on the model alone, except that many test points may share a larger one.
"""

from typing import NamedTuple

import numpy as np

from .._h2.clusters import tiles_of
from .._h2.partition import ranges
from .._h2.tree import Tree
from .._native.compile import compiled
from .._native.registers import WIDTH
from .._native.types import Floats, Ints
from .._system.multilevel.conditioning import TIES

# The first cell is a cube of this many times the data's extent, that far before their lower
# corner. Odd numbers keep its cuts away from the data's faces, where optima tend to lie.
_ROOT_SIZE, _ROOT_SHIFT = 1.2871, 0.1373
_SURROUNDINGS = 0.25  # of a cell's longest side
_MOST_POINTS = 2048  # of a cell in one task, which holds some kB for each
_DEPTH = 1024  # of the stacks


class Resolution(NamedTuple):
    """The cluster tree, cut off where the data resolve no more.

    Attributes:
        child, low, high: As in `Tree`.
        spacing: `(clusters,)` the length on which kriging weights vary there.
        is_noisy: `(clusters,)` whether noise sets that length, and not the points' distances.
    """

    child: Ints
    low: Floats
    high: Floats
    spacing: Floats
    is_noisy: np.ndarray

    @classmethod
    def of(cls, tree: Tree, noise_scales: Floats) -> "Resolution":
        """For `(clusters,)` scales below which noise dominates."""
        least = TIES * tree.radius[0] + 1e-100
        is_noisy = tree.spread <= noise_scales
        child = np.where(is_noisy | (tree.radius <= least), -1, tree.child)
        spacing = np.where(is_noisy, noise_scales / 2, 2 * tree.spread) + least
        return cls(child, tree.low, tree.high, spacing, is_noisy & (noise_scales > 0))


class Sharing(NamedTuple):
    """How many clusters a cell may meet: `least`, or so many for each test point, up to `most`."""

    least: float
    per_point: float
    most: float


class Cells(NamedTuple):
    """The cells that hold test points, with neighbours next to each other.

    Attributes:
        boxes: `(C, 2, d)` lower and upper corners, in the tree's units.
        load: `(C,)` clusters that each meets.
        nearest: `(C,)` the cluster nearest to its centre.
        of_point: `(M,)` each test point's cell.
        order: `(M,)` the points, cell by cell.
    """

    boxes: Floats
    load: Ints
    nearest: Ints
    of_point: Ints
    order: Ints


class Batches(NamedTuple):
    """Points of some cells, eight at a time; a cell's last batch is padded with copies.

    Attributes:
        cells: `(C,)` the cells that have any; one with very many is listed several times.
        edges: `(C + 1,)` each one's range of batches.
        rows: `(B, 8)` test points.
        is_own: `(B, 8)` false for the padding.
    """

    cells: Ints
    edges: Ints
    rows: Ints
    is_own: np.ndarray

    @classmethod
    def of(cls, cells: Cells, rows: Ints) -> "Batches":
        """For some of `cells.order`, in that order."""
        owners = cells.of_point[rows]
        starts = np.flatnonzero(np.diff(owners, prepend=-1))
        if len(rows) > _MOST_POINTS:
            pieces = -(-np.diff(starts, append=len(rows)) // _MOST_POINTS)
            starts = np.repeat(starts, pieces) + _MOST_POINTS * ranges(0 * pieces, pieces)
        ends = np.append(starts[1:], len(rows))
        counts = -((starts - ends) // WIDTH)
        firsts = np.repeat(starts, counts) + WIDTH * ranges(0 * counts, counts)
        places, ends = firsts[:, None] + np.arange(WIDTH), np.repeat(ends, counts)[:, None]
        edges = np.append(0, np.cumsum(counts))
        return cls(owners[starts], edges, rows[np.minimum(places, ends - 1)], places < ends)

    def select(self, run: slice) -> "Batches":
        """Those of a run of its cells."""
        edges = self.edges[run.start : run.stop + 1]
        own = slice(edges[0], edges[-1])
        return Batches(self.cells[run], edges - edges[0], self.rows[own], self.is_own[own])

    @property
    def owners(self) -> Ints:
        """`(B,)` positions in `cells`."""
        return np.repeat(np.arange(len(self.cells)), np.diff(self.edges))

    def tiles(self, points: Floats) -> Floats:
        """`(B, d, 8)` from the `(M, d)` test points."""
        return tiles_of(points[self.rows.ravel()])


def find_cells(resolution: Resolution, coordinates: Floats, sharing: Sharing) -> Cells:
    """For `(M, d)` test points in the tree's units."""
    extent = (resolution.high[0] - resolution.low[0]).max() or 1.0
    size, origin = _ROOT_SIZE * extent, resolution.low[0] - _ROOT_SHIFT * extent
    count, dimension = coordinates.shape
    # Outside the first cell, a point starts in a cube of about its distance from that.
    reach = np.abs((coordinates - origin) / size - 0.5).max(axis=1, keepdims=True)
    sizes = size * np.exp2(np.floor(np.log2(np.maximum(reach, 1.0))))
    roots = np.hstack([sizes, origin + sizes * np.floor((coordinates - origin) / sizes)])
    order = np.arange(count) if reach.max() < 0.5 else np.lexsort(roots.T)
    roots = roots[order]
    edges = np.flatnonzero(np.r_[True, (roots[1:] != roots[:-1]).any(axis=1), True])
    load, nearest, of_point = np.empty((3, count), np.int64)
    out = Cells(np.empty((count, 2, dimension)), load, nearest, of_point, order)
    found = _bisect(resolution, coordinates, roots[edges[:-1]], edges, sharing, TIES * size, out)
    return Cells(out.boxes[:found], out.load[:found], out.nearest[:found], out.of_point, order)


@compiled
def _bisect(
    resolution: Resolution,
    coordinates: Floats,
    roots: Floats,
    edges: Ints,
    sharing: Sharing,
    least: float,
    out: Cells,
) -> int:
    """Sort `out.order` as quicksort would, and fill the rest; the number of cells."""
    dimension, order = coordinates.shape[1], out.order
    boxes, spans = np.empty((_DEPTH, 2, dimension)), np.empty((_DEPTH, 3), np.int64)
    clusters = np.empty(_DEPTH, np.int64)
    found = 0
    for root in range(len(roots)):
        for axis in range(dimension):
            boxes[0, 0, axis] = roots[root, 1 + axis]
            boxes[0, 1, axis] = roots[root, 1 + axis] + roots[root, 0]
        spans[0, 0], spans[0, 1], spans[0, 2] = edges[root], edges[root + 1], 0
        top = 0
        while top >= 0:
            start, stop, axis = spans[top, 0], spans[top, 1], spans[top, 2]
            box = boxes[top]
            side = box[1, axis] - box[0, axis]
            most = min(max(sharing.per_point * (stop - start), sharing.least), sharing.most)
            load = (
                _count(resolution, box, _SURROUNDINGS * side, most, clusters) if stop > start else 0
            )
            if load <= most or side <= least:
                if stop > start:
                    out.boxes[found] = box
                    out.load[found], out.nearest[found] = load, _nearest(resolution, box, clusters)
                    for i in range(start, stop):
                        out.of_point[order[i]] = found
                    found += 1
                top -= 1
                continue
            cut, middle = (box[0, axis] + box[1, axis]) / 2, start
            for i in range(start, stop):
                if coordinates[order[i], axis] < cut:
                    order[i], order[middle] = order[middle], order[i]
                    middle += 1
            for other in range(dimension):
                boxes[top + 1, 0, other], boxes[top + 1, 1, other] = box[0, other], box[1, other]
            boxes[top, 0, axis] = boxes[top + 1, 1, axis] = cut
            spans[top, 0], spans[top + 1, 0], spans[top + 1, 1] = middle, start, middle
            spans[top, 2] = spans[top + 1, 2] = (axis + 1) % dimension
            top += 1
    return found


@compiled
def _count(resolution: Resolution, box: Floats, margin: float, most: float, stack: Ints) -> int:
    """The finest clusters within the margin of a box; it stops at the first beyond `most`."""
    stack[0], top, count = 0, 1, 0
    while top and count <= most:
        top -= 1
        v, meets = stack[top], True
        for axis in range(box.shape[1]):
            meets &= resolution.low[v, axis] <= box[1, axis] + margin
            meets &= resolution.high[v, axis] >= box[0, axis] - margin
        if meets and resolution.child[v] < 0:
            count += 1
        elif meets:
            stack[top], stack[top + 1] = resolution.child[v], resolution.child[v] + 1
            top += 2
    return count


@compiled
def _nearest(resolution: Resolution, box: Floats, stack: Ints) -> int:
    """The finest cluster that is nearest to the box's centre, by branch and bound."""
    stack[0], top = 0, 1
    best, bound = 0, np.inf
    while top:
        top -= 1
        v = stack[top]
        squared, left = _squared_distance(resolution, v, box), resolution.child[v]
        if squared < bound and left < 0:
            best, bound = v, squared
        elif squared < bound:
            is_right = _squared_distance(resolution, left + 1, box) < _squared_distance(
                resolution, left, box
            )
            stack[top], stack[top + 1] = left + 1 - is_right, left + is_right
            top += 2
    return best


@compiled
def _squared_distance(resolution: Resolution, v: int, box: Floats) -> float:
    total = 0.0
    for axis in range(box.shape[1]):
        centre = (box[0, axis] + box[1, axis]) / 2
        total += max(resolution.low[v, axis] - centre, centre - resolution.high[v, axis], 0.0) ** 2
    return total
