"""GPyTorch's prediction strategy for a `SampletKernel`."""

from collections.abc import Sequence
from typing import Any

import torch
from gpytorch import settings
from gpytorch.distributions import MultivariateNormal
from gpytorch.likelihoods import Likelihood
from linear_operator.operators import LinearOperator, ZeroLinearOperator
from torch import Tensor

from ..operators.samplet import as_samplet_operator
from ..tensors import with_batch, working
from ..validation import as_targets, observed_rows, require_finite
from .operator import PosteriorOperator
from .posterior import Posterior, TrainedPosterior


class SampletPredictionStrategy:
    """Holds the factor of the training data while a model is in eval mode.

    It predicts with the hyperparameters that it was built with. Copies and pickles of a model
    leave it out.

    Attributes:
        num_train: Observations conditioned on, fantasies included.
    """

    def __init__(
        self,
        train_inputs: Sequence[Tensor],
        train_prior_dist: MultivariateNormal,
        train_labels: Tensor,
        likelihood: Likelihood,
    ) -> None:
        self.train_prior_dist, self.likelihood = train_prior_dist, likelihood
        self.num_train = train_prior_dist.event_shape.numel()
        marginal = likelihood(train_prior_dist, train_inputs)
        operator = as_samplet_operator(marginal.lazy_covariance_matrix)
        targets = as_targets("The training targets", train_labels, marginal.loc.shape)
        residuals = working(targets) - working(marginal.loc)
        if (rows := observed_rows(targets)) is not None:
            operator, residuals = operator.principal(rows), residuals[..., rows]
        self._num_inputs = operator.x1.size(-1)
        self._trained = TrainedPosterior(operator, residuals)
        self._fantasy: Posterior | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return type(None), ()

    @property
    def train_shape(self) -> torch.Size:
        return torch.Size([self.num_train])

    @property
    def posterior(self) -> Posterior:
        """The posterior less the prior mean, on float64 points after the kernel's `active_dims`."""
        if self._fantasy is not None:
            return self._fantasy
        if settings.detach_test_caches.on() or not torch.is_grad_enabled():
            return self._trained.detached
        return self._trained.differentiable()

    def exact_prediction(
        self,
        test_mean: Tensor,
        test_test_covar: LinearOperator,
        test_train_covar: LinearOperator | None = None,
    ) -> tuple[Tensor, LinearOperator]:
        """The `(*batch, M)` posterior mean and the lazy covariance, from the test points' prior."""
        prior, posterior = as_samplet_operator(test_test_covar), self.posterior
        points = self._checked("The test inputs", prior.x1)
        mean = (working(test_mean) + posterior.mean(working(points))).to(points).contiguous()
        if settings.skip_posterior_variances.on():
            shape = (*mean.shape, mean.size(-1))
            return mean, ZeroLinearOperator(*shape, dtype=mean.dtype, device=mean.device)
        # The covariance is computed later, by when the caller may have reused the tensor.
        points = points.clone()
        noise = with_batch(prior.noise, mean.shape[:-1], 1)
        scale = torch.ones(1, dtype=torch.float64)
        return mean, PosteriorOperator(
            points, points, scale, noise, covariance=posterior.covariance
        )

    def conditioned(
        self,
        inputs: Sequence[Tensor],
        prior: MultivariateNormal,
        targets: Tensor,
        **kwargs: Any,
    ) -> "SampletPredictionStrategy":
        """The strategy that has also seen `(*batch, q)` targets, on the same factor.

        Args:
            inputs: The model's arguments at the new points, each `(*batch, q, d)`.
            prior: The model's prior there.
            kwargs: For the likelihood: `noise`, if it is fixed.
        """
        marginal = self.likelihood(prior, inputs, **kwargs)
        operator = as_samplet_operator(marginal.lazy_covariance_matrix)
        if operator.size(-1) and not operator.has_noise:
            raise ValueError("With fixed noise, pass the new observations' variances as `noise=`.")
        points = working(self._checked("The new inputs", operator.x1))
        require_finite("The new targets", targets, row_dim=-1)
        noise = working(operator.noise).expand(operator.shape[:-1])
        require_finite("The new noise", noise, row_dim=-1)
        strategy = object.__new__(type(self))
        vars(strategy).update(vars(self))
        strategy._fantasy = self.posterior.condition(
            points, working(targets) - working(marginal.loc), noise
        )
        strategy.num_train = self.num_train + points.size(-2)
        return strategy

    def get_fantasy_strategy(
        self,
        inputs: Sequence[Tensor],
        targets: Tensor,
        full_inputs: Sequence[Tensor],
        full_targets: Tensor,
        full_output: MultivariateNormal,
        **kwargs: Any,
    ) -> "SampletPredictionStrategy":
        """The hook of `ExactGP.get_fantasy_model`."""
        new = slice(self.num_train, None)
        covariance = as_samplet_operator(full_output.lazy_covariance_matrix).principal(new)
        prior = MultivariateNormal(full_output.loc[..., new], covariance)
        return self.conditioned(inputs, prior, targets, **kwargs)

    def _checked(self, name: str, points: Tensor) -> Tensor:
        if points.size(-1) != self._num_inputs:
            raise ValueError(
                f"{name} have {points.size(-1)} columns, but the training inputs have "
                f"{self._num_inputs}. A single point has shape (1, {self._num_inputs})."
            )
        require_finite(name, points, row_dim=-2)
        return points
