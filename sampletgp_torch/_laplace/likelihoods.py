"""Labels, successes and counts, with the logit and log links.

A row's size is its number of trials or its exposure. A likelihood holds those of the training rows.
A prediction is for a size of one, and so a probability or a rate, unless it is given others.
Further positional arguments, such as the inputs, are ignored, as by GPyTorch's likelihoods.
"""

from abc import abstractmethod
from typing import Any, ClassVar

import torch
from gpytorch.constraints import GreaterThan, Interval
from gpytorch.distributions import MultivariateNormal
from gpytorch.likelihoods import _OneDimensionalLikelihood
from gpytorch.priors import Prior
from torch import Tensor, distributions
from torch.nn.functional import logsigmoid

from .._gp.validation import as_floating
from .checks import is_count, require_rows
from .scalar import log_average

_LEAST_DISPERSION = 1e-6  # below it, the log-gamma functions cancel to fewer than nine digits


class SizedLikelihood(_OneDimensionalLikelihood):
    """A likelihood of whole numbers, whose log density stays exact far into the tails.

    Attributes:
        sizes: `()` or `(N,)`, of the training rows. Like the data, they are not in `state_dict`.
    """

    size_name: ClassVar[str]
    sizes: Tensor

    def __init__(self, sizes: Any) -> None:
        super().__init__()
        sizes = self._checked(sizes).detach()
        is_column = sizes.shape[1:] == (1,)
        self.register_buffer("sizes", sizes[:, 0] if is_column else sizes, persistent=False)

    @abstractmethod
    def log_density(self, latent: Tensor, targets: Tensor, sizes: Tensor) -> Tensor:
        """`log p(targets | latent)`, elementwise."""

    @abstractmethod
    def conditional(self, latent: Tensor, sizes: Tensor) -> distributions.Distribution:
        """The distribution of the targets at these latent values."""

    @abstractmethod
    def moments(self, mean: Tensor, variance: Tensor, sizes: Tensor) -> tuple[Tensor, Tensor]:
        """Mean and variance of the targets, from those of a normal latent value."""

    def forward(
        self, function_samples: Tensor, *args: Any, **kwargs: Any
    ) -> distributions.Distribution:
        return self.conditional(function_samples, self._given(1, kwargs).to(function_samples))

    def marginal(self, function_dist: MultivariateNormal, *args: Any, **kwargs: Any) -> Any:
        """Each target's distribution, with the latent value integrated out."""
        return Predictive(self, function_dist.mean, function_dist.variance, self._given(1, kwargs))

    def log_marginal(
        self, observations: Tensor, function_dist: MultivariateNormal, *args: Any, **kwargs: Any
    ) -> Tensor:
        """In train mode, where it is a term of an objective, the sizes default to the stored."""
        sizes = self._given(self.sizes if self.training else 1, kwargs)
        predictive = Predictive(self, function_dist.mean, function_dist.variance, sizes)
        return predictive.log_prob(observations)

    def expected_log_prob(
        self, observations: Tensor, function_dist: MultivariateNormal, *args: Any, **kwargs: Any
    ) -> Tensor:
        """The data's term of a variational objective. The sizes default to the stored."""
        mean = function_dist.mean
        sizes = self._for_points(self._given(self.sizes, kwargs), mean)
        targets = self._targets(observations, sizes)
        return self.quadrature(lambda f: self.log_density(f, targets, sizes), function_dist)

    def _given(self, default: Any, kwargs: dict[str, Any]) -> Tensor:
        if unknown := kwargs.keys() - {self.size_name}:
            raise TypeError(f"{type(self).__name__} takes {self.size_name}=, not {min(unknown)}=.")
        return self._checked(kwargs.get(self.size_name, default))

    def _for_points(self, sizes: Tensor, mean: Tensor) -> Tensor:
        """The sizes in the dtype of `mean`, and in a shape that broadcasts to it."""
        is_each = sizes.shape[-1:] in ((1,), mean.shape[-1:]) and sizes.numel() <= mean.numel()
        if sizes.numel() != 1 and not is_each:
            raise ValueError(
                f"{self.size_name} must be one number or one for each point, shape "
                f"{tuple(mean.shape)}, but has shape {tuple(sizes.shape)}. Pass those of these "
                f"points as {self.size_name}=."
            )
        is_flat = sizes.numel() == 1 or sizes.dim() == 1
        return sizes.to(mean).reshape(sizes.numel() if is_flat else mean.shape)

    def _targets(self, values: Any, sizes: Tensor) -> Tensor:
        targets = as_floating("The targets", values).to(sizes)
        require_rows("The targets", "whole numbers, 0 or more", targets, is_count(targets))
        return targets

    def _checked(self, sizes: Any) -> Tensor:
        sizes = as_floating(self.size_name, sizes)
        require_rows(self.size_name, "positive and finite", sizes, (sizes > 0) & sizes.isfinite())
        return sizes


class BinomialLikelihood(SizedLikelihood):
    """Successes among `trials`, each with the probability `sigmoid(f)`.

    Args:
        trials: One number, or `(N,)` for the training rows. Predict for others than one with
            `likelihood(model(x), trials=...)`.
    """

    size_name = "trials"

    def __init__(self, trials: Any = 1) -> None:
        super().__init__(trials)

    def log_density(self, latent: Tensor, targets: Tensor, sizes: Tensor) -> Tensor:
        failures = sizes - targets
        ways = (sizes + 1).lgamma() - (targets + 1).lgamma() - (failures + 1).lgamma()
        return ways + targets * logsigmoid(latent) + failures * logsigmoid(-latent)

    def conditional(self, latent: Tensor, sizes: Tensor) -> distributions.Distribution:
        return distributions.Binomial(sizes, logits=latent)

    def moments(self, mean: Tensor, variance: Tensor, sizes: Tensor) -> tuple[Tensor, Tensor]:
        first = log_average(logsigmoid, mean, variance).exp().clamp_max(1)
        spread = sizes * first * (1 - first)
        if (sizes > 1).any():
            second = log_average(lambda latent: 2 * logsigmoid(latent), mean, variance).exp()
            spread = spread + sizes * (sizes - 1) * (second - first.square()).clamp_min(0)
        return sizes * first, spread

    def _checked(self, sizes: Any) -> Tensor:
        sizes = super()._checked(sizes)
        require_rows(self.size_name, "whole numbers", sizes, is_count(sizes))
        return sizes

    def _targets(self, values: Any, sizes: Tensor) -> Tensor:
        targets = super()._targets(values, sizes)
        is_good = targets <= sizes
        expected = "at most their trials (a prediction is for one trial unless it is given trials=)"
        require_rows("The targets", expected, targets.expand_as(is_good), is_good)
        return targets


class LogitLikelihood(BinomialLikelihood):
    """Labels 0 and 1, with the probability `sigmoid(f)` of a one."""

    def __init__(self) -> None:
        super().__init__()

    def forward(self, function_samples: Tensor, *args: Any) -> distributions.Bernoulli:  # type: ignore[override]
        return distributions.Bernoulli(logits=function_samples)

    def marginal(self, function_dist: MultivariateNormal, *args: Any) -> Any:  # type: ignore[override]
        """A `Bernoulli` distribution, as from GPyTorch's `BernoulliLikelihood`."""
        mean = function_dist.mean.double()
        variance = function_dist.variance.double()
        odds = log_average(logsigmoid, mean, variance) - log_average(logsigmoid, -mean, variance)
        return distributions.Bernoulli(logits=odds.to(function_dist.mean))


class PoissonLikelihood(SizedLikelihood):
    """Counts with the mean `exposure * exp(f)`. GPyTorch's class of this name uses a softplus.

    Args:
        exposure: Population, area or time: one number, or `(N,)` for the training rows. Predict
            for others than one with `likelihood(model(x), exposure=...)`.
    """

    size_name = "exposure"

    def __init__(self, exposure: Any = 1.0) -> None:
        super().__init__(exposure)

    def log_density(self, latent: Tensor, targets: Tensor, sizes: Tensor) -> Tensor:
        log_rate = latent + sizes.log()
        return targets * log_rate - log_rate.exp() - (targets + 1).lgamma()

    def conditional(self, latent: Tensor, sizes: Tensor) -> distributions.Distribution:
        return distributions.Poisson(sizes * latent.exp())

    def moments(self, mean: Tensor, variance: Tensor, sizes: Tensor) -> tuple[Tensor, Tensor]:
        return _count_moments(mean, variance, sizes, 0.0)


class NegativeBinomialLikelihood(SizedLikelihood):
    """Counts with the mean `μ = exposure * exp(f)` and the variance `μ + dispersion * μ²`.

    Args:
        exposure: As in `PoissonLikelihood`.
        dispersion_prior, dispersion_constraint: Of the learned `dispersion`.
    """

    size_name = "exposure"

    def __init__(
        self,
        exposure: Any = 1.0,
        *,
        dispersion_prior: Prior | None = None,
        dispersion_constraint: Interval | None = None,
    ) -> None:
        super().__init__(exposure)
        self.register_parameter("raw_dispersion", torch.nn.Parameter(torch.zeros(())))
        constraint = dispersion_constraint or GreaterThan(_LEAST_DISPERSION)
        self.register_constraint("raw_dispersion", constraint)
        if dispersion_prior is not None:
            self.register_prior("dispersion_prior", dispersion_prior, _dispersion, _set_dispersion)

    @property
    def dispersion(self) -> Tensor:
        return self.raw_dispersion_constraint.transform(self.raw_dispersion)

    @dispersion.setter
    def dispersion(self, value: Tensor | float) -> None:
        value = torch.as_tensor(value, dtype=self.raw_dispersion.dtype)
        self.initialize(raw_dispersion=self.raw_dispersion_constraint.inverse_transform(value))

    def log_density(self, latent: Tensor, targets: Tensor, sizes: Tensor) -> Tensor:
        shape = 1 / self.dispersion.to(latent)
        logits = latent + (sizes / shape).log()
        ways = (targets + shape).lgamma() - shape.lgamma() - (targets + 1).lgamma()
        return ways + targets * logsigmoid(logits) + shape * logsigmoid(-logits)

    def conditional(self, latent: Tensor, sizes: Tensor) -> distributions.Distribution:
        shape = 1 / self.dispersion.to(latent)
        return distributions.NegativeBinomial(shape, logits=latent + (sizes / shape).log())

    def moments(self, mean: Tensor, variance: Tensor, sizes: Tensor) -> tuple[Tensor, Tensor]:
        return _count_moments(mean, variance, sizes, self.dispersion.to(mean))


def _dispersion(likelihood: NegativeBinomialLikelihood) -> Tensor:
    return likelihood.dispersion


def _set_dispersion(likelihood: NegativeBinomialLikelihood, value: Tensor) -> None:
    likelihood.dispersion = value


def _count_moments(
    mean: Tensor, variance: Tensor, exposure: Tensor, dispersion: Tensor | float
) -> tuple[Tensor, Tensor]:
    rate = exposure * (mean + variance / 2).exp()
    return rate, rate + rate.square() * (variance.expm1() + dispersion * variance.exp())


class Predictive(distributions.Distribution):
    """The targets of a `SizedLikelihood` under normal latent values, each point on its own."""

    arg_constraints: ClassVar[dict[str, Any]] = {}  # type: ignore[misc]

    def __init__(
        self, likelihood: SizedLikelihood, mean: Tensor, variance: Tensor, sizes: Tensor
    ) -> None:
        super().__init__(mean.shape, validate_args=False)
        self._likelihood = likelihood
        self._dtype = mean.dtype
        self._mean = mean.double()
        self._variance = variance.double()
        self._sizes = likelihood._for_points(sizes, self._mean)

    @property
    def mean(self) -> Tensor:
        return self._moments[0].to(self._dtype)

    @property
    def variance(self) -> Tensor:
        return self._moments[1].to(self._dtype)

    @distributions.utils.lazy_property
    def _moments(self) -> Any:
        return self._likelihood.moments(self._mean, self._variance, self._sizes)

    def log_prob(self, value: Any) -> Tensor:
        targets = self._likelihood._targets(value, self._sizes)
        mean, variance, targets = torch.broadcast_tensors(self._mean, self._variance, targets)

        def log_density(latent: Tensor) -> Tensor:
            return self._likelihood.log_density(latent, targets.clone(), self._sizes.clone())

        return log_average(log_density, mean, variance).to(self._dtype)

    @torch.no_grad()
    def sample(self, sample_shape: Any = ()) -> Tensor:
        latent = distributions.Normal(self._mean, self._variance.sqrt()).sample(sample_shape)
        return self._likelihood.conditional(latent, self._sizes).sample().to(self._dtype)
