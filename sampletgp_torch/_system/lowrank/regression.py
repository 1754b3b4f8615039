"""Regression on features whose coefficients have a standard normal prior."""

import numpy as np
import scipy.linalg as linalg
from scipy.spatial import KDTree

from ..._native.threads import spans
from ..._native.types import Floats
from ..jitter import least_jitter
from ..request import Request

_QR_ROWS = 2048  # at a time, which stay in cache
# Up to this size of `VᵀV`, forming `I + VᵀV` leaves eight digits of the identity.
_MOST_PRECISION = 1e8
# Points in each compact patch that is whitened by its own dense Cholesky factor, which is still
# cheap at this size.
_PATCH_SIZE = 32
# A guess from `n` rows adds about `r / n` to the mean square of the weights.
_ROWS_PER_FEATURE = 64
_LEAST_ROWS = 4096  # they take a few milliseconds, and show groups that are rare


def precision_root(white: Floats) -> Floats:
    """The lower Cholesky factor of `I + whiteᵀ white`, for `(N, r)` whitened features.

    With collinear features of large variance, the sum would round `I` away; then it comes from QR.
    """
    rank = white.shape[1]
    precision = np.eye(rank) + white.T @ white
    if precision.trace() < _MOST_PRECISION:
        return linalg.cholesky(precision, lower=True, check_finite=False)
    upper = np.eye(rank)
    for rows in spans(len(white), max(_QR_ROWS, 4 * rank)):
        upper = linalg.qr(np.vstack([upper, white[rows]]), mode="r", check_finite=False)[0][:rank]
    return upper.T * np.sign(upper.diagonal())


def guess_coefficients(rest: Request, features: Floats, targets: Floats) -> Floats:
    """`(r, k)` coefficients of `(N, r)` features for `(N, k)` targets, before there is a factor.

    It is generalised least squares on some compact patches, taken as independent.
    """
    rank = features.shape[1]
    size = min(_PATCH_SIZE, rest.size)
    total = rest.size // size
    count = min(max(_LEAST_ROWS, _ROWS_PER_FEATURE * rank) // size, total)
    coordinates = (rest.points - rest.points[0]) * rest.kernel.axis_scales
    order = KDTree(coordinates, size, compact_nodes=False, balanced_tree=False).indices
    patches = order[: total * size].reshape(total, size)[np.arange(count) * total // count]

    blocks = rest.kernel.blocks(rest.points[patches], rest.points[patches])
    diagonals = np.einsum("nii->ni", blocks)
    diagonals += rest.noise.per_point(rest.size)[patches]
    spectra, vectors = np.linalg.eigh(blocks)
    floor = max(least_jitter(rest.variance), np.finfo(float).tiny)
    columns = np.concatenate([features[patches], targets[patches]], axis=-1)
    white = vectors.swapaxes(1, 2) @ columns / np.sqrt(np.maximum(spectra, floor))[..., None]

    # The targets' rows of the joint factor hold `L⁻¹ Vᵀ y`, for the features' own factor `L`.
    lower = precision_root(white.reshape(count * size, -1))
    return linalg.solve_triangular(lower[:rank, :rank].T, lower[rank:, :rank].T)
