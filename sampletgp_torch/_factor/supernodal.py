"""The embedded solver: needs only wheels."""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np

from .._native.threads import parallel_map, spans, thread_count
from .._native.tiles import TilePattern
from .._native.types import Floats, Ints
from . import substitution
from .forms import inverse_forms
from .numeric import factor_panels, invert_panels
from .symbolic import Structure, analyze


class SupernodalFactor:
    """The `Factor` whose triangle is held in panels, which `compute` returns.

    Selected inversion overwrites them, which halves the peak memory of a training step. The rare
    use after it calls `compute` again.
    """

    def __init__(
        self, pattern: TilePattern, structure: Structure, compute: Callable[[], Floats]
    ) -> None:
        self._pattern, self._structure, self._compute = pattern, structure, compute

    @cached_property
    def _storage(self) -> Floats:
        return self._compute()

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

    def inverse_forms(self, rows: Ints, values: Floats, tolerance: float) -> Floats:
        return inverse_forms(self._structure, self._storage, rows, values, tolerance)

    def selected_inverse(self) -> Floats:
        values, storage = np.zeros(self._pattern.shape), self._storage
        del self._storage
        _on_all_threads(invert_panels, self._structure, values, storage)
        return values

    def _sweep(self, routine: Callable[..., None], rhs: Floats, *arguments: Ints) -> Floats:
        """Run an in-place routine on a copy of `rhs`, its columns shared among the threads."""
        out, storage = np.empty(rhs.shape), self._storage

        def run(columns: slice) -> None:
            x = np.array(rhs[:, columns], np.float64, order="C")
            routine(self._structure.panels, storage, *arguments, x)
            out[:, columns] = x

        count = rhs.shape[1]
        parallel_map(run, spans(count, -(-count // thread_count())))
        return out


class SupernodalSolver:
    """The `Solver` that runs a supernodal Cholesky on BLAS, in METIS's nested-dissection order."""

    name = "supernodal"

    def __init__(self, pattern: TilePattern) -> None:
        self._pattern, self.structure = pattern, analyze(pattern)

    @property
    def peak_bytes(self) -> float:
        return 8.0 * (self.structure.panels.offsets[-1] + np.prod(self._pattern.shape))

    def factorize(self, values: Floats) -> SupernodalFactor:
        factor = SupernodalFactor(self._pattern, self.structure, partial(self._compute, values))
        if not np.isfinite(factor.logdet):
            raise np.linalg.LinAlgError("The matrix has NaN or infinite entries.")
        return factor

    def _compute(self, values: Floats) -> Floats:
        storage = np.zeros(self.structure.panels.offsets[-1])
        if _on_all_threads(factor_panels, self.structure, values, storage):
            raise np.linalg.LinAlgError("The matrix is not positive definite.")
        return storage


def _on_all_threads(loop: Callable[..., None], structure: Structure, *arrays: Floats) -> int:
    """Run one of the loops in `numeric`; the number of panels that failed."""
    state = np.zeros(len(structure.parent) + 2, np.int64)
    arguments = (structure.panels, structure.updates, structure.placement, *arrays, state)

    def work(thread: int) -> None:
        try:
            loop(*arguments)
        except BaseException:
            state[-1] = 1  # or the other threads would wait for this one for ever
            raise

    parallel_map(work, range(thread_count()))
    return int(state[-1])
