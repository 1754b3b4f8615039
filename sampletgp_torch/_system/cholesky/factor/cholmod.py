"""CHOLMOD, through scikit-sparse, as the numeric solver."""

import copy
from contextlib import AbstractContextManager
from functools import cache, partial
from typing import Any

import numpy as np
import scipy.sparse
from threadpoolctl import LibController

from ...._native.blas_limits import limit_blas, loaded_blas
from ...._native.compile import compiled
from ...._native.threads import thread_count
from ...._native.tiles import TilePattern
from ...._native.types import Floats, Ints
from .supernodal import SparseFactor, SupernodalSolver
from .symbolic import Panels, Structure, panel_of, rows_of


def _library() -> Any:
    try:
        from sksparse import cholmod
    except ImportError as error:
        raise ImportError(
            'Compression(solver="cholmod") needs SuiteSparse and scikit-sparse: run '
            "`apt-get install libsuitesparse-dev libopenblas-dev` and, in a clone of "
            'sampletgp_torch, `pip install ".[cholmod]"`. The default solver needs neither.'
        ) from error
    if not hasattr(cholmod, "analyze"):
        raise ImportError(
            'Compression(solver="cholmod") needs scikit-sparse 0.4, whose interface changed in '
            '0.5: run `pip install "scikit-sparse>=0.4.16,<0.5"`, or use the default solver.'
        )
    return cholmod


@cache
def _blas() -> list[LibController]:
    """Includes the BLAS that CHOLMOD brings, as it is first called after `_library`."""
    return loaded_blas()


def _thread_limit() -> AbstractContextManager[None]:
    return limit_blas(_blas(), thread_count())


class CholmodFactor(SparseFactor):
    """A factor held by CHOLMOD. What CHOLMOD lacks runs on a copy in our own panels."""

    def __init__(self, pattern: TilePattern, structure: Structure, factor: Any) -> None:
        super().__init__(pattern, structure, partial(_extract, factor, structure.panels))
        self._factor = factor
        self._logdet = float(factor.logdet())

    def whiten(self, rhs: Floats) -> Floats:
        with _thread_limit():
            return self._factor.solve_L(rhs[self._structure.order], use_LDLt_decomposition=False)

    def whiten_transposed(self, rhs: Floats) -> Floats:
        with _thread_limit():
            ordered = self._factor.solve_Lt(rhs, use_LDLt_decomposition=False)
        return ordered[self._structure.place]


def _extract(factor: Any, panels: Panels) -> Floats:
    lower = factor.copy().L()  # extracting it from the original would slow its solves
    storage = np.zeros(panels.offsets[-1])
    _fill_panels(panels, lower.indptr, lower.indices, lower.data, storage)
    return storage


class CholmodSolver(SupernodalSolver):
    """It hands CHOLMOD the matrix in the embedded solver's order."""

    name = "cholmod"

    def __init__(self, pattern: TilePattern) -> None:
        self._cholmod = _library()
        super().__init__(pattern)
        self._numbered, self._analysis = self._analyze()

    @property
    def peak_bytes(self) -> float:
        return 5 * 8.0 * self.structure.panels.offsets[-1]  # with the copies made on extraction

    def factorize(self, values: Floats) -> CholmodFactor:
        matrix = copy.copy(self._numbered)  # unlike SciPy's copy, this keeps 64-bit indices
        matrix.data = values.ravel()[self._numbered.data.astype(np.int64)]
        try:
            with _thread_limit():
                factor = self._analysis.cholesky(matrix)
        except self._cholmod.CholmodNotPositiveDefiniteError as error:
            raise np.linalg.LinAlgError("The matrix is not positive definite.") from error
        return CholmodFactor(self._pattern, self.structure, factor)

    def _analyze(self) -> tuple[scipy.sparse.csc_matrix, Any]:
        """The permuted lower triangle, holding each entry's place in the values; its analysis."""
        shape = self._pattern.shape
        numbers = np.arange(np.prod(shape), dtype=float).reshape(shape)
        full = self._pattern.to_scipy(numbers).tocoo()
        rows = self.structure.place[full.row]
        columns = self.structure.place[full.col]
        lower = rows >= columns
        entries = full.data[lower], (rows[lower], columns[lower])
        numbered = scipy.sparse.csc_matrix(entries, shape=full.shape)
        numbered.indices = numbered.indices.astype(np.int64)
        numbered.indptr = numbered.indptr.astype(np.int64)
        options = {"mode": "supernodal", "ordering_method": "natural", "use_long": True}
        return numbered, self._cholmod.analyze(numbered, **options)


@compiled
def _fill_panels(
    panels: Panels, indptr: Ints, indices: Ints, data: Floats, storage: Floats
) -> None:
    places = np.empty(panels.first[-1], np.int64)
    for s in range(len(panels.first) - 1):
        panel = panel_of(panels, storage, s)
        rows = rows_of(panels, s)
        for i in range(len(rows)):
            places[rows[i]] = i
        for j in range(panel.shape[1]):
            for k in range(indptr[rows[j]], indptr[rows[j] + 1]):
                if data[k] != 0.0:  # CHOLMOD pads its supernodes elsewhere than we do
                    panel[places[indices[k]], j] = data[k]
