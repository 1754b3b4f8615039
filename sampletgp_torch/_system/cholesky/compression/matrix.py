"""The compressed matrix: its values on a fixed plan, and the adjoint of that map."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import scipy.sparse

from ...._kernel.function import KernelFunction
from ...._kernel.noise import Noise
from ...._native.threads import parallel_map, shares
from ...._native.tiles import TilePattern
from ...._native.types import Floats, Ints
from ..basis.basis import SampletTree
from .downward import Descent, Slots, new_high
from .pairs import BlockTree
from .tiling import move_tiles
from .upward import LevelBlocks, ascend, ascend_adjoint


@dataclass(frozen=True, eq=False)
class Plan:
    """What is computed and what is kept. On a fixed plan the matrix is linear in the kernel.

    Attributes:
        slots: Of each level.
        slot_tiles, detail_tiles: `(n, a, b)` numbers of the tiles in each level's slots and near
            pairs, -1 where dropped. The root's scaling block is the last of `detail_tiles`.
        pattern: Of the `coupled` coefficients. All others have only a diagonal entry.
        point_noise: Whether noise may differ between points.
    """

    basis: SampletTree
    blocks: BlockTree
    slots: list[Slots]
    slot_tiles: list[Ints]
    detail_tiles: list[Ints]
    pattern: TilePattern
    coupled: Ints
    point_noise: bool

    @cached_property
    def flops(self) -> float:
        """Of the matrix products in one assembly; a lower bound, without the kernel's own."""
        m, p, depth = self.basis.num_scaling, len(self.basis.powers), self.basis.tree.depth
        total = 0.0
        for level, slots in enumerate(self.slots):
            far, near = len(self.blocks.far[level]), len(self.blocks.near[level])
            width = self.basis.leaf_width if level == depth else 2 * m
            total += 2 * far * p * (2 * p * p - (p - m) ** 2) + 4 * near * width**3
            total += 4 * m * m * (far * (p - m) + near * (width - m))
            total += 2 * len(slots) * m * (p - m) * (width - m)
        return total


@dataclass(frozen=True, eq=False)
class CompressedMatrix:
    """A symmetric matrix in the samplet basis, or a cotangent of one.

    Attributes:
        values: The tiles of `plan.pattern`.
        diagonal: `(N,)` the whole diagonal, that of the tiles included.
    """

    plan: Plan
    values: Floats
    diagonal: Floats

    def multiply(self, vector: Floats) -> Floats:
        """Times `(N,)` coefficients."""
        out, coupled = self.diagonal * vector, self.plan.coupled
        out[coupled] = self.plan.pattern.multiply(self.values, vector[coupled])
        return out

    def shifted(self, amount: float) -> "CompressedMatrix":
        """With `amount` added to the diagonal."""
        values = self.values.copy()
        values[self.plan.pattern.diagonal] += amount
        return CompressedMatrix(self.plan, values, self.diagonal + amount)

    def to_scipy(self) -> scipy.sparse.csc_array:
        coupled, tiles = self.plan.coupled, self.plan.pattern.to_scipy(self.values).tocoo()
        alone = np.setdiff1d(np.arange(len(self.diagonal)), coupled)
        places = np.append(coupled[tiles.row], alone), np.append(coupled[tiles.col], alone)
        return scipy.sparse.csc_array((np.append(tiles.data, self.diagonal[alone]), places))


def assemble(plan: Plan, kernel: KernelFunction, noise: Noise) -> CompressedMatrix:
    """`k(X, X) + diag(noise)`, for noise of the kind that the plan is for."""
    pieces = ascend(plan.basis, plan.blocks, kernel, noise.variances if plan.point_noise else None)
    return assemble_from(plan, pieces, noise)


def assemble_from(plan: Plan, pieces: LevelBlocks, noise: Noise) -> CompressedMatrix:
    """The second half of `assemble`."""
    basis, values = plan.basis, np.zeros(plan.pattern.shape)
    _move_details(plan, pieces, values, store=True)
    high = new_high(basis, 0)
    for level, slots in enumerate(plan.slots):
        store = partial(_move_chunk, plan.slot_tiles[level], values, True)
        high = Descent(basis, plan.blocks, pieces, level, slots).apply(high, store)
    constant_noise = 0.0 if plan.point_noise else noise.variances[0]
    diagonal = np.repeat(pieces.spread + constant_noise, basis.counts)
    diagonal[plan.coupled] += values[plan.pattern.diagonal]
    values[plan.pattern.diagonal] = diagonal[plan.coupled]
    return CompressedMatrix(plan, values, diagonal)


def assemble_adjoint(cotangent: CompressedMatrix, kernel: KernelFunction) -> tuple[Floats, Floats]:
    """Gradients of `trace(cotangent × assemble(...))` in the hyperparameters and in the noise."""
    plan, basis = cotangent.plan, cotangent.plan.basis
    pieces = LevelBlocks.zeros(basis, plan.blocks)
    clusters = np.repeat(np.arange(len(basis.counts)), basis.counts)
    pieces.spread[:] = np.bincount(clusters, cotangent.diagonal, len(basis.counts))
    _move_details(plan, pieces, cotangent.values, store=False)
    on_diagonal = [*(pairs.diagonal for pairs in plan.blocks.near), np.ones(1, bool)]
    for details, which in zip(details_of(pieces), on_diagonal, strict=True):
        details[which] = np.tril(details[which]) + np.tril(details[which], -1).mT
    high = new_high(basis, 0)
    for level, slots in reversed(list(enumerate(plan.slots))):
        above = new_high(basis, len(plan.slots[level - 1]) if level else 0)
        fetch = partial(_move_chunk, plan.slot_tiles[level], cotangent.values, False)
        Descent(basis, plan.blocks, pieces, level, slots).pull_back(above, high, fetch)
        high = above
    gradient, point_noise = ascend_adjoint(basis, plan.blocks, kernel, pieces)
    return gradient, point_noise if plan.point_noise else cotangent.diagonal.sum(keepdims=True)


def details_of(pieces: LevelBlocks) -> list[Floats]:
    """In the order of `Plan.detail_tiles`."""
    return [*(near.details for near in pieces.near), pieces.root]


def _move_chunk(numbers: Ints, values: Floats, store: bool, chunk: slice, blocks: Floats) -> None:
    move_tiles(blocks, numbers[chunk], values, store)


def _move_details(plan: Plan, pieces: LevelBlocks, values: Floats, *, store: bool) -> None:
    tasks = [
        (details[part], numbers[part], values, store)
        for details, numbers in zip(details_of(pieces), plan.detail_tiles, strict=True)
        for part in shares(len(details), least=256)
    ]
    parallel_map(lambda task: move_tiles(*task), tasks)
