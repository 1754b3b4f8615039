"""The embedded solver: needs only wheels."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from .._native.threads import parallel_map, spans, thread_count
from .._native.tiles import TilePattern
from .._native.types import Floats, Ints
from . import substitution
from .numeric import factor_panels, invert_panels
from .symbolic import Structure, analyze

_LEAST_COLUMNS = 4  # with fewer for each thread, a solve is bound by reading the factor


class SupernodalFactor:
    """The `Factor` whose triangle is held in the panels of `storage`."""

    def __init__(self, pattern: TilePattern, structure: Structure, storage: Floats) -> None:
        self._pattern, self._structure, self._storage = pattern, structure, storage

    @cached_property
    def logdet(self) -> float:
        panels, owner = self._structure.panels, self._structure.owner
        inside = np.arange(len(owner)) - panels.first[owner]
        diagonal = panels.offsets[owner] + inside * (np.diff(panels.first)[owner] + 1)
        return 2 * float(np.log(self._storage[diagonal]).sum())

    def whiten(self, rhs: Floats) -> Floats:
        everything = np.arange(len(self._structure.parent)), np.arange(len(rhs))
        return self._sweep(substitution.forward, rhs[self._structure.order], *everything)

    def whiten_transposed(self, rhs: Floats) -> Floats:
        return self._sweep(substitution.backward, rhs)[self._structure.place]

    def color(self, rhs: Floats) -> Floats:
        return self._sweep(substitution.multiply, rhs)[self._structure.place]

    def inverse_forms(self, rows: Ints, values: Floats) -> Floats:
        structure = self._structure
        columns = structure.place[rows]
        reached = substitution.reached(structure.parent, structure.owner[columns])
        where = np.cumsum(reached[structure.owner]) - 1
        x = np.zeros((where[-1] + 1, values.shape[1]))
        x[where[columns]] = values
        substitution.forward(structure.panels, self._storage, np.flatnonzero(reached), where, x)
        return np.einsum("ij,ij->j", x, x)

    def selected_inverse(self) -> Floats:
        values = np.zeros(self._pattern.shape)
        inverse = np.zeros(len(self._storage))
        _on_all_threads(invert_panels, self._structure, values, self._storage, inverse)
        return values

    def _sweep(self, routine: Callable[..., None], rhs: Floats, *arguments: Ints) -> Floats:
        """Run an in-place routine on a copy of `rhs`, its columns shared among the threads."""
        out = np.empty(rhs.shape)

        def run(columns: slice) -> None:
            x = np.array(rhs[:, columns], np.float64, order="C")
            routine(self._structure.panels, self._storage, *arguments, x)
            out[:, columns] = x

        count = rhs.shape[1]
        parallel_map(run, spans(count, max(_LEAST_COLUMNS, -(-count // thread_count()))))
        return out


class SupernodalSolver:
    """The `Solver` that runs a supernodal Cholesky on BLAS, in METIS's nested-dissection order."""

    name = "supernodal"

    def __init__(self, pattern: TilePattern) -> None:
        self._pattern, self.structure = pattern, analyze(pattern)

    @property
    def peak_bytes(self) -> float:
        return 2 * 8.0 * self.structure.panels.offsets[-1]

    def factorize(self, values: Floats) -> SupernodalFactor:
        storage = np.zeros(self.structure.panels.offsets[-1])
        failures = _on_all_threads(factor_panels, self.structure, values, storage)
        factor = SupernodalFactor(self._pattern, self.structure, storage)
        if failures or not np.isfinite(factor.logdet):
            raise np.linalg.LinAlgError("The matrix is not positive definite.")
        return factor


def _on_all_threads(loop: Callable[..., None], structure: Structure, *arrays: Floats) -> int:
    """Run one of the loops in `numeric`; the number of panels that failed."""
    state = np.zeros(len(structure.parent) + 2, np.int64)
    arguments = (structure.panels, structure.updates, structure.placement, *arrays, state)
    parallel_map(lambda _: loop(*arguments), range(thread_count()))
    return int(state[-1])
