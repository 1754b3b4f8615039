"""The system whose solves are iterative, with the multilevel factor as their preconditioner."""

import functools
import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar, cast

import numpy as np
from linear_operator.utils.errors import NotPSDError

from ..._h2.admissibility import Admissibility
from ..._h2.forces import product_forces
from ..._native.ranks import Ranks
from ..._native.registers import WIDTH
from ..._native.threads import serial_blas, spans
from ..._native.types import Floats
from ..design import Design, GramWeights
from ..interface import Allowed, Diagnostics, Gradient, KernelTree, Parts
from ..jitter import cause_of_failure
from ..precisions import precisions_by_solves
from ..request import Request
from ..timing import timed
from .adjoint import pull_back_factor
from .correction import Correction
from .forces import checked_forces
from .gram import Averages, gram
from .matrix import NoisyMatrix
from .precisions import Precisions
from .products import FactorProducts
from .solves import iterate

_COLUMN_ENTRIES = 2**22  # of the columns that iterate together; there are seven such arrays
# The share of a value's allowed error that its measured excess may be. It then misses only if the
# true excess is 4.3 times as large. 32 exact draws would allow that twice in a million times; ours
# come from the factor, and are weaker in its worst directions.
_EXCESS = 0.3
# Draws from the model that measure the excess: four tiles of columns. `_EXCESS` rests on this
# number.
_DRAWS = 32
_SOLVE_WORK = 3.0  # per kernel tile and point: four products, six tile products each, eight points
_ARGUMENTS = {  # as a user knows them
    **dict.fromkeys(("rhs", "columns"), "the right-hand sides or random draws"),
    "logdet_weight": "the weight of the loss",
    "left": "the gradient that is passed back",
    "right": "the solution that it is for",
}

_Method = TypeVar("_Method", bound=Callable[..., Any])


def _on_all_ranks(method: _Method) -> _Method:
    """For the calls from outside, which all ranks must make with the same arguments."""
    name = method.__name__
    parameters = list(inspect.signature(method).parameters)[1:]

    @functools.wraps(method)
    def call(system: "MultilevelSystem", *arguments: Any, **options: Any) -> Any:
        with system.ranks.together(name), serial_blas():
            named = zip(parameters, arguments, strict=False)
            system.ranks.require_same({_ARGUMENTS[key]: value for key, value in named})
            return method(system, *arguments, **options)

    return cast(_Method, call)


@dataclass(frozen=True, eq=False)
class MultilevelSystem:
    """The `System` of `A = k(X, X) + diag(noise)`; its root `R` is that of the factor.

    Attributes:
        eigenvalue: Size of the small eigenvalues.
        strictness: As in `MultilevelState`.
        correction: Of the log-determinant; only training needs it.
        weights: `A⁻¹` times the request's targets, if it has any.
    """

    matrix: NoisyMatrix
    factor_products: FactorProducts
    admissibility: Admissibility
    noise_scales: Floats
    eigenvalue: float
    strictness: float
    correction: Correction | None
    weights: Floats | None
    diagnostics: Diagnostics
    is_iterative = True

    @property
    def ranks(self) -> Ranks:
        return self.matrix.ranks

    @property
    def parts(self) -> Parts:
        basis, table = self.factor_products.factor.basis, self.admissibility.table
        tree = KernelTree(basis, table, self.noise_scales, self.eigenvalue, self.strictness)
        return Parts(self, tree if self.ranks.size == 1 else None)

    @property
    def logdet(self) -> float:
        factor = self.factor_products.factor
        of_factor = factor.logdet - 2 * float(np.log(factor.basis.scales).sum())
        return of_factor + (self.correction.value if self.correction else 0.0)

    @_on_all_ranks
    def multiply(self, columns: Floats) -> Floats:
        """`A columns`, both `(N, k)`."""
        return self.matrix.multiply(columns)

    @_on_all_ranks
    def precondition(self, columns: Floats) -> Floats:
        """`R⁻ᵀ R⁻¹ columns`, both `(N, k)`."""
        return self.factor_products.precondition(columns)

    @_on_all_ranks
    def solve(self, rhs: Floats) -> Floats:
        if self.weights is not None and np.array_equal(rhs, self.matrix.request.targets):  # type: ignore[arg-type]
            return self.weights.copy()
        out, solver = np.empty(rhs.shape), (self.matrix, self.factor_products, self.eigenvalue)
        for run in spans(rhs.shape[1], _columns_at_once(len(rhs))):
            with _refusing_breakdown(self.matrix.request):
                found = iterate(*solver, rhs[:, run], are_targets=False)
            out[:, run] = found.solution + found.correction
        return out

    @_on_all_ranks
    def whiten(self, rhs: Floats) -> Floats:
        tiles = self.factor_products.whiten(self.matrix.clusters.to_tiles(rhs))
        return self.factor_products.white.from_tiles(tiles, rhs.shape[1])

    @_on_all_ranks
    def whiten_transposed(self, rhs: Floats) -> Floats:
        tiles = self.factor_products.whiten_transposed(self.factor_products.white.to_tiles(rhs))
        return self.matrix.clusters.from_tiles(tiles, rhs.shape[1])

    @_on_all_ranks
    def color(self, rhs: Floats) -> Floats:
        tiles = self.factor_products.color(self.factor_products.white.to_tiles(rhs))
        return self.matrix.clusters.from_tiles(tiles, rhs.shape[1])

    @serial_blas()
    def gram(self, design: Design, expect: Callable[[float], None]) -> Floats | None:
        if self.ranks.size > 1:
            return None
        factor = self.factor_products.factor
        with timed(self.matrix.seconds, "groups"):
            return gram(factor, self.matrix.evaluator, Averages.of(factor.basis, design), expect)

    @_on_all_ranks
    def gradient(
        self,
        logdet_weight: float,
        left: Floats,
        right: Floats,
        *,
        wrt_points: bool = False,
        in_gram: GramWeights | None = None,
    ) -> Gradient:
        matrix, request = self.matrix, self.matrix.request
        kernel = request.kernel.pull_back_diagonal(request.points[:1], np.zeros(1))  # (P,) zeros
        correction = self.correction if logdet_weight else None
        with timed(self.matrix.seconds, "adjoint"):
            in_kernel, noise, points = self._pull_back_product(
                left, right, correction, logdet_weight, wrt_points
            )
        kernel += in_kernel
        if logdet_weight:
            cotangent = correction.in_factor if correction else None
            if in_gram:
                assert cotangent
                averages = Averages.of(self.factor_products.factor.basis, in_gram.design)
                cotangent = cotangent._replace(in_gram=(averages, in_gram.weights))
            with timed(self.matrix.seconds, "factor adjoint"):
                in_kernel, in_noise, in_points = pull_back_factor(
                    self.factor_products.factor,
                    matrix.evaluator,
                    matrix.diagonal,
                    cotangent,
                    wrt_points=wrt_points,
                )
            kernel += logdet_weight * in_kernel
            noise += logdet_weight * in_noise
            points = None if points is None else points + logdet_weight * in_points
        return Gradient(self.ranks.sum(kernel), self.matrix.noise.pull_back(noise), points)

    def _pull_back_product(
        self,
        left: Floats,
        right: Floats,
        correction: Correction | None,
        weight: float,
        wrt_points: bool,
    ) -> tuple[Floats | float, Floats, Floats | None]:
        """Of `trace(leftᵀ A right)`, with the correction's columns behind theirs."""
        count, matrix = left.shape[1], self.matrix
        more = correction.left.shape[-1] if correction else 0
        lefts, rights = (
            matrix.clusters.distribution.to_tiles(side, more) for side in (left, right)
        )
        if correction:
            index, place = np.divmod(count + np.arange(more), WIDTH)
            lefts[index, ..., place] = weight * np.moveaxis(correction.left, -1, 0)
            rights[index, ..., place] = np.moveaxis(correction.right, -1, 0)
        noise = matrix.clusters.by_point(np.einsum("knij,knij->ni", lefts, rights))
        if not (more or left.any()):
            return 0.0, noise, np.zeros(matrix.request.points.shape) if wrt_points else None
        points = None
        if wrt_points and left.any():
            points = checked_forces(
                matrix, self.admissibility.table, self.eigenvalue, lefts, rights
            )
        elif wrt_points:  # the correction alone is too small to need a check
            points = product_forces(matrix.h2, matrix.evaluator, lefts, rights)
        return matrix.h2.pull_back(matrix.evaluator, lefts, rights), noise, points

    def precisions(self, allowed: Allowed) -> Floats:
        """By conditioning sets, or by solves where those are cheaper."""
        with self.ranks.together("precisions"), serial_blas():
            out = self._set_precisions(allowed)
        left = np.flatnonzero(np.isnan(out))
        out[left] = precisions_by_solves(self, left)
        return out

    def _set_precisions(self, allowed: Allowed) -> Floats:
        matrix, basis = self.matrix, self.factor_products.factor.basis
        model = basis, self.admissibility, self.noise_scales, matrix.evaluator, matrix.diagonal
        draws = self._draws()
        with timed(matrix.seconds, "precisions"):
            sets = Precisions(*model, *draws)
            del draws
            solve_work = _SOLVE_WORK * matrix.h2.num_tiles
            return sets.refined(lambda *given: _EXCESS * allowed(*given), solve_work)

    def _draws(self) -> tuple[Floats, Floats]:
        """The tiles of data from the model, and their `(N, _DRAWS)` weights `A⁻¹ data`."""
        shape = self.matrix.request.size, _DRAWS
        signs = np.random.default_rng(0).choice(np.array([-1, 1], np.int8), shape)
        weights = self.factor_products.whiten_transposed(self.factor_products.white.to_tiles(signs))
        return self.matrix.multiply_tiles(weights), self.matrix.clusters.from_tiles(weights, _DRAWS)


def _columns_at_once(size: int) -> int:
    return WIDTH * max(_COLUMN_ENTRIES // (WIDTH * size), 1)


@contextmanager
def _refusing_breakdown(request: Request) -> Iterator[None]:
    try:
        yield
    except np.linalg.LinAlgError as error:
        raise NotPSDError(f"{error} {cause_of_failure(request)}") from error
