"""The kernels of low rank, each as a formula and as features, in torch."""

import bisect
import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import torch
from scipy import special
from torch import Tensor

from ...._native.types import Floats
from ...tensors import as_array

_MOST_HARMONICS = 2**40  # The upper end of a bisection, far beyond what fits in memory.


class LowRankFactor(Protocol):
    """A kernel on some columns of the points, with `size` values in `parameters`.

    `tail` is the share of its variance that the features may leave out.
    """

    @property
    def columns(self) -> list[int]: ...

    @property
    def size(self) -> int: ...

    def values(self, parameters: Tensor, left: Tensor, right: Tensor) -> Tensor:
        """`(B, n, k)` from its own columns of `(B, n, d)` and `(B, k, d)` points."""

    def rank(self, parameters: Tensor, tail: float) -> int: ...

    def features(self, parameters: Tensor, points: Tensor, origin: Tensor, tail: float) -> Tensor:
        """`(n, rank)` from its own columns of `(n, d)` points, and of a `(d,)` point near them."""

    def rates(self, parameters: Tensor, extent: Floats) -> Floats:
        """Its inverse lengthscales, on data of that extent along its columns."""


def safe_sqrt(variances: Tensor) -> Tensor:
    """A root whose gradient is finite where a variance has underflowed."""
    return variances.clamp_min(np.finfo(float).tiny).sqrt()


@dataclass(frozen=True)
class Linear:
    """`Σ vᵢ xᵢ yᵢ`; the parameters are the variances `v`."""

    columns: list[int]

    @property
    def size(self) -> int:
        return len(self.columns)

    def values(self, parameters: Tensor, left: Tensor, right: Tensor) -> Tensor:
        return (left * parameters) @ right.mT

    def rank(self, parameters: Tensor, tail: float) -> int:
        return self.size

    def features(self, parameters: Tensor, points: Tensor, origin: Tensor, tail: float) -> Tensor:
        return points * safe_sqrt(parameters)

    def rates(self, parameters: Tensor, extent: Floats) -> Floats:
        return 1 / extent


@dataclass(frozen=True)
class Index:
    """`(F Fᵀ + diag(v))[x, y]` on one column; the parameters are `v`, then the rows of `F`."""

    columns: list[int]
    groups: int
    width: int  # of `F`

    @property
    def size(self) -> int:
        return self.groups * (1 + self.width)

    def values(self, parameters: Tensor, left: Tensor, right: Tensor) -> Tensor:
        variances, shared = self._unpack(parameters)
        rows = self._group(left)
        columns = self._group(right)
        is_same = rows.unsqueeze(-1) == columns.unsqueeze(-2)
        return shared[rows] @ shared[columns].mT + is_same * variances[rows].unsqueeze(-1)

    def rank(self, parameters: Tensor, tail: float) -> int:
        return self.groups + self.width

    def features(self, parameters: Tensor, points: Tensor, origin: Tensor, tail: float) -> Tensor:
        variances, shared = self._unpack(parameters)
        rows = self._group(points)
        own = (rows.unsqueeze(-1) == torch.arange(self.groups)) * safe_sqrt(variances)
        return torch.cat([own, shared[rows]], dim=-1)

    def rates(self, parameters: Tensor, extent: Floats) -> Floats:
        return 1 / extent

    def _unpack(self, parameters: Tensor) -> tuple[Tensor, Tensor]:
        return parameters[: self.groups], parameters[self.groups :].view(self.groups, self.width)

    def _group(self, points: Tensor) -> Tensor:
        groups = points[..., 0].long()
        outside = (groups < 0) | (groups >= self.groups)
        if outside.any():
            raise ValueError(
                f"IndexKernel has num_tasks={self.groups}, so its input column must hold whole "
                f"numbers from 0 to {self.groups - 1}, not {points.detach()[outside][0, 0]:g}. "
                "Number the groups from 0, and select their column with active_dims."
            )
        return groups


@dataclass(frozen=True)
class Periodic:
    """`exp(−2 sin²(π (x − y) / p) / ℓ)` on one column; the parameters are `p` and `ℓ`.

    It equals `Σₖ qₖ cos(2π k (x − y) / p)` over all whole `k`, with `qₖ = exp(−z) Iₖ(z)` for the
    Bessel function `I` and `z = 1 / ℓ`.
    """

    columns: list[int]
    size = 2

    def values(self, parameters: Tensor, left: Tensor, right: Tensor) -> Tensor:
        period, lengthscale = parameters
        sines = torch.sin((left - right.mT) * (math.pi / period))
        return torch.exp(sines.square() * (-2 / lengthscale))

    def rank(self, parameters: Tensor, tail: float) -> int:
        return 1 + 2 * _num_harmonics(float(parameters[1].detach()), tail)

    def features(self, parameters: Tensor, points: Tensor, origin: Tensor, tail: float) -> Tensor:
        period, lengthscale = parameters
        count = self.rank(parameters, tail) // 2
        weights = _harmonic_weights(1 / lengthscale, count)
        constant = safe_sqrt(weights[0]).expand(len(points), 1)
        amplitudes = safe_sqrt(2 * weights[1:])
        phases = (points - origin) * (2 * math.pi / period) * torch.arange(1, count + 1)
        return torch.cat([constant, amplitudes * phases.cos(), amplitudes * phases.sin()], dim=-1)

    def rates(self, parameters: Tensor, extent: Floats) -> Floats:
        period, lengthscale = parameters
        return as_array(2 * math.pi / (period * lengthscale.sqrt().clamp_max(1)).abs())


def _num_harmonics(lengthscale: float, tail: float) -> int:
    """The least `K ≥ 1` whose omitted weights sum to at most `tail`.

    The weights are a Skellam distribution, so Chernoff's bound on the sum from `±k` outwards is
    `2 exp(√(k² + z²) − z − k asinh(k / z))`.
    """

    def suffices(count: int) -> bool:
        ratio = (count + 1) * lengthscale
        exponent = (count + 1) * (ratio / (math.hypot(ratio, 1) + 1) - math.asinh(ratio))
        return not 2 * math.exp(exponent) > tail

    return bisect.bisect_left(range(_MOST_HARMONICS), True, lo=1, key=suffices)


def _harmonic_weights(z: Tensor, count: int) -> Tensor:
    """`q₀ … q_count`, with their first derivative `(qₖ₋₁ + qₖ₊₁) / 2 − qₖ`."""
    padded = torch.from_numpy(special.ive(np.arange(-1, count + 2), float(z.detach())))
    weights = padded[1:-1]
    slopes = (padded[:-2] + padded[2:]) / 2 - weights
    return weights + slopes * (z - z.detach())
