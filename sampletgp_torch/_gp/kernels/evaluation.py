"""Exact kernel blocks and products, differentiable, in bounded working memory.

Tensors here are float64 and on the CPU. Every kernel is symmetric, so a derivative in the right
points is one in the left points with the roles swapped.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._kernel import KernelFunction, exact_matrix, exact_product
from ..._kernel.exact import TILE_ENTRIES, exact_pull_back, exact_pull_back_left
from ..._native.types import Floats
from ..._system import Compression
from ..._system.fast_product import FastProduct
from ..derivatives import Operation, Tile
from ..tensors import as_array, as_tensor, chunks, map_groups, numbered
from .interface import KernelForm

_FORMULA_ENTRIES = 2**15  # For a second derivative, autograd keeps about 100 numbers for each.


def kernel_blocks(form: KernelForm, theta: Tensor, left: Tensor, right: Tensor) -> Tensor:
    """`(*batch, n, k)` from `(*batch, P)` values, `(*batch, n, d)` and `(*batch, k, d)` points."""
    rows = theta.reshape(-1, theta.size(-1))

    def evaluate(group: int, left: Tensor, right: Tensor) -> Tensor:
        return KernelBlocks(form.bind(rows[group]))(left, right, rows[group])

    return map_groups(evaluate, numbered(theta.shape[:-1]), left, right)


def kernel_pairs(form: KernelForm, theta: Tensor, left: Tensor, right: Tensor) -> Tensor:
    """`(*batch, n)` values at matching rows of two `(*batch, n, d)` sets of points."""
    blocks = kernel_blocks(form, theta.unsqueeze(-2), left.unsqueeze(-2), right.unsqueeze(-2))
    return blocks[..., 0, 0]


def kernel_product(
    form: KernelForm,
    theta: Tensor,
    left: Tensor,
    right: Tensor,
    rhs: Tensor,
    options: Compression | None = None,
) -> Tensor:
    """`kernel_blocks(...) @ rhs` for `(*batch, k, c)`, without storing the blocks.

    With `options`, a large square product takes the O(N) route.
    """
    if left.size(-2) * right.size(-2) <= TILE_ENTRIES:
        return kernel_blocks(form, theta, left, right) @ rhs
    rows = theta.reshape(-1, theta.size(-1))

    def multiply(group: int, *operands: Tensor) -> Tensor:
        kernel = form.bind(rows[group])
        multiplied = KernelProduct(kernel)
        if options and left is right:
            multiplied = SquareProduct(kernel, options=options)
        elements = zip(*operands, strict=True)
        return torch.stack([multiplied(*each, rows[group]) for each in elements])

    return map_groups(multiply, numbered(theta.shape[:-1]), left, right, rhs)


class PullBack:
    """Sums the derivatives of `Σ weights ∘ k(left[rows], right)` over several sets of rows.

    Attributes:
        left, right, theta: The sums so far; `None` for those that `needs` does not ask for.
    """

    def __init__(
        self,
        kernel: KernelFunction,
        left: Floats,
        right: Floats,
        num_parameters: int,
        needs: tuple[bool, ...],
    ) -> None:
        self._kernel, self._left, self._right = kernel, left, right
        self.left = np.zeros(left.shape) if needs[0] else None
        self.right = np.zeros(right.shape) if needs[1] else None
        self.theta = np.zeros(num_parameters) if needs[2] else None

    def add(self, rows: Any, weights: Floats) -> None:
        """Add the term with `(..., k)` weights, where `left[rows]` is `(..., d)`."""
        kernel, right, shape = self._kernel, self._right, self._left[rows].shape
        left, weights = self._left[rows].reshape(-1, shape[-1]), weights.reshape(-1, len(right))
        if self.left is not None:
            self.left[rows] += exact_pull_back_left(kernel, left, right, weights).reshape(shape)
        if self.right is not None:
            self.right += exact_pull_back_left(kernel, right, left, weights.T)
        if self.theta is not None and weights.size:
            self.theta += exact_pull_back(kernel, left, right, weights)


@dataclass(frozen=True)
class KernelBlocks(Operation):
    """`(B, n, k)` values of `(B, n, d)` against `(B, k, d)` points, at the kernel's own `theta`."""

    kernel: KernelFunction

    def value(self, left: Tensor, right: Tensor, theta: Tensor) -> Tensor:
        a, b = as_array(left), as_array(right)
        entries = a.shape[1] * b.shape[1]
        if entries > TILE_ENTRIES and len(a) == 1:
            return torch.from_numpy(exact_matrix(self.kernel, a[0], b[0])[None])
        out = np.empty((*a.shape[:2], b.shape[1]))
        for batch, rows in _tiles(out.shape):
            out[batch, rows] = self.kernel.blocks(a[batch, rows], b[batch])
        return torch.from_numpy(out)

    def pull_back(self, needs: tuple[bool, ...], *tensors: Tensor) -> Sequence[Tensor | None]:
        left, right, theta, weights = map(as_array, tensors)
        in_left, in_right, in_theta = (
            np.zeros(array.shape) if needed else None
            for array, needed in zip((left, right, theta), needs, strict=True)
        )
        for batch, rows in _tiles(weights.shape):
            a, b, tile = left[batch, rows], right[batch], weights[batch, rows]
            if in_left is not None:
                in_left[batch, rows] = self.kernel.pull_back_left(a, b, tile)
            if in_right is not None:
                in_right[batch] += self.kernel.pull_back_left(b, a, tile.swapaxes(1, 2))
            if in_theta is not None:
                in_theta += self.kernel.pull_back(a, b, tile)
        return as_tensor(in_left), as_tensor(in_right), as_tensor(in_theta)

    def tiles(self, left: Tensor, right: Tensor, theta: Tensor) -> Iterator[Tile]:
        height, width = left.size(1), right.size(1)
        for batch in chunks(len(left), height * width, _FORMULA_ENTRIES):
            for rows, columns in _formula_tiles(height, width):
                yield (batch, rows), (batch, columns), ..., (batch, rows, columns)

    def formula(self, left: Tensor, right: Tensor, theta: Tensor) -> Tensor:
        return self.kernel.formula(left, right, theta)


def _formula_tiles(height: int, width: int) -> Iterator[tuple[slice, slice]]:
    """Row and column ranges that cut a matrix into parts for the kernel's `formula`."""
    for rows in chunks(height, width, _FORMULA_ENTRIES):
        for columns in chunks(width, 1, _FORMULA_ENTRIES):
            yield rows, columns


def _tiles(shape: tuple[int, ...]) -> list[tuple[slice, slice]]:
    """Batch and row ranges that cut a `(B, n, k)` array into cache-sized parts."""
    count, height, width = shape
    return [
        (batch, rows)
        for batch in chunks(count if width else 0, height * width, TILE_ENTRIES)
        for rows in chunks(height, width, TILE_ENTRIES)
    ]


@dataclass(frozen=True)
class KernelProduct(Operation):
    """`k(left, right) rhs`: `(n, d)`, `(k, d)`, `(k, c)` and the kernel's `theta` to `(n, c)`."""

    kernel: KernelFunction

    def value(self, left: Tensor, right: Tensor, rhs: Tensor, theta: Tensor) -> Tensor:
        return torch.from_numpy(exact_product(self.kernel, *map(as_array, (left, right, rhs))))

    def pull_back(self, needs: tuple[bool, ...], *tensors: Tensor) -> Sequence[Tensor | None]:
        left, right, rhs, theta, outer = map(as_array, tensors)
        needs_left, needs_right, needs_rhs, needs_theta = needs
        needs_kernel = (needs_left, needs_right, needs_theta)
        sums = PullBack(self.kernel, left, right, len(theta), needs_kernel)
        for rows in chunks(len(left), len(right)) if any(needs_kernel) else ():
            sums.add(rows, product(outer[rows], rhs.T))
        in_rhs = exact_product(self.kernel, right, left, outer) if needs_rhs else None
        return [as_tensor(part) for part in (sums.left, sums.right, in_rhs, sums.theta)]

    def tiles(self, left: Tensor, right: Tensor, rhs: Tensor, theta: Tensor) -> Iterator[Tile]:
        for rows, columns in _formula_tiles(len(left), len(right)):
            yield rows, columns, columns, ..., rows

    def formula(self, left: Tensor, right: Tensor, rhs: Tensor, theta: Tensor) -> Tensor:
        return self.kernel.formula(left[None], right[None], theta)[0] @ rhs


@dataclass(frozen=True)
class SquareProduct(KernelProduct):
    """The same for equal sides, in O(N) where that is accurate enough."""

    options: Compression = field(kw_only=True)

    def value(self, left: Tensor, right: Tensor, rhs: Tensor, theta: Tensor) -> Tensor:
        fast = FastProduct.of(self.kernel, as_array(left), self.options)
        if fast is None:
            return super().value(left, right, rhs, theta)
        return torch.from_numpy(fast.multiply(as_array(rhs)))

    def pull_back(self, needs: tuple[bool, ...], *tensors: Tensor) -> Sequence[Tensor | None]:
        left, _, rhs, theta, outer = map(as_array, tensors)
        fast = None if any(needs[:2]) else FastProduct.of(self.kernel, left, self.options)
        if fast is None:
            return super().pull_back(needs, *tensors)
        in_rhs = fast.multiply(outer) if needs[2] else None
        in_theta = np.zeros(len(theta)) + fast.pull_back(outer, rhs) if needs[3] else None
        return [None, None, as_tensor(in_rhs), as_tensor(in_theta)]


def product(first: Floats, second: Floats) -> Floats:
    """`first @ second` on torch's threads: NumPy's would spin on the cores that torch needs."""
    if first.shape[-1] == 1:
        return first * second
    return (torch.from_numpy(first) @ torch.from_numpy(second)).numpy()
