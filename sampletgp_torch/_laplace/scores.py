"""Predictions and scores of held-out targets, for any likelihood."""

from dataclasses import replace

import numpy as np
import torch
from gpytorch.distributions import MultivariateNormal
from torch import Tensor

from .._gp.tensors import working
from .density import Density
from .likelihoods import SizedLikelihood
from .scalar import log_average
from .student import Forecast

_NODES = 64  # of the Gauss-Hermite rule for the moments of a likelihood that brings none
_REACH = 1.959963984540054  # of the central 95% interval, in standard deviations


def held_out_scores(
    density: Density, posterior: MultivariateNormal
) -> tuple[Tensor, Tensor, dict[str, Tensor]]:
    """`(n,)` means, variances and scores of the density's targets, under a latent posterior."""
    likelihood = density.likelihood
    latent = working(posterior.mean), working(posterior.variance)
    if student := density.student:
        forecast = Forecast(student, density.targets, *latent)
        scores = {
            "crps": forecast.crps(),
            "log_score": -forecast.log_density(),
            "coverage": (forecast.z_scores().abs() <= _REACH).double(),
        }
        return forecast.mean, forecast.variance, scores
    scores = {"log_score": -log_average(density, *latent)}
    if density.is_binary:
        mean = log_average(replace(density, targets=density.sizes), *latent).exp().clamp_max(1)
        return mean, mean * (1 - mean), {"brier": (mean - density.targets).square(), **scores}
    if isinstance(likelihood, SizedLikelihood):
        return *likelihood.moments(*latent, density.sizes), scores
    nodes, weights = map(torch.from_numpy, np.polynomial.hermite_e.hermegauss(_NODES))
    weights = weights / weights.sum()
    given = density.conditional(latent[0] + nodes[:, None] * latent[1].sqrt())
    means = working(given.mean)
    mean = weights @ means
    return mean, weights @ (working(given.variance) + (means - mean).square()), scores
