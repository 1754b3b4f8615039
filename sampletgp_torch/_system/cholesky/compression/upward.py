"""First half of assembly, leaves to root: the blocks between clusters of the same level.

Each pair's block is split in three. Φ × Φ goes into the parent pair's block. Φ × Ψ and Φ × H,
the couplings, go on to `downward`. Ψ × Ψ, the details, are entries of the matrix.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from ...._kernel.function import KernelFunction
from ...._native.blas import copy, gemm
from ...._native.compile import compiled
from ...._native.threads import parallel_map
from ...._native.types import Floats, Ints
from ..basis.basis import SampletTree
from .pairs import BlockTree, Pairs, node_blocks, pair_chunks

_Ends = tuple[Ints, Ints, Ints]
"""The `rows`, `columns` and `parents` of some `Pairs`."""


class Pieces(NamedTuple):
    """Of `n` pairs whose clusters have `r` samplets or high functions each.

    Attributes:
        couplings: `(n, 2, m, r)` for the row cluster, then for the column cluster: the other's
            scaling functions against its own `r` functions.
        details: `(n, r, r)`; `(n, 0, 0)` for far pairs.
    """

    couplings: Floats
    details: Floats


class LevelBlocks(NamedTuple):
    """The result of this half, or its cotangent.

    Attributes:
        root: `(1, m, m)` the root's scaling functions against each other.
        spread: `(clusters,)` diagonal entry of a resolved cluster's samplets, 0 elsewhere. They
            share the trace that the scaling functions leave, which the log-determinant needs.
    """

    far: list[Pieces]
    near: list[Pieces]
    root: Floats
    spread: Floats

    @classmethod
    def zeros(cls, basis: SampletTree, blocks: BlockTree) -> "LevelBlocks":
        m, h = basis.num_scaling, len(basis.powers) - basis.num_scaling
        ranks = [m] * basis.tree.depth + [basis.leaf_width - m]
        far = [Pieces(np.zeros((n, 2, m, h)), np.zeros((n, 0, 0))) for n in map(len, blocks.far)]
        shapes = zip(map(len, blocks.near), ranks, strict=True)
        near = [Pieces(np.zeros((n, 2, m, r)), np.zeros((n, r, r))) for n, r in shapes]
        return cls(far, near, np.zeros((1, m, m)), np.zeros(len(blocks.resolved)))


def ascend(
    basis: SampletTree, blocks: BlockTree, kernel: KernelFunction, point_noise: Floats | None
) -> LevelBlocks:
    """Evaluate the kernel on the far pairs and leaves, with `(N,)` noise on the diagonal if any."""
    m, depth, out = basis.num_scaling, basis.tree.depth, LevelBlocks.zeros(basis, blocks)
    traces = np.zeros(len(blocks.resolved))

    def evaluate(level: int, pairs: Pairs, pieces: Pieces, above: Floats, chunk: slice) -> None:
        part, (nodes, analysis) = pairs[chunk], basis.interpolation(level)
        values = kernel.blocks(*node_blocks(basis, level, part))
        if point_noise is not None and level == depth:
            own = nodes[part.rows[part.diagonal]]
            np.einsum("nii->ni", values)[part.diagonal] += point_noise[own]
        _split(values, analysis, *_operands(part, pieces, chunk), above)

    def rotate(level: int, stacked: Floats, above: Floats, chunk: slice) -> None:
        operands = _operands(blocks.near[level][chunk], out.near[level], chunk)
        _split(stacked[chunk], basis.rotation, *operands, above)

    stacked = np.empty((0, 2 * m, 2 * m))
    for level in reversed(range(depth + 1)):
        above = np.zeros((len(blocks.near[level - 1]) if level else 1, 2 * m, 2 * m))
        pairs, pieces = _evaluated(blocks, out, level)
        chunks = pair_chunks(len(pairs), basis.interpolation(level)[0].shape[1])
        task = partial(evaluate, level, pairs, pieces, above)
        parallel_map(task, chunks, parallel=kernel.releases_gil)
        if level < depth:
            parallel_map(partial(rotate, level, stacked, above), pair_chunks(len(stacked), 2 * m))
            clusters, index = _own_scaling(blocks.far[level], m)
            traces[clusters] = above[index].sum(axis=1)
        stacked = above
    out.root[:] = stacked[:, m:, m:]
    remainders = basis.tree.reduce(kernel.diagonal(basis.points), np.add) - traces
    out.spread[:] = (remainders * _share_of_trace(basis, blocks))[blocks.resolved]
    return out


def ascend_adjoint(
    basis: SampletTree, blocks: BlockTree, kernel: KernelFunction, cotangent: LevelBlocks
) -> tuple[Floats, Floats]:
    """Gradients in the `(P,)` hyperparameters and the `(N,)` noise; the latter if it was given.

    Cotangents are blocks of one symmetric matrix, so a pair off the diagonal counts twice.
    """
    tree, m, depth = basis.tree, basis.num_scaling, basis.tree.depth
    totals = np.bincount(blocks.resolved, cotangent.spread, len(blocks.resolved))
    remainders = totals * _share_of_trace(basis, blocks)
    on_diagonal = np.repeat(remainders[blocks.resolved[tree.num_leaves :]], np.diff(tree.edges))
    gradients = [kernel.pull_back_diagonal(basis.points.take(tree.order, 0), on_diagonal)]
    noise = np.zeros(len(basis.points))

    def evaluate(level: int, pairs: Pairs, pieces: Pieces, above: Floats, chunk: slice) -> Floats:
        part, (nodes, analysis) = pairs[chunk], basis.interpolation(level)
        values = np.empty((len(part), *analysis.shape[1:]))
        _join(values, analysis, *_operands(part, pieces, chunk), above, 2.0)
        if level == depth:
            leaves = part.rows[part.diagonal]
            real = basis.leaf_mask[leaves - tree.num_leaves]
            noise[nodes[leaves][real]] = np.einsum("nii->ni", values)[part.diagonal][real]
        return kernel.pull_back(*node_blocks(basis, level, part), values)

    def rotate(level: int, stacked: Floats, above: Floats, chunk: slice) -> None:
        operands = _operands(blocks.near[level][chunk], cotangent.near[level], chunk)
        _join(stacked[chunk], basis.rotation, *operands, above, 1.0)

    above = np.zeros((1, 2 * m, 2 * m))
    above[:, m:, m:] = cotangent.root
    for level in range(depth + 1):
        clusters, index = _own_scaling(blocks.far[level], m)
        above[index] -= remainders[clusters, None]
        pairs, pieces = _evaluated(blocks, cotangent, level)
        chunks = pair_chunks(len(pairs), basis.interpolation(level)[0].shape[1])
        task = partial(evaluate, level, pairs, pieces, above)
        gradients += parallel_map(task, chunks, parallel=kernel.releases_gil)
        if level < depth:
            stacked = np.empty((len(blocks.near[level]), 2 * m, 2 * m))
            parallel_map(partial(rotate, level, stacked, above), pair_chunks(len(stacked), 2 * m))
            above = stacked
    return np.sum(gradients, axis=0), noise


def _evaluated(blocks: BlockTree, pieces: LevelBlocks, level: int) -> tuple[Pairs, Pieces]:
    """The pairs of a level on which the kernel is called."""
    if level == len(blocks.near) - 1:
        return blocks.near[level], pieces.near[level]
    return blocks.far[level], pieces.far[level]


def _operands(part: Pairs, pieces: Pieces, chunk: slice) -> tuple[_Ends, Pieces]:
    return (part.rows, part.columns, part.parents), Pieces(*(array[chunk] for array in pieces))


def _own_scaling(far: Pairs, m: int) -> tuple[Ints, tuple[Ints, Ints, Ints]]:
    """Clusters far from themselves, and the `(n, m)` index of their Φ × Φ diagonal a level up."""
    own = far[far.diagonal]
    places = (own.rows[:, None] % 2) * m + np.arange(m)
    return own.rows, (own.parents[:, None], places, places)


def _share_of_trace(basis: SampletTree, blocks: BlockTree) -> Floats:
    """`(clusters,)` one over the samplets in a resolved cluster's subtree, 0 elsewhere."""
    return (blocks.resolved > 0) / np.maximum(basis.tree.sizes - basis.num_scaling, 1)


@compiled
def _split(values: Floats, frames: Floats, pairs: _Ends, pieces: Pieces, above: Floats) -> None:
    """Write the parts of `frames[row] values frames[column]ᵀ` to where they belong.

    The products avoid the form `a bᵀ`, which runs at half speed on small matrices.
    """
    (rows, columns, parents), (couplings, details) = pairs, pieces
    m, half = couplings.shape[2], np.empty(values.shape[1:])
    for n in range(len(rows)):
        right, i, j = frames[columns[n]], rows[n] % 2 * m, columns[n] % 2 * m
        gemm(1.0, values[n], True, frames[rows[n]], True, 0.0, half)
        scaling = above[parents[n], i : i + m, j : j + m]
        gemm(1.0, half[:, :m], True, right[:m], True, 0.0, scaling)
        if rows[n] == columns[n] ^ 1:
            copy(scaling.T, above[parents[n], j : j + m, i : i + m])
        gemm(1.0, right[:m], False, half[:, m:], False, 0.0, couplings[n, 0])
        gemm(1.0, half[:, :m], True, right[m:], True, 0.0, couplings[n, 1])
        if details.shape[1]:
            gemm(1.0, half[:, m:], True, right[m:], True, 0.0, details[n])


@compiled
def _join(
    values: Floats, frames: Floats, pairs: _Ends, pieces: Pieces, above: Floats, off_diagonal: float
) -> None:
    """The transpose of `_split`, with a weight on the pairs of distinct clusters."""
    (rows, columns, parents), (couplings, details) = pairs, pieces
    m, half = couplings.shape[2], np.empty(values.shape[1:])
    for n in range(len(rows)):
        left, i, j = frames[rows[n]], rows[n] % 2 * m, columns[n] % 2 * m
        distinct = rows[n] != columns[n]
        gemm(1.0, left[:m], True, above[parents[n], i : i + m, j : j + m], False, 0.0, half[:, :m])
        gemm(1.0, left[m:], True, couplings[n, 0], True, 1.0, half[:, :m])
        gemm(1.0, left[:m], True, couplings[n, 1 if distinct else 0], False, 0.0, half[:, m:])
        if details.shape[1]:
            gemm(1.0, left[m:], True, details[n], False, 1.0, half[:, m:])
        weight = off_diagonal if distinct else 1.0
        gemm(weight, half, False, frames[columns[n]], False, 0.0, values[n])
