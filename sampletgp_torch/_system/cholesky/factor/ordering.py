"""A fill-reducing order of the groups, cut into supernodes."""

from typing import NamedTuple

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from ...._native.compile import compiled
from ...._native.tiles import TilePattern
from ...._native.types import Ints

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
    rows = place[pattern.rows]
    columns = place[pattern.columns]
    lower = _adjacency(np.maximum(rows, columns), np.minimum(rows, columns), len(order))
    return Graph(lower.indptr.astype(np.int64), lower.indices.astype(np.int64))


def order_groups(pattern: TilePattern) -> tuple[Ints, Ints]:
    """`(groups,)` elimination order, and the supernode of each place in it."""
    order = _fill_reducing_order(pattern)
    graph = earlier_neighbours(pattern, order)
    sizes = pattern.sizes[order]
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


def _fill_reducing_order(pattern: TilePattern) -> Ints:
    """By METIS's nested dissection; by minimum degree on platforms that have no METIS wheel."""
    graph = _adjacency(pattern.rows, pattern.columns, len(pattern.sizes))
    if not graph.nnz:
        return np.arange(len(pattern.sizes))
    graph = graph + graph.T
    try:
        import pymetis
    except ImportError:
        return _minimum_degree(graph)
    arrays = (a.astype(pymetis.zero_copy_dtype()) for a in (graph.indptr, graph.indices))
    order, _ = pymetis.nested_dissection(pymetis.CSRAdjacency(*arrays), vweights=pattern.sizes)
    return np.array(order, np.int64)


def _minimum_degree(graph: scipy.sparse.csr_array) -> Ints:
    """SuperLU's multiple minimum degree order of a symmetric graph.

    SciPy offers it only with a factorisation, so ask for an incomplete one that drops every entry
    beside a dominant diagonal.
    """
    size = graph.shape[0]
    matrix = scipy.sparse.csc_array(graph + size * scipy.sparse.eye_array(size))
    matrix.indices = matrix.indices.astype(np.intc)
    matrix.indptr = matrix.indptr.astype(np.intc)
    factor = scipy.sparse.linalg.spilu(
        matrix,
        drop_tol=1.0,
        fill_factor=1.0,
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0.0,
        options={"SymmetricMode": True},
    )
    return np.argsort(factor.perm_c)


def _cut_wide(top: Ints, sizes: Ints) -> Ints:
    """Number the runs of equal `top`, cutting wide ones into equal parts."""
    _, first, run = np.unique(top, return_index=True, return_inverse=True)
    widths = np.add.reduceat(sizes, first)
    num_parts = -(-widths // _MAX_WIDTH)
    starts = np.cumsum(sizes) - sizes
    start_in_run = starts - starts[first][run]
    part = start_in_run * num_parts[run] // widths[run]
    return np.append(0, np.cumsum((np.diff(run) != 0) | (np.diff(part) != 0)))


@compiled
def elimination_tree(graph: Graph, node: Ints) -> Ints:
    """Parent of each node, or -1, where group `i` is eliminated in `node[i]` (Liu's algorithm)."""
    parent = np.full(node[-1] + 1, -1)
    ancestor = np.full(node[-1] + 1, -1)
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
    visited = np.full(len(parent), -1)
    first_row = 0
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
    widths = sizes.astype(np.float64)
    top = np.arange(len(parent))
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
