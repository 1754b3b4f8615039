"""What the numerical layers need of a kernel."""

from collections.abc import Callable, Iterator
from typing import NamedTuple, Protocol

import numpy as np
from torch import Tensor

from .._native.types import Floats, Ints


class Traits(NamedTuple):
    """What error control and the cost estimates know of a kernel. The defaults are a Matérn's.

    Attributes:
        cost: The time of one value, relative to that of a fused Matérn kernel.
        is_stationary: Whether it depends on differences alone, and so is defined everywhere.
        has_ridges: Whether it may decay more slowly in an oblique direction, or at some lags, than
            probes along the axes would show.
        elongation: The largest ratio of a term's longest lengthscale to its shortest, in the units
            in which clusters are round. It is infinite if a term ignores an input.
        sensitivity: How many times faster it changes in some hyperparameter than in the logarithm
            of a lengthscale. For an angle, that is the ratio of the lengthscales that it rotates.
        periods: The most periods that a term goes through before it decays or the data end.
        is_categorical: Whether it reads only the numbers of groups, which no tree can order.
    """

    cost: float = 1.0
    is_stationary: bool = True
    has_ridges: bool = False
    elongation: float = 1.0
    sensitivity: float = 1.0
    periods: float = 0.0
    is_categorical: bool = False


class Factor(NamedTuple):
    """One factor of a fused kernel's term.

    Attributes:
        family: A Matérn kernel's ν, or a key in `profiles.OSCILLATING`.
        shape: The `z` of a periodic factor.
        rows: `(r, d)` map of the inputs to lengthscales, or to periods.
    """

    family: float | str
    amplitude: float
    shape: float
    rows: Floats


# A rough figure for how many times longer torch takes over one part of a kernel than a fused loop.
TORCH_COST = 10.0


class KernelFunction(Protocol):
    """A symmetric kernel at fixed values of its `P` hyperparameters, on float64 points as rows.

    Kernels subclass this protocol, and so inherit the methods that have a body.
    """

    @property
    def theta(self) -> Floats:
        """`(P,)` values of the hyperparameters."""

    @property
    def axis_scales(self) -> Floats:
        """`(d,)` inverse lengthscale along each input; zero where the kernel ignores it."""

    @property
    def releases_gil(self) -> bool:
        """Whether calls gain from running on several Python threads at once."""
        return False

    @property
    def traits(self) -> Traits: ...

    def blocks(self, left: Floats, right: Floats) -> Floats:
        """Evaluate `(B, n, d)` against `(B, k, d)` points; a new C-ordered `(B, n, k)` array."""

    def pull_back(self, left: Floats, right: Floats, cotangent: Floats) -> Floats:
        """`(P,)` gradient of `sum(cotangent * blocks(left, right))` in the hyperparameters."""

    def pull_back_left(self, left: Floats, right: Floats, cotangent: Floats) -> Floats:
        """`(B, n, d)` gradient of the same sum in `left`."""

    def formula(self, left: Tensor, right: Tensor, theta: Tensor) -> Tensor:
        """`blocks` in torch, twice differentiable. `theta` must hold the kernel's own values."""

    def diagonal(self, points: Floats) -> Floats:
        """`(n,)` values `k(x, x)` at `(n, d)` points."""
        return self.blocks(points[:, None], points[:, None])[:, 0, 0]

    def pull_back_diagonal(self, points: Floats, cotangent: Floats) -> Floats:
        """`(P,)` gradient of `sum(cotangent * diagonal(points))` in the hyperparameters."""
        return self.pull_back(points[:, None], points[:, None], cotangent[:, None, None])

    def tiles(self, points: Floats, rows: Ints, columns: Ints, out: Floats) -> None:
        """Fill the first `n ≥ 1` tiles of a C-ordered `out`, in the layout of `tiled.py`."""
        out[: len(rows)] = self.blocks(gather(points, rows), gather(points, columns))

    def pull_back_tiles(
        self, points: Floats, rows: Ints, columns: Ints, cotangent: Floats
    ) -> Floats:
        """`(P,)` gradient of the sum of `n ≥ 1` tiles, weighted by the first `n` of `cotangent`."""
        sides = gather(points, rows), gather(points, columns)
        return self.pull_back(*sides, cotangent[: len(rows)])

    def gradient_tiles(
        self, points: Floats, rows: Ints, columns: Ints, order: int, out: Floats
    ) -> None:
        """Fill the `(n, J, 8, 8)` result of `derivative_tiles` up to the first derivatives."""
        # Not by `tiles`, whose compiled versions need a contiguous result.
        out[:, 0] = self.blocks(gather(points, rows), gather(points, columns))
        if order:
            single, across = row_by_row(points, rows, columns)
            # By symmetry, the gradient in the column's point is that in the left argument.
            slopes = self.pull_back_left(across, single, np.ones((*across.shape[:2], 1)))
            by_entry = slopes.reshape(*out[:, 0].shape, -1)
            out[:, 1 : 1 + points.shape[1]] = np.moveaxis(by_entry, -1, 1)

    @property
    def rotatable(self) -> "Rotatable | None":
        """The kernel itself, if it can be expressed in rotated coordinates."""
        return None

    @property
    def outputs(self) -> "Outputs | None":
        """How the rows are divided among several outputs, if they are."""
        return None

    @property
    def flat(self) -> "KernelFunction":
        """The same kernel for a tree that knows no outputs, and cuts along their column."""
        return self

    def rescaling(self, points: Floats, deviations: "Deviations") -> "Rescaling | None":
        """A way to take a factor out of each row and column, that leaves an easier kernel."""
        return None

    @property
    def term_columns(self) -> list[tuple[int, ...]]:
        """The inputs that each term of a sum reads; empty if the terms cannot be taken apart."""
        return []

    def only(self, terms: list[int]) -> "tuple[KernelFunction, Ints]":
        """The sum of some of those terms, and where its hyperparameters are in `theta`."""
        raise TypeError(f"{type(self).__name__} has no terms to take apart.")

    def matern_terms(self) -> Iterator[list[Factor]]:
        """Each term's factors. Only kernels whose form `has_prior_paths` have them."""
        raise TypeError(f"{type(self).__name__} is not made of Matérn kernels.")


class Outputs(NamedTuple):
    """Of a kernel `Σ_q B_q[s, t] k_q(x, y)`, whose points hold their output's number in `column`.

    Attributes:
        envelope: A kernel that, between two points of one output, is as hard to interpolate as
            this one is between that output and any other.
        separable: If there is only one term, its `(T, T)` `B` and its `k`. The hyperparameters
            are then those of `k`, followed by the entries of `B`.
    """

    column: int
    size: int
    envelope: KernelFunction
    separable: tuple[Floats, KernelFunction] | None

    def of(self, points: Floats) -> Ints:
        """The number of each of `(..., d)` points."""
        return group_numbers(points[..., self.column], self.size)


Deviations = Callable[[Outputs], Floats]
"""Gives the `(T,)` root of the size of each output's small eigenvalues."""


class Rescaling(NamedTuple):
    """The kernel as `s(x) kernel(x, y) s(y)`.

    Attributes:
        column: The input that gives `s`.
        units: `(T,)` `s` by the number in that column; `None` if the column holds `s` itself.
        slopes: `(P,)` the factors that take the hyperparameters to those of `kernel`.
        moves: Whether a gradient in the points is wanted in the other columns too.
    """

    kernel: KernelFunction
    column: int
    units: Floats | None
    slopes: Floats
    moves: bool = True

    def scales(self, points: Floats) -> Floats:
        """`(n,)` at `(n, d)` points."""
        values = points[:, self.column]
        return values if self.units is None else self.units[group_numbers(values, len(self.units))]


def group_numbers(values: Floats, count: int) -> Ints:
    """The values of an `IndexKernel`'s column as integers, truncated as GPyTorch does."""
    is_known = (values > -1) & (values < count)
    if not is_known.all():
        raise ValueError(
            f"IndexKernel has num_tasks={count}, so its input column must hold whole numbers from "
            f"0 to {count - 1}, not {values[~is_known][0]:g}. Number the outputs or groups from 0, "
            "and select their column with active_dims."
        )
    return values.astype(np.int64)


class Rotatable(KernelFunction, Protocol):
    """A kernel whose axes may lie oblique to the `c` input columns that it reads."""

    @property
    def columns(self) -> tuple[int, ...]: ...

    @property
    def metric(self) -> Floats:
        """`(c, c)` quadratic form that gives the squared distance by which points are clustered."""

    def in_frame(self, frame: Floats, theta: Floats) -> "Rotatable":
        """The kernel with the values `theta`, for coordinates along the rows of `(c, c)` `frame`.

        Its `theta` is an orthogonal map of the given one, so `frame.T` takes a gradient back.
        """


def gather(points: Floats, tiles: Ints) -> Floats:
    """The `(n, 8, d)` points of `n` of the `(T, d, 8)` groups."""
    return np.ascontiguousarray(points[tiles].mT)


def row_by_row(points: Floats, rows: Ints, columns: Ints) -> tuple[Floats, Floats]:
    """Tiles as blocks of one row: `(8 n, 1, d)` against `(8 n, 8, d)` points.

    Each entry then has its own copy of the column's point, so one gradient of the sum of all
    entries gives the derivative of each.
    """
    inputs, width = points.shape[1:]
    return gather(points, rows).reshape(-1, 1, inputs), gather(points, columns.repeat(width))
