"""What a prediction strategy has conditioned on."""

import threading
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.likelihoods import Likelihood
from torch import Tensor

from ..._system import Cache
from ..layout import Layout
from ..operators.samplet import SampletLinearOperator, as_samplet_operator
from ..tensors import broadcast, concatenate, working
from .posterior import Restore, TrainedPosterior

# In units of what one training point adds to the time of a factor and its preparation: the
# covariance of two added points, which is some ten queries' worth as each query needs it again; of
# an added point with a test point; and a factor's fixed cost (`experiments.speed.joint`).
_ADDED_PAIR, _TEST_PAIR, _OVERHEAD = 80.0, 20.0, 2e4


class Observations(NamedTuple):
    """`(*batch, n)` targets, with their prior and its noisy covariance.

    Attributes:
        inputs: The model's arguments, each `(*batch, n, d)`.
        observed: The targets' `observed_mask`.
        layout: Of the model's outputs. All but the inputs are held as its rows.
    """

    inputs: Sequence[Tensor]
    prior: MultivariateNormal
    covariance: SampletLinearOperator
    targets: Tensor
    observed: Tensor | None = None
    layout: Layout = Layout()

    @classmethod
    def of(
        cls,
        inputs: Sequence[Tensor],
        prior: MultivariateNormal,
        labels: Tensor,
        likelihood: Likelihood,
    ) -> "Observations":
        """A model's training data, checked."""
        layout = Layout.of(prior)
        marginal = likelihood(prior, inputs)
        operator = as_samplet_operator(layout.matrix(marginal.lazy_covariance_matrix))
        targets = layout.targets("The training targets", labels, marginal)
        observed = layout.observed("the training targets", targets)
        return cls(inputs, layout.on_rows(prior), operator, targets, observed, layout)

    @property
    def residuals(self) -> Tensor:
        return working(self.targets) - working(self.prior.loc)

    def frozen(self) -> "Observations":
        """With copies of the prior mean, which may be a view of a parameter, and of the targets."""
        prior = MultivariateNormal(self.prior.loc.clone(), self.prior.lazy_covariance_matrix)
        return self._replace(prior=prior, targets=self.targets.clone())

    def factored(self, restore: Restore | None = None) -> TrainedPosterior:
        return TrainedPosterior(self.covariance, self.residuals, self.observed, restore)


def joined(parts: Sequence[Observations]) -> Observations:
    """The training data and the fantasies after it, as one."""
    first, *others = parts
    if not others:
        return first
    columns = zip(*(part.inputs for part in parts), strict=True)
    points = concatenate([part.covariance.x1 for part in parts], 2)
    noise = concatenate([p.covariance.noise.expand(p.covariance.shape[:-1]) for p in parts], 1)
    mean = concatenate([part.prior.loc for part in parts], 1)
    observed = None
    if any(part.observed is not None for part in parts):
        masks = [
            torch.ones(p.targets.size(-1), dtype=torch.bool) if p.observed is None else p.observed
            for p in parts
        ]
        observed = concatenate(masks, 1)
    # A cache of its own leaves the model's plans and diagnostics to the training data.
    theta, form = first.covariance.theta, first.covariance.form
    workspace = replace(first.covariance.workspace, cache=Cache())
    covariance = SampletLinearOperator(points, points, theta, noise, form=form, workspace=workspace)
    return Observations(
        [concatenate(pieces, 2) for pieces in columns],
        MultivariateNormal(mean, covariance._rebuild(points, points, noise[..., :0])),
        covariance,
        concatenate([part.targets for part in parts], 1),
        observed,
        first.layout,
    )


class JoinedFactor:
    """The factor of all observations together, made when the first of any threads needs it.

    Args:
        num_added: How many of the last observations an update of an earlier factor would take.
    """

    def __init__(self, parts: Sequence[Observations], num_added: int) -> None:
        self._parts, self._num_added = parts, num_added
        self._trained: TrainedPosterior | None = None
        self._lock = threading.Lock()

    def is_cheaper(self, test_shape: tuple[int, ...] = (0,)) -> bool:
        """Than the update, for `(*batch, n)` test points. Only sizes decide, not earlier calls."""
        matrices = broadcast(*(part.covariance.batch_shape for part in self._parts))
        means = broadcast(matrices, *(part.targets.shape[:-1] for part in self._parts))
        num_test = broadcast(matrices, test_shape[:-1]).numel() * test_shape[-1]
        each = _ADDED_PAIR * self._num_added * matrices.numel() + _TEST_PAIR * num_test
        size = sum(part.targets.size(-1) for part in self._parts)
        return self._num_added * each > means.numel() * (size + _OVERHEAD)

    def __call__(self) -> TrainedPosterior:
        with self._lock:
            if self._trained is None:
                self._trained = joined(self._parts).factored()
            return self._trained
