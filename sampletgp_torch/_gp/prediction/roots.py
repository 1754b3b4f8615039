"""Roots of computed covariance matrices, which close points make singular or slightly indefinite.

Jitter would add white noise of one size to all points. Here only the eigenvalues of the correlation
matrix that are not positive are raised, which moves no entry by more than its own error.
"""

import warnings

import torch
from linear_operator.utils.warnings import NumericalWarning
from torch import Tensor

from ..._posterior.kriging import ROUNDING
from ..._system.budget import NOISE_FREE

_LEAST_EIGENVALUE = 1e-11  # Cholesky's own rounding is a tenth of this for 8,192 points
_TINY = 1e-150  # a variance that keeps quotients finite where the prior has none
_PROMISE = 0.02  # on a covariance, as a share of the two deviations' product


def definite(matrix: Tensor, prior: Tensor) -> Tensor:
    """The nearest positive definite `(*batch, n, n)` matrix; the change counts as a constant.

    Args:
        prior: `(*batch, 1)` or `(*batch, n)` prior variances, which set the units of the rows.
    """
    plain = matrix.detach()
    variances = plain.diagonal(dim1=-2, dim2=-1).clamp_min(0)
    units = prior.detach() + _TINY
    floor = units * (NOISE_FREE * (variances / units).amax(-1, keepdim=True) + ROUNDING)
    deviations = (variances + floor).sqrt()
    scales = deviations.unsqueeze(-1) * deviations.unsqueeze(-2)
    values, vectors = torch.linalg.eigh(plain / scales)
    change = (vectors * (_LEAST_EIGENVALUE - values).clamp_min(0).unsqueeze(-2)) @ vectors.mT
    is_resolved = variances > floor / _PROMISE
    if (change.diagonal(dim1=-2, dim2=-1) * is_resolved > _PROMISE).any():
        warnings.warn(
            "The joint posterior covariance is further from positive definite than the promised "
            "accuracy allows, and was replaced by the nearest matrix that is. Give the model some "
            "noise, or lower Compression(tolerance=...).",
            NumericalWarning,
            stacklevel=2,
        )
    return matrix + change * scales


def lower_root(matrix: Tensor, prior: Tensor) -> tuple[Tensor, bool]:
    """The Cholesky factors, and whether any of the matrices had to be made `definite` first."""
    lower, info = torch.linalg.cholesky_ex(matrix)
    if not info.any():
        return lower, False
    mended = torch.where(info[..., None, None] > 0, definite(matrix, prior), matrix)
    return torch.linalg.cholesky(mended), True
