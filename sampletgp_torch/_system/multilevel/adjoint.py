"""The derivative of the log-determinant, window by window.

That of `logdet R Rᵀ` in a window's covariance `M = CᵀC` is `U Uᵀ`. The remainder (`checks`) also
depends on `U` itself, with a cotangent `g fᵀ` of low rank. Going back through `U = C⁻¹[:, own]`
turns that into the symmetric part of `(X fᵀ + U T) Uᵀ`, where `X` solves for `g` on the window's
given part, and `T` is the upper triangle of `Uᵀ g fᵀ` with half of its diagonal.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._h2.blocks import SHARED, deposit_blocks, evaluate_blocks, pull_back_blocks
from ..._h2.evaluator import Stream
from ..._native.compile import compiled
from ..._native.registers import WIDTH, add, add_flipped, add_product, load, store, transpose, zero
from ..._native.types import Floats
from .conditioning import Windows
from .factor import Factor, Offsets, prepare_window, scratch_weights, window_rows
from .packed import BAND, factor_packed, place, rotate_pair, solve_packed


class Through(NamedTuple):
    """A term `−2 trace(whiteᵀ R⁻¹ vectors)` to differentiate in `R`; `(k, leaves, 8, 8)` tiles."""

    white: Floats
    vectors: Sequence[Floats]


def pull_back_factor(
    factor: Factor, stream: Stream, noise: Floats, through: Through | None
) -> tuple[Floats | float, Floats]:
    """Gradients of `logdet R Rᵀ` and that term, in `(P,)` hyperparameters and `(N,)` noise.

    The first is only this rank's share.
    """
    basis, plan = factor.basis, factor.plan
    weights = scratch_weights(basis, stream)
    shared, diagonal, gradient = _pull_back_windows(factor, stream, weights, noise, through)
    plan.cluster_halo.give_back(diagonal)
    in_noise = basis.pull_back_noise(diagonal)
    del diagonal  # the step's memory peaks next
    return gradient + plan.shared.pull_back(stream, weights, basis.rotations, shared), in_noise


def _pull_back_windows(
    factor: Factor, stream: Stream, weights: Floats, noise: Floats, through: Through | None
) -> tuple[Floats, Floats, Floats | float]:
    """The cotangents of the shared blocks and of the noise's, and the other blocks' gradient."""
    basis, plan = factor.basis, factor.plan
    clusters = basis.clusters
    if through and factor.triangles is None:
        blocks = plan.shared.evaluate(stream, weights, basis.rotations)
    else:
        plan.shared.weight_halo.fetch(weights)
    if through:
        scaling = basis.scaling(through.vectors, plan.cluster_halo)
        noise_blocks = basis.noise_blocks(noise)
        plan.cluster_halo.fetch(noise_blocks)
        operands = basis.rotations, noise_blocks, through.white, scaling
    shared = plan.shared.new_cotangent()
    diagonal = clusters.shard.tiles(len(clusters.tree.child))
    gradients: list[Floats | float] = []

    def pull(task: slice) -> tuple[Floats | float, slice, np.ndarray, Floats, Floats]:
        codes = plan.codes_of(task)
        matrices = stream.scratch.tiles("matrices", len(codes))
        rows = factor.rows_of(task, stream.scratch)
        windows = plan.own, plan.offsets, rows, matrices, task.start, task.stop
        if not through:
            own = _square_windows(*windows)
        elif factor.triangles is None:
            evaluate_blocks(stream, weights, codes, blocks, matrices)
            own = _square_through(*windows, *operands, False)
        else:
            kept, places = plan.triangles_of(task)
            matrices[places] = factor.triangles[kept]
            own = _square_through(*windows, *operands, True)
        close = np.flatnonzero(codes[:, 0] == SHARED)
        gradient = pull_back_blocks(stream, weights, codes, matrices)
        return gradient, task, codes[close, 1].astype(np.int64), matrices[close], own

    def commit(result: tuple[Floats | float, slice, np.ndarray, Floats, Floats]) -> None:
        gradient, task, references, tiles, own = result
        gradients.append(gradient)
        deposit_blocks(references, tiles, shared)
        events = slice(plan.own.edges[task.start], plan.own.edges[task.stop])
        deposit_blocks(2 * plan.own.clusters[events], own, diagonal)

    stream.run("Gradient of the factor", pull, plan.tasks, commit)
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
def _square_windows(
    windows: Windows, offsets: Offsets, rows: Floats, matrices: Floats, start: int, stop: int
) -> Floats:
    """Fill `matrices` with these windows' `U Uᵀ`; its diagonal tiles, one for each event."""
    diagonal = np.empty((windows.edges[stop] - windows.edges[start], WIDTH, WIDTH))
    for w in range(start, stop):
        own = window_rows(offsets, rows, start, w)
        size = windows.edges[w + 1] - windows.edges[w]
        packed = matrices[offsets.packed[w] - offsets.packed[start] :]
        _square(own, own, size, packed, diagonal[windows.edges[w] - windows.edges[start] :])
    return diagonal


@compiled
def _square_through(
    windows: Windows,
    offsets: Offsets,
    rows: Floats,
    matrices: Floats,
    start: int,
    stop: int,
    rotations: Floats,
    noise: Floats,
    white: Floats,
    scaling: Floats,
    is_factored: bool,
) -> Floats:
    """Likewise with the term through `U`; `matrices` comes with the blocks, or with their `C`."""
    diagonal = np.empty((windows.edges[stop] - windows.edges[start], WIDTH, WIDTH))
    ranks = len(white)
    for w in range(start, stop):
        first, given = windows.edges[w], windows.given[w]
        size = windows.edges[w + 1] - first
        count = size - given
        own = window_rows(offsets, rows, start, w)
        offset = offsets.packed[w] - offsets.packed[start]
        if not is_factored:
            prepare_window(windows, w, rotations, noise, matrices, offset)
            factor_packed(matrices, offset, given)

        # With `Y = U f`, the rows of `left` are `[(I + T + Tᵀ) Uᵀ; Xᵀ; Yᵀ]`, and `[Uᵀ; Yᵀ; Xᵀ]`.
        left = np.empty(((count + 2 * ranks) * size, WIDTH, WIDTH))
        right = np.empty_like(left)
        middle = np.zeros((count * count, WIDTH, WIDTH))
        column = np.empty((size, WIDTH, WIDTH))
        for k in range(ranks):
            f = white[k][offsets.white[w] :]
            for i in range(size):
                store(column, i, load(scaling[k], windows.clusters[first + i]))
            _add_upper(own, column, f, middle)
            _solve_given(windows, w, rotations, matrices, offset, column)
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
        _square(left, right, size, matrices[offset:], diagonal[first - windows.edges[start] :])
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


@compiled
def _solve_given(
    windows: Windows, w: int, rotations: Floats, tiles: Floats, offset: int, column: Floats
) -> None:
    """Overwrite `g` by `X`, both on the Φ of the window's clusters."""
    first, given = windows.edges[w], windows.given[w]
    for j in range(len(column) - 1, given - 1, -1):
        mate, turn = windows.mates[first + j], windows.turns[first + j]
        if mate >= 0:
            rotate_pair(column, mate, j, rotations, turn, False)
        store(column, j, zero())
    solve_packed(tiles, offset, given, column)
    for j in range(given, len(column)):
        mate, turn = windows.mates[first + j], windows.turns[first + j]
        if mate >= 0:
            rotate_pair(column, mate, j, rotations, turn, True)
