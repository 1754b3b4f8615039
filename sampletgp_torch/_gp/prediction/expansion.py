"""Autograd for functions of test points whose derivatives come as tables of arrays."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._native.types import Floats, Ints
from ..derivatives import Operation, Tile, is_constant


class Tables(NamedTuple):
    """Values and derivatives at `M` points; `J` is as in `derivative_tiles`.

    Attributes:
        singles: `(M, J, k)` of functions of one point.
        doubles: `(P, J, J)` of a function of two points, in the first and in the second.
    """

    singles: Floats
    doubles: Floats


def order_for(points: Tensor) -> int:
    """The derivatives that are worth computing along with the values."""
    return int(torch.is_grad_enabled() and not is_constant(points))


def expanded(
    points: Tensor, pairs: Ints, tables: Tables, compute: Callable[[int], Tables]
) -> tuple[Tensor, Tensor]:
    """The `(M, k)` and `(P,)` values, twice differentiable in the `(M, d)` points.

    Args:
        pairs: `(P, 2)` rows of the points.
        tables: At these points, of any order.
        compute: Gives them for a higher order, should that be needed.
    """
    operation = _Expansion(pairs, tables, compute)
    flat = operation.value(points) if is_constant(points) else operation(points)
    shape = len(points), tables.singles.shape[2]
    singles, doubles = flat.split([shape[0] * shape[1], len(pairs)])
    return singles.view(shape), doubles


class _Expansion(Operation):
    """The Taylor polynomial about the points at which it is evaluated."""

    def __init__(self, pairs: Ints, tables: Tables, compute: Callable[[int], Tables]) -> None:
        self._pairs, self._tables, self._compute = pairs, tables, compute

    def _with_order(self, order: int, inputs: int) -> Tables:
        if self._tables.singles.shape[1] < 1 + inputs + (order - 1) * inputs**2:
            self._tables = self._compute(order)
        return self._tables

    def value(self, points: Tensor) -> Tensor:
        singles, doubles = self._tables
        return torch.from_numpy(np.append(singles[:, 0], doubles[:, 0, 0]))

    def pull_back(self, needs: tuple[bool, ...], *tensors: Tensor) -> Sequence[Tensor | None]:
        points, cotangent = tensors
        first = slice(1, 1 + points.size(1))
        singles, doubles = map(torch.from_numpy, self._with_order(1, points.size(1)))
        of_singles, of_doubles = cotangent.split([singles[:, 0].numel(), len(doubles)])
        out = (singles[:, first] * of_singles.reshape(len(points), 1, singles.size(2))).sum(2)
        sides = doubles[:, first, 0], doubles[:, 0, first]
        for rows, slopes in zip(torch.from_numpy(self._pairs).T, sides, strict=True):
            out.index_add_(0, rows, slopes * of_doubles[:, None])
        return (out,)

    def tiles(self, points: Tensor) -> Iterator[Tile]:
        yield ..., ...

    def formula(self, points: Tensor) -> Tensor:
        singles, doubles = map(torch.from_numpy, self._with_order(2, points.size(1)))
        steps = points - points.detach()
        squares = (steps[:, :, None] * steps[:, None] / 2).flatten(1)
        powers = torch.cat([torch.ones(len(points), 1, dtype=points.dtype), steps, squares], 1)
        left, right = (powers[rows] for rows in torch.from_numpy(self._pairs).T)
        values = torch.einsum("mj,mjk->mk", powers, singles).flatten()
        return torch.cat([values, torch.einsum("pi,pij,pj->p", left, doubles, right)])
