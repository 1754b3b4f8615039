"""A kernel times an amplitude that each point carries in one of its columns."""

from dataclasses import dataclass, replace

import numpy as np
from torch import Tensor

from .._native.types import Floats, Ints
from .function import Deviations, KernelFunction, Outputs, Rescaling, Traits

# Smaller amplitudes than this share of the largest stay in the kernel. Dividing by them would
# spread the noise over more orders of magnitude than the basis's averages can weigh.
_LEAST_SHARE = 1e-6
_COST = 1.0  # NumPy's passes over the values take about as long as a fused kernel's


@dataclass(frozen=True, eq=False)
class Amplified(KernelFunction):
    """`s(x) kernel(x, y) s(y)`, where `s` is the input `column`, which `kernel` ignores.

    Solvers take `s` out, by `rescaling`. In a sum they cannot, and then `s` must be a smooth
    function of the other inputs for the matrix to compress.

    Attributes:
        moves: As in `Rescaling`.
    """

    kernel: KernelFunction
    column: int
    moves: bool

    @property
    def theta(self) -> Floats:
        return self.kernel.theta

    @property
    def axis_scales(self) -> Floats:
        return self.kernel.axis_scales

    @property
    def releases_gil(self) -> bool:
        return self.kernel.releases_gil

    @property
    def traits(self) -> Traits:
        own = self.kernel.traits
        return own._replace(cost=own.cost + _COST, is_stationary=False)

    @property
    def outputs(self) -> Outputs | None:
        own = self.kernel.outputs
        return own and own._replace(envelope=replace(self, kernel=own.envelope), separable=None)

    @property
    def flat(self) -> "Amplified":
        return replace(self, kernel=self.kernel.flat)

    def rescaling(self, points: Floats, deviations: Deviations) -> Rescaling | None:
        sizes = np.abs(points[:, self.column])
        if not sizes.min() > _LEAST_SHARE * sizes.max():
            return None
        return Rescaling(self.kernel, self.column, None, np.ones(len(self.theta)), self.moves)

    @property
    def term_columns(self) -> list[tuple[int, ...]]:
        return [(*columns, self.column) for columns in self.kernel.term_columns]

    def only(self, terms: list[int]) -> tuple["Amplified", Ints]:
        part, places = self.kernel.only(terms)
        return replace(self, kernel=part), places

    def blocks(self, left: Floats, right: Floats) -> Floats:
        return self.kernel.blocks(left, right) * self._factors(left, right)

    def diagonal(self, points: Floats) -> Floats:
        return self.kernel.diagonal(points) * points[:, self.column] ** 2

    def pull_back(self, left: Floats, right: Floats, cotangent: Floats) -> Floats:
        return self.kernel.pull_back(left, right, cotangent * self._factors(left, right))

    def pull_back_left(self, left: Floats, right: Floats, cotangent: Floats) -> Floats:
        out = self.kernel.pull_back_left(left, right, cotangent * self._factors(left, right))
        weights = cotangent * self.kernel.blocks(left, right)
        out[..., self.column] += np.einsum("bnk,bk->bn", weights, right[..., self.column])
        return out

    def formula(self, left: Tensor, right: Tensor, theta: Tensor) -> Tensor:
        factors = left[..., self.column, None] * right[..., None, :, self.column]
        return self.kernel.formula(left, right, theta) * factors

    def tiles(self, points: Floats, rows: Ints, columns: Ints, out: Floats) -> None:
        self.kernel.tiles(points, rows, columns, out)
        out[: len(rows)] *= self._tile_factors(points, rows, columns)

    def gradient_tiles(
        self, points: Floats, rows: Ints, columns: Ints, order: int, out: Floats
    ) -> None:
        self.kernel.gradient_tiles(points, rows, columns, order, out)
        own = out[: len(rows), : 1 + min(order, 1) * points.shape[1]]
        in_amplitude = own[:, 0] * points[rows, self.column, :, None]
        own *= self._tile_factors(points, rows, columns)[:, None]
        if order:
            own[:, 1 + self.column] += in_amplitude

    def pull_back_tiles(
        self, points: Floats, rows: Ints, columns: Ints, cotangent: Floats
    ) -> Floats:
        weights = cotangent[: len(rows)] * self._tile_factors(points, rows, columns)
        return self.kernel.pull_back_tiles(points, rows, columns, weights)

    def _factors(self, left: Floats, right: Floats) -> Floats:
        return left[:, :, None, self.column] * right[:, None, :, self.column]

    def _tile_factors(self, points: Floats, rows: Ints, columns: Ints) -> Floats:
        return points[rows, self.column, :, None] * points[columns, self.column, None]
