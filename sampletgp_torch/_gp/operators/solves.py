"""Solves with `A = k(X, X) + diag(noise)` that autograd can differentiate.

Tensors here are unbatched, float64 and on the CPU.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from ..._native.types import Floats
from ..tensors import as_array

if TYPE_CHECKING:
    from .systems import LazySystem


@dataclass(frozen=True)
class Probes:
    """The seeded random signs of the stochastic trace."""

    count: int
    seed: int

    def draw(self, size: int) -> Floats:
        """`(size, count)` entries of ±1, the same at every call."""
        return 2.0 * np.random.default_rng(self.seed).integers(2, size=(size, self.count)) - 1.0


class Solve(torch.autograd.Function):
    """`s = A⁻¹ r`. With `u = A⁻¹ g` for a cotangent `g`, `gᵀ ds = uᵀ dr − uᵀ dA s`."""

    @staticmethod
    def forward(
        ctx: Any,
        lazy: "LazySystem",
        points: Tensor,
        theta: Tensor,
        noise: Tensor,
        rhs: Tensor,
    ) -> Tensor:
        solution = torch.from_numpy(lazy.system.solve(as_array(rhs)))
        ctx.lazy = lazy
        ctx.save_for_backward(solution)
        return solution

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor | None, ...]:
        adjoint = ctx.lazy.system.solve(as_array(cotangent))
        solution = as_array(ctx.saved_tensors[0])
        gradients = ctx.lazy.gradients(0.0, -adjoint, solution, ctx.needs_input_grad[1:4])
        return None, *gradients, torch.from_numpy(adjoint)


class InvQuadLogdet(torch.autograd.Function):
    """The quadratic forms and the log-determinant, from one factor and one adjoint pass.

    With `α = A⁻¹ r`: `d(rᵀ A⁻¹ r) = 2 αᵀ dr − αᵀ dA α` and `d logdet A = trace(A⁻¹ dA)`.
    The exact trace takes a selected inversion. The stochastic one is the mean of `zᵀ dA z` over
    `z = R⁻ᵀ w`, for `A = R Rᵀ` and random signs `w`; it is unbiased as `E[z zᵀ] = A⁻¹`.
    """

    @staticmethod
    def forward(
        ctx: Any,
        lazy: "LazySystem",
        points: Tensor,
        theta: Tensor,
        noise: Tensor,
        rhs: Tensor,
        probes: Probes | None,
    ) -> Tensor:
        system, residual = lazy.system, as_array(rhs)
        solution = system.solve(residual) if residual.size else residual
        ctx.lazy, ctx.solution, ctx.probes = lazy, solution, probes
        return torch.from_numpy(np.append(np.einsum("ik,ik->k", residual, solution), system.logdet))

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor | None, ...]:
        lazy, needs = ctx.lazy, ctx.needs_input_grad[1:4]
        weighted = ctx.solution * as_array(cotangent[:-1])
        logdet_weight, left, right = float(cotangent[-1]), -weighted, ctx.solution
        if not right.size:
            left = right = np.zeros((len(right), 1))
        try:
            if ctx.probes is not None and logdet_weight and any(needs):
                draws = lazy.system.whiten_transposed(ctx.probes.draw(len(right)))
                left = np.hstack([left, draws * (logdet_weight / ctx.probes.count)])
                logdet_weight, right = 0.0, np.hstack([right, draws])
            gradients = lazy.gradients(logdet_weight, left, right, needs)
        finally:
            # A training loop keeps the previous loss, and so this context, during the next step.
            lazy.release()
        return None, *gradients, torch.from_numpy(2 * weighted), None
