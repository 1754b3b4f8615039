"""Smooth fields: quadratic B-splines on a grid that follows the data, with a Gaussian prior."""

import math
from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
import torch
from gpytorch import Module
from gpytorch.mlls import AddedLossTerm
from torch import Tensor, nn

from ..._native.types import Floats
from ..tensors import as_array
from ..validation import as_points

MOST_COLUMNS = 4  # a point touches 3 ** columns coefficients
_PIECES = 64  # of the map from a column to the grid's axis
# This share of the cells is spaced evenly and the rest by quantiles, so that a long tail gets some.
_EVEN_SHARE = 0.25
_DEFAULT_CELLS = (16, 5, 2, 1)  # by the number of columns


class SmoothField(Module, AddedLossTerm):
    """A smooth function of the inputs that starts at zero, with a prior against overfitting.

    It is a quadratic spline on a grid whose lines mostly follow the quantiles of each column of
    `x`, so nothing needs scaling. Beyond the range of `x` it keeps its value at the edge. The prior
    is a stationary Gaussian process on that grid, and GPyTorch's marginal likelihoods and `fit`
    add it to their value.

    Args:
        x: `(N, d)` or `(N,)` training inputs.
        cells: Along each column, as one number or one for each. By default 16, 5, 2 or 1,
            for one to four columns. There are two more coefficients than cells along each.
        scale: The prior's standard deviation. With `math.inf` there is no prior.
        smoothness: With each halving of the wavelength, the prior's deviation falls by the factor
            `2 ** smoothness`, as it does for a Matérn kernel with that ν. It may be zero.
        active_dims: The columns to use, at most four; all by default.

    Attributes:
        values: The coefficients, which are about the field's values on the grid.
    """

    values: nn.Parameter
    scale: float
    smoothness: float
    _num_inputs: int
    _knots: Tensor  # (columns, pieces + 1): the inputs at evenly spaced places on the axes
    _columns: Tensor

    def __init__(
        self,
        x: Any,
        cells: int | Sequence[int] | None = None,
        *,
        scale: float = 0.5,
        smoothness: float = 1.0,
        active_dims: Sequence[int] | None = None,
    ) -> None:
        super().__init__()
        points = as_points("x", x)
        columns = _checked_columns(active_dims, points.size(-1))
        if not points.numel():
            raise ValueError("x has no rows: pass the training inputs.")
        if not (isinstance(scale, Real) and scale > 0):
            raise ValueError(f"scale must be a positive number, not {scale!r}.")
        if not (isinstance(smoothness, Real) and 0 <= smoothness < math.inf):
            raise ValueError(f"smoothness must be a number, 0 or more, not {smoothness!r}.")
        self.scale, self.smoothness = float(scale), float(smoothness)
        self._num_inputs = points.size(-1)
        knots = np.stack([_knots(as_array(points[..., column]).ravel()) for column in columns])
        self.register_buffer("_knots", torch.from_numpy(knots).to(points))
        self.register_buffer("_columns", torch.tensor(columns, device=points.device))
        self.values = nn.Parameter(points.new_zeros(_checked_shape(cells, len(columns))))
        # A registered prior would count twice if the kernel and the noise shared the field.
        self.register_added_loss_term("prior")
        self.update_added_loss_term("prior", self)

    def forward(self, x: Tensor) -> Tensor:
        """`(*batch, n)` values at `(*batch, n, d)` points."""
        indices, weights = self._basis(x)
        grids = self.values.flatten(-len(self._knots))
        return (grids[..., indices] * weights).sum(dim=-1)

    def loss(self, *params: Any) -> Tensor:
        """The prior's log density, less its constant."""
        if math.isinf(self.scale):
            return self.values.new_zeros(())
        # The Fourier transform of the mirrored grid holds its cosine transform, once on each side.
        axes = range(-len(self._knots), 0)
        mirrored: Tensor = self.values
        variances = torch.from_numpy(spectrum(mirrored.shape[axes[0] :], self.smoothness))
        for axis in axes:
            size = mirrored.size(axis)
            mirrored = torch.cat([mirrored, mirrored.flip(axis)], dim=axis)
            frequencies = (size - torch.arange(-size, size).abs()).clamp_max(size - 1)
            variances = variances.index_select(axis, frequencies)
        waves = torch.view_as_real(torch.fft.fftn(mirrored, dim=tuple(axes), norm="ortho"))
        total = (waves.square().sum(dim=-1) / variances.to(waves)).sum()
        return -total / (2 ** (len(axes) + 1) * self.scale**2)

    def _places(self, x: Tensor) -> Tensor:
        """`(*batch, n, columns)` in [0, 1], by a monotone cubic that is level at both ends."""
        if x.size(-1) != self._num_inputs:
            raise ValueError(
                f"The {type(self).__name__} was made for {self._num_inputs} input columns, but is "
                f"called on the shape {tuple(x.shape)}. Make it from the columns that it will see."
            )
        places = []
        for column, knots in zip(x[..., self._columns].unbind(-1), self._knots, strict=True):
            widths = knots.diff().clamp_min(torch.finfo(knots.dtype).tiny)
            spans = nn.functional.pad(widths[1:] + widths[:-1], (1, 1), value=math.inf) / 2
            piece = torch.searchsorted(knots[1:-1], column.detach().clone(), right=True)
            width = widths[piece]
            t = (column - knots[piece]).div(width).clamp(0, 1)
            bend = width / spans[piece] * (1 - t) - width / spans[piece + 1] * t
            places.append((piece + t * t * (3 - 2 * t) + t * (1 - t) * bend) / len(widths))
        return torch.stack(places, dim=-1)

    def _basis(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """`(*batch, n, 3 ** columns)` flat indices of the B-splines at the points, and values."""
        places = self._places(x)
        weights = torch.ones_like(places[..., :1])
        indices = torch.zeros_like(weights, dtype=torch.long)
        sizes = self.values.shape[-len(self._knots) :]
        for place, size in zip(places.split(1, dim=-1), sizes, strict=True):
            cell = (place.detach().nan_to_num() * (size - 2)).floor().clamp(0, size - 3)
            t = place * (size - 2) - cell
            own = torch.cat([(1 - t).square() / 2, 0.5 + t * (1 - t), t.square() / 2], dim=-1)
            three = cell.long() + torch.arange(3, device=cell.device)
            weights = (weights.unsqueeze(-1) * own.unsqueeze(-2)).flatten(-2)
            indices = (size * indices.unsqueeze(-1) + three.unsqueeze(-2)).flatten(-2)
        return indices, weights


class SmoothWarp(SmoothField):
    """The inputs plus a smooth displacement that starts at zero. Arguments as for `SmoothField`.

    Each column in `active_dims` moves by a field of its own, and the others stay. The unit of
    `values` and `scale` is that column's interquartile range over its number of cells.
    """

    def __init__(
        self,
        x: Any,
        cells: int | Sequence[int] | None = None,
        *,
        scale: float = 0.5,
        smoothness: float = 1.0,
        active_dims: Sequence[int] | None = None,
    ) -> None:
        super().__init__(x, cells, scale=scale, smoothness=smoothness, active_dims=active_dims)
        self.values = nn.Parameter(self.values.new_zeros(len(self._knots), *self.values.shape))

    def forward(self, x: Tensor) -> Tensor:
        """The `(*batch, n, d)` images of such points."""
        spreads = self._knots[:, 3 * _PIECES // 4] - self._knots[:, _PIECES // 4]
        units = spreads / (spreads.new_tensor(self.values.shape[1:]) - 2)
        shifts = super().forward(x).movedim(0, -1) * units
        return x.to(shifts).index_add(-1, self._columns, shifts)


def spectrum(shape: Sequence[int], smoothness: float) -> Floats:
    """The prior variances of a grid's orthonormal cosine coefficients; their mean is one."""
    variances = (1 + max(shape) ** 2 * squared_frequencies(shape)) ** -(len(shape) / 2 + smoothness)
    variances.flat[0] = variances.min()  # the level belongs to the outputscale or the noise
    return np.asarray(variances / variances.mean())


def squared_frequencies(shape: Sequence[int]) -> Floats:
    """Of each cosine wave, in half periods per cell."""
    waves = np.meshgrid(*(np.arange(size) / size for size in shape), indexing="ij", sparse=True)
    return np.asarray(sum(np.square(each) for each in waves))


def transfer(shape: Sequence[int]) -> Floats:
    """The mean square of the spline whose coefficients are each cosine wave, over theirs."""
    out = np.ones(())
    for size in shape:
        angles = np.pi * np.arange(size) / size
        out = np.multiply.outer(out, (33 + 26 * np.cos(angles) + np.cos(2 * angles)) / 60)
    return out


def _knots(column: Floats) -> Floats:
    """Strictly increasing, also with ties."""
    levels = np.linspace(0, 1, _PIECES + 1)
    values, counts = np.unique(column, return_counts=True)
    if len(values) == 1:
        return values + levels * max(abs(values[0]), 1.0)
    ranks = counts.cumsum() - counts / 2
    by_rank, even = ((each - each[0]) / np.ptp(each) for each in (ranks, values))
    return np.interp(levels, (1 - _EVEN_SHARE) * by_rank + _EVEN_SHARE * even, values)


def _checked_columns(active_dims: Sequence[int] | None, width: int) -> list[int]:
    columns = np.arange(width) if active_dims is None else np.atleast_1d(active_dims)
    is_list = columns.ndim == 1 and columns.dtype.kind == "i"
    if not (is_list and np.isin(columns, range(-width, width)).all()):
        raise ValueError(f"active_dims must list some of the {width} columns, not {active_dims!r}.")
    if len(columns) > MOST_COLUMNS:
        raise ValueError(
            f"A smooth field takes at most {MOST_COLUMNS} columns, not {len(columns)}. Choose some "
            "by active_dims, or use a network in its place."
        )
    return (columns % width).tolist()


def _checked_shape(cells: int | Sequence[int] | None, width: int) -> list[int]:
    counts = np.asarray(_DEFAULT_CELLS[width - 1] if cells is None else cells)
    if counts.dtype.kind != "i" or counts.shape not in {(), (width,)} or counts.min() < 1:
        raise ValueError(
            f"cells must be a whole number, 1 or more, or {width} such, one for each column of the "
            f"field, not {cells!r}."
        )
    return (np.broadcast_to(counts, width) + 2).tolist()
