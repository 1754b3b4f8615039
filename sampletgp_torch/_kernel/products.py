"""Sums of products of Matérn kernels, each with its own smoothness and its own axes."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._native.types import Floats, Ints
from . import product_loops as loops
from .bessel import TABLE_SHAPE, matern_table
from .function import Traits
from .metric import elongation, shared_metric
from .profiles import FAMILIES, STRETCH, contiguous

Terms = tuple[tuple[float | None, ...], ...]
"""The ν of each factor of each term: 0.5, 1.5, 2.5, `math.inf`, or `None` for a hyperparameter."""

_TABLE_COST = 2.0  # a learned ν is looked up in tables, which takes about twice as long
_SMOOTH = 2.0  # the ν from which a kernel's ridge is too faint to shape the clusters


@dataclass(frozen=True, eq=False)
class ProductSum:
    """The `KernelFunction` `Σ_terms Π_factors amplitude Matérn(ν; |M (x − y)[columns]|)`.

    Its hyperparameters are `parameters`, flattened.

    Attributes:
        columns: The `c ≤ 4` inputs that it reads, of `num_inputs`.
        parameters: `(F, 2 + c²)`; a factor's amplitude, its ν, and the rows of its `M`.
        rotated: The factors whose axes are learned.
    """

    terms: Terms
    columns: tuple[int, ...]
    num_inputs: int
    parameters: Floats
    rotated: tuple[int, ...] = ()
    releases_gil = True

    @property
    def maps(self) -> Floats:
        """`(F, c, c)`: each factor's `M`."""
        return self.parameters[:, 2:].reshape(-1, len(self.columns), len(self.columns))

    @cached_property
    def metric(self) -> Floats:
        """`(c, c)`: the square of a step in lengthscales, as clusters should measure it."""
        fixed = [nu for term in self.terms for nu in term]
        smoothness = [
            nu or learned for nu, learned in zip(fixed, self.parameters[:, 1], strict=True)
        ]
        is_rough = np.minimum.reduceat(smoothness, self._starts) < _SMOOTH
        return shared_metric(self._term_metrics, is_rough)

    @cached_property
    def traits(self) -> Traits:
        rates = [np.linalg.norm(self.maps[factor], axis=1) for factor in self.rotated]
        return Traits(
            cost=sum(1.0 if nu else _TABLE_COST for term in self.terms for nu in term),
            has_ridges=bool(self.rotated) and len(self.maps) > 1,  # a frame aligns a single one
            elongation=elongation(self._term_metrics, self.metric),
            sensitivity=max((r.max() / r[r > 0].min() for r in rates if r.max() > 0), default=1.0),
        )

    @property
    def _starts(self) -> Ints:
        """Each term's first factor."""
        return np.cumsum([0, *map(len, self.terms[:-1])])

    @property
    def _term_metrics(self) -> Floats:
        return np.add.reduceat(self.maps.mT @ self.maps, self._starts)

    @property
    def axis_scales(self) -> Floats:
        """The shortest factor's on each axis, changed as `metric` changes the sum's shape."""
        scales = np.zeros(self.num_inputs)
        squares = np.square(self.maps).sum(axis=1)
        turned = self.metric.diagonal() / np.maximum(squares.sum(axis=0), np.finfo(float).tiny)
        scales[list(self.columns)] = np.sqrt(turned * squares.max(axis=0))
        return scales

    def with_maps(self, maps: Floats) -> "ProductSum":
        parameters = np.hstack([self.parameters[:, :2], maps.reshape(len(maps), -1)])
        return replace(self, parameters=parameters)

    def blocks(self, left: Floats, right: Floats) -> Floats:
        out = np.empty((*left.shape[:2], right.shape[1]))
        loops.evaluate_blocks(self._factors, self._axes(left), self._axes(right), out)
        return out

    def diagonal(self, points: Floats) -> Floats:
        variance = np.multiply.reduceat(self.parameters[:, 0], self._starts).sum()
        return np.full(len(points), variance)

    def pull_back(self, left: Floats, right: Floats, cotangent: Floats) -> Floats:
        return self._gradient(self._sums(left, right, cotangent, np.zeros((0, 0, 0, 0))))

    def pull_back_left(self, left: Floats, right: Floats, cotangent: Floats) -> Floats:
        maps = self._factors.maps
        moments = np.zeros((len(maps), *left.shape[:2], loops.MAX_COLUMNS))
        self._sums(left, right, cotangent, moments)
        gradient = np.zeros(left.shape)
        pulled = np.einsum("fbni,fij->bnj", moments, maps.mT @ maps)
        gradient[..., self.columns] = -pulled[..., : len(self.columns)]
        return gradient

    def pull_back_diagonal(self, points: Floats, cotangent: Floats) -> Floats:
        origin = np.zeros((1, 1, self.num_inputs))
        return self.pull_back(origin, origin, np.full((1, 1, 1), cotangent.sum()))

    def tiles(self, sites: Floats, rows: Ints, columns: Ints, out: Floats) -> None:
        loops.evaluate_tiles(self._factors, sites, rows, columns, out.reshape(-1))

    def pull_back_tiles(
        self, sites: Floats, rows: Ints, columns: Ints, cotangent: Floats
    ) -> Floats:
        sums = loops.new_sums(self._factors)
        loops.pull_back_tiles(self._factors, sites, rows, columns, cotangent.reshape(-1), sums)
        return self._gradient(sums)

    @cached_property
    def _factors(self) -> loops.Factors:
        smoothness = [nu for term in self.terms for nu in term]
        families = np.array([loops.TABULATED if nu is None else FAMILIES[nu] for nu in smoothness])
        padding = loops.MAX_COLUMNS - len(self.columns)
        maps = np.pad(self.maps, ((0, 0), (0, padding), (0, padding)))
        tables = [
            (matern_table(nu), -2 * matern_table(nu, 1), matern_table(nu, 0, 1))
            for nu in self.parameters[families == loops.TABULATED, 1].tolist()
        ]
        return loops.Factors(
            np.array(self.columns),
            np.cumsum([0, *map(len, self.terms)]),
            families,
            self.parameters[:, 0].copy(),
            maps * self._stretches[:, None, None],
            np.cumsum(families == loops.TABULATED) - 1,
            np.array(tables).reshape(-1, 3, *TABLE_SHAPE),
        )

    @cached_property
    def _stretches(self) -> Floats:
        """`(F,)`; a table, like the Gaussian, takes its distance as it is."""
        return STRETCH[[FAMILIES[nu or math.inf] for term in self.terms for nu in term]]

    def _axes(self, points: Floats) -> Floats:
        """`(B, n, d)` points as `(B, c, n)`."""
        return contiguous(points.mT[:, self.columns])

    def _sums(self, left: Floats, right: Floats, cotangent: Floats, moments: Floats) -> loops.Sums:
        sums = loops.new_sums(self._factors)
        operands = self._axes(left), self._axes(right), contiguous(cotangent)
        loops.pull_back_blocks(self._factors, *operands, sums, moments)
        return sums

    def _gradient(self, sums: loops.Sums) -> Floats:
        used = len(self.columns)
        in_maps = -(self._factors.maps @ sums.spreads)[:, :used, :used]
        in_maps *= self._stretches[:, None, None]
        return np.column_stack([sums.amplitudes, sums.nus, in_maps.reshape(-1, used**2)]).ravel()
