"""The Gaussian log density and the marginal likelihood, by the compressed factor."""

import math
from numbers import Integral
from typing import Any, Literal

import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.likelihoods import Likelihood
from gpytorch.mlls import ExactMarginalLogLikelihood, MarginalLogLikelihood
from gpytorch.models import GP
from torch import Tensor

from .._system import TRAINING
from .missing import observed_mask, on_own_rows, on_shared_rows
from .operators.samplet import SampletLinearOperator, as_samplet_operator
from .operators.solves import Probes
from .prediction.operator import PosteriorOperator
from .sampling import SeedableNormal
from .tensors import broadcast, working
from .validation import as_argument, as_targets
from .variance import floored_variance

_TRACES = ("auto", "exact", "stochastic")
_LOG_TWO_PI = math.log(2 * math.pi)


def log_density(
    mean: Tensor, covariance: SampletLinearOperator, values: Tensor, probes: Probes | None = None
) -> Tensor:
    """`(*batch,)` log density of `(*batch, N)` values, in float64 on the CPU.

    NaN values are left out, if GPyTorch's `observation_nan_policy` allows them.
    """
    values = as_targets("The targets", values, mean.shape)
    residuals = working(values) - working(mean)
    observed = observed_mask(values)
    if observed is None or observed.dim() == 1:
        covariance, residuals = on_shared_rows(covariance, residuals, observed)
        forms, logdet = covariance.gaussian_terms(residuals.unsqueeze(-1), probes)
        return -0.5 * (forms[..., 0] + logdet + residuals.size(-1) * _LOG_TWO_PI)
    totals = [
        system.inv_quad_logdet(column, probes).sum() + len(column) * _LOG_TWO_PI
        for system, column in on_own_rows(covariance, residuals, observed, TRAINING)
    ]
    return -0.5 * torch.stack(totals).view(broadcast(covariance.batch_shape, residuals.shape[:-1]))


class SampletMultivariateNormal(SeedableNormal):
    """Keeps `log_prob` compressed under any global settings, and small variances as they are."""

    @property
    def variance(self) -> Tensor:
        variance = floored_variance(self.lazy_covariance_matrix)
        return variance.expand(self.batch_shape + self.event_shape)

    def log_prob(self, value: Tensor) -> Tensor:
        covariance = self.lazy_covariance_matrix.evaluate_kernel()
        if isinstance(covariance, SampletLinearOperator):
            return log_density(self.loc, covariance, value).to(covariance.x1)
        return super().log_prob(as_argument("The targets", value))


class SampletMarginalLogLikelihood(ExactMarginalLogLikelihood):
    """The marginal log likelihood per point, priors included, of a model with a `SampletKernel`.

    It equals `ExactMarginalLogLikelihood`, but never falls back on a dense matrix and lets you
    choose how the gradient of the log-determinant is computed. For a `SampletLaplaceGP`, it is
    the Laplace approximation.

    Args:
        trace: `"exact"` by selected inversion, which `"auto"` takes too, or `"stochastic"`, an
            unbiased estimate from random probes. The value is the same either way.
        num_probes: For the stochastic trace.
        seed: Of the probes. They are the same at every call and ignore the global seed.
    """

    _probes: Probes | None

    def __init__(
        self,
        likelihood: Likelihood,
        model: GP,
        *,
        trace: Literal["auto", "exact", "stochastic"] = "auto",
        num_probes: int = 50,
        seed: int = 0,
    ) -> None:
        if trace not in _TRACES:
            raise ValueError(f"trace must be one of {_TRACES}, not {trace!r}.")
        if not isinstance(num_probes, Integral) or num_probes < 1:
            raise ValueError(f"num_probes must be a whole number, 1 or more, not {num_probes!r}.")
        if not hasattr(model, "_log_marginal"):
            super().__init__(likelihood, model)
        elif trace == "stochastic" or likelihood is not model.likelihood:
            raise ValueError(
                f"A {type(model).__name__} needs the exact trace and model.likelihood."
            )
        else:  # the parent refuses likelihoods that are not Gaussian
            MarginalLogLikelihood.__init__(self, likelihood, model)
        self._probes = Probes(num_probes, seed) if trace == "stochastic" else None

    def forward(
        self, function_dist: MultivariateNormal, target: Tensor, *params: Any, **kwargs: Any
    ) -> Tensor:
        """`(*batch,)` values, from the model's output in train mode and `(*batch, N)` targets."""
        if not isinstance(function_dist, MultivariateNormal):
            raise TypeError(
                "The first argument must be the model's output, a MultivariateNormal, "
                f"not {type(function_dist).__name__}."
            )
        if hasattr(self.model, "_log_marginal"):
            return self.model._log_marginal(function_dist, target, *params, **kwargs)
        if "noise" in kwargs:
            kwargs["noise"] = as_argument("noise", kwargs["noise"])
        if isinstance(function_dist.lazy_covariance_matrix, PosteriorOperator):
            held_out = as_targets("The targets", target, function_dist.loc.shape)
            return super().forward(function_dist, held_out, *params, **kwargs)
        marginal = self.likelihood(function_dist, *params, **kwargs)
        covariance = as_samplet_operator(marginal.lazy_covariance_matrix)
        value = log_density(marginal.loc, covariance, target, self._probes).to(covariance.x1)
        return self._add_other_terms(value, params) / function_dist.event_shape.numel()
