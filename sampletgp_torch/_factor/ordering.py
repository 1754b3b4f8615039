"""A fill-reducing order of the groups, cut into supernodes."""

from typing import NamedTuple

import numpy as np
import pymetis
import scipy.sparse

from .._native.compile import compiled
from .._native.tiles import TilePattern
from .._native.types import Ints

_MAX_WIDTH = 256  # wide enough for BLAS, and narrow enough that threads overlap along a chain
_SCATTER_FLOPS = 24.0  # what moving one entry of an update costs, in flops of BLAS
_CALL_FLOPS = 1e5  # the same for the calls that one more supernode takes


class Graph(NamedTuple):
    """The earlier neighbours of group `i` are `indices[indptr[i] : indptr[i + 1]]`."""

    indptr: Ints
    indices: Ints


def earlier_neighbours(pattern: TilePattern, order: Ints) -> Graph:
    """The graph of the pattern, with groups numbered by their place in `order`."""
    place = np.argsort(order)
    rows, columns = place[pattern.rows], place[pattern.columns]
    lower = _adjacency(np.maximum(rows, columns), np.minimum(rows, columns), len(order))
    return Graph(lower.indptr.astype(np.int64), lower.indices.astype(np.int64))


def order_groups(pattern: TilePattern) -> tuple[Ints, Ints]:
    """`(groups,)` elimination order, and the supernode of each place in it."""
    order = _nested_dissection(pattern)
    graph, sizes = earlier_neighbours(pattern, order), pattern.sizes[order]
    itself = np.arange(len(order))
    parent = elimination_tree(graph, itself)
    heights = np.zeros(len(order), np.int64)
    trace_rows(graph, itself, parent, sizes, heights, np.empty(0, np.int64))
    top = _amalgamate(parent, sizes, heights)
    shuffle = np.argsort(top, kind="stable")
    return order[shuffle], _cut_wide(top[shuffle], sizes[shuffle])


def _adjacency(rows: Ints, columns: Ints, size: int) -> scipy.sparse.csr_array:
    off = rows != columns
    entries = np.ones(off.sum(), np.int8), (rows[off], columns[off])
    return scipy.sparse.csr_array(entries, shape=(size, size))


def _nested_dissection(pattern: TilePattern) -> Ints:
    graph = _adjacency(pattern.rows, pattern.columns, len(pattern.sizes))
    if not graph.nnz:
        return np.arange(len(pattern.sizes))
    graph = graph + graph.T
    arrays = (a.astype(pymetis.zero_copy_dtype()) for a in (graph.indptr, graph.indices))
    order, _ = pymetis.nested_dissection(pymetis.CSRAdjacency(*arrays), vweights=pattern.sizes)
    return np.array(order, np.int64)


def _cut_wide(top: Ints, sizes: Ints) -> Ints:
    """Number the runs of equal `top`, cutting wide ones into equal parts."""
    _, first, run = np.unique(top, return_index=True, return_inverse=True)
    widths, before = np.add.reduceat(sizes, first), np.cumsum(sizes) - sizes
    part = (before - before[first][run]) * -(-widths // _MAX_WIDTH)[run] // widths[run]
    return np.append(0, np.cumsum((np.diff(run) != 0) | (np.diff(part) != 0)))


@compiled
def elimination_tree(graph: Graph, node: Ints) -> Ints:
    """Parent of each node, or -1, where group `i` is eliminated in `node[i]` (Liu's algorithm)."""
    parent, ancestor = np.full(node[-1] + 1, -1), np.full(node[-1] + 1, -1)
    for i in range(len(node)):
        for j in graph.indices[graph.indptr[i] : graph.indptr[i + 1]]:
            s = node[j]
            while s != -1 and s != node[i]:
                above = ancestor[s]
                ancestor[s] = node[i]
                if above == -1:
                    parent[s] = node[i]
                s = above
    return parent


@compiled
def trace_rows(
    graph: Graph, node: Ints, parent: Ints, sizes: Ints, cursor: Ints, out: Ints
) -> None:
    """Advance each node's `cursor` by its rows below the diagonal; list them unless `out` is empty.

    A row has entries in the nodes on the paths from its neighbours up to its own node.
    """
    visited, first_row = np.full(len(parent), -1), 0
    for i in range(len(node)):
        for j in graph.indices[graph.indptr[i] : graph.indptr[i + 1]]:
            s = node[j]
            while s != node[i] and visited[s] != i:
                visited[s] = i
                if len(out):
                    for k in range(sizes[i]):
                        out[cursor[s] + k] = first_row + k
                cursor[s] += sizes[i]
                s = parent[s]
        first_row += sizes[i]


@compiled
def _cost(width: float, height: float) -> float:
    dense = width * (height * height + width * height + width * width / 3)
    return dense + _SCATTER_FLOPS * height * height + _CALL_FLOPS


@compiled
def _amalgamate(parent: Ints, sizes: Ints, heights: Ints) -> Ints:
    """Merge a child into its parent where the zeros cost less than they save; each group's top."""
    widths, top = sizes * 1.0, np.arange(len(parent))
    for child in range(len(parent)):
        above = parent[child]
        if above != -1:
            apart = _cost(widths[child], heights[child]) + _cost(widths[above], heights[above])
            if _cost(widths[child] + widths[above], heights[above]) <= apart:
                widths[above] += widths[child]
                top[child] = above
    for child in range(len(parent) - 1, -1, -1):
        top[child] = top[top[child]]
    return top
