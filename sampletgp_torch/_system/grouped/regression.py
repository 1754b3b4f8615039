"""A guess of the levels' effects, before there is a factor."""

import numpy as np
import scipy.linalg as linalg
import scipy.sparse
from scipy.spatial import KDTree

from ..._native.threads import serial_blas, threaded_blas
from ..._native.types import Floats
from ..design import Design
from ..request import Request

_PATCH_SIZE = 16  # points that are whitened together; enough to see past a smooth kernel
_LEAST_NOISE = 1e-10  # of a point's variance, so that every patch has an inverse


def guess_effects(rest: Request, design: Design, prior: Floats) -> Floats:
    """`(N, k)` fitted values of the rest's targets, for effects of that `(r, r)` covariance.

    It is generalised least squares with compact patches taken as independent. A solver adapts its
    accuracy to its targets, and would take effects that are left in them for a gross misfit.
    """
    assert rest.targets is not None
    size = min(_PATCH_SIZE, rest.size)
    coordinates = (rest.points - rest.points[0]) * rest.kernel.axis_scales
    order = KDTree(coordinates, size, compact_nodes=False, balanced_tree=False).indices
    # The last patch overlaps the one before.
    starts = np.minimum(np.arange(0, rest.size, size), rest.size - size)
    patches = order[starts[:, None] + np.arange(size)]
    blocks = rest.kernel.blocks(rest.points[patches], rest.points[patches])
    diagonals = np.einsum("nii->ni", blocks)
    noise = rest.noise.per_point(rest.size)[patches] + np.finfo(float).tiny ** 0.5
    diagonals += np.maximum(noise, _LEAST_NOISE * diagonals)
    with serial_blas():
        entries = np.linalg.inv(blocks), np.arange(len(blocks)), np.arange(len(blocks) + 1)
    matrix = design.matrix()
    rows = matrix[patches.ravel()]
    weighted = (scipy.sparse.bsr_array(entries).tocsr() @ rows).T
    with threaded_blas():
        capacitance = (weighted @ rows).toarray() @ prior
        np.fill_diagonal(capacitance, 1 + capacitance.diagonal())
        factor = linalg.lu_factor(capacitance.T, overwrite_a=True, check_finite=False)
        sums = linalg.lu_solve(factor, weighted @ rest.targets[patches.ravel()], 1)
    return matrix @ (prior @ sums)
