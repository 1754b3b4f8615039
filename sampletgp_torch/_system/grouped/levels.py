"""Which terms of a kernel see few distinct values, and those values."""

from collections import defaultdict
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.linalg as linalg

from ..._kernel.exact import exact_matrix
from ..._kernel.function import KernelFunction
from ..._native.threads import threaded_blas
from ..._native.types import Floats, Ints
from ..design import Design
from ..request import Request

# With more levels, or with fewer rows for each, the cubic work on them exceeds that of one tree for
# all terms, or nears dense Cholesky's.
_MOST_LEVELS, _LEAST_ROWS = 6000, 3
# If every term has few levels, the one with most is still compressed beyond this many.
_CHEAP_LEVELS = 1024
# From this many levels on, no other solver makes up for whitening them one by one.
_MANY, _WITH_GRAM = 32, "multilevel"
# Pivoting ends at this share of a diagonal entry, a few hundred times its rounding error.
_DEPENDENT = 1e-13


def pivoted_root(matrix: Floats, share: float = _DEPENDENT) -> tuple[Floats, Ints]:
    """An `(r, ρ)` lower trapezoidal root of a semi-definite matrix, and its order of rows."""
    units = np.sqrt(np.maximum(matrix.diagonal(), np.finfo(float).tiny))
    with threaded_blas():
        scaled = (matrix / units / units[:, None]).T
        lower, order, rank, _ = linalg.lapack.dpstrf(scaled, share, lower=True, overwrite_a=True)
    order = order.astype(np.int64) - 1
    return np.tril(lower[:, :rank]) * units[order, None], order


@dataclass(frozen=True, eq=False)
class GroupedTerm:
    """The terms that read one set of columns.

    Attributes:
        places: Of their hyperparameters in the whole kernel's.
        levels: `(r, d)` a point for each distinct value.
        of_row: `(N,)` each row's level.
    """

    kernel: KernelFunction
    columns: tuple[int, ...]
    places: Ints
    levels: Floats
    of_row: Ints

    def matrix(self) -> Floats:
        return exact_matrix(self.kernel, self.levels, self.levels)

    @cached_property
    def _root(self) -> tuple[Floats, Ints]:
        return pivoted_root(self.matrix())

    @property
    def rank(self) -> int:
        return self._root[0].shape[1]

    @property
    def nystrom(self) -> tuple[Floats, Floats]:
        """`(ρ, d)` levels and the Cholesky factor `L` of their matrix.

        The features `L⁻¹ k(levels, x)` give the kernel between any point and a training point.
        """
        lower, order = self._root
        return self.levels[order[: self.rank]], lower[: self.rank]

    @cached_property
    def features(self) -> Floats:
        """`(r, ρ)` those features at all levels."""
        lower, order = self._root
        return lower[np.argsort(order)]

    def distinct(self, points: Floats) -> tuple[Ints, Ints]:
        """One of each of the `(M, d)` points that differ in its columns, and which each is."""
        found = _levels(points[:, self.columns], len(points))
        assert found
        return found

    def project(self, columns: Floats) -> Floats:
        """The features at the training points, transposed, times `(N, k)` columns."""
        rows = Design(self.of_row[:, None], np.ones((len(self.of_row), 1)), len(self.levels))
        return self.features.T @ (rows.matrix().T @ columns)


@dataclass(frozen=True, eq=False)
class Grouping:
    """A kernel as grouped terms plus a `rest`, whose hyperparameters are at `places`."""

    terms: tuple[GroupedTerm, ...]
    rest: KernelFunction | None
    places: Ints

    @cached_property
    def spans(self) -> list[slice]:
        """Each term's columns of `design`."""
        ends = np.cumsum([len(term.levels) for term in self.terms]).tolist()
        return [slice(end - len(t.levels), end) for t, end in zip(self.terms, ends, strict=True)]

    @cached_property
    def design(self) -> Design:
        own = zip(self.terms, self.spans, strict=True)
        columns = np.column_stack([term.of_row + span.start for term, span in own])
        return Design(columns, np.ones(columns.shape), self.spans[-1].stop)

    def prior(self) -> Floats:
        """`K`, the `(r, r)` covariance of the levels' effects."""
        return linalg.block_diag(*(term.matrix() for term in self.terms))

    def features(self) -> Floats:
        """`(N, Σ ρ)` at the training points."""
        return np.hstack([term.features[term.of_row] for term in self.terms])

    def project(self, columns: Floats) -> Floats:
        return np.vstack([term.project(columns) for term in self.terms])

    def rest_of(self, request: Request) -> Request | None:
        if self.rest is None:
            return None
        is_free = request.options.solver in ("auto", _WITH_GRAM)
        wants_gram = self.design.size > _MANY and not request.options._needs_sparse_cholesky
        prefers = _WITH_GRAM if is_free and wants_gram else None
        return replace(request, kernel=self.rest, prefers=prefers)


def grouping_for(request: Request) -> Grouping | None:
    """`None` if the whole kernel is left to a solver."""
    kernel, points = request.kernel, request.points
    by_columns = defaultdict(list)
    for term, columns in enumerate(kernel.term_columns):
        by_columns[columns].append(term)
    is_plain = len(by_columns) < 2 and not kernel.traits.is_categorical
    if is_plain or not by_columns or request.size < request.options.dense_below:
        return None
    found, others = [], []
    for columns, terms in by_columns.items():
        part, places = kernel.only(terms)
        most = min(_MOST_LEVELS, max(request.size // _LEAST_ROWS, 1))
        levels = _levels(points[:, columns], request.size if part.traits.is_categorical else most)
        if levels is None:
            others += terms
        else:
            found.append((GroupedTerm(part, columns, places, points[levels[0]], levels[1]), terms))
    sizes = [len(term.levels) * (not term.kernel.traits.is_categorical) for term, _ in found]
    if not others and max(sizes) > _CHEAP_LEVELS:
        others = found.pop(int(np.argmax(sizes)))[1]
    if not found:
        return None
    rest = kernel.only(sorted(others)) if others else (None, np.zeros(0, np.int64))
    return Grouping(tuple(term for term, _ in found), *rest)


def _levels(values: Floats, most: int) -> tuple[Ints, Ints] | None:
    """One of each of the distinct `(N, c)` rows, and which each is; `None` beyond `most`."""
    if (
        len(values) > 4 * most
        and _levels(values[:: len(values) // (2 * most)][: 4 * most], most) is None
    ):
        return None
    order = np.lexsort(values.T) if values.size else np.arange(len(values))
    is_new = np.append(True, np.diff(values[order], axis=0).any(axis=1))
    if is_new.sum() > most:
        return None
    of_row = np.empty(len(order), np.int64)
    of_row[order] = np.cumsum(is_new) - 1
    return order[is_new], of_row
