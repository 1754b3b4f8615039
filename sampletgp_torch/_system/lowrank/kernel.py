"""A kernel that is a sum of low-rank terms and a rest."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from ..._kernel.function import KernelFunction, Traits
from ..._native.autograd import gradients_of
from ..._native.threads import spans
from ..._native.types import Floats

_ENTRIES = 2**20  # of the features that autograd differentiates at once


class Features(Protocol):
    """`r` functions `u`, with `k(x, y) ≈ u(x) · u(y)`."""

    @property
    def rank(self) -> int: ...

    def __call__(self, points: Floats) -> Floats:
        """`(n, r)` values at `(n, d)` points."""

    def at(self, points: Tensor) -> Tensor:
        """The same in torch, differentiable in the points."""

    def pull_back(self, points: Floats, cotangent: Floats) -> Floats:
        """`(P,)` gradient of `sum(cotangent * self(points))` in the kernel's hyperparameters."""


def pull_back_points(features: Features, points: Floats, cotangent: Floats) -> Floats:
    """`(n, d)` gradient of `sum(cotangent * features(points))` in the points."""
    out = np.empty(points.shape)
    with torch.inference_mode(False), torch.enable_grad():
        for run in spans(len(points), _ENTRIES // max(features.rank, 1)):
            own = torch.tensor(points[run], requires_grad=True)
            total = (features.at(own) * torch.from_numpy(cotangent[run])).sum()
            out[run] = gradients_of(total, [own], again=False)[0].numpy()
    return out


class LowRankKernel(KernelFunction, Protocol):
    def features(self, points: Floats, error: float) -> Features:
        """The fewest features that give each entry on the `(N, d)` points to within `error`."""


@dataclass(frozen=True, eq=False)
class LowRankSum(KernelFunction):
    """The `KernelFunction` `rest + low_rank`. Its hyperparameters are in that order.

    Attributes:
        rest: Takes only `columns` of the points; `None` if every term has low rank.
        is_split: Whether the low-rank terms stay out of the compression.
    """

    rest: KernelFunction | None
    columns: list[int]
    low_rank: LowRankKernel
    is_split: bool = True

    @property
    def axis_scales(self) -> Floats:
        """The scales of the terms that are compressed, if there are any."""
        scales = self.low_rank.axis_scales
        if self.rest is not None:
            scales = np.zeros(len(scales)) if self.is_split else scales.copy()
            scales[self.columns] = np.maximum(scales[self.columns], self.rest.axis_scales)
        return scales

    @property
    def theta(self) -> Floats:
        own = self.low_rank.theta
        return own if self.rest is None else np.append(self.rest.theta, own)

    @property
    def traits(self) -> Traits:
        """The traits of the whole sum, which matter only if it is compressed unsplit."""
        own = self.low_rank.traits
        return own._replace(cost=own.cost + (self.rest.traits.cost if self.rest else 0.0))

    def select(self, points: Floats) -> Floats:
        """The columns of `(..., d)` points that `rest` takes."""
        return points.take(self.columns, axis=-1)

    def blocks(self, left: Floats, right: Floats) -> Floats:
        out = self.low_rank.blocks(left, right)
        if self.rest is not None:
            out += self.rest.blocks(self.select(left), self.select(right))
        return out

    def formula(self, left: Tensor, right: Tensor, theta: Tensor) -> Tensor:
        start = len(theta) - len(self.low_rank.theta)
        out = self.low_rank.formula(left, right, theta[start:])
        if self.rest is None:
            return out
        sides = left[..., self.columns], right[..., self.columns]
        return out + self.rest.formula(*sides, theta[:start])

    def diagonal(self, points: Floats) -> Floats:
        out = self.low_rank.diagonal(points)
        return out if self.rest is None else out + self.rest.diagonal(self.select(points))

    def pull_back(self, left: Floats, right: Floats, cotangent: Floats) -> Floats:
        out = self.low_rank.pull_back(left, right, cotangent)
        if self.rest is None:
            return out
        return np.append(self.rest.pull_back(self.select(left), self.select(right), cotangent), out)

    def pull_back_left(self, left: Floats, right: Floats, cotangent: Floats) -> Floats:
        out = self.low_rank.pull_back_left(left, right, cotangent)
        if self.rest is not None:
            sides = self.select(left), self.select(right)
            out[..., self.columns] += self.rest.pull_back_left(*sides, cotangent)
        return out

    def pull_back_diagonal(self, points: Floats, cotangent: Floats) -> Floats:
        out = self.low_rank.pull_back_diagonal(points, cotangent)
        if self.rest is None:
            return out
        return np.append(self.rest.pull_back_diagonal(self.select(points), cotangent), out)
