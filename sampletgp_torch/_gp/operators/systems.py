"""A `System` as autograd needs it: tied to the tensors that it came from.

Tensors here are unbatched, float64 and on the CPU.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .lazy import LazySystem
from .solves import InvQuadLogdet, Probes, Solve


class DifferentiableSystem(NamedTuple):
    """A system, with the `(N, d)`, `(P,)` and `(1,)` or `(N,)` tensors that gradients flow to."""

    lazy: LazySystem
    points: Tensor
    theta: Tensor
    noise: Tensor

    @property
    def requires_grad(self) -> bool:
        return self.points.requires_grad or self.theta.requires_grad or self.noise.requires_grad

    def detach(self) -> "DifferentiableSystem":
        points = torch.from_numpy(self.lazy.points)
        return DifferentiableSystem(self.lazy, points, self.theta.detach(), self.noise.detach())

    def solve(self, rhs: Tensor) -> Tensor:
        """`A⁻¹ rhs`, both `(N, k)`."""
        return Solve.apply(*self, rhs)

    def inv_quad_logdet(self, rhs: Tensor, probes: Probes | None) -> Tensor:
        """`(k + 1,)`: `rᵀ A⁻¹ r` for each column of `(N, k)`, and then `logdet A`."""
        return InvQuadLogdet.apply(self.lazy, probes, rhs, self.points, self.theta, self.noise)
