"""Layer 3: sparse Cholesky of a matrix of small dense tiles. Knows nothing of samplets."""

from .cholmod import CholmodSolver
from .interface import Factor, Solver
from .supernodal import SupernodalSolver

SOLVERS: dict[str, type[SupernodalSolver] | type[CholmodSolver]] = {
    "auto": SupernodalSolver,
    "supernodal": SupernodalSolver,
    "cholmod": CholmodSolver,
}

__all__ = ["SOLVERS", "Factor", "Solver"]
