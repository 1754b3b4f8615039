"""The Gaussian log density and the marginal likelihood, by the compressed factor."""

import math
from numbers import Integral
from typing import Any, Literal

import torch
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from gpytorch.likelihoods import Likelihood
from gpytorch.mlls import ExactMarginalLogLikelihood, MarginalLogLikelihood
from gpytorch.models import GP
from torch import Tensor

from .._system import TRAINING
from .layout import Layout
from .missing import observed_mask, on_own_rows, on_shared_rows
from .operators.samplet import SampletLinearOperator, as_samplet_operator
from .operators.solves import Probes
from .prediction.operator import PosteriorOperator
from .sampling import SeedableNormal
from .tensors import broadcast, working
from .validation import as_argument, as_table, require_one_output
from .variance import floored_variance

_TRACES = ("auto", "exact", "stochastic")
_LOG_TWO_PI = math.log(2 * math.pi)
_NO_SHAPE = torch.Size()


def log_density(
    mean: Tensor, covariance: SampletLinearOperator, values: Tensor, probes: Probes | None = None
) -> Tensor:
    """`(*batch,)` log density of `(*batch, N)` values, in float64 on the CPU.

    NaN values are left out, in their own batch element only.
    """
    residuals = working(values) - working(mean)
    observed = observed_mask(values, apart=True)
    if observed is None or observed.dim() == 1:
        covariance, residuals = on_shared_rows(covariance, residuals, observed)
        forms, logdet = covariance.gaussian_terms(residuals.unsqueeze(-1), probes)
        return -0.5 * (forms[..., 0] + logdet + residuals.size(-1) * _LOG_TWO_PI)
    totals = [
        system.inv_quad_logdet(column, probes).sum() + len(column) * _LOG_TWO_PI
        for system, column in on_own_rows(covariance, residuals, observed, TRAINING)
    ]
    return -0.5 * torch.stack(totals).view(broadcast(covariance.batch_shape, residuals.shape[:-1]))


def _log_prob(normal: MultivariateNormal, values: Any, probes: Probes | None = None) -> Tensor:
    """Of a prior with our operator, at the user's targets, under `observation_nan_policy`."""
    layout = Layout.of(normal)
    rows = layout.on_rows(normal)
    covariance = as_samplet_operator(rows.lazy_covariance_matrix)
    targets = layout.targets("The targets", values, normal)
    if (observed := layout.observed("the targets", targets)) is not None:
        targets = targets.masked_fill(~observed.to(targets.device), torch.nan)
    density = log_density(rows.loc, covariance, targets, probes).to(covariance.x1)
    return density.sum(-1) if layout.are_independent else density


def _inner(normal: MultivariateNormal) -> Any:
    """The covariance; that of each output, if they are a batch."""
    covariance = normal.lazy_covariance_matrix
    return getattr(covariance, "per_output", covariance)


class SampletMultivariateNormal(SeedableNormal):
    """Keeps `log_prob` compressed under any global settings, and small variances as they are."""

    def __init__(self, mean: Tensor, covariance_matrix: Any, validate_args: bool = False) -> None:
        require_one_output(mean, covariance_matrix)
        super().__init__(mean, covariance_matrix, validate_args)

    @property
    def variance(self) -> Tensor:
        variance = floored_variance(self.lazy_covariance_matrix)
        return variance.expand(self.batch_shape + self.event_shape)

    def log_prob(self, value: Tensor) -> Tensor:
        covariance = self.lazy_covariance_matrix.evaluate_kernel()
        if isinstance(covariance, SampletLinearOperator):
            return _log_prob(MultivariateNormal(self.loc, covariance), value)
        return super().log_prob(as_argument("The targets", value))


class SampletMultitaskNormal(MultitaskMultivariateNormal):
    """The same for `(*batch, n, T)` values of several outputs. `log_prob` leaves out NaN."""

    @property
    def _flat(self) -> SampletMultivariateNormal:
        return SampletMultivariateNormal(self.loc, self.lazy_covariance_matrix)

    def _shaped(self, values: Tensor) -> Tensor:
        if self._interleaved:
            return values.unflatten(-1, self.event_shape)
        return values.unflatten(-1, self.event_shape[::-1]).mT

    @property
    def variance(self) -> Tensor:
        if hasattr(self.lazy_covariance_matrix, "per_output"):
            return SampletMultivariateNormal(self.mean.mT, _inner(self)).variance.mT
        return self._shaped(self._flat.variance)

    def log_prob(self, value: Tensor) -> Tensor:
        covariance = _inner(self).evaluate_kernel()
        if self._interleaved and isinstance(covariance, SampletLinearOperator):
            return _log_prob(self, value)
        value = as_table("The targets", value, *self.event_shape)
        value = (value if self._interleaved else value.mT).flatten(-2)
        normal = self._flat
        if value.isnan().all():
            return self.loc.new_zeros(broadcast(self.batch_shape, value.shape[:-1]))
        if (observed := observed_mask(value)) is not None:
            if observed.dim() > 1 or (value.isnan().cpu() == observed).any():
                raise ValueError("The gaps in held-out targets must be the same across the batch.")
            rows = observed.nonzero()[:, 0]
            matrix = normal.lazy_covariance_matrix
            matrix = (
                matrix.principal(rows) if matrix is covariance else matrix[..., rows, :][..., rows]
            )
            normal, value = MultivariateNormal(normal.loc[..., rows], matrix), value[..., rows]
        return normal.log_prob(value)

    def rsample(
        self,
        sample_shape: torch.Size = _NO_SHAPE,
        base_samples: Tensor | None = None,
        *,
        generator: torch.Generator | None = None,
    ) -> Tensor:
        """`(*sample_shape, *batch, n, T)` draws. A generator leaves the global one alone."""
        if generator is None:
            return super().rsample(sample_shape, base_samples)
        return self._shaped(self._flat.rsample(sample_shape, base_samples, generator=generator))

    sample = SeedableNormal.sample


def samplet_normal(mean: Tensor, covariance: Any, layout: Layout) -> MultivariateNormal:
    """Our distribution, from a mean that is shaped like its `loc`."""
    if not layout.num_outputs:
        return SampletMultivariateNormal(mean, covariance)
    return SampletMultitaskNormal(mean.unflatten(-1, (-1, layout.num_outputs)), covariance)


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
        """`(*batch,)` values, from the model's output in train mode and targets shaped like it."""
        if not isinstance(function_dist, MultivariateNormal):
            raise TypeError(
                "The first argument must be the model's output, a MultivariateNormal, "
                f"not {type(function_dist).__name__}."
            )
        if hasattr(self.model, "_log_marginal"):
            return self.model._log_marginal(function_dist, target, *params, **kwargs)
        if "noise" in kwargs:
            kwargs["noise"] = as_argument("noise", kwargs["noise"])
        if isinstance(_inner(function_dist), PosteriorOperator):
            layout = Layout.of(function_dist)
            held_out = layout.shaped(layout.targets("The targets", target, function_dist))
            return super().forward(function_dist, held_out, *params, **kwargs)
        value = _log_prob(self.likelihood(function_dist, *params, **kwargs), target, self._probes)
        return self._add_other_terms(value, params) / function_dist.event_shape.numel()
