"""Scores of Gaussian predictions, point by point (Gneiting and Raftery 2007)."""

import math

import torch
from torch import Tensor
from torch.special import ndtr

from .units import Units

_REACH = 1.959963984540054  # of the central 95% interval, in standard deviations
_ROOT_TWO_PI = math.sqrt(2 * math.pi)
# Quantiles at these steps and up to this many deviations give a Gaussian's CRPS to 0.1%.
_STEP = 0.05
_FARTHEST = 8.0


def gaussian_scores(
    mean: Tensor, variance: Tensor, targets: Tensor, units: Units
) -> dict[str, Tensor]:
    """In the user's units. The arguments are `(*batch, n)`, on the model's Gaussian scale."""
    deviation = variance.sqrt()
    z = (targets - mean) / deviation
    width = deviation * units.slope(targets)
    if units.is_linear:
        crps = width * (z * (2 * ndtr(z) - 1) + 2 * _density(z) - 1 / math.sqrt(math.pi))
    else:
        crps = _crps_from_quantiles(mean, deviation, targets, units)
    return {
        "crps": crps,
        "log_score": z.square() / 2 + (_ROOT_TWO_PI * width).log(),
        "coverage": (z.abs() <= _REACH).to(z),
    }


def _crps_from_quantiles(mean: Tensor, deviation: Tensor, targets: Tensor, units: Units) -> Tensor:
    """Twice the pinball loss, integrated over all levels."""
    observed = units(targets)
    total = torch.zeros_like(mean)
    for z in torch.arange(-_FARTHEST, _FARTHEST, _STEP, dtype=mean.dtype):
        excess = units(mean + z * deviation) - observed
        level = torch.where(targets < mean + z * deviation, ndtr(-z), ndtr(z))
        total += 2 * level * excess.abs() * _density(z) * _STEP
    return total


def _density(z: Tensor) -> Tensor:
    return torch.exp(-z.square() / 2) / _ROOT_TWO_PI
