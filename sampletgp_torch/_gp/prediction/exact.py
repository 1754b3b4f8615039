"""The posterior by exact rows `k(x, X)` and solves, in bounded memory.

It serves dense factors and gradients in the hyperparameters, and whatever the prepared posterior
would take longer over. Each point costs a solve.

Tensors here are float64 and on the CPU.
"""

import threading
from collections import OrderedDict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._kernel import exact_matrix
from ..._native.types import Floats, Ints
from ..derivatives import Operation, Tile
from ..kernels.evaluation import KernelBlocks, KernelProduct, PullBack, product
from ..operators.lazy import LazySystem
from ..operators.systems import DifferentiableSystem
from ..tensors import CHUNK_ENTRIES, as_array, as_tensor, chunks

_LEAST_ROWS = 16  # fewer columns at a time leave a solve bound by memory traffic
_REMEMBERED = 3
_FORMULA_SHARE = 4  # of `max_rows`: a second derivative holds four times the rows of a first


def distinct_rows(points: Floats) -> tuple[Ints, Ints]:
    """One row for each of the distinct `(M, d)` points, and which of those each is."""
    keys = np.ascontiguousarray(points).view(f"V{points[0].nbytes}")[:, 0]
    return np.unique(keys, return_index=True, return_inverse=True)[1:]


@dataclass
class _Rows:
    covariances: Floats
    solved: Floats | None = None


class CrossCovariances:
    """Exact rows `k(x, X)` and `k(x, X) A⁻¹` for a few points `x` at a time.

    The latest are remembered, so that the mean, the covariance and their gradients at the same
    points share one kernel evaluation and one solve. Several threads may call at once.
    """

    def __init__(self, lazy: LazySystem) -> None:
        self.lazy = lazy
        self.max_rows = max(_LEAST_ROWS, CHUNK_ENTRIES // len(lazy.points))
        self._recent: OrderedDict[bytes, _Rows] = OrderedDict()
        self._lock = threading.Lock()

    def rows(self, points: Floats) -> Floats:
        """`(..., N)` covariances of `(..., d)` points with the training points."""
        return self._look_up(points).covariances.reshape(*points.shape[:-1], -1)

    def solved(self, points: Floats) -> Floats:
        """`rows(points) A⁻¹`. Points that repeat, such as a shared baseline, are solved once."""
        entry = self._look_up(points)
        if entry.solved is None:
            flat = points.reshape(-1, points.shape[-1])
            first, inverse = distinct_rows(flat)
            if len(first) < len(flat):
                entry.solved = self.solve_rows(entry.covariances[first])[inverse]
            else:
                entry.solved = self.solve_rows(entry.covariances)
        return entry.solved.reshape(*points.shape[:-1], -1)

    def solve_rows(self, rows: Floats) -> Floats:
        """`rows A⁻¹`, both `(..., N)`."""
        solution = self.lazy.system.solve(rows.reshape(-1, rows.shape[-1]).T)
        return np.ascontiguousarray(solution.T).reshape(rows.shape)

    def _look_up(self, points: Floats) -> _Rows:
        key = points.tobytes()
        with self._lock:
            if key in self._recent:
                self._recent.move_to_end(key)
                return self._recent[key]
            self._keep_latest(_REMEMBERED - 1)  # before the new rows take their memory
        flat = points.reshape(-1, points.shape[-1])
        entry = _Rows(exact_matrix(self.lazy.kernel, flat, self.lazy.points))
        with self._lock:
            self._recent[key] = entry
            self._keep_latest(_REMEMBERED)
        return entry

    def _keep_latest(self, count: int) -> None:
        while len(self._recent) > count:
            self._recent.popitem(last=False)


@dataclass(frozen=True)
class ExactPosterior:
    """Given one batch element's factored matrix."""

    matrix: DifferentiableSystem
    cross: CrossCovariances

    def detach(self) -> "ExactPosterior":
        return ExactPosterior(self.matrix.detach(), self.cross)

    def kernel_sum(self, weights: Tensor) -> Callable[[Tensor], Tensor]:
        """`k(·, X) weights` for `(N, k)` weights: from `(M, d)` points to `(M, k)`."""
        lazy, train, theta, _ = self.matrix
        return lambda points: KernelProduct(lazy.kernel)(points, train, weights, theta)

    def covariance(self, left: Tensor, right: Tensor | None = None) -> Tensor:
        """`(B, n, k)` between `(B, n, d)` points and `(B, k, d)`, or themselves."""
        explained = _Explained(self.cross, is_symmetric=right is None)
        right = left if right is None else right
        prior = KernelBlocks(self.matrix.lazy.kernel)(left, right, self.matrix.theta)
        return prior - explained(left, right, *self.matrix[1:])

    def variance(self, points: Tensor) -> Tensor:
        """`(M,)` at `(M, d)` points."""
        return self.covariance(points[:, None])[:, 0, 0]


@dataclass(frozen=True)
class _Explained(Operation):
    """`E = K_l A⁻¹ K_rᵀ`, where `K_l = k(left, X)` and `K_r = k(right, X)`.

    For a cotangent `G`, with `V = K_r A⁻¹` and `U = Gᵀ K_l A⁻¹`,
    `⟨G, dE⟩ = ⟨G V, dK_l⟩ + ⟨U, dK_r⟩ − trace(U dA Vᵀ)`. Only the right points cost solves.
    If the two sides are the same, the first two terms are `⟨(G + Gᵀ) V, dK_l⟩`.
    """

    cross: CrossCovariances
    is_symmetric: bool

    def value(self, left: Tensor, right: Tensor, *matrix: Tensor) -> Tensor:
        cross = self.cross
        a = as_array(left)
        b = a if self.is_symmetric else as_array(right)
        out = np.empty((*a.shape[:2], b.shape[1]))
        for batch, columns, row_runs in _tiles(out.shape, cross.max_rows):
            solved = cross.solved(b[batch, columns]).swapaxes(1, 2)
            for rows in row_runs:
                if self.is_symmetric and rows.start < columns.start:
                    out[batch, rows, columns] = out[batch, columns, rows].swapaxes(1, 2)
                else:
                    out[batch, rows, columns] = product(cross.rows(a[batch, rows]), solved)
        return torch.from_numpy((out + out.swapaxes(1, 2)) / 2 if self.is_symmetric else out)

    def pull_back(self, needs: tuple[bool, ...], *tensors: Tensor) -> Sequence[Tensor | None]:
        left, right, _, theta, _, cotangent = tensors
        cross = self.cross
        lazy = cross.lazy
        needs_left, needs_right, *needs_matrix = needs
        a = as_array(left)
        b = a if self.is_symmetric else as_array(right)
        # One tensor is both sides, so the left can take the whole gradient in the test points.
        is_folded = self.is_symmetric and not any(needs_matrix)
        if is_folded:
            cotangent = cotangent + cotangent.mT
            needs_right = False
        outer = as_array(cotangent)
        kernel, train = lazy.kernel, lazy.points
        via_left = PullBack(kernel, a, train, len(theta), (needs_left, *needs_matrix[:2]))
        via_right = PullBack(kernel, b, train, len(theta), (needs_right, *needs_matrix[:2]))
        in_matrix: list[Any] = [0.0, 0.0, 0.0]
        for batch, columns, row_runs in _tiles(outer.shape, cross.max_rows):
            solved = cross.solved(b[batch, columns])
            for rows in row_runs:
                via_left.add((batch, rows), product(outer[batch, rows, columns], solved))
            if not (needs_right or any(needs_matrix)):
                continue
            combined = np.zeros(solved.shape)
            for rows in row_runs:
                weights = outer[batch, rows, columns].swapaxes(1, 2)
                combined += product(weights, cross.rows(a[batch, rows]))
            adjoint = cross.solve_rows(combined)
            via_right.add((batch, columns), adjoint)
            lefts, rights = (side.reshape(-1, len(train)).T for side in (-adjoint, solved))
            for index, part in enumerate(lazy.gradients(0.0, lefts, rights, needs[2:])):
                in_matrix[index] += 0.0 if part is None else part
        for sums in (via_left, via_right):
            for index, part in enumerate(map(as_tensor, (sums.right, sums.theta))):
                in_matrix[index] += 0.0 if part is None else part
        in_matrix = [part if torch.is_tensor(part) else None for part in in_matrix]
        in_right = torch.zeros_like(right) if is_folded else as_tensor(via_right.left)
        return as_tensor(via_left.left), in_right, *in_matrix

    def tiles(self, left: Tensor, right: Tensor, *matrix: Tensor) -> Iterator[Tile]:
        shape = (*left.shape[:2], right.size(1))
        for batch, columns, row_runs in _tiles(shape, self.cross.max_rows // _FORMULA_SHARE):
            for rows in row_runs:
                yield (batch, rows), (batch, columns), ..., ..., ..., (batch, rows, columns)

    def formula(self, left: Tensor, right: Tensor, *tensors: Tensor) -> Tensor:
        matrix = DifferentiableSystem(self.cross.lazy, *tensors)
        blocks = KernelBlocks(matrix.lazy.kernel)

        def rows(points: Tensor) -> Tensor:
            return blocks(points.flatten(0, 1)[None], matrix.points[None], matrix.theta)[0]

        solved = matrix.solve(rows(right).mT).mT
        return rows(left).unflatten(0, left.shape[:2]) @ solved.unflatten(0, right.shape[:2]).mT


def _tiles(shape: tuple[int, ...], max_rows: int) -> list[tuple[slice, slice, list[slice]]]:
    """Cut `(B, n, k)` into batch and column ranges, each with its row ranges."""
    count, height, width = shape
    row_runs = chunks(height, 1, max_rows)
    return [
        (batch, columns, row_runs)
        for batch in chunks(count if height else 0, max(height, width), max_rows)
        for columns in chunks(width, 1, max_rows)
    ]
