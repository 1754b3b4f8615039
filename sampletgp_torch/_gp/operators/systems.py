"""A `System` as autograd needs it: built on demand, and tied to the tensors that it came from.

Tensors here are unbatched, float64 and on the CPU.
"""

import threading
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..._native.types import Floats
from ..._system import Request, System
from ..tensors import as_tensor
from .solves import InvQuadLogdet, Probes, Solve


class LazySystem:
    """The `System` of a request: built when first needed, and again after `release`.

    Attributes:
        points, kernel: The request's.
    """

    def __init__(self, request: Request, factor: Callable[[Request], System]) -> None:
        self.request = request
        self.points = request.points
        self.kernel = request.kernel
        self._factor = factor
        self._system: System | None = None
        self._lock = threading.Lock()

    @property
    def is_built(self) -> bool:
        return self._system is not None

    @property
    def system(self) -> System:
        with self._lock:
            if self._system is None:
                self._system = self._factor(self.request)
            return self._system

    def release(self) -> None:
        with self._lock:
            self._system = None

    def gradients(
        self, logdet_weight: float, left: Floats, right: Floats, needs: tuple[bool, ...]
    ) -> tuple[Tensor | None, ...]:
        """`System.gradient` in the points, `theta` and the noise, where `needs` asks for any."""
        if not any(needs):
            return None, None, None
        gradient = self.system.gradient(logdet_weight, left, right, wrt_points=needs[0])
        return as_tensor(gradient.points), as_tensor(gradient.kernel), as_tensor(gradient.noise)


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
        return InvQuadLogdet.apply(*self, rhs, probes)
