"""GPyTorch's prediction strategy for a `SampletKernel`."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from gpytorch import settings
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from gpytorch.likelihoods import Likelihood
from linear_operator.operators import LinearOperator, ZeroLinearOperator
from torch import Tensor

from ..._native.ranks import digest
from ..derivatives import is_constant, untransformed
from ..operators.samplet import as_samplet_operator
from ..tensors import compact, with_batch, working
from ..validation import require_finite
from .observations import JoinedFactor, Observations, joined
from .operator import PosteriorOperator
from .posterior import Posterior, Restore, TrainedPosterior

_LARGEST_INPUT = 1e100


class SampletPredictionStrategy:
    """Holds the factor of the training data while a model is in eval mode.

    It predicts with the hyperparameters that it was built with. Copies and pickles of a model
    leave it out. The members that it shares with GPyTorch's strategy are computed when read.

    Attributes:
        num_train: Observations conditioned on, fantasies and gaps included.
        layout: Of the model's outputs.
        trained: The posterior without the fantasies.
    """

    def __init__(
        self,
        train_inputs: Sequence[Tensor],
        train_prior_dist: MultivariateNormal,
        train_labels: Tensor,
        likelihood: Likelihood,
        restore: Restore | None = None,
    ) -> None:
        data = Observations.of(train_inputs, train_prior_dist, train_labels, likelihood)
        self.likelihood, self.layout = likelihood, data.layout
        self.num_train = train_prior_dist.event_shape.numel()
        self._num_inputs = data.covariance.x1.size(-1)
        self._digests = _digests(data)
        self._parts: tuple[Observations, ...] = (data.frozen(),)
        self.trained = data.factored(restore)
        # Fantasies are an update of an earlier factor, or in a new one, or either as a query needs.
        self._fantasy: Posterior | None = None
        self._joined: JoinedFactor | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return type(None), ()

    def is_for(self, data: Observations) -> bool:
        """Whether `trained` is their posterior: none have been added, and no value has changed."""
        return len(self._parts) == 1 and self._digests == _digests(data)

    @property
    def train_shape(self) -> torch.Size:
        count = self.layout.num_outputs
        return torch.Size([self.num_train // count, count] if count else [self.num_train])

    @property
    def train_inputs(self) -> Sequence[Tensor]:
        return joined(self._parts).inputs

    @property
    def train_labels(self) -> Tensor:
        return self.layout.flat(joined(self._parts).targets)

    @property
    def train_prior_dist(self) -> MultivariateNormal:
        prior, layout = joined(self._parts).prior, self.layout
        if not layout.num_outputs:
            return prior
        covariance = layout.whole(as_samplet_operator(prior.lazy_covariance_matrix))
        return MultitaskMultivariateNormal(layout.shaped(prior.loc), covariance)

    @property
    def lik_train_train_covar(self) -> LinearOperator:
        """`A`, the kernel matrix with its noise."""
        return self.layout.whole(joined(self._parts).covariance)

    @property
    def mean_cache(self) -> Tensor:
        """`(*batch, N)`: `A⁻¹ (y − mean)`, NaN at missing targets. Fantasies cost a new factor."""
        trained = self._whole() or joined(self._parts).factored()
        weights = trained.weights(detach=settings.detach_test_caches.on())
        return self.layout.flat(weights).to(self._parts[0].covariance.x1)

    @property
    def covar_cache(self) -> Tensor:
        """The dense `(*batch, N, N)` root of `A⁻¹`, a constant; announced or refused if large."""
        with torch.no_grad():
            return self.lik_train_train_covar.root_inv_decomposition().root.to_dense()

    @property
    def posterior(self) -> Posterior:
        """The posterior less the prior mean, on float64 points after the kernel's `active_dims`."""
        return self._posterior_at((0,))

    def of_sums(self, points: Tensor, groups: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        """As `TrainedPosterior.of_sums`. Fantasies without derivatives join the factor."""
        if trained := self._whole():
            return trained.of_sums(points, groups, weights, detach=_is_detached())
        terms = weights * self.posterior.mean(points)
        matrix = self.posterior.covariance.of_sums(points, groups, weights)
        mean = terms.new_zeros(*terms.shape[:-1], matrix.size(-1)).index_add(-1, groups, terms)
        return mean, matrix

    def _posterior_at(self, shape: tuple[int, ...]) -> Posterior:
        """The cheaper one for `(*batch, n)` test points."""
        if self._fantasy and not (self._joined and self._joined.is_cheaper(shape)):
            return self._fantasy
        trained = self._whole()
        assert trained
        return trained.detached if _is_detached() else trained.differentiable()

    def _whole(self) -> TrainedPosterior | None:
        """The factor of all observations, unless derivatives must reach some fantasies."""
        if self._joined:
            return self._joined()
        return None if self._fantasy else self.trained

    def exact_prediction(
        self,
        test_mean: Tensor,
        test_test_covar: LinearOperator,
        test_train_covar: LinearOperator | None = None,
    ) -> tuple[Tensor, LinearOperator]:
        """The `(*batch, M)` posterior mean and the lazy covariance, from the test points' prior."""
        layout = self.layout
        if layout.are_independent:
            test_mean = layout.rows(test_mean.unflatten(-1, (-1, layout.num_outputs)))
        prior = as_samplet_operator(layout.matrix(test_test_covar))
        points = self.checked("The test inputs", prior.x1)
        posterior = self._posterior_at(points.shape[:-1])
        mean = (working(test_mean) + posterior.mean(working(points))).to(points).contiguous()
        flat = layout.flat(mean)
        if settings.skip_posterior_variances.on():
            shape = (*flat.shape, flat.size(-1))
            return flat, ZeroLinearOperator(*shape, dtype=mean.dtype, device=mean.device)
        # The covariance is computed later, by when the caller may have reused the tensor.
        points = points.clone()
        noise = with_batch(prior.noise, mean.shape[:-1], 1)
        scale = torch.ones(1, dtype=torch.float64)
        matrix = PosteriorOperator(points, points, scale, noise, covariance=posterior.covariance)
        return flat, layout.whole(matrix)

    def conditioned(
        self,
        inputs: Sequence[Tensor],
        prior: MultivariateNormal,
        targets: Tensor,
        **kwargs: Any,
    ) -> "SampletPredictionStrategy":
        """The strategy that has also seen `(*batch, q)` targets, or `(*batch, q, T)` with gaps.

        A few update this strategy's factor. Many get a new one, at the first prediction.

        Args:
            inputs: The model's arguments at the new points, each `(*batch, q, d)`.
            prior: The model's prior there.
            kwargs: For the likelihood: `noise`, if it is fixed.
        """
        marginal, layout = self.likelihood(prior, inputs, **kwargs), self.layout
        operator = as_samplet_operator(layout.matrix(marginal.lazy_covariance_matrix))
        if operator.size(-1) and not operator.has_noise:
            raise ValueError("With fixed noise, pass the new observations' variances as `noise=`.")
        points = working(self.checked("The new inputs", operator.x1))
        observed = None
        if layout.num_outputs:
            targets = layout.targets("The new targets", targets, prior)
            observed = _shared_gaps(targets)
        else:
            require_finite("The new targets", targets, row_dim=-1)
        noise = working(operator.noise).expand(operator.shape[:-1])
        require_finite("The new noise", noise, row_dim=-1)
        strategy = object.__new__(type(self))
        vars(strategy).update(vars(self))
        x = operator.x1.clone()  # the caller may reuse the tensors before they are factored
        matrix = operator._rebuild(x, x, operator.noise.clone())
        new = Observations(inputs, layout.on_rows(prior), matrix, targets, observed, layout)
        strategy._parts = (*self._parts, new.frozen())
        strategy.num_train = self.num_train + prior.event_shape.numel()
        strategy._fantasy = strategy._joined = None
        given = [*inputs, targets, *filter(torch.is_tensor, kwargs.values())]
        is_fixed = not torch.is_grad_enabled() or all(map(is_constant, given))
        if is_fixed and (self._joined or not self._fantasy):
            added = self._fantasy.covariance.added if self._fantasy else None
            count = points.size(-2) + (added.noise.size(-1) if added else 0)
            strategy._joined = JoinedFactor(strategy._parts, count)
        if not (strategy._joined and strategy._joined.is_cheaper()):
            rows = slice(None) if observed is None else observed
            kept = points[..., rows, :], new.residuals[..., rows], noise[..., rows]
            strategy._fantasy = self.posterior.condition(*kept)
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
        layout = self.layout
        full = layout.on_rows(full_output)
        new = slice(sum(part.targets.size(-1) for part in self._parts), None)
        covariance = as_samplet_operator(full.lazy_covariance_matrix).principal(new)
        kind = MultitaskMultivariateNormal if layout.num_outputs else MultivariateNormal
        prior = kind(layout.shaped(full.loc[..., new]), layout.whole(covariance))
        return self.conditioned(inputs, prior, targets, **kwargs)

    def checked(self, name: str, points: Tensor) -> Tensor:
        """The `(*batch, n, d)` points, if the training data's kernel can take them."""
        if points.size(-1) != self._num_inputs:
            added = self.layout.num_outputs > 1 and not self.layout.are_independent
            given, expected = points.size(-1) - added, self._num_inputs - added
            raise ValueError(
                f"{name} have {given} columns, but the training inputs have {expected}. A single "
                f"point has shape (1, {expected})."
            )
        untransformed(partial(_require_moderate, name), points)
        return points


def _shared_gaps(targets: Tensor) -> Tensor | None:
    """The `(q,)` mask of new `(*batch, q)` targets, which an update needs the batch to share."""
    gaps = targets.isnan().cpu().reshape(targets.shape[:-1].numel(), targets.size(-1))
    if (gaps != gaps[:1]).any():
        raise ValueError(
            "The new targets must have the same gaps across a batch, and across independent "
            "outputs. Add them to the training data with set_train_data instead."
        )
    return ~gaps[0] if gaps.any() else None


def _digests(data: Observations) -> list[str]:
    matrix = data.covariance
    tensors = compact(matrix.x1, 2), matrix.theta, matrix.noise, data.residuals, data.observed
    arrays = (
        None if each is None else untransformed(partial(Tensor.numpy, force=True), each)
        for each in tensors
    )
    return [*map(digest, arrays), repr(matrix.workspace.prediction_compression)]


def _is_detached() -> bool:
    return settings.detach_test_caches.on() or not torch.is_grad_enabled()


def _require_moderate(name: str, points: Tensor) -> None:
    if not points.numel() or float(points.detach().abs().max()) <= _LARGEST_INPUT:
        return
    require_finite(name, points, row_dim=-2)
    raise ValueError(
        f"{name} go beyond {_LARGEST_INPUT:.0e}, where squared distances overflow float64. If such "
        "a value stands for a missing one, drop its row."
    )
