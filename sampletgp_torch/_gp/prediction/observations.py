"""What a prediction strategy has conditioned on."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.likelihoods import Likelihood
from torch import Tensor

from ..missing import observed_mask
from ..operators.samplet import SampletLinearOperator, as_samplet_operator
from ..tensors import concatenate, working
from ..validation import as_targets, require_one_output
from .posterior import Restore, TrainedPosterior


class Observations(NamedTuple):
    """`(*batch, n)` targets, with their prior and its noisy covariance.

    Attributes:
        inputs: The model's arguments, each `(*batch, n, d)`.
        observed: The targets' `observed_mask`.
    """

    inputs: Sequence[Tensor]
    prior: MultivariateNormal
    covariance: SampletLinearOperator
    targets: Tensor
    observed: Tensor | None = None

    @classmethod
    def of(
        cls,
        inputs: Sequence[Tensor],
        prior: MultivariateNormal,
        labels: Tensor,
        likelihood: Likelihood,
    ) -> "Observations":
        """A model's training data, checked."""
        require_one_output(prior)
        marginal = likelihood(prior, inputs)
        operator = as_samplet_operator(marginal.lazy_covariance_matrix)
        targets = as_targets("The training targets", labels, marginal.loc.shape)
        return cls(inputs, prior, operator, targets, observed_mask(targets))

    @property
    def residuals(self) -> Tensor:
        return working(self.targets) - working(self.prior.loc)

    def factored(self, restore: Restore | None = None) -> TrainedPosterior:
        return TrainedPosterior(self.covariance, self.residuals, self.observed, restore)


def joined(parts: Sequence[Observations]) -> Observations:
    """The training data and the fantasies after it, as one. Only the first part has gaps."""
    first, *others = parts
    if not others:
        return first
    columns = zip(*(part.inputs for part in parts), strict=True)
    points = concatenate([part.covariance.x1 for part in parts], 2)
    noise = concatenate([p.covariance.noise.expand(p.covariance.shape[:-1]) for p in parts], 1)
    mean = concatenate([part.prior.loc for part in parts], 1)
    observed = first.observed
    if observed is not None:
        new = torch.ones(points.size(-2) - observed.size(-1), dtype=torch.bool)
        observed = concatenate([observed, new], 1)
    return Observations(
        [concatenate(pieces, 2) for pieces in columns],
        MultivariateNormal(mean, first.covariance._rebuild(points, points, noise[..., :0])),
        first.covariance._rebuild(points, points, noise),
        concatenate([part.targets for part in parts], 1),
        observed,
    )
