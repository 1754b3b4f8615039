"""Measuring a compressed matrix against exact kernel rows."""

import copy
from dataclasses import replace
from functools import cached_property

import numpy as np

from ..._kernel.function import KernelFunction
from ..._kernel.noise import Noise
from ..._native.types import Floats
from ..sampled import exact_rows, rms, small_eigenvalue, spread_rows
from .basis.basis import SampletTree
from .compression.matrix import CompressedMatrix, assemble

_LEAVES = 32  # whose spectra give the guess of the small eigenvalues
_STRETCH = 0.01  # of the points, for a difference quotient in the log-lengthscale
# Rows for the error of a quadratic form. Ten of its terms can hold a quarter of their squares,
# so the usual sample is too small. These take about a tenth of a step in two inputs.
_FORM_ROWS = 1024


class Probe:
    """Seeded rows and one seeded vector of a basis, so that every check of it is repeatable."""

    def __init__(self, basis: SampletTree) -> None:
        self.basis = basis
        generator = np.random.default_rng(0)
        self._rows = spread_rows(basis.tree.order, generator)
        self._coefficients = generator.choice([-1.0, 1.0], len(basis.points))

    @cached_property
    def vector(self) -> Floats:
        """`(N, 1)` white noise at the points."""
        return self.basis.inverse_transform(self._coefficients[:, None])

    def row_error(self, matrix: CompressedMatrix, kernel: KernelFunction, noise: Noise) -> float:
        """Root mean square norm of a row of the matrix's error."""
        return rms(self._errors(matrix, kernel, noise))

    def error_slope(self, matrix: CompressedMatrix, kernel: KernelFunction, noise: Noise) -> float:
        """The same for the error's derivative in the logarithm of the lengthscales.

        The gradient has this error. It is many times the matrix's where what was dropped decays
        fast, as for the RBF kernel.
        """
        basis = self.basis
        stretched = basis.points + _STRETCH * (basis.points - basis.points.mean(axis=0))
        twin = copy.copy(self)
        twin.basis = replace(basis, points=stretched)  # samplets and nodes are those of `basis`
        moved = assemble(replace(matrix.plan, basis=twin.basis), kernel, noise)
        change = twin._errors(moved, kernel, noise) - self._errors(matrix, kernel, noise)
        return rms(change) / _STRETCH

    def _errors(self, matrix: CompressedMatrix, kernel: KernelFunction, noise: Noise) -> Floats:
        product = self.basis.inverse_transform(matrix.multiply(self._coefficients)[:, None])
        return self.residual(kernel, noise, self.vector, product)

    def residual(self, kernel: KernelFunction, noise: Noise, x: Floats, rhs: Floats) -> Floats:
        """Sampled rows of the exact `A x − rhs`, for `(N, k)` columns."""
        return exact_rows(kernel, noise, self.basis.points, self._rows, x) - rhs[self._rows]

    def form_error(self, kernel: KernelFunction, noise: Noise, x: Floats, rhs: Floats) -> float:
        """`|xᵀ (A x − rhs)| / N` in the worst of `(N, k)` columns, less its standard error."""
        rows = spread_rows(self.basis.tree.order, np.random.default_rng(1), _FORM_ROWS)
        terms = x[rows] * (exact_rows(kernel, noise, self.basis.points, rows, x) - rhs[rows])
        scatter = terms.std(axis=0) * np.sqrt(1 / len(rows) - 1 / len(x))
        return float((np.abs(terms.mean(axis=0)) - scatter).max())

    def small_eigenvalue(self, kernel: KernelFunction, noise: Noise) -> float:
        """A guess from some leaves, before there is a factor."""
        tree = self.basis.tree
        count = min(_LEAVES, tree.num_leaves)
        leaves = tree.num_leaves + np.arange(count) * tree.num_leaves // count
        patches = self.basis.nodes[leaves, : tree.sizes[leaves].min()]
        return small_eigenvalue(kernel, noise, self.basis.points, patches)
