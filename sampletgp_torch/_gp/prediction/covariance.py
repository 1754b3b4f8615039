"""The posterior covariance function, given the training data and any later observations.

Tensors here are float64 and on the CPU. Points are `(*batch, n, d)`, after the kernel's
`active_dims`; their batch broadcasts against the function's own.
"""

from dataclasses import dataclass, replace
from typing import Protocol

import torch
from torch import Tensor

from ..kernels.evaluation import kernel_blocks, kernel_pairs
from ..kernels.interface import KernelForm
from ..tensors import BatchMap, broadcast, map_groups, with_batch
from .cross import TrainingSet


class Covariance(Protocol):
    """A batch of posterior covariance functions, differentiable in the points."""

    @property
    def batch_shape(self) -> torch.Size: ...

    @property
    def requires_grad(self) -> bool:
        """Whether gradients also flow to tensors that the function holds."""

    @property
    def base(self) -> "FactoredCovariance":
        """The covariance given the training data alone."""

    def __call__(self, left: Tensor, right: Tensor) -> Tensor:
        """`(*batch, n, k)` covariances. Put the side with fewer distinct points on the right."""

    def variance(self, points: Tensor) -> Tensor:
        """`(*batch, n)` variances."""

    def map_batch(self, batch_map: BatchMap) -> "Covariance": ...


@dataclass(frozen=True)
class FactoredCovariance:
    """`k(x, y) − k(x, X) A⁻¹ k(X, y)`.

    Attributes:
        theta: `(*batch, P)` hyperparameters of `form`.
        elements: `(*batch,)` positions in `training_sets`.
    """

    form: KernelForm
    theta: Tensor
    training_sets: tuple[TrainingSet, ...]
    elements: Tensor

    @property
    def batch_shape(self) -> torch.Size:
        return self.elements.shape

    @property
    def requires_grad(self) -> bool:
        return any(training.matrix.requires_grad for training in self.training_sets)

    @property
    def base(self) -> "FactoredCovariance":
        return self

    def detach(self) -> "FactoredCovariance":
        detached = tuple(training.detach() for training in self.training_sets)
        return replace(self, theta=self.theta.detach(), training_sets=detached)

    def map_batch(self, batch_map: BatchMap) -> "FactoredCovariance":
        return replace(self, theta=batch_map(self.theta, 1), elements=batch_map(self.elements, 0))

    def __call__(self, left: Tensor, right: Tensor) -> Tensor:
        prior = kernel_blocks(self.form, self.theta, left, right)
        if left is right:
            return prior - map_groups(self._explained, self.elements, left)
        return prior - self._explained_across(left, right)

    def variance(self, points: Tensor) -> Tensor:
        def explained(element: int, group: Tensor) -> Tensor:
            singles = group.reshape(-1, 1, group.size(-1))
            return self._explained(element, singles).view(group.shape[:2])

        prior = kernel_pairs(self.form, self.theta, points, points)
        return prior - map_groups(explained, self.elements, points)

    def _explained(self, element: int, left: Tensor, right: Tensor | None = None) -> Tensor:
        return self.training_sets[element].explained(left, right)

    def _explained_across(self, left: Tensor, right: Tensor) -> Tensor:
        """Batch dimensions that only `left` has become its rows, so they cost no solves."""
        batch_shape = broadcast(left.shape[:-2], right.shape[:-2], self.batch_shape)
        rank = len(batch_shape)
        shared = broadcast(right.shape[:-2], self.batch_shape, (1,) * rank)
        own = [dim for dim in range(rank) if shared[dim] < batch_shape[dim]]
        behind = list(range(rank - len(own), rank))
        moved = with_batch(left, batch_shape, 2).movedim(own, behind)
        num_rows = moved.shape[rank - len(own) : -1].numel()
        folded = moved.reshape(*shared, num_rows, left.size(-1))
        out = map_groups(self._explained, self.elements, folded, right)
        return out.reshape(*moved.shape[:-1], right.size(-2)).movedim(behind, own)


@dataclass(frozen=True)
class ConditionedCovariance:
    """The Schur complement `c(x, y) − c(x, Z) S⁻¹ c(Z, y)`, where `S = c(Z, Z) + diag(noise)`.

    Attributes:
        parent: `c`.
        points: `Z`, `(*batch, q, d)`.
        noise: `(*batch, q)`.
        lower: `(*batch, q, q)` Cholesky factor of `S`.
    """

    parent: Covariance
    points: Tensor
    noise: Tensor
    lower: Tensor

    @property
    def batch_shape(self) -> torch.Size:
        return self.lower.shape[:-2]

    @property
    def requires_grad(self) -> bool:
        return self.lower.requires_grad

    @property
    def base(self) -> FactoredCovariance:
        return self.parent.base

    def map_batch(self, batch_map: BatchMap) -> "ConditionedCovariance":
        return ConditionedCovariance(
            self.parent.map_batch(batch_map),
            batch_map(self.points, 2),
            batch_map(self.noise, 1),
            batch_map(self.lower, 2),
        )

    def whiten(self, columns: Tensor) -> Tensor:
        """`lower⁻¹ columns`, both `(*batch, q, k)`."""
        return torch.linalg.solve_triangular(self.lower, columns, upper=False)

    def gain(self, points: Tensor) -> Tensor:
        """`(*batch, n, q)`: how far each whitened observation moves the function at the points."""
        return self.whiten(self.parent(points, self.points).mT).mT

    def __call__(self, left: Tensor, right: Tensor) -> Tensor:
        gain = self.gain(left)
        return self.parent(left, right) - gain @ (gain if left is right else self.gain(right)).mT

    def variance(self, points: Tensor) -> Tensor:
        return self.parent.variance(points) - self.gain(points).square().sum(-1)
