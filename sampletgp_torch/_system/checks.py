"""Measuring a compressed matrix against exact kernel rows."""

import copy
import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from .._basis.basis import Basis
from .._compression.exact import exact_product
from .._compression.kernel import KernelFunction
from .._compression.matrix import CompressedMatrix, assemble
from .._native.types import Floats

_ROWS = 64
_LEAVES = 32
_STRETCH = 0.01


def rms(values: Floats) -> float:
    return math.sqrt(np.square(values).mean())


class Probe:
    """Seeded rows and one seeded vector of a basis, so that every check of it is repeatable."""

    def __init__(self, basis: Basis) -> None:
        self.basis = basis
        size = len(basis.points)
        generator = np.random.default_rng(0)
        count = min(_ROWS, size)
        strata = (np.arange(count) + generator.random(count)) * size / count
        self._rows = basis.tree.order[strata.astype(np.int64)]
        self._coefficients = generator.choice([-1.0, 1.0], size)

    @cached_property
    def vector(self) -> Floats:
        """`(N, 1)` white noise at the points."""
        return self.basis.inverse_transform(self._coefficients[:, None])

    def row_error(self, matrix: CompressedMatrix, kernel: KernelFunction, noise: Floats) -> float:
        """Root mean square norm of a row of the matrix's error."""
        return rms(self._errors(matrix, kernel, noise))

    def error_slope(self, matrix: CompressedMatrix, kernel: KernelFunction, noise: Floats) -> float:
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

    def _errors(self, matrix: CompressedMatrix, kernel: KernelFunction, noise: Floats) -> Floats:
        product = self.basis.inverse_transform(matrix.multiply(self._coefficients)[:, None])
        return self.residual(kernel, noise, self.vector, product)

    def residual(self, kernel: KernelFunction, noise: Floats, x: Floats, rhs: Floats) -> Floats:
        """Sampled rows of the exact `A x − rhs`, for `(N, k)` columns."""
        points, rows = self.basis.points, self._rows
        own = np.broadcast_to(noise, len(points))[rows, None] * x[rows]
        return exact_product(kernel, points[rows], points, x) + own - rhs[rows]

    def small_eigenvalue(self, kernel: KernelFunction, noise: Floats) -> float:
        """`mean(λ⁻²)^(−1/2)` over the spectra of some leaves: a guess, before there is a factor.

        It is near the noise for a smooth kernel, and far above it for a rough one on a lattice.
        """
        basis, tree = self.basis, self.basis.tree
        count = min(_LEAVES, tree.num_leaves)
        leaves = tree.num_leaves + np.arange(count) * tree.num_leaves // count
        rows = basis.nodes[leaves, : tree.sizes[leaves].min()]
        blocks = kernel.blocks(basis.points[rows], basis.points[rows])
        np.einsum("nii->ni", blocks)[:] += np.broadcast_to(noise, len(basis.points))[rows]
        spectra = np.linalg.eigvalsh(blocks)
        floor = max(np.finfo(float).eps * spectra.max(), math.sqrt(np.finfo(float).tiny))
        return 1 / rms(1 / np.maximum(spectra, floor))
