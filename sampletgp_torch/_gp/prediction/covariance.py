"""A batch of posterior covariance functions, given the training data and any later observations.

Tensors here are float64 and on the CPU. Points are `(*batch, n, d)`, after the kernel's
`active_dims`; their batch broadcasts against the function's own.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ..kernels.evaluation import kernel_pairs
from ..kernels.interface import KernelForm
from ..tensors import BatchMap, broadcast, concatenate, map_groups, with_batch
from . import conditioning, products
from .conditioning import Added
from .training import TrainingSet


@dataclass(frozen=True)
class Covariance:
    """`k(x, y) − k(x, X) A⁻¹ k(X, y)`, differentiable in the points.

    Attributes:
        theta: `(*batch, P)` hyperparameters of `form`.
        elements: `(*batch,)` positions in `training_sets`.
        added: `(*batch, q, d)` points and `(*batch, q)` noise of later observations, which are not
            in the factor.
    """

    form: KernelForm
    theta: Tensor
    training_sets: tuple[TrainingSet, ...]
    elements: Tensor
    added: Added | None = None

    @property
    def batch_shape(self) -> torch.Size:
        if self.added is None:
            return self.elements.shape
        return broadcast(
            self.elements.shape, self.added.points.shape[:-2], self.added.noise.shape[:-1]
        )

    @property
    def depends_on_training(self) -> bool:
        """Whether gradients flow to the hyperparameters or the training inputs."""
        return any(training.matrix.requires_grad for training in self.training_sets)

    @property
    def requires_grad(self) -> bool:
        """Whether gradients flow to any tensor that the function holds."""
        return self.depends_on_training or any(each.requires_grad for each in self.added or ())

    def prior_variance(self, points: Tensor) -> Tensor:
        """`(*batch, 1)` the kernel's mean variance at the training points.

        Several outputs have units of their own, so for them it is `(*batch, n)`, at the points.
        """
        requests = [training.matrix.lazy.request for training in self.training_sets]
        if any(request.kernel.outputs for request in requests):
            points = points.detach()
            return kernel_pairs(self.form, self.theta.detach(), points, points)
        variances = [request.variance for request in requests]
        return torch.tensor(variances, dtype=torch.float64)[self.elements].unsqueeze(-1)

    def detach(self) -> "Covariance":
        detached = tuple(training.detach() for training in self.training_sets)
        return replace(self, theta=self.theta.detach(), training_sets=detached)

    def map_batch(self, batch_map: BatchMap) -> "Covariance":
        added = self.added and Added(
            batch_map(self.added.points, 2), batch_map(self.added.noise, 1)
        )
        theta, elements = batch_map(self.theta, 1), batch_map(self.elements, 0)
        return replace(self, theta=theta, elements=elements, added=added)

    def conditioned(self, points: Tensor, noise: Tensor) -> "Covariance":
        """Also given observations at `(*batch, q, d)` points, with `(*batch, q)` noise."""
        if self.added is not None:
            points = concatenate([self.added.points, points], 2)
            noise = concatenate([self.added.noise, noise], 1)
        return replace(self, added=Added(points, noise))

    def __call__(self, left: Tensor, right: Tensor) -> Tensor:
        """`(*batch, n, k)` covariances. Put the side with fewer distinct points on the right."""
        if left is right:
            return self._map(lambda s, added, x: conditioning.covariance(s, x, None, added), left)
        return self._by_rows(
            lambda s, added, a, b: conditioning.covariance(s, a, b, added), left, right
        )

    def variance(self, points: Tensor) -> Tensor:
        """`(*batch, n)` variances."""
        if self.added is not None:
            return self._by_rows(conditioning.gain_and_variance, points)[..., -1]
        return self._map(lambda s, _, x: s.variance(x.flatten(0, 1)).view(x.shape[:2]), points)

    def product(self, left: Tensor, right: Tensor, rhs: Tensor) -> Tensor:
        """`self(left, right) @ rhs` for `(*batch, k, c)` columns, at a solve for each."""

        def multiply(training: TrainingSet, added: Added | None, *operands: Tensor) -> Tensor:
            return torch.stack(
                [
                    products.product(training, own, a, a if left is right else b, rows.mT).mT
                    for own, rows, a, b in _elements(added, *operands)
                ]
            )

        return self._by_rows(multiply, rhs.mT, left, right).mT

    def of_sums(self, points: Tensor, groups: Tensor, weights: Tensor) -> Tensor:
        """`(*batch, G, G)` for the sums over `(n,)` groups of the points, with `(n,)` weights."""

        def between(training: TrainingSet, added: Added | None, flat: Tensor) -> Tensor:
            operands = groups, weights, torch.zeros(0)
            each = _elements(added, flat)
            return torch.stack(
                [products.moments_of_sums(training, own, x, *operands) for own, x in each]
            )

        return self._map(between, points)

    def gain(self, points: Tensor, surprise: Tensor | None = None) -> Tensor:
        """`(*batch, n, q)` kriging weights on the added observations.

        Args:
            surprise: `(*batch, q)` what they will weigh, if it may be far larger than a draw.
        """
        assert self.added
        squares = torch.zeros_like(self.added.noise) if surprise is None else surprise.square()
        shape = *self.batch_shape, squares.size(-1)
        squares = squares.detach().expand(broadcast(squares.shape, shape)).sum_to_size(shape)

        def rows(training: TrainingSet, added: Added, x: Tensor, own: Tensor) -> Tensor:
            return conditioning.gain_and_variance(training, added, x, own[..., 0].sqrt())

        return self._by_rows(rows, points, squares.unsqueeze(-1))[..., :-1]

    def _map(self, function: Callable[..., Tensor], *points: Tensor) -> Tensor:
        """`function(training set, added, *points)` for each set, on flat `(B, n, d)` batches."""
        added = () if self.added is None else (self.added.points, self.added.noise.unsqueeze(-1))

        def call(element: int, *flat: Tensor) -> Tensor:
            own = Added(flat[-2], flat[-1][..., 0]) if added else None
            return function(self.training_sets[element], own, *flat[: len(points)])

        return map_groups(call, self.elements, *points, *added)

    def _by_rows(self, function: Callable[..., Tensor], left: Tensor, *right: Tensor) -> Tensor:
        """`_map`, with the batch dimensions that only `left` has as more of its rows."""
        shapes = self.batch_shape, *(each.shape[:-2] for each in right)
        batch_shape = broadcast(left.shape[:-2], *shapes)
        rank = len(batch_shape)
        shared = broadcast(*shapes, (1,) * rank)
        own = [dim for dim in range(rank) if shared[dim] < batch_shape[dim]]
        behind = list(range(rank - len(own), rank))
        moved = with_batch(left, batch_shape, 2).movedim(own, behind)
        num_rows = moved.shape[rank - len(own) : -1].numel()
        out = self._map(function, moved.reshape(*shared, num_rows, left.size(-1)), *right)
        return out.reshape(*moved.shape[:-1], out.size(-1)).movedim(behind, own)


def _elements(added: Added | None, *flat: Tensor) -> Iterator[tuple[Any, ...]]:
    """Each element of a flat batch: its added observations, as a batch of one, and its tensors."""
    for b, own in enumerate(zip(*flat, strict=True)):
        yield added and Added(added.points[b, None], added.noise[b, None]), *own
