"""Outputs that share all their points and one kernel, as independent systems.

Then `A = B ⊗ K + D ⊗ diag(w)`, for the outputs' covariance `B` and their diagonal noise `D`. The
generalised eigenvectors of `B` and `D` are the rows of a matrix `P`, for which `P B Pᵀ = I` and
`P D Pᵀ` is diagonal. So the combinations `P y` are independent, each with the kernel `K` and a
noise of its own.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._kernel.noise import Noise
from .._native.types import Floats, Ints
from .design import Design
from .interface import Allowed, Diagnostics, Gradient, Parts, System
from .request import Request

# An eigenvalue of `B` counts as no less than this share of the largest, which is near its rounding.
_LEAST_SHARE = 1e-13
_SAME_NOISE = 1e-12  # relative; the noise is a product of the output's and the point's to rounding


class Separation(NamedTuple):
    """The combinations of a request's outputs, the least noisy first.

    Attributes:
        present: `(T,)` the outputs that have rows.
        rows: `(T, n)` their rows, point by point.
        mixing, unmixing: `P` and its inverse.
    """

    present: Ints
    rows: Ints
    mixing: Floats
    unmixing: Floats
    requests: list[Request]

    def weights(self, weights: Floats) -> Floats:
        """The combinations' `(T, n, k)` weights `A⁻¹ y`, from the `(N, k)` of all rows."""
        return _mixed(self.unmixing.T, weights[self.rows])


def factor_separable(request: Request, factor: Callable[[Request, int | None], System]) -> System:
    """The request's system. `factor` also takes the combination's number, if it is for one."""
    found = separation_for(request)
    if found is None:
        return factor(request, None)
    systems = [factor(own, s) for s, own in enumerate(found.requests)]
    noise = np.array([own.noise.variances for own in found.requests])
    return _SeparableSystem(request, *found[:4], noise, systems)


def separation_for(request: Request) -> Separation | None:
    """`None` unless the request is of that kind."""
    outputs = request.kernel.outputs
    if not (outputs and outputs.separable) or request.size < request.options.dense_below:
        return None
    # The gradients in the points, and in the `gram` of grouped terms, have blocks across outputs.
    if request.points_move or (request.prefers and request.budget.needs_gradient):
        return None
    numbers = outputs.of(request.points)
    present, counts = np.unique(numbers, return_counts=True)
    if counts.min() < counts.max():
        return None
    table, kernel = outputs.separable
    read = request.points[:, kernel.axis_scales > 0]
    rows = np.lexsort([*read.T, numbers]).reshape(len(present), -1)
    noise = request.noise.per_point(request.size)[rows]
    if (read[rows] != read[rows[0]]).any() or not noise.min() > 0:
        return None
    units = np.sqrt(noise[:, 0])
    shape = noise[0] / noise[0, 0]
    if np.abs(noise / np.outer(units**2, shape) - 1).max() > _SAME_NOISE:
        return None
    values, vectors = np.linalg.eigh(table[np.ix_(present, present)] / np.outer(units, units))
    if not values[-1] > 0:
        return None
    values, vectors = request.ranks.decide((values[::-1], vectors[:, ::-1]))
    values = np.maximum(values, _LEAST_SHARE * values[0])[:, None]
    mixing = vectors.T / units / np.sqrt(values)
    unmixing = units[:, None] * vectors * np.sqrt(values.T)
    # `dense_below` counts the rows of all outputs.
    options = replace(request.options, dense_below=-(-request.options.dense_below // len(present)))
    common = replace(request, points=request.points[rows[0]], kernel=kernel, options=options)
    targets = None if request.targets is None else _mixed(mixing, request.targets[rows])
    requests = [
        replace(common, noise=Noise(own), targets=None if targets is None else targets[s])
        for s, own in enumerate(shape / values)
    ]
    return Separation(present, rows, mixing, unmixing, requests)


def _mixed(matrix: Floats, columns: Floats) -> Floats:
    """`(T, T)` times `(T, n, k)`, with the same rounding at every call."""
    return np.einsum("st,tnk->snk", matrix, columns)


class _Totals(Mapping[str, float]):
    """The sums of some times per phase, to which gradients and later solves still add."""

    def __init__(self, parts: list[Mapping[str, float]]) -> None:
        self._parts = parts

    def __getitem__(self, phase: str) -> float:
        if not (found := [part[phase] for part in self._parts if phase in part]):
            raise KeyError(phase)
        return sum(found)

    def __iter__(self) -> Iterator[str]:
        return iter(dict.fromkeys(phase for part in self._parts for phase in part))

    def __len__(self) -> int:
        return len(list(iter(self)))

    def __repr__(self) -> str:
        return repr(dict(self))


@dataclass(frozen=True, eq=False)
class _SeparableSystem:
    """The `System` of all rows, from those of a `Separation` and their `(T, n)` noise."""

    _request: Request
    _present: Ints
    _rows: Ints
    _mixing: Floats
    _unmixing: Floats
    _noise: Floats
    _systems: list[System]

    @property
    def diagnostics(self) -> Diagnostics:
        each = [system.diagnostics for system in self._systems]
        return replace(
            each[0],
            num_points=self._request.size,
            assembly_flops=sum(own.assembly_flops for own in each),
            factor_flops=sum(own.factor_flops for own in each),
            estimated_error=max(own.estimated_error for own in each),
            seconds=_Totals([own.seconds for own in each]),
        )

    @property
    def is_iterative(self) -> bool:
        return any(system.is_iterative for system in self._systems)

    @property
    def parts(self) -> Parts:
        return Parts(self, combinations=self._systems)

    @property
    def logdet(self) -> float:
        own = -2 * self._rows.shape[1] * float(np.linalg.slogdet(self._mixing)[1])
        return own + sum(system.logdet for system in self._systems)

    def multiply(self, columns: Floats) -> Floats:
        return self._each("multiply", self._unmixing, self._unmixing.T, columns)

    def precondition(self, columns: Floats) -> Floats:
        return self._each("precondition", self._mixing.T, self._mixing, columns)

    def solve(self, rhs: Floats) -> Floats:
        return self._each("solve", self._mixing.T, self._mixing, rhs)

    def whiten(self, rhs: Floats) -> Floats:
        return self._each("whiten", np.eye(len(self._rows)), self._mixing, rhs)

    def whiten_transposed(self, rhs: Floats) -> Floats:
        return self._each("whiten_transposed", self._mixing.T, np.eye(len(self._rows)), rhs)

    def color(self, rhs: Floats) -> Floats:
        return self._each("color", self._unmixing, np.eye(len(self._rows)), rhs)

    def gram(self, design: Design, expect: Callable[[float], None]) -> None:
        return None

    def gradient(
        self, logdet_weight: float, left: Floats, right: Floats, *, wrt_points: bool = False
    ) -> Gradient:
        """`A⁻¹` has no blocks between the combinations, so only the trace has terms across them."""
        assert not wrt_points
        request, rows, noise = self._request, self._rows, self._noise
        lefts, rights = (_mixed(self._unmixing.T, side[rows]) for side in (left, right))
        each = [
            system.gradient(logdet_weight, *sides)
            for system, *sides in zip(self._systems, lefts, rights, strict=True)
        ]
        # The weighted diagonals of the combinations' inverses.
        inverses = np.array([own.noise for own in each]) - (lefts * rights).sum(axis=2)
        in_noise = (left * right).sum(axis=1)
        in_noise[rows] += (self._mixing**2).T @ inverses
        stacked = np.hstack(list(rights))
        first = noise[0, :, None] + self._systems[0].diagnostics.jitter
        products = np.array(
            np.hsplit(self._systems[0].multiply(stacked) - first * stacked, len(rows))
        )
        in_mixed = np.einsum("snk,tnk->st", lefts, products)
        in_mixed += np.diag(logdet_weight * rows.shape[1] - (noise * inverses).sum(axis=1))
        assert request.kernel.outputs
        in_table = np.zeros((request.kernel.outputs.size,) * 2)
        in_table[np.ix_(self._present, self._present)] = self._mixing.T @ in_mixed @ self._mixing
        in_kernel = np.append(np.sum([own.kernel for own in each], axis=0), in_table)
        return Gradient(in_kernel, request.noise.pull_back(in_noise), None)

    def precisions(self, allowed: Allowed) -> Floats:
        squares, out = self._mixing**2, np.zeros(self._request.size)
        for system, shares in zip(self._systems, squares, strict=True):
            # Each output's precision is at least this part of it, so the limit is a safe one.
            def for_one(rows: Ints, precisions: Floats, shares: Floats = shares) -> Floats:
                parts = shares.clip(_LEAST_SHARE * shares.max())[:, None] * precisions.ravel()
                limits = allowed(self._rows[:, rows.ravel()], parts) / parts
                return precisions * limits.min(axis=0).reshape(precisions.shape)

            out[self._rows] += shares[:, None] * system.precisions(for_one)
        return out

    def _each(self, name: str, after: Floats, before: Floats, columns: Floats) -> Floats:
        """One method of each combination's system, between two `(T, T)` matrices."""
        mixed = zip(self._systems, _mixed(before, columns[self._rows]), strict=True)
        out = np.empty(columns.shape)
        out[self._rows] = _mixed(after, np.array([getattr(own, name)(x) for own, x in mixed]))
        return out
