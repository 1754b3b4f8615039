"""A sum of kernels that are evaluated one by one, each times a covariance between outputs."""

import math
import threading
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from .._native.compile import compiled, inlined
from .._native.registers import WIDTH, add_entrywise, load, new_tiles, store, zero
from .._native.types import Floats, Ints
from .amplified import Amplified
from .function import Deviations, KernelFunction, Outputs, Rescaling, Traits, group_numbers
from .metric import elongation

_TABLE_COST = 0.3  # One more pass over a term's values, against evaluating a fused kernel.
_buffers = threading.local()


@dataclass(frozen=True, eq=False)
class TermSum(KernelFunction):
    """`Σ_q B_q[s, t] k_q(x, y)`, the linear model of coregionalisation, or a plain `Σ_q k_q`.

    The hyperparameters are those of each `k_q`, and then the entries of all `B_q`.

    Attributes:
        terms: The `k_q`. Each takes all the inputs, and reads its `columns`.
        tables: `(Q, T, T)` the `B_q`; `T` is zero for a plain sum.
        column: The input that holds the outputs' numbers `s` and `t`.
        is_flat: Whether that input counts as a coordinate; see `KernelFunction.flat`.
        is_balanced: Whether the outputs have been brought to comparable units.
    """

    terms: tuple[KernelFunction, ...]
    columns: tuple[tuple[int, ...], ...]
    tables: Floats
    column: int = 0
    is_flat: bool = False
    is_balanced: bool = False

    @property
    def size(self) -> int:
        """T."""
        return self.tables.shape[1]

    @cached_property
    def theta(self) -> Floats:
        return np.concatenate([*(term.theta for term in self.terms), self.tables.ravel()])

    @property
    def releases_gil(self) -> bool:
        return all(term.releases_gil for term in self.terms)

    @cached_property
    def axis_scales(self) -> Floats:
        scales = np.max([term.axis_scales for term in self.terms], axis=0)
        if self.size and self.is_flat:
            scales[self.column] = max(scales[self.column], 1 / self.size)
        return scales

    @cached_property
    def traits(self) -> Traits:
        each = [term.traits for term in self.terms]
        scales = np.array([term.axis_scales for term in self.terms])
        metrics = np.square(scales)[:, None] * np.eye(scales.shape[1])
        across = elongation(metrics, metrics.max(axis=0))
        jumps = self.size > 1 and self.is_flat
        return Traits(
            cost=sum(traits.cost + _TABLE_COST for traits in each),
            is_stationary=not jumps and all(traits.is_stationary for traits in each),
            has_ridges=jumps or any(traits.has_ridges for traits in each),
            elongation=math.inf if jumps else max(across, *(traits.elongation for traits in each)),
            sensitivity=max(traits.sensitivity for traits in each),
            periods=max(traits.periods for traits in each),
            is_categorical=all(traits.is_categorical for traits in each),
        )

    @property
    def outputs(self) -> Outputs | None:
        if not self.size or self.is_flat:
            return None
        roots = np.sqrt(np.abs(self.tables).max(axis=2))
        envelope = replace(self, tables=roots[:, :, None] * roots[:, None])
        separable = (self.tables[0], self.terms[0]) if len(self.terms) == 1 else None
        return Outputs(self.column, self.size, envelope, separable)

    @property
    def flat(self) -> "TermSum":
        return replace(self, is_flat=True)

    def rescaling(self, points: Floats, deviations: Deviations) -> Rescaling | None:
        """To units in which one limit on the errors suits all outputs."""
        outputs = self.outputs
        if outputs is None or self.is_balanced:
            return None
        units = deviations(outputs)
        factors = np.broadcast_to(1 / np.outer(units, units), self.tables.shape)
        slopes = np.append(np.ones(self._edges[-1]), factors)
        balanced = replace(self, tables=self.tables * factors, is_balanced=True)
        return Rescaling(balanced, self.column, units, slopes)

    @property
    def term_columns(self) -> list[tuple[int, ...]]:
        more = {self.column} if self.size else set()
        return [tuple(sorted({*columns, *more})) for columns in self.columns]

    def only(self, terms: list[int]) -> tuple[KernelFunction, Ints]:
        own = [np.arange(self._edges[q], self._edges[q + 1]) for q in terms]
        if len(terms) == 1 and not self.size:
            return self.terms[terms[0]], own[0]
        entries = self._edges[-1] + np.arange(self.tables.size).reshape(self.tables.shape)
        part = replace(
            self,
            terms=tuple(self.terms[q] for q in terms),
            columns=tuple(self.columns[q] for q in terms),
            tables=self.tables[terms],
        )
        return part._amplitudes_outside(), np.concatenate([*own, entries[terms].ravel()])

    def blocks(self, left: Floats, right: Floats) -> Floats:
        first, *others = (
            term.blocks(left, right) * factor for term, factor in self._factors(left, right)
        )
        return sum(others, first)

    def diagonal(self, points: Floats) -> Floats:
        return np.sum(
            [
                term.diagonal(points) * factor.ravel()
                for term, factor in self._factors(points[:, None], points[:, None])
            ],
            axis=0,
        )

    def pull_back(self, left: Floats, right: Floats, cotangent: Floats) -> Floats:
        parts = [
            term.pull_back(left, right, cotangent * factor)
            for term, factor in self._factors(left, right)
        ]
        for term in self.terms if self.size else ():
            weights = (cotangent * term.blocks(left, right)).ravel()
            sums = np.bincount(self._entries(left, right).ravel(), weights, self.size**2)
            parts.append(sums.astype(float))
        return np.concatenate(parts)

    def pull_back_left(self, left: Floats, right: Floats, cotangent: Floats) -> Floats:
        first, *others = (
            term.pull_back_left(left, right, cotangent * factor)
            for term, factor in self._factors(left, right)
        )
        return sum(others, first)

    def formula(self, left: Tensor, right: Tensor, theta: Tensor) -> Tensor:
        *pieces, tables = theta.tensor_split(self._edges[1:].tolist())
        values = [t.formula(left, right, own) for t, own in zip(self.terms, pieces, strict=True)]
        if self.size:
            rows, columns = (side[..., self.column].detach().long() for side in (left, right))
            entries = self.size * rows.unsqueeze(-1) + columns.unsqueeze(-2)
            tables = tables.view(len(values), -1)
            values = [each * table[entries] for each, table in zip(values, tables, strict=True)]
        return torch.stack(values).sum(0)

    def tiles(self, points: Floats, rows: Ints, columns: Ints, out: Floats) -> None:
        self.terms[0].tiles(points, rows, columns, out)
        where = points, self.column, rows, columns
        own = out.reshape(-1, 1, WIDTH, WIDTH)
        if self.size:
            _multiply(self.tables[0], *where, own, own, False)
        for term, table in zip(self.terms[1:], self.tables[1:], strict=True):
            values = _buffer(len(rows), 1)
            term.tiles(points, rows, columns, values[:, 0])
            _multiply(table, *where, values, own, True)

    def gradient_tiles(
        self, points: Floats, rows: Ints, columns: Ints, order: int, out: Floats
    ) -> None:
        values = _buffer(len(rows), 1 + min(order, 1) * points.shape[1])
        for q, (term, table) in enumerate(zip(self.terms, self.tables, strict=True)):
            term.gradient_tiles(points, rows, columns, min(order, 1), values)
            _multiply(table, points, self.column, rows, columns, values, out, q > 0)

    def pull_back_tiles(
        self, points: Floats, rows: Ints, columns: Ints, cotangent: Floats
    ) -> Floats:
        where, values = (points, self.column, rows, columns), _buffer(len(rows), 1)
        weights, in_tables = cotangent.reshape(-1, 1, WIDTH, WIDTH), np.zeros(self.tables.shape)
        parts = []
        for term, table, in_table in zip(self.terms, self.tables, in_tables, strict=True):
            _multiply(table, *where, weights, values, False)
            parts.append(term.pull_back_tiles(points, rows, columns, values[:, 0]))
            if self.size:
                term.tiles(points, rows, columns, values[:, 0])
                _sum_by_entry(*where, weights, values, in_table)
        return np.concatenate([*parts, in_tables.ravel()])

    @cached_property
    def _edges(self) -> Ints:
        """Of each term's hyperparameters in `theta`."""
        return np.cumsum([0, *(len(term.theta) for term in self.terms)])

    def _amplitudes_outside(self) -> KernelFunction:
        """The same kernel, with any amplitude that all terms share where solvers take it out."""
        own = [term for term in self.terms if isinstance(term, Amplified)]
        if len(own) < len(self.terms) or len({term.column for term in own}) > 1:
            return self
        columns = tuple(tuple(c for c in read if c != own[0].column) for read in self.columns)
        plain = replace(self, terms=tuple(term.kernel for term in own), columns=columns)
        return replace(own[0], kernel=plain._amplitudes_outside())

    def _entries(self, left: Floats, right: Floats) -> Ints:
        """`(B, n, k)` flat places in a table."""
        rows, columns = (group_numbers(side[..., self.column], self.size) for side in (left, right))
        return self.size * rows[:, :, None] + columns[:, None]

    def _factors(self, left: Floats, right: Floats) -> Iterator[tuple[KernelFunction, Floats]]:
        """Each term with what multiplies its `(B, n, k)` values."""
        entries = self._entries(left, right) if self.size else None
        for term, table in zip(self.terms, self.tables, strict=True):
            yield term, np.ones(1) if entries is None else table.ravel()[entries]


def _buffer(count: int, depth: int) -> Floats:
    """`(count, depth, 8, 8)` with any content, until this thread's next call."""
    if len(getattr(_buffers, "tiles", ())) < count * depth:
        _buffers.tiles = new_tiles(count * depth)
    return _buffers.tiles[: count * depth].reshape(count, depth, WIDTH, WIDTH)


@inlined
def _number(points: Floats, tile: int, column: int, size: int) -> int:
    """The output of all eight points of a tile, or -1 if they differ."""
    first, spread = points[tile, column, 0], 0.0
    for i in range(WIDTH):
        spread += abs(points[tile, column, i] - first)
    return -1 if spread else min(max(int(first), 0), size - 1)


@compiled
def _multiply(
    table: Floats,
    points: Floats,
    column: int,
    rows: Ints,
    columns: Ints,
    values: Floats,
    out: Floats,
    adds: bool,
) -> None:
    """Write or add `(n, J, 8, 8)` values, times their entries of the table, to the first `J`."""
    size, depth, factors = len(table), values.shape[1], np.empty((1, WIDTH, WIDTH))
    for n in range(len(rows)):
        s = _number(points, rows[n], column, size) if size else 0
        t = _number(points, columns[n], column, size) if size else 0
        if s >= 0 and t >= 0:
            factor = table[s, t] if size else 1.0
            for k in range(WIDTH**2):
                factors[0, k // WIDTH, k % WIDTH] = factor
        else:
            _look_up(table, points, column, rows[n], columns[n], factors)
        for part in range(depth):
            place = n * out.shape[1] + part
            total = load(out, place) if adds else zero()
            store(
                out, place, add_entrywise(total, load(factors, 0), load(values, n * depth + part))
            )


@compiled
def _look_up(table: Floats, points: Floats, column: int, row: int, other: int, out: Floats) -> None:
    """The `(1, 8, 8)` entries of the table between two tiles of points."""
    last = len(table) - 1
    for i in range(WIDTH):
        for j in range(WIDTH):
            s, t = int(points[row, column, i]), int(points[other, column, j])
            out[0, i, j] = table[min(max(s, 0), last), min(max(t, 0), last)]


@compiled
def _sum_by_entry(
    points: Floats,
    column: int,
    rows: Ints,
    columns: Ints,
    weights: Floats,
    values: Floats,
    out: Floats,
) -> None:
    """Add the products of `(n, 1, 8, 8)` weights and values to their entries of a table."""
    size, left, right = len(out), weights.reshape(-1), values.reshape(-1)
    for n in range(len(rows)):
        s, t = _number(points, rows[n], column, size), _number(points, columns[n], column, size)
        if s >= 0 and t >= 0:
            total, first = 0.0, np.uint64(n * WIDTH**2)
            for k in range(np.uint64(WIDTH**2)):
                total += left[first + k] * right[first + k]
            out[s, t] += total
            continue
        for i in range(WIDTH):
            s = min(max(int(points[rows[n], column, i]), 0), size - 1)
            for j in range(WIDTH):
                t = min(max(int(points[columns[n], column, j]), 0), size - 1)
                out[s, t] += weights[n, 0, i, j] * values[n, 0, i, j]
