"""A floor on variances that scales with the targets. GPyTorch's `min_variance` is absolute."""

import warnings

import torch
from gpytorch import settings
from linear_operator.operators import LinearOperator
from linear_operator.utils.warnings import NumericalWarning
from torch import Tensor

from .kernels.evaluation import kernel_pairs
from .prediction.operator import PosteriorOperator
from .prediction.rescaled import RescaledOperator
from .tensors import working


def floored_variance(covariance: LinearOperator) -> Tensor:
    """The `(*batch, n)` diagonal, at least `min_variance` times a prior variance below one."""
    if isinstance(covariance, RescaledOperator):
        return covariance.scales.square() * floored_variance(covariance.base)
    variance = covariance._diagonal()
    least = settings.min_variance.value(variance.dtype)
    if not (variance < least).any():
        return variance
    prior = _prior_variance(covariance) if isinstance(covariance, PosteriorOperator) else variance
    floor = least * torch.where(prior > 0, prior.detach(), 1.0).clamp_max(1).to(variance)
    if (variance < floor).any():
        warnings.warn(
            f"Rounding variances up to gpytorch.settings.min_variance ({least:g}), in units of the "
            "prior variance where that is below one. Lower the setting to see smaller ones.",
            NumericalWarning,
            stacklevel=3,
        )
    return torch.maximum(variance, floor)


def _prior_variance(posterior: PosteriorOperator) -> Tensor:
    base = posterior.covariance
    points = working(posterior.x1.detach())
    return working(posterior.scale) * kernel_pairs(base.form, base.theta.detach(), points, points)
