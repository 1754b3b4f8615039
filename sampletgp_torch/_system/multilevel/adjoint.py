"""The derivative of the log-determinant, in reverse mode, one conditioning set at a time.

As in `factor`, let `M = CᵀC` be the covariance of a set with its group, and `U` the group's columns
of `C⁻¹`. The derivative of `logdet R Rᵀ` in `M` is `U Uᵀ`.

The `correction` also depends on `U` itself, with a cotangent `g fᵀ` of low rank. Going back through
the Cholesky factorisation turns that into the symmetric part of `(X fᵀ + U T) Uᵀ`. Here `X` solves
for `g` with the part of `M` that is conditioned on, and `T` is the upper triangle of `Uᵀ g fᵀ` with
half of its diagonal.

The cotangent of `M` then goes back through the blocks (`_h2/blocks.py`) to the kernel and the
noise, and by `_h2/forces.py` to the points.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._h2.blocks import SHARED, deposit_blocks, evaluate_blocks, pull_back_blocks
from ..._h2.evaluator import BlockEvaluator
from ..._h2.forces import BlockForces
from ..._native.compile import compiled
from ..._native.registers import WIDTH, add, add_flipped, add_product, load, store, transpose, zero
from ..._native.types import Floats
from .factor import InverseFactor, TaskRows, factor_given, scratch_multipoles, set_rows, solve_given
from .gram import Averages, gram_cotangent, subtract_cotangent
from .packed import BAND, place


class FactorCotangent(NamedTuple):
    """A term `−2 trace(whiteᵀ R⁻¹ vectors)` to differentiate in `R`, with both sides held fixed.

    Both are `(k, leaves, 8, 8)` tiles.

    Attributes:
        in_gram: A design matrix, and the weights of a further term in its `gram`.
    """

    white: Floats
    vectors: Sequence[Floats]
    in_gram: tuple[Averages, Floats] | None = None


def pull_back_factor(
    factor: InverseFactor,
    evaluator: BlockEvaluator,
    noise: Floats,
    cotangent: FactorCotangent | None,
    *,
    wrt_points: bool = False,
) -> tuple[Floats | float, Floats, Floats | float]:
    """The gradient of `logdet R Rᵀ` plus the cotangent's term.

    Returns this rank's share of that in the `(P,)` hyperparameters, and all of that in the `(N,)`
    noise and, if asked, in the `(N, d)` points.
    """
    basis, plan = factor.basis, factor.plan
    multipoles = scratch_multipoles(basis, evaluator)
    forces = BlockForces(basis, evaluator, multipoles) if wrt_points else None
    operands = factor, evaluator, multipoles, noise, cotangent
    shared, diagonal, gradient = _pull_back_sets(*operands, forces)
    plan.cluster_halo.give_back(diagonal)
    in_noise = basis.pull_back_noise(diagonal)
    del diagonal  # the step's memory peaks next
    gradient += plan.shared.pull_back(evaluator, multipoles, basis.rotations, shared)
    return gradient, in_noise, forces.finish(plan.shared, shared) if forces else 0.0


def _pull_back_sets(
    factor: InverseFactor,
    evaluator: BlockEvaluator,
    multipoles: Floats,
    noise: Floats,
    cotangent: FactorCotangent | None,
    forces: BlockForces | None,
) -> tuple[Floats, Floats, Floats | float]:
    """The cotangents of the shared blocks and of the noise blocks, and all others' gradient."""
    basis, plan = factor.basis, factor.plan
    clusters = basis.clusters
    if cotangent and factor.triangles is None:
        blocks = plan.shared.evaluate(evaluator, multipoles, basis.rotations)
    else:
        plan.shared.multipole_halo.fetch(multipoles)
    if cotangent:
        scaling = basis.scaling(cotangent.vectors, plan.cluster_halo)
        noise_blocks = basis.noise_blocks(noise)
        plan.cluster_halo.fetch(noise_blocks)
        operands = basis.rotations, cotangent.white, scaling
    shared = plan.shared.new_cotangent()
    diagonal = clusters.partition.tiles(len(clusters.tree.child))
    gradients: list[Floats | float] = []

    def pull(task: slice) -> tuple[Any, ...]:
        sources = plan.sources_of(task)
        matrices = evaluator.scratch.tiles("matrices", len(sources))
        rows = factor.rows_of(task, evaluator.scratch)
        if not cotangent:
            own = _square_sets(rows, matrices)
        else:
            if factor.triangles is None:
                evaluate_blocks(evaluator, multipoles, sources, blocks, matrices)
                factor_given(rows, basis.rotations, noise_blocks, matrices)
            else:
                kept, places = plan.triangles_of(task)
                matrices[places] = factor.triangles[kept]
            if in_gram := cotangent.in_gram:
                others = gram_cotangent(rows, *in_gram, basis.rotations, matrices)
            own = _square_with_cotangent(rows, matrices, operands)
            if in_gram:
                subtract_cotangent(rows, others, matrices, own)
        close = np.flatnonzero(sources[:, 0] == SHARED)
        gradient = pull_back_blocks(evaluator, multipoles, sources, matrices)
        sums = forces.sums(sources, matrices) if forces else None
        return gradient, task, sources[close, 1].astype(np.int64), matrices[close], own, sums

    def commit(result: tuple[Any, ...]) -> None:
        gradient, task, references, tiles, own, sums = result
        if forces:
            forces.commit(sums)
        gradients.append(gradient)
        deposit_blocks(references, tiles, shared)
        refinements = slice(plan.own.edges[task.start], plan.own.edges[task.stop])
        deposit_blocks(2 * plan.own.clusters[refinements], own, diagonal)

    evaluator.run("Gradient of the factor", pull, plan.tasks, commit)
    return shared, diagonal, sum(gradients)


@compiled
def _square(left: Floats, right: Floats, size: int, packed: Floats, diagonal: Floats) -> None:
    """Pack the symmetric `leftᵀ right`, doubled off the diagonal, and copy its diagonal tiles."""
    for band in range(0, size, BAND):
        for i in range(min(band + BAND, size)):
            for j in range(max(band, i), min(band + BAND, size)):
                total = zero()
                for row in range(0, len(left), size):
                    total = add_flipped(total, left, row + i, load(right, row + j))
                if i == j:
                    store(diagonal, i, total)
                store(packed, place(i, j), total if i == j else add(total, total))


@compiled
def _square_sets(task: TaskRows, matrices: Floats) -> Floats:
    """Fill `matrices` with these sets' `U Uᵀ`, and return the diagonal tiles of that."""
    sets, offsets, _, start, stop = task
    diagonal = np.empty((sets.edges[stop] - sets.edges[start], WIDTH, WIDTH))
    for s in range(start, stop):
        own = set_rows(task, s)
        size = sets.edges[s + 1] - sets.edges[s]
        packed = matrices[offsets.packed[s] - offsets.packed[start] :]
        _square(own, own, size, packed, diagonal[sets.edges[s] - sets.edges[start] :])
    return diagonal


@compiled
def _square_with_cotangent(
    task: TaskRows, matrices: Floats, operands: tuple[Floats, ...]
) -> Floats:
    """`_square_sets` with the cotangent's term added.

    On entry `matrices` holds the factors `C` of what the sets condition on.
    """
    sets, offsets, _, start, stop = task
    rotations, white, scaling = operands
    diagonal = np.empty((sets.edges[stop] - sets.edges[start], WIDTH, WIDTH))
    rank = len(white)  # of the cotangent, in tiles
    for s in range(start, stop):
        first, given = sets.edges[s], sets.given[s]
        size = sets.edges[s + 1] - first
        count = size - given
        own = set_rows(task, s)
        offset = offsets.packed[s] - offsets.packed[start]
        # With `Y = U f`, the rows of `left` are `[(I + T + Tᵀ) Uᵀ; Xᵀ; Yᵀ]`, and `[Uᵀ; Yᵀ; Xᵀ]`.
        left = np.empty(((count + 2 * rank) * size, WIDTH, WIDTH))
        right = np.empty_like(left)
        middle = np.zeros((count * count, WIDTH, WIDTH))
        column = np.empty((size, WIDTH, WIDTH))
        for k in range(rank):
            f = white[k][offsets.white[s] :]
            for i in range(size):
                store(column, i, load(scaling[k], sets.clusters[first + i]))
            _add_upper(own, column, f, middle)
            solve_given(sets, s, rotations, matrices, offset, column)
            for i in range(size):
                total = zero()
                for q in range(count):
                    total = add_flipped(total, f, q, load(own, q * size + i))
                x, y = (count + 2 * k) * size + i, (count + 2 * k + 1) * size + i
                store(left, x, transpose(load(column, i)))
                store(right, y, load(left, x))
                store(left, y, total)
                store(right, x, total)
        _mirror(middle, count)
        for i in range(size):
            for q in range(count):
                total = load(own, q * size + i)
                store(right, q * size + i, total)
                for r in range(count):
                    total = add_product(total, middle, q * count + r, load(own, r * size + i))
                store(left, q * size + i, total)
        _square(left, right, size, matrices[offset:], diagonal[first - sets.edges[start] :])
    return diagonal


@compiled
def _add_upper(own: Floats, column: Floats, f: Floats, middle: Floats) -> None:
    """Add the upper tiles of `Uᵀ column fᵀ`."""
    size = len(column)
    count = len(own) // size
    image = np.empty((1, WIDTH, WIDTH))
    for q in range(count):
        total = zero()
        for i in range(size):
            total = add_product(total, own, q * size + i, load(column, i))
        store(image, 0, total)
        for r in range(q, count):
            total = add_product(load(middle, q * count + r), image, 0, transpose(load(f, r)))
            store(middle, q * count + r, total)


@compiled
def _mirror(middle: Floats, count: int) -> None:
    for q in range(count):
        for i in range(WIDTH):
            for j in range(i):
                middle[q * count + q, i, j] = middle[q * count + q, j, i]
        for r in range(q):
            store(middle, q * count + r, transpose(load(middle, r * count + q)))
