"""Which pairs of clusters are interpolated, and which are refined: the H² block structure."""

import math
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from ...._kernel.exact import TILE_ENTRIES
from ...._kernel.function import KernelFunction
from ...._native.blas import gemm
from ...._native.compile import compiled
from ...._native.memory import require_memory
from ...._native.threads import parallel_map, spans
from ...._native.types import Floats, Ints, Mask
from ..basis.basis import SampletTree
from .truncation import Truncation

# Nearer than this many diameters, a narrow peak of the kernel could hide between the nodes.
SEPARATION = 0.2
# The shares of the allowed squared error that each level's far pairs and zero pairs may take.
_FAR_SHARE, _ZERO_SHARE = 0.04, 0.01
_PASSES = 4  # over a block: to measure it, to assemble it, and two for the gradient
_PRODUCTS = 24  # of a block's size, that take as long as all of its work outside the factor
_ALIASING = 2.0  # interpolation errs by about this multiple of the first terms that it omits


@dataclass(frozen=True, eq=False)
class Pairs:
    """`(n,)` pairs `rows ≥ columns` on a level, and their `parents` among the near pairs above."""

    rows: Ints
    columns: Ints
    parents: Ints

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, which: slice | Mask) -> "Pairs":
        return Pairs(self.rows[which], self.columns[which], self.parents[which])

    @cached_property
    def diagonal(self) -> Mask:
        return self.rows == self.columns

    @cached_property
    def directed(self) -> tuple[Ints, Ints, Ints]:
        """Both directions, sorted: cluster, partner, and `2 × pair + direction`."""
        ends = np.column_stack([self.rows, self.columns])
        listed = np.flatnonzero(np.column_stack([np.ones(len(self), bool), ~self.diagonal]))
        own, partners = ends.ravel()[listed], ends.ravel()[listed ^ 1]
        order = np.argsort(own << 32 | partners)
        return own[order], partners[order], listed[order]

    def children(self) -> "Pairs":
        rows = (2 * self.rows[:, None] + np.arange(4) // 2).ravel()
        columns = (2 * self.columns[:, None] + np.arange(4) % 2).ravel()
        return Pairs(rows, columns, np.arange(len(rows)) // 4)[rows >= columns]


@dataclass(frozen=True, eq=False)
class BlockTree:
    """Far and near pairs of each level.

    A far pair is interpolated, and its products of high functions are left out. A near pair is
    made from its children or, at the leaves, exactly. A pair in neither list counts as zero.

    Attributes:
        resolved: `(clusters,)` the ancestor, or the cluster itself, that is far from itself: the
            kernel has nothing left to resolve inside it. 0 where there is none.
    """

    far: list[Pairs]
    near: list[Pairs]
    resolved: Ints


def node_blocks(basis: SampletTree, level: int, pairs: Pairs) -> tuple[Floats, Floats]:
    """The `(n, p, d)` nodes of both sides of the pairs."""
    nodes = basis.interpolation(level)[0]
    return basis.points.take(nodes[pairs.rows], 0), basis.points.take(nodes[pairs.columns], 0)


def pair_chunks(count: int, width: int) -> list[slice]:
    """Slices of pairs whose `(width, width)` blocks stay in cache."""
    return spans(count, TILE_ENTRIES // width**2)


def band_width(basis: SampletTree) -> int:
    """How many functions make up the last degree of Π; at least two, as parity can empty one."""
    degrees = basis.powers.sum(axis=1)
    return max(2, int((degrees == degrees[-1]).sum()))


def interpolation_error(squares: Floats, band: int) -> Floats:
    """`(n,)` squared error, from the decay of `(n, p)` squared coefficients in their last bands."""
    last, before = squares[:, -band:].sum(axis=1), squares[:, -2 * band : -band].sum(axis=1)
    return _ALIASING**2 * last * (last / np.maximum(np.maximum(before, last), math.ulp(0)))


def build_block_tree(
    basis: SampletTree, kernel: KernelFunction, truncation: Truncation, *, exact_diagonal: bool
) -> BlockTree:
    """Refine from the root until interpolation is good enough.

    With `exact_diagonal`, every cluster stays near itself, as per-point noise needs.
    """
    tree, m, size = basis.tree, basis.num_scaling, len(basis.points)
    blocks = BlockTree([], [], np.zeros(2 * tree.num_leaves, np.int64))
    pairs, stored = Pairs(np.array([1]), np.array([1]), np.array([0])), 0
    for level in range(tree.depth + 1):
        clusters = np.arange(2**level, 2 ** (level + 1))
        width = basis.interpolation(level)[0].shape[1]
        stored += len(pairs) * 8 * width * (width if level == tree.depth else 2 * m)
        require_memory(2 * stored, truncation.max_memory, "Compressing this kernel matrix")
        truncation.expect(_PASSES * len(pairs) * width**2, _PRODUCTS * len(pairs) * 2.0 * width**3)
        blocks.resolved[clusters] = blocks.resolved[clusters // 2]
        if truncation.eta is not None:
            far = truncation.admissible(tree, pairs.rows, pairs.columns)
            zero = np.zeros(len(pairs), bool)
        elif level == tree.depth:
            far = np.zeros(len(pairs), bool)
            norms = _omission_errors(basis, kernel, level, pairs)[1]
            zero = truncation.negligible(norms, _ZERO_SHARE, size)
        else:
            errors, norms = _omission_errors(basis, kernel, level, pairs)
            if exact_diagonal:
                errors[pairs.diagonal] = np.inf
            smooth = pairs.rows[truncation.negligible(errors, _FAR_SHARE, size) & pairs.diagonal]
            blocks.resolved[smooth] = smooth
            unsafe = ~_trusted(basis, blocks.resolved, pairs)
            errors[unsafe] = norms[unsafe] = np.inf
            far = truncation.negligible(errors, _FAR_SHARE, size)
            far[pairs.diagonal] = ~unsafe[pairs.diagonal]
            zero = truncation.negligible(norms, _ZERO_SHARE, size)
        far &= level < tree.depth
        zero &= ~pairs.diagonal
        blocks.far.append(pairs[far & ~zero])
        blocks.near.append(pairs[~far & ~zero])
        pairs = blocks.near[-1].children()
    return blocks


def _trusted(basis: SampletTree, resolved: Ints, pairs: Pairs) -> Mask:
    """Pairs whose nodes see all there is: each side is resolved, or well away from the other."""
    tree = basis.tree
    reach = np.where(resolved > 0, -1.0, SEPARATION * tree.diameters)
    distances = tree.distances(pairs.rows, tree.low[pairs.columns], tree.high[pairs.columns])
    return distances > np.maximum(reach[pairs.rows], reach[pairs.columns])


def _omission_errors(
    basis: SampletTree, kernel: KernelFunction, level: int, pairs: Pairs
) -> tuple[Floats, Floats]:
    """`(n,)` squared error of taking each pair as far, and of taking it as zero."""
    analysis, band = basis.interpolation(level)[1], band_width(basis)
    errors, norms = np.zeros(len(pairs)), np.zeros(len(pairs))

    def measure(chunk: slice) -> None:
        part = pairs[chunk]
        values = kernel.blocks(*node_blocks(basis, level, part))
        if level == basis.tree.depth:
            norms[chunk] = np.einsum("nij,nij->n", values, values)
            return
        margins, high = _margins(values, analysis, part.rows, part.columns, basis.num_scaling)
        errors[chunk] = high + sum(map(partial(interpolation_error, band=band), margins))
        norms[chunk] = margins[0].sum(axis=1)

    parallel_map(measure, pair_chunks(len(pairs), analysis.shape[1]), parallel=kernel.releases_gil)
    copies = 2 - pairs.diagonal
    return copies * errors, copies * norms


@compiled
def _margins(
    values: Floats, analysis: Floats, rows: Ints, columns: Ints, m: int
) -> tuple[Floats, Floats]:
    """Squared Π coefficients: `(2, n, p)` summed by row and by column, `(n,)` over H × H."""
    count, p = values.shape[:2]
    margins, high, half = np.zeros((2, count, p)), np.zeros(count), np.empty((p, p))
    for n in range(count):
        block = values[n]
        gemm(1.0, block, True, analysis[rows[n]], True, 0.0, half)
        gemm(1.0, half, True, analysis[columns[n]], True, 0.0, block)
        for i in range(p):
            total = tail = 0.0
            for j in range(p):
                square = block[i, j] ** 2
                margins[1, n, j] += square
                total += square
                tail += square if j >= m else 0.0
            margins[0, n, i] = total
            high[n] += tail if i >= m else 0.0
    return margins, high
