"""The posterior of a zero-mean process: its mean and covariance, and further conditioning.

Tensors here are float64 and on the CPU, and points are `(*batch, n, d)`.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from linear_operator.utils.cholesky import psd_safe_cholesky
from torch import Tensor

from ..._system import PREDICTION
from ..operators.samplet import SampletLinearOperator
from ..tensors import broadcast, map_groups, numbered, with_batch, working
from .covariance import ConditionedCovariance, Covariance, FactoredCovariance
from .cross import CrossCovariances, TrainingSet


@dataclass(frozen=True)
class Posterior:
    """A batch of posteriors.

    Attributes:
        mean: Maps points to their `(*batch, n)` means, less the prior's.
        batch_shape: Of the mean. The covariance's may be smaller, as it ignores the targets.
    """

    mean: Callable[[Tensor], Tensor]
    covariance: Covariance
    batch_shape: torch.Size

    def condition(self, points: Tensor, residuals: Tensor, noise: Tensor) -> "Posterior":
        """Also observe `(*batch, q)` residuals, with that noise, at `(*batch, q, d)` points."""
        lower = psd_safe_cholesky(self.covariance(points, points) + torch.diag_embed(noise))
        covariance = ConditionedCovariance(self.covariance, points, noise, lower)
        surprise = covariance.whiten((residuals - self.mean(points)).unsqueeze(-1))

        def mean(test: Tensor) -> Tensor:
            return self.mean(test) + (covariance.gain(test) @ surprise).squeeze(-1)

        return Posterior(mean, covariance, surprise.shape[:-2])


class TrainedPosterior:
    """Factors a `(*batch, N, N)` matrix once, for posteriors given `(*batch, N)` residuals.

    Attributes:
        detached: The posterior with the training data and hyperparameters as constants.
    """

    def __init__(self, operator: SampletLinearOperator, residuals: Tensor) -> None:
        self._batch_shape = broadcast(operator.batch_shape, residuals.shape[:-1])
        self._residuals = with_batch(residuals, self._batch_shape, 1).reshape(-1, operator.size(-1))
        elements = numbered(operator.batch_shape)
        self._elements = elements.expand(self._batch_shape).flatten()
        matrices = [
            operator.system(element, PREDICTION, self._residuals[self._elements == element].mT)
            for element in range(elements.numel())
        ]
        training_sets = tuple(TrainingSet(m, CrossCovariances(m.lazy)) for m in matrices)
        theta = working(operator.theta)
        self._covariance = FactoredCovariance(operator.form, theta, training_sets, elements)
        self.detached = self._posterior(self._covariance.detach(), self._residuals.detach())

    def differentiable(self) -> Posterior:
        """The same posterior, differentiable in the hyperparameters and the training data."""
        return self._posterior(self._covariance, self._residuals)

    def _posterior(self, covariance: FactoredCovariance, residuals: Tensor) -> Posterior:
        training_sets = [covariance.training_sets[element] for element in self._elements.tolist()]
        weights = [
            training.matrix.solve(residual.unsqueeze(-1))
            for training, residual in zip(training_sets, residuals, strict=True)
        ]
        groups = numbered(self._batch_shape)

        def interpolate(group: int, points: Tensor) -> Tensor:
            return training_sets[group].interpolate(points, weights[group]).squeeze(-1)

        return Posterior(lambda x: map_groups(interpolate, groups, x), covariance, groups.shape)
