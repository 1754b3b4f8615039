"""Sums over the training points at new points, as in a tree code.

A *cover* of a box lists clusters that hold each training point once, each with a skeleton that is
admissible for the whole box. The kernel between those skeletons and a point in the box gives the
potential of any weights there, from their multipole coefficients. It also gives the point's
covariances with the scaling functions of a conditioning set, if the cover is at least as fine.

Points come in *batches* of eight, the columns of a tile. With them go their derivatives: `J` tiles
for each batch, in the order of `derivative_tiles`.
"""

from typing import NamedTuple

import numpy as np

from .._kernel.tiled import derivative_tiles, num_derivatives
from .._native.compile import compiled
from .._native.registers import WIDTH, add_flipped, add_product, load, new_tiles, store, zero
from .._native.types import Floats, Ints
from .admissibility import ErrorTable, least_skeleton
from .evaluator import BUFFER, BlockEvaluator, SkeletonLayout, runs_of
from .partition import ranges

_MERGE = -1  # in place of a skeleton: the cluster's values are rotated from its children's
_INSIDE, _OUTSIDE = -1, -2  # in place of a member's number: below a member, or below none
_DEPTH = 1024  # of the stacks; a child has at most 15/16 of its parent's points
_FIRST_ROOM = 1024  # entries for each cover
_RUN = 4 * BUFFER  # tiles evaluated at once; fewer would leave the threads waiting for Python


class Members(NamedTuple):
    """A set of disjoint clusters for each box: those from `edges[c]` to `edges[c + 1]`.

    Attributes:
        clusters: In the order of their points.
        limits: For the block of each with a batch; the error allowed in Frobenius' norm.
    """

    edges: Ints
    clusters: Ints
    limits: Floats


class Covers(NamedTuple):
    """The entries of box `c`'s cover are those from `edges[c]` to `edges[c + 1]`.

    Attributes:
        entries: `(n, 3)` for each cluster: the first tile of its rotation if it is merged, else
            its skeleton; and which member it is. Children come before their parent.
        tiles: The tiles of skeleton points that the entries list, from `tile_edges[c]` on.
        sizes: `(boxes,)` members.
    """

    edges: Ints
    entries: np.ndarray
    tile_edges: Ints
    tiles: np.ndarray
    sizes: Ints

    def single(self, c: int) -> "Covers":
        """A copy of one."""
        entries = self.entries[self.edges[c] : self.edges[c + 1]].copy()
        tiles = self.tiles[self.tile_edges[c] : self.tile_edges[c + 1]].copy()
        ends = np.array([0, len(entries)]), np.array([0, len(tiles)])
        return Covers(ends[0], entries, ends[1], tiles, self.sizes[c : c + 1].copy())


def plan_covers(
    table: ErrorTable,
    starts: Ints,
    layout: SkeletonLayout,
    boxes: Floats,
    limits: Floats,
    members: Members | None = None,
) -> Covers:
    """The covers of `(C, 2, d)` boxes.

    Args:
        starts: `(clusters,)` as in `Tree`.
        limits: `(C,)` on the blocks outside the members. An infinite one leaves those out.
    """
    if members is None:
        members = Members(np.zeros(len(boxes) + 1, np.int64), starts[:0], limits[:0])
    edges, room = np.full(len(boxes) + 1, -1), _FIRST_ROOM * len(boxes)
    while edges[-1] < 0:
        entries = np.empty((room, 3), np.int32)
        _plan(table, starts, boxes, limits, members, entries, edges)
        room *= 8
    entries = entries[: edges[-1]]
    tile_edges, tiles = _list_tiles(layout, entries, edges)
    return Covers(edges, entries, tile_edges, tiles, np.diff(members.edges))


def sum_covers(
    evaluator: BlockEvaluator,
    covers: Covers,
    batches: Floats,
    owners: Ints,
    order: int,
    weights: Floats,
    scaling: tuple[Floats, Floats],
) -> tuple[Floats, Floats]:
    """Potentials and covariances at `(B, d, 8)` batches, each in the box of its `(B,)` owner.

    Args:
        weights: `(k, multipoles, 8, 8)` coefficients of `8 k` columns of weights.
        scaling: The multipole coefficients and the rotations of the scaling functions.

    Returns:
        The `(B, J, k, 8, 8)` potentials, a row for each column of weights; and the tiles of the
        covariances, by batch, by derivative and then by member.
    """
    count = num_derivatives(batches.shape[1], order)
    potentials = new_tiles(len(batches), count, len(weights))
    offsets = np.append(0, np.cumsum(count * covers.sizes[owners]))
    columns = new_tiles(offsets[-1])
    firsts, lengths = covers.tile_edges[owners], np.diff(covers.tile_edges)[owners]
    for run in runs_of(count * lengths + 1, _RUN):
        low, high = firsts[run].min(), (firsts[run] + lengths[run]).max()
        points = np.concatenate([evaluator.skeleton_points[covers.tiles[low:high]], batches[run]])
        rows = ranges(firsts[run] - low, lengths[run])
        across = np.repeat(np.arange(high - low, len(points)), lengths[run])
        values = evaluator.scratch.tiles("derivatives", count * len(rows))
        derivative_tiles(evaluator.kernel, points, rows, across, order, values)
        operands = values, weights, *scaling, potentials[run], columns[offsets[run.start] :]
        _sum(evaluator.layout, covers, owners[run], *operands)
    return potentials, columns


@compiled
def _plan(
    table: ErrorTable,
    starts: Ints,
    boxes: Floats,
    limits: Floats,
    members: Members,
    entries: np.ndarray,
    edges: Ints,
) -> None:
    """Depth first. If `entries` overflows, the last edge stays as it is."""
    # A cluster to visit, or its complement to merge; the members within it; what it is itself.
    stack = np.empty((2 * _DEPTH, 4), np.int64)
    count = 0
    for c in range(len(boxes)):
        edges[c], first = count, members.edges[c]
        top = _push(stack, 0, 0, first, members.edges[c + 1], _OUTSIDE)
        while top:
            top -= 1
            v, i, j, role = stack[top, 0], stack[top, 1], stack[top, 2], stack[top, 3]
            if count == len(entries):
                return
            if v < 0:
                count = _emit(entries, count, 4 * (table.child[~v] // 2), _MERGE, role)
                continue
            if role == _OUTSIDE and j == i + 1 and members.clusters[i] == v:
                role = i - first
            limit = limits[c] if role == _OUTSIDE else members.limits[i]
            skeleton = -1
            if role != _OUTSIDE or i == j:
                if limit == np.inf and role == _OUTSIDE:
                    continue
                squared = 0.0
                for axis in range(boxes.shape[2]):
                    before = table.low[v, axis] - boxes[c, 1, axis]
                    squared += max(before, boxes[c, 0, axis] - table.high[v, axis], 0.0) ** 2
                allowed = np.log(limit / np.sqrt(1.0 * WIDTH * table.count[v]))
                skeleton = least_skeleton(table, v, np.sqrt(squared), allowed)
            left = table.child[v]
            if skeleton >= 0:
                count = _emit(entries, count, 0, skeleton, role)
            elif role == _OUTSIDE:
                middle = i
                while middle < j and starts[members.clusters[middle]] < starts[left + 1]:
                    middle += 1
                top = _push(stack, top, left + 1, middle, j, _OUTSIDE)
                top = _push(stack, top, left, i, middle, _OUTSIDE)
            else:
                top = _push(stack, top, ~v, i, j, role)
                top = _push(stack, top, left + 1, i, j, _INSIDE)
                top = _push(stack, top, left, i, j, _INSIDE)
    edges[-1] = count


@compiled
def _push(stack: Ints, top: int, v: int, i: int, j: int, role: int) -> int:
    stack[top, 0], stack[top, 1], stack[top, 2], stack[top, 3] = v, i, j, role
    return top + 1


@compiled
def _emit(entries: np.ndarray, count: int, rotation: int, skeleton: int, role: int) -> int:
    entries[count, 0], entries[count, 1], entries[count, 2] = rotation, skeleton, role
    return count + 1


@compiled
def _list_tiles(
    layout: SkeletonLayout, entries: np.ndarray, edges: Ints
) -> tuple[Ints, np.ndarray]:
    total = 0
    for n in range(len(entries)):
        total += layout.size[entries[n, 1]] if entries[n, 1] != _MERGE else 0
    tiles, tile_edges = np.empty(total, np.int32), np.zeros(len(edges), np.int64)
    total = 0
    for c in range(len(edges) - 1):
        for n in range(edges[c], edges[c + 1]):
            for i in range(layout.size[entries[n, 1]] if entries[n, 1] != _MERGE else 0):
                tiles[total] = layout.point_start[entries[n, 1]] + i
                total += 1
        tile_edges[c + 1] = total
    return tile_edges, tiles


@compiled
def _sum(
    layout: SkeletonLayout,
    covers: Covers,
    owners: Ints,
    values: Floats,
    weights: Floats,
    multipoles: Floats,
    rotations: Floats,
    potentials: Floats,
    columns: Floats,
) -> None:
    stack = np.empty((_DEPTH if len(columns) else 0, WIDTH, WIDTH))
    count, first_tile, column = potentials.shape[1], 0, 0
    for b in range(len(owners)):
        c = owners[b]
        for j in range(count):
            tile, top = first_tile + j, 0
            for n in range(covers.edges[c], covers.edges[c + 1]):
                skeleton, role = covers.entries[n, 1], covers.entries[n, 2]
                total = zero()
                if skeleton == _MERGE:
                    top -= 2
                    rotation = covers.entries[n, 0]
                    total = add_product(total, rotations, rotation, load(stack, top))
                    total = add_product(total, rotations, rotation + 1, load(stack, top + 1))
                else:
                    start, size = layout.multipole_start[skeleton], layout.size[skeleton]
                    for k in range(len(weights) if size else 0):
                        own = (b * count + j) * len(weights) + k
                        total = load(potentials, own)
                        for i in range(size):
                            source = k * weights.shape[1] + start + i
                            total = add_flipped(
                                total, weights, source, load(values, tile + i * count)
                            )
                        store(potentials, own, total)
                    total = zero()
                    for i in range(size if role != _OUTSIDE else 0):
                        total = add_flipped(
                            total, multipoles, start + i, load(values, tile + i * count)
                        )
                    tile += size * count
                if role >= 0:
                    store(columns, column + role, total)
                elif role == _INSIDE:
                    store(stack, top, total)
                    top += 1
            column += covers.sizes[c]
        first_tile += count * (covers.tile_edges[c + 1] - covers.tile_edges[c])
