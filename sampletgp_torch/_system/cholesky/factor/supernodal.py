"""The embedded solver: needs only wheels."""

from collections.abc import Callable
from functools import partial

import numpy as np

from ...._native.threads import parallel_map, spans, thread_count
from ...._native.tiles import TilePattern
from ...._native.types import Floats, Ints
from . import substitution
from .numeric import factor_panels, invert_panels
from .symbolic import Structure, analyze

_UNBROKEN_FLOPS = 5e9  # between two looks for Ctrl-C: half a second on a core of 10 Gflop/s
_READING_FLOPS = 16  # what fetching an entry of the factor costs: 8 bytes at 5 GB/s on that core


class SparseFactor:
    """`A = R Rᵀ`, where `R` is a lower triangle with its rows put back into `A`'s order.

    The triangle is held in panels, which `compute` returns. Selected inversion overwrites them,
    which halves the peak memory of a training step. The rare use after it calls `compute` again.
    """

    def __init__(
        self, pattern: TilePattern, structure: Structure, compute: Callable[[], Floats]
    ) -> None:
        self._pattern = pattern
        self._structure = structure
        self._compute = compute
        # Not `cached_property`: in Python 3.11 its lock is shared by all factors.
        self._computed: Floats | None = None
        self._logdet: float | None = None

    @property
    def _storage(self) -> Floats:
        storage = self._computed
        if storage is None:
            storage = self._computed = self._compute()
        return storage

    @property
    def logdet(self) -> float:
        if self._logdet is None:
            panels = self._structure.panels
            owner = self._structure.owner
            inside = np.arange(len(owner)) - panels.first[owner]
            widths = np.diff(panels.first)[owner]
            diagonal = panels.offsets[owner] + inside * (widths + 1)
            self._logdet = 2 * float(np.log(self._storage[diagonal]).sum())
        return self._logdet

    def whiten(self, rhs: Floats) -> Floats:
        """`R⁻¹ rhs`, both `(n, k)`."""
        return self._sweep(substitution.forward, self._runs(rhs), rhs[self._structure.order])

    def whiten_transposed(self, rhs: Floats) -> Floats:
        """`R⁻ᵀ rhs`, both `(n, k)`."""
        return self._sweep(substitution.backward, self._runs(rhs)[::-1], rhs)[self._structure.place]

    def color(self, rhs: Floats) -> Floats:
        """`R rhs`, both `(n, k)`."""
        return self._sweep(substitution.multiply, self._runs(rhs)[::-1], rhs)[self._structure.place]

    def selected_inverse(self) -> Floats:
        """The tiles of `A⁻¹` on `A`'s pattern."""
        values = np.zeros(self._pattern.shape)
        storage = self._storage
        self._computed = None
        _on_all_threads(invert_panels, self._structure, values, storage)
        return values

    def _runs(self, rhs: Floats) -> list[Ints]:
        """All supernodes in order, cut into runs short enough for Ctrl-C to wait for one."""
        offsets = self._structure.panels.offsets
        entries = _UNBROKEN_FLOPS / (2 * rhs.shape[1] + _READING_FLOPS)
        cuts = np.searchsorted(offsets, np.arange(entries, offsets[-1], entries))
        return np.split(np.arange(len(offsets) - 1), cuts)

    def _sweep(self, routine: Callable[..., None], runs: list[Ints], rhs: Floats) -> Floats:
        """Run an in-place routine on a copy of `rhs`, its columns shared among the threads."""
        panels = self._structure.panels
        storage = self._storage
        count = rhs.shape[1]
        parts = spans(count, -(-count // thread_count()))
        blocks = [np.array(rhs[:, part], np.float64, order="C") for part in parts]
        for nodes in runs:
            parallel_map(partial(routine, panels, storage, nodes), blocks)
        return np.hstack(blocks) if blocks else np.empty(rhs.shape)


class SupernodalSolver:
    """Ordering and symbolic analysis of one pattern, for any number of factorisations on BLAS."""

    name = "supernodal"

    def __init__(self, pattern: TilePattern) -> None:
        self._pattern = pattern
        self.structure = analyze(pattern)

    @property
    def peak_bytes(self) -> float:
        """Memory of a factor and its selected inverse."""
        return 8.0 * (self.structure.panels.offsets[-1] + np.prod(self._pattern.shape))

    def factorize(self, values: Floats) -> SparseFactor:
        """Raises `numpy.linalg.LinAlgError` if the matrix is not positive definite."""
        factor = SparseFactor(self._pattern, self.structure, partial(self._compute, values))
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

    def call_off() -> None:
        state[-1] = 1

    def work(thread: int) -> None:
        try:
            loop(structure, *arrays, state)
        except BaseException:
            call_off()  # or the other threads would wait for this one for ever
            raise

    is_long = structure.flops > _UNBROKEN_FLOPS
    parallel_map(work, range(thread_count()), call_off=call_off if is_long else None)
    return int(state[-1])
