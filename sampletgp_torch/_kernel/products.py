"""The fused kernel: sums of products of Matérn and periodic kernels, each on its own axes."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache, cached_property, reduce
from types import ModuleType

import numpy as np
import torch
from torch import Tensor

from .._native.types import Floats, Ints
from . import product_loops as loops
from . import radial_tiles
from .bessel import TABLE_SHAPE, matern_table
from .formulas import closed_form_profile, matern_profile, oscillating_profile
from .function import Factor, KernelFunction, Traits
from .metric import elongation, shared_metric
from .profiles import FAMILIES, STRETCH
from .runs import MAX_COLUMNS, TABULATED, PackedFactors, new_sums

Terms = tuple[tuple[float | str | None, ...], ...]
"""The ν of each factor of each term: a key of `FAMILIES`, or `None` if it is a hyperparameter."""

_TABLE_COST = 2.0  # A learned ν is looked up in tables, which takes about twice as long.
_SMOOTH = 2.0  # From this ν on, a kernel's ridge is too faint to shape the clusters.
_TINY, _EPSILON = np.finfo(float).tiny, np.finfo(float).eps
_EMPTY = np.empty((0, 0, 0))  # It stands for a gradient that is not wanted.


@dataclass(frozen=True, eq=False)
class ProductSum(KernelFunction):
    """The kernel `Σ_terms Π_factors amplitude Matérn(ν; |M (x − y)[columns]|)`.

    A factor may oscillate instead (`profiles.OSCILLATING`). Then its `M` has one row, which counts
    periods, and its shape `z` takes the place of ν.

    Attributes:
        columns: The `c ≤ 4` inputs that it reads, out of `num_inputs`.
        parameters: `(F, 2 + c²)`: each factor's amplitude, its ν, and the rows of its `M`. If the
            kernel is radial they are `(F, 1 + c)`: the amplitude and the diagonal of `M`.
        rotated: The factors whose axes are learned.
        reads: The inputs that each term is given; by default, those where its `M` are not zero.
            A rotated factor may not vary along an input, and yet have a gradient that does.
        is_radial: Whether the kernel is a plain sum with fixed ν and diagonal `M`, on at most
            three columns. Such a kernel takes cheaper inner loops.
        spans: `(F,)` the data's extent along the first row of each `M`, if it is known.
    """

    terms: Terms
    columns: tuple[int, ...]
    num_inputs: int
    parameters: Floats
    rotated: tuple[int, ...] = ()
    reads: tuple[tuple[int, ...], ...] = ()
    is_radial: bool = False
    spans: Floats | None = None
    releases_gil = True

    @classmethod
    def radial(cls, smoothness: tuple[float, ...], parameters: Floats) -> "ProductSum":
        """The sum of `T` terms with `(T, 1 + d)` amplitudes and inverse lengthscales."""
        inputs = parameters.shape[1] - 1
        terms = tuple((nu,) for nu in smoothness)
        return cls(terms, tuple(range(inputs)), inputs, parameters, is_radial=True)

    def on(self, points: Floats | None) -> "ProductSum":
        """The kernel with the traits that it has on these `(N, d)` points."""
        if points is None or not len(points) or not self._oscillates.any():
            return self
        extent = [np.ptp(points[:, column]) for column in self.columns]
        return replace(self, spans=np.abs(self.maps[:, 0]) @ extent)

    @property
    def theta(self) -> Floats:
        return self.parameters.ravel()

    @property
    def maps(self) -> Floats:
        """`(F, c, c)`: each factor's `M`."""
        if self.is_radial:
            return self.parameters[:, 1:, None] * np.eye(len(self.columns))
        return self.parameters[:, 2:].reshape(-1, len(self.columns), len(self.columns))

    @cached_property
    def metric(self) -> Floats:
        """`(c, c)` quadratic form that gives the squared distance by which points are clustered."""
        if self.is_radial:
            return self._term_metrics.max(axis=0)
        is_rough = np.minimum.reduceat(self._smoothness, self._starts) < _SMOOTH
        return shared_metric(self._term_metrics, is_rough)

    @cached_property
    def traits(self) -> Traits:
        rates = [np.linalg.norm(self.maps[factor], axis=1) for factor in self.rotated]
        ratios = [r.max() / r[r > 0].min() for r in rates if r.max() > 0]
        periods = self._periods
        lengths = float((periods * self._lengths_per_unit).max())  # that an oscillation lasts
        return Traits(
            cost=sum(1.0 if nu else _TABLE_COST for nu in self._fixed),
            # The ridge of a single factor does not count, since rotating the points aligns it.
            has_ridges=(bool(self.rotated) and len(self.parameters) > 1) or bool(periods.any()),
            elongation=elongation(self._term_metrics, self.metric),
            sensitivity=max(1.0, lengths, *ratios),
            periods=float(periods.max()),
        )

    @property
    def axis_scales(self) -> Floats:
        """The largest inverse lengthscale on each axis, adjusted to the shape of `metric`."""
        scales = np.zeros(self.num_inputs)
        if self.is_radial:
            scales[list(self.columns)] = np.abs(self.parameters[:, 1:]).max(axis=0)
            return scales
        squares = np.square(self._local_maps).sum(axis=1)
        turned = self.metric.diagonal() / np.maximum(squares.sum(axis=0), _TINY)
        scales[list(self.columns)] = np.sqrt(turned * squares.max(axis=0))
        return scales

    @property
    def rotatable(self) -> "ProductSum | None":
        return None if self.is_radial else self

    def in_frame(self, frame: Floats, theta: Floats) -> "ProductSum":
        parameters = theta.reshape(self.parameters.shape).copy()
        maps = replace(self, parameters=parameters).maps @ frame.T
        parameters[:, 2:] = maps.reshape(len(maps), -1)
        return replace(self, parameters=parameters)

    @property
    def term_columns(self) -> list[tuple[int, ...]]:
        if self.reads:
            return list(self.reads)
        is_read = np.logical_or.reduceat(self.maps.any(axis=1), self._starts)
        return [tuple(np.array(self.columns)[row].tolist()) for row in is_read]

    def only(self, terms: list[int]) -> tuple["ProductSum", Ints]:
        factors = [self._starts[t] + f for t in terms for f in range(len(self.terms[t]))]
        part = replace(
            self,
            terms=tuple(self.terms[t] for t in terms),
            parameters=self.parameters[factors],
            rotated=tuple(n for n, f in enumerate(factors) if f in self.rotated),
            reads=self.reads and tuple(self.reads[t] for t in terms),
            spans=None if self.spans is None else self.spans[factors],
        )
        return part, np.arange(self.theta.size).reshape(self.parameters.shape)[factors].ravel()

    def matern_terms(self) -> Iterator[list[Factor]]:
        maps = self.maps @ np.eye(self.num_inputs)[list(self.columns)]
        factors = (
            Factor(nu or row[1], row[0], row[1], rows)
            for nu, row, rows in zip(self._fixed, self.parameters, maps, strict=True)
        )
        return ([next(factors) for _ in term] for term in self.terms)

    def blocks(self, left: Floats, right: Floats) -> Floats:
        out = np.empty((*left.shape[:2], right.shape[1]))
        loops.evaluate_blocks(self._packed, _contiguous(left), _contiguous(right), out)
        return out

    def diagonal(self, points: Floats) -> Floats:
        return np.full(len(points), self._variance)

    def pull_back(self, left: Floats, right: Floats, cotangent: Floats) -> Floats:
        sums = new_sums(self._packed)
        operands = map(_contiguous, (left, right, cotangent))
        loops.pull_back_blocks(self._packed, *operands, sums, _EMPTY)
        return self._gradient(sums)

    def pull_back_left(self, left: Floats, right: Floats, cotangent: Floats) -> Floats:
        gradient = np.zeros(left.shape)
        operands = map(_contiguous, (left, right, cotangent))
        loops.pull_back_blocks(self._packed, *operands, _EMPTY, gradient)
        return gradient

    def pull_back_diagonal(self, points: Floats, cotangent: Floats) -> Floats:
        origin = np.zeros((1, 1, self.num_inputs))
        return self.pull_back(origin, origin, np.full((1, 1, 1), cotangent.sum()))

    def tiles(self, points: Floats, rows: Ints, columns: Ints, out: Floats) -> None:
        self._tile_loops.evaluate_tiles(self._packed, points, rows, columns, out.reshape(-1))

    def pull_back_tiles(
        self, points: Floats, rows: Ints, columns: Ints, cotangent: Floats
    ) -> Floats:
        sums = new_sums(self._packed)
        self._tile_loops.pull_back_tiles(
            self._packed, points, rows, columns, cotangent.reshape(-1), sums
        )
        return self._gradient(sums)

    def gradient_tiles(
        self, points: Floats, rows: Ints, columns: Ints, order: int, out: Floats
    ) -> None:
        self._tile_loops.derivative_tiles(self._packed, points, rows, columns, order, out)

    def formula(self, left: Tensor, right: Tensor, theta: Tensor) -> Tensor:
        if self.columns != tuple(range(self.num_inputs)):
            left, right = left[..., self.columns], right[..., self.columns]
        deltas = left.mT.unsqueeze(-1) - right.mT.unsqueeze(-2)  # (B, c, n, k)
        rows = iter(theta.view(self.parameters.shape))

        def factor(nu: float | str | None, row: Tensor) -> Tensor:
            if isinstance(nu, str):
                periods = deltas.movedim(1, -1) @ row[2 : 2 + len(self.columns)]
                return row[0] * oscillating_profile(periods, nu, row[1])
            if self.is_radial:
                squared = (deltas * row[1:, None, None]).square().sum(1)
            else:
                matrix = row[2:].view(len(self.columns), -1)
                squared = (deltas.movedim(1, -1) @ matrix.mT).square().sum(-1)
            if nu is None:
                return row[0] * matern_profile(squared, row[1])
            return row[0] * closed_form_profile(squared, nu)

        terms = (reduce(torch.mul, (factor(nu, next(rows)) for nu in term)) for term in self.terms)
        return reduce(torch.add, terms)

    @property
    def _tile_loops(self) -> ModuleType:
        return radial_tiles if self.is_radial else loops

    @property
    def _fixed(self) -> list[float | str | None]:
        """The entries of `terms`, factor by factor."""
        return [nu for term in self.terms for nu in term]

    @property
    def _smoothness(self) -> list[float]:
        """Each factor's ν, fixed or learned. One that oscillates is infinitely smooth."""
        pairs = zip(self._fixed, self.parameters, strict=True)
        return [math.inf if isinstance(nu, str) else nu or row[1] for nu, row in pairs]

    @property
    def _oscillates(self) -> np.ndarray:
        return np.array([isinstance(nu, str) for nu in self._fixed])

    @property
    def _lengths_per_unit(self) -> Floats:
        """`(F,)` lengthscales in a unit of each `M`. A periodic peak is `1 / √z` radians wide."""
        return np.where(self._oscillates, math.tau * np.sqrt(self.parameters[:, 1].clip(1)), 1.0)

    @property
    def _local_maps(self) -> Floats:
        """`(F, c, c)` maps to the lengths over which each factor changes."""
        return self.maps * self._lengths_per_unit[:, None, None]

    @property
    def _periods(self) -> Floats:
        """`(F,)` periods of each factor within its term's lengthscale and the data's extent."""
        maps, oscillates = self.maps, self._oscillates
        periods = np.zeros(len(maps))
        for f in np.flatnonzero(oscillates):
            term = np.searchsorted(self._starts, f, "right") - 1
            others = self._starts[term] + np.arange(len(self.terms[term]))
            period = maps[f, 0] / max(maps[f, 0] @ maps[f, 0], _TINY)
            decay = np.linalg.norm(maps[others[~oscillates[others]]] @ period)
            periods[f] = min(
                1 / max(decay, _EPSILON), math.inf if self.spans is None else self.spans[f]
            )
        return periods

    @property
    def _starts(self) -> Ints:
        """The index of each term's first factor."""
        return _structure(self.terms)[0][:-1]

    @cached_property
    def _variance(self) -> float:
        return np.multiply.reduceat(self.parameters[:, 0], self._starts).sum()

    @cached_property
    def _term_metrics(self) -> Floats:
        maps = self._local_maps
        return np.add.reduceat(maps.mT @ maps, self._starts)

    @cached_property
    def _packed(self) -> PackedFactors:
        fixed, used = self._fixed, len(self.columns)
        starts, families, stretches = _structure(self.terms)
        maps = np.zeros((len(fixed), MAX_COLUMNS, MAX_COLUMNS))
        maps[:, :used, :used] = self.maps * stretches
        tables = np.empty((len(fixed) if None in fixed else 0, 3, *TABLE_SHAPE))
        for f in (f for f, nu in enumerate(fixed) if nu is None):
            nu = float(self.parameters[f, 1])
            tables[f] = matern_table(nu), -2 * matern_table(nu, 1), matern_table(nu, 0, 1)
        columns, (amplitudes, shapes) = np.array(self.columns), self.parameters[:, :2].T.copy()
        structure = self.is_radial, columns, starts, families
        return PackedFactors(*structure, amplitudes, shapes, maps, tables)

    def _gradient(self, sums: Floats) -> Floats:
        """The `(P,)` gradient from the sums that `new_sums` describes."""
        used = len(self.columns)
        in_maps = (self._packed.maps @ sums[:, :-1])[:, :used, :used] * -_structure(self.terms)[2]
        if self.is_radial:
            return np.concatenate([sums[:, -1, :1], in_maps.diagonal(0, 1, 2)], axis=1).ravel()
        return np.concatenate([sums[:, -1, :2], in_maps.reshape(-1, used**2)], axis=1).ravel()


@cache
def _structure(terms: Terms) -> tuple[Ints, Ints, Floats]:
    """The `starts` and `families` of `PackedFactors`, and `(F, 1, 1)` factors on the distances."""
    fixed = [nu for term in terms for nu in term]
    families = np.array([FAMILIES[nu] if nu else TABULATED for nu in fixed])
    stretches = np.where(families == TABULATED, 1.0, STRETCH[families])
    return np.cumsum([0, *map(len, terms)]), families, stretches[:, None, None]


def _contiguous(array: Floats) -> Floats:
    """The array as C-ordered, writable float64, since Numba compiles anew for any other type."""
    array = np.ascontiguousarray(array, np.float64)
    return array if array.flags.writeable else array.copy()
