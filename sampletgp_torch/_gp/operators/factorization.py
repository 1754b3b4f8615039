"""One factored matrix `A = k(X, X) + diag(noise)`, and solves that autograd can differentiate.

Tensors here are unbatched, float64 and on the CPU.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from ..._native.types import Floats
from ..._system import KernelFunction, System
from ..tensors import as_array, as_tensor


@dataclass(frozen=True)
class Probes:
    """The seeded random signs of the stochastic trace."""

    count: int
    seed: int

    def draw(self, size: int) -> Floats:
        """`(size, count)` entries of ±1, the same at every call."""
        return 2.0 * np.random.default_rng(self.seed).integers(2, size=(size, self.count)) - 1.0


class Factorization:
    """A `System` that is built when first needed, and can be dropped and built again.

    Attributes:
        points: `(N, d)`, a private copy.
        kernel: The kernel at the hyperparameters that were factored.
    """

    def __init__(
        self, points: Floats, kernel: KernelFunction, build: Callable[[Floats | None], System]
    ) -> None:
        self.points, self.kernel, self._build = points, kernel, build
        self._system: System | None = None
        self._targets: Floats | None = None

    def expect(self, targets: Tensor) -> None:
        """Name the `(N, k)` residuals that the accuracy should suit, unless already factored."""
        if self._system is None:
            self._targets = as_array(targets).copy()

    @property
    def system(self) -> System:
        if self._system is None:
            self._system = self._build(self._targets)
        return self._system

    def release(self) -> None:
        self._system = None

    def gradients(
        self, logdet_weight: float, left: Floats, right: Floats, needs: tuple[bool, ...]
    ) -> tuple[Tensor | None, ...]:
        """`System.gradient` in the points, `theta` and the noise, where `needs` asks for any."""
        if not any(needs):
            return None, None, None
        gradient = self.system.gradient(logdet_weight, left, right, wrt_points=needs[0])
        return as_tensor(gradient.points), as_tensor(gradient.kernel), as_tensor(gradient.noise)


class FactoredMatrix(NamedTuple):
    """A factorisation, with the `(N, d)`, `(P,)` and `(1,)` or `(N,)` tensors that it came from."""

    factorization: Factorization
    points: Tensor
    theta: Tensor
    noise: Tensor

    @property
    def requires_grad(self) -> bool:
        return self.points.requires_grad or self.theta.requires_grad or self.noise.requires_grad

    def detach(self) -> "FactoredMatrix":
        points = torch.from_numpy(self.factorization.points)
        return FactoredMatrix(self.factorization, points, self.theta.detach(), self.noise.detach())

    def solve(self, rhs: Tensor) -> Tensor:
        """`A⁻¹ rhs`, both `(N, k)`."""
        return _Solve.apply(*self, rhs)

    def inv_quad_logdet(self, rhs: Tensor, probes: Probes | None) -> Tensor:
        """`(k + 1,)`: `rᵀ A⁻¹ r` for each column of `(N, k)`, and then `logdet A`."""
        if rhs.size(1):
            self.factorization.expect(rhs)
        return _InvQuadLogdet.apply(*self, rhs, probes)


class _Solve(torch.autograd.Function):
    """`s = A⁻¹ r`. With `u = A⁻¹ g` for a cotangent `g`, `gᵀ ds = uᵀ dr − uᵀ dA s`."""

    @staticmethod
    def forward(
        ctx: Any,
        factorization: Factorization,
        points: Tensor,
        theta: Tensor,
        noise: Tensor,
        rhs: Tensor,
    ) -> Tensor:
        solution = torch.from_numpy(factorization.system.solve(as_array(rhs)))
        ctx.factorization = factorization
        ctx.save_for_backward(solution)
        return solution

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor | None, ...]:
        adjoint = ctx.factorization.system.solve(as_array(cotangent))
        solution = as_array(ctx.saved_tensors[0])
        gradients = ctx.factorization.gradients(0.0, -adjoint, solution, ctx.needs_input_grad[1:4])
        return None, *gradients, torch.from_numpy(adjoint)


class _InvQuadLogdet(torch.autograd.Function):
    """The quadratic forms and the log-determinant, from one factor and one adjoint pass.

    With `α = A⁻¹ r`: `d(rᵀ A⁻¹ r) = 2 αᵀ dr − αᵀ dA α` and `d logdet A = trace(A⁻¹ dA)`.
    The exact trace takes a selected inversion. The stochastic one is the mean of `zᵀ dA z` over
    `z = R⁻ᵀ w`, for `A = R Rᵀ` and random signs `w`; it is unbiased as `E[z zᵀ] = A⁻¹`.
    """

    @staticmethod
    def forward(
        ctx: Any,
        factorization: Factorization,
        points: Tensor,
        theta: Tensor,
        noise: Tensor,
        rhs: Tensor,
        probes: Probes | None,
    ) -> Tensor:
        system, residual = factorization.system, as_array(rhs)
        solution = system.solve(residual) if residual.size else residual
        ctx.factorization, ctx.solution, ctx.probes = factorization, solution, probes
        return torch.from_numpy(np.append(np.einsum("ik,ik->k", residual, solution), system.logdet))

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor | None, ...]:
        factorization, needs = ctx.factorization, ctx.needs_input_grad[1:4]
        weighted = ctx.solution * as_array(cotangent[:-1])
        logdet_weight, left, right = float(cotangent[-1]), -weighted, ctx.solution
        if not right.size:
            left = right = np.zeros((len(right), 1))
        try:
            if ctx.probes is not None and logdet_weight and any(needs):
                draws = factorization.system.whiten_transposed(ctx.probes.draw(len(right)))
                left = np.hstack([left, draws * (logdet_weight / ctx.probes.count)])
                logdet_weight, right = 0.0, np.hstack([right, draws])
            gradients = factorization.gradients(logdet_weight, left, right, needs)
        finally:
            # A training loop keeps the previous loss, and so this context, during the next step.
            factorization.release()
        return None, *gradients, torch.from_numpy(2 * weighted), None
