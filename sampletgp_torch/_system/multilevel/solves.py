"""Conjugate gradients on the H² matrix, with the multilevel factor as their preconditioner."""

from ..._native.progress import ticking
from ..._native.types import Floats
from ..conjugate_gradients import Known, Progress, conjugate_gradients
from ..stopping import stopping_rule
from .matrix import NoisyMatrix
from .products import FactorProducts


def iterate(
    matrix: NoisyMatrix,
    factor_products: FactorProducts,
    eigenvalue: float,
    rhs: Floats,
    *,
    are_targets: bool,
    known: Known | None = None,
) -> Progress:
    """For `(N, k)` columns, given the size of the small eigenvalues."""
    request = matrix.request
    is_done = stopping_rule(request, matrix.diagonal, eigenvalue, are_targets=are_targets)
    with ticking("Solving", request.options.progress):
        return conjugate_gradients(
            matrix.multiply, factor_products.precondition, rhs, is_done, known, matrix.ranks
        )
