"""A sparse design matrix, such as the indicators of the stations that rows belong to."""

from typing import NamedTuple

import numpy as np
import scipy.sparse

from .._native.types import Floats, Ints


class Design(NamedTuple):
    """An `(N, size)` matrix `Z` by the `(N, m)` columns and values of each row's entries."""

    columns: Ints
    values: Floats
    size: int

    def matrix(self) -> scipy.sparse.csr_array:
        edges = self.columns.shape[1] * np.arange(len(self.columns) + 1)
        entries = self.values.ravel(), self.columns.ravel(), edges
        return scipy.sparse.csr_array(entries, shape=(len(self.columns), self.size))

    def divided(self, scales: Floats) -> "Design":
        """Each row by its entry of `(N, 1)`."""
        return self._replace(values=self.values / scales)


class GramWeights(NamedTuple):
    """A term `trace(weights · gram(design))` of a log-determinant; `weights` is symmetric."""

    design: Design
    weights: Floats
