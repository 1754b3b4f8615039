"""Symbolic analysis: where the factor's entries live, and which supernode updates which."""

from typing import NamedTuple

import numpy as np

from ...._native.compile import compiled, inlined
from ...._native.tiles import TilePattern
from ...._native.types import Floats, Ints
from .ordering import earlier_neighbours, elimination_tree, order_groups, trace_rows


class Panels(NamedTuple):
    """Supernode `s` is a dense row-major panel: its diagonal block, then the rows below it.

    Attributes:
        first: `(S + 1,)` its columns are `first[s] : first[s + 1]`, in elimination order.
        row_starts, rows: Its rows, ascending, are `rows[row_starts[s] : row_starts[s + 1]]`.
        offsets: `(S + 1,)` where it starts in the flat storage.
    """

    first: Ints
    row_starts: Ints
    rows: Ints
    offsets: Ints


class Updates(NamedTuple):
    """Rows `begin : end` of panel `source` are columns of panel `target`; ordered by source.

    Attributes:
        starts: `(S + 1,)` the updates from each panel.
        incoming_starts, incoming: The updates into each panel, earliest source first.
        schedule: `(S,)` an order of the panels with every source before its targets.
    """

    source: Ints
    target: Ints
    begin: Ints
    end: Ints
    starts: Ints
    incoming_starts: Ints
    incoming: Ints
    schedule: Ints


class Placement(NamedTuple):
    """Where the matrix's tiles lie in the panels; ordered by panel.

    Attributes:
        starts: `(S + 1,)` the tiles of each panel.
        table: `(tiles, 6)` tile, first row and column in the panel, rows, columns, and whether it
            is stored transposed.
    """

    starts: Ints
    table: Ints


class Structure(NamedTuple):
    """All that depends on the pattern alone.

    Attributes:
        order: `(n,)` rows of the matrix in elimination order; `place` is its inverse.
        owner: `(n,)` supernode of each column.
        parent: `(S,)` the elimination tree; -1 at a root.
    """

    order: Ints
    place: Ints
    owner: Ints
    parent: Ints
    panels: Panels
    updates: Updates
    placement: Placement
    num_entries: int
    flops: float


@inlined
def panel_of(panels: Panels, storage: Floats, s: int) -> Floats:
    """The `(rows, columns)` view of supernode `s`."""
    shape = panels.row_starts[s + 1] - panels.row_starts[s], panels.first[s + 1] - panels.first[s]
    return storage[panels.offsets[s] : panels.offsets[s + 1]].reshape(shape)


@inlined
def rows_of(panels: Panels, s: int) -> Ints:
    return panels.rows[panels.row_starts[s] : panels.row_starts[s + 1]]


def analyze(pattern: TilePattern) -> Structure:
    groups, node = order_groups(pattern)
    graph, sizes = earlier_neighbours(pattern, groups), pattern.sizes[groups]
    group_first = _starts(sizes)
    owner = np.repeat(node, sizes)
    columns = np.arange(len(owner))
    order = columns + np.repeat(pattern.starts[groups] - group_first[:-1], sizes)

    parent, widths = elimination_tree(graph, node), np.bincount(owner)
    heights = widths.copy()
    trace_rows(graph, node, parent, sizes, heights, np.empty(0, np.int64))
    first, row_starts = _starts(widths), _starts(heights)
    rows = np.empty(row_starts[-1], np.int64)
    rows[row_starts[owner] + columns - first[owner]] = columns
    trace_rows(graph, node, parent, sizes, row_starts[:-1] + widths, rows)
    panels = Panels(first, row_starts, rows, _starts(widths * heights))

    source = np.repeat(np.arange(len(widths)), heights)
    place = np.argsort(groups)
    below = (heights + first[:-1])[owner] - columns
    return Structure(
        order,
        np.argsort(order),
        owner,
        parent,
        panels,
        _find_updates(panels, source, owner[rows], parent),
        _place_tiles(
            panels, source, node, group_first, place[pattern.rows], place[pattern.columns]
        ),
        int(below.sum()),
        float(np.square(below, dtype=float).sum()),
    )


def _starts(counts: Ints) -> Ints:
    return np.append(0, np.cumsum(counts))


def _find_updates(panels: Panels, source: Ints, target: Ints, parent: Ints) -> Updates:
    """From the panel that each listed row lies in, and the panel that owns it as a column."""
    edges = np.flatnonzero(np.diff(source * len(parent) + target, prepend=-1, append=-1))
    begin, end = edges[:-1], edges[1:]
    off = source[begin] != target[begin]
    begin, end = begin[off], end[off]
    source, target = source[begin], target[begin]
    levels = _heights_in_tree(parent)
    return Updates(
        source,
        target,
        begin - panels.row_starts[source],
        end - panels.row_starts[source],
        _starts(np.bincount(source, minlength=len(parent))),
        _starts(np.bincount(target, minlength=len(parent))),
        np.lexsort((levels[source], target)),
        np.argsort(levels, kind="stable"),  # neighbours in this order seldom wait for each other
    )


@compiled
def _heights_in_tree(parent: Ints) -> Ints:
    levels = np.zeros(len(parent), np.int64)
    for s in range(len(parent)):
        if parent[s] != -1:
            levels[parent[s]] = max(levels[parent[s]], levels[s] + 1)
    return levels


def _place_tiles(
    panels: Panels, source: Ints, node: Ints, group_first: Ints, rows: Ints, columns: Ints
) -> Placement:
    """For tiles between the groups `rows` and `columns`, numbered in elimination order."""
    later, earlier = np.maximum(rows, columns), np.minimum(rows, columns)
    tiles = np.argsort(node[earlier] * len(node) + later)
    later, earlier = later[tiles], earlier[tiles]
    panel, size, sizes = node[earlier], group_first[-1], np.diff(group_first)
    listed = np.searchsorted(source * size + panels.rows, panel * size + group_first[later])
    corner = listed - panels.row_starts[panel], group_first[earlier] - panels.first[panel]
    table = np.column_stack([tiles, *corner, sizes[later], sizes[earlier], (rows < columns)[tiles]])
    return Placement(_starts(np.bincount(panel)), table)
