"""The posterior of a zero-mean process: its mean and covariance, and further conditioning.

Tensors here are float64 and on the CPU, and points are `(*batch, n, d)`.
"""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..._posterior.treecode import FEW
from ..._system import PREDICTION
from ..missing import on_own_rows, on_shared_rows
from ..operators.samplet import SampletLinearOperator
from ..tensors import broadcast, concatenate, map_groups, numbered, with_batch, working
from .covariance import Covariance
from .products import moments_of_sums
from .training import TrainingSet

Restore = Callable[[tuple[TrainingSet, ...], Tensor], tuple[tuple[TrainingSet, ...], Tensor]]
"""From unfactored sets and the `(*batch, N)` observed rows to saved sets, and their `weights`."""

_DOMINANT = 0.5  # the added points' total weight; with less they cannot explain most of a variance


@dataclass(frozen=True)
class Posterior:
    """A batch of posteriors.

    Attributes:
        trained_mean: Maps points to their `(*batch, n)` means given the training data alone.
        batch_shape: Of the mean. The covariance's may be smaller, as it ignores the targets.
        surprise: `(*batch, q)` the added observations less their `trained_mean`.
    """

    trained_mean: Callable[[Tensor], Tensor]
    covariance: Covariance
    batch_shape: torch.Size
    surprise: Tensor | None = None

    def mean(self, points: Tensor) -> Tensor:
        """`(*batch, n)` means, less the prior's."""
        if self.surprise is None:
            return with_batch(
                self.trained_mean(points), broadcast(points.shape[:-2], self.batch_shape), 1
            )
        gain, mean = self.covariance.gain(points, self.surprise), self.trained_mean(points)
        update = (gain @ self.surprise.unsqueeze(-1)).squeeze(-1)
        # Where the added points leave little variance, the mean must cancel against theirs. So it
        # comes from the same sums, those for few points.
        step = FEW // max(points.shape[:-2].numel(), 1)
        if 0 < step < points.size(-2):
            shares = gain.detach().abs().sum(-1).reshape(-1, points.size(-2)).amax(0)
            for rows in (shares > _DOMINANT).nonzero()[:, 0].split(step):
                mean = mean.index_copy(-1, rows, self.trained_mean(points[..., rows, :]))
        return mean + update

    def condition(self, points: Tensor, residuals: Tensor, noise: Tensor) -> "Posterior":
        """Also observe `(*batch, q)` residuals, with that noise, at `(*batch, q, d)` points."""
        surprise = residuals - self.trained_mean(points)
        if self.surprise is not None:
            surprise = concatenate([self.surprise, surprise], 1)
        covariance = self.covariance.conditioned(points.clone(), noise.clone())
        batch_shape = broadcast(surprise.shape[:-1], covariance.batch_shape)
        if not surprise.size(-1):
            return replace(self, batch_shape=batch_shape)
        return Posterior(self.trained_mean, covariance, batch_shape, surprise)


class TrainedPosterior:
    """Factors a `(*batch, N, N)` matrix once, for posteriors given `(*batch, N)` residuals.

    Args:
        observed: The targets' `observed_mask`; the other residuals are left out.

    Attributes:
        detached: The posterior with the training data and hyperparameters as constants.
    """

    def __init__(
        self,
        operator: SampletLinearOperator,
        residuals: Tensor,
        observed: Tensor | None = None,
        restore: Restore | None = None,
    ) -> None:
        self._batch_shape = broadcast(operator.batch_shape, residuals.shape[:-1])
        self._observed = torch.ones(operator.size(-1), dtype=torch.bool)
        if observed is not None:
            self._observed = observed
        if observed is None or observed.dim() == 1:
            operator, residuals = on_shared_rows(operator, residuals, observed)
            flat = with_batch(residuals, self._batch_shape, 1).reshape(-1, operator.size(-1))
            elements = numbered(operator.batch_shape)
            owners = elements.expand(self._batch_shape).flatten()
            matrices = [
                operator.system(element, PREDICTION, flat[owners == element].mT)
                for element in range(elements.numel())
            ]
            self._columns = list(flat.unsqueeze(-1))
        else:
            elements = numbered(self._batch_shape)
            outputs = on_own_rows(operator, residuals, observed, PREDICTION)
            matrices = [matrix for matrix, _ in outputs]
            self._columns = [column for _, column in outputs]
        training_sets = tuple(map(TrainingSet.of, matrices))
        self._weights: list[Tensor] = []  # of each batch element, as constants
        if restore:
            training_sets, weights = restore(
                training_sets, with_batch(self._observed, self._batch_shape, 1)
            )
            self._weights = [row[~row.isnan(), None] for row in weights.view(-1, weights.size(-1))]
        theta = working(operator.theta)
        self._covariance = Covariance(operator.form, theta, training_sets, elements)
        self.detached = self._posterior(detach=True)

    def differentiable(self) -> Posterior:
        """The same posterior, differentiable in the hyperparameters and the training data."""
        return self._posterior(detach=False)

    def of_sums(
        self, points: Tensor, groups: Tensor, weights: Tensor, *, detach: bool
    ) -> tuple[Tensor, Tensor]:
        """`(*batch, G)` means and `(*batch, G, G)` covariances, as in `Covariance.of_sums`.

        An average's deviation is far below a point's, so its mean takes the covariance's sums too.
        """
        solved, elements = self._solved(detach), self._covariance.elements
        owners = elements.expand(self._batch_shape).flatten().tolist()
        batch_shape, count = broadcast(self._batch_shape, points.shape[:-2]), int(groups.max()) + 1
        # Targets that share a matrix and the points share the work, with a column each.
        flat, shared = points.reshape(-1, *points.shape[-2:]), defaultdict(list)
        pairs = torch.broadcast_tensors(numbered(self._batch_shape), numbered(points.shape[:-2]))
        for place, (target, own) in enumerate(torch.stack(pairs, -1).view(-1, 2).tolist()):
            shared[owners[target], own].append((place, target))
        found = {}
        for (_, own), members in shared.items():
            training = solved[members[0][1]][0]
            columns = torch.cat([solved[target][1] for _, target in members], dim=1)
            moments = moments_of_sums(training, None, flat[own], groups, weights, columns)
            for column, (place, _) in enumerate(members):
                found[place] = moments[:, [*range(count), count + column]]
        out = torch.stack([found[place] for place in sorted(found)]).view(*batch_shape, count, -1)
        return out[..., -1], out[..., :-1]

    def weights(self, *, detach: bool) -> Tensor:
        """`(*batch, N)`: `A⁻¹ residuals`, and NaN where a target is missing."""
        observed = with_batch(self._observed, self._batch_shape, 1)
        values = torch.cat([weights for _, weights in self._solved(detach)])
        return values.new_full(observed.shape, torch.nan).masked_scatter(observed, values)

    def _solved(self, detach: bool) -> list[tuple[TrainingSet, Tensor]]:
        """Each batch element's training set and `(n, 1)` weights."""
        covariance = self._covariance.detach() if detach else self._covariance
        elements = covariance.elements.expand(self._batch_shape).flatten().tolist()
        training_sets = [covariance.training_sets[element] for element in elements]
        weights = (detach and self._weights) or [
            training.matrix.solve(column.detach() if detach else column)
            for training, column in zip(training_sets, self._columns, strict=True)
        ]
        if detach:
            self._weights = weights
        return list(zip(training_sets, weights, strict=True))

    def _posterior(self, *, detach: bool) -> Posterior:
        covariance = self._covariance.detach() if detach else self._covariance
        sums = [training.kernel_sum(weights) for training, weights in self._solved(detach)]
        groups = numbered(self._batch_shape)

        def interpolate(group: int, points: Tensor) -> Tensor:
            return sums[group](points.flatten(0, 1)).view(points.shape[:2])

        return Posterior(lambda x: map_groups(interpolate, groups, x), covariance, groups.shape)
