"""What both solvers offer."""

from typing import Protocol

from ...._native.types import Floats
from .symbolic import Structure


class SparseFactor(Protocol):
    """`A = R Rᵀ`, where `R` is a lower triangle with its rows put back into `A`'s order."""

    @property
    def logdet(self) -> float: ...

    def whiten(self, rhs: Floats) -> Floats:
        """`R⁻¹ rhs`, both `(n, k)`."""

    def whiten_transposed(self, rhs: Floats) -> Floats:
        """`R⁻ᵀ rhs`, both `(n, k)`."""

    def color(self, rhs: Floats) -> Floats:
        """`R rhs`, both `(n, k)`."""

    def selected_inverse(self) -> Floats:
        """The tiles of `A⁻¹` on `A`'s pattern."""


class Solver(Protocol):
    """Ordering and symbolic analysis of one `TilePattern`, for any number of factorisations."""

    name: str
    structure: Structure

    @property
    def peak_bytes(self) -> float:
        """Memory of a factor and its selected inverse."""

    def factorize(self, values: Floats) -> SparseFactor:
        """Raises `numpy.linalg.LinAlgError` if the matrix is not positive definite."""
