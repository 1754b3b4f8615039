"""Solves with `A = k(X, X) + diag(noise)` that autograd can differentiate.

Tensors here are unbatched, float64 and on the CPU.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._native.autograd import ArrayFunction, save
from ..._native.types import Floats
from ..derivatives import final, under_torch_func
from ..tensors import as_array
from .lazy import LazySystem

_GRADIENT_ONLY = (
    "The likelihood, and solves in the hyperparameters or the training inputs, have only a "
    "gradient, by `backward` or `torch.autograd.grad`. For a Hessian or a forward-mode "
    "derivative, take finite differences of that gradient."
)


@dataclass(frozen=True)
class Probes:
    """The seeded random signs of the stochastic trace."""

    count: int
    seed: int

    def draw(self, size: int) -> Floats:
        """`(size, count)` entries of ±1, the same at every call."""
        return 2.0 * np.random.default_rng(self.seed).integers(2, size=(size, self.count)) - 1.0


class Solve(ArrayFunction):
    """`s = A⁻¹ r`. With `u = A⁻¹ g` for a cotangent `g`, `gᵀ ds = uᵀ dr − uᵀ dA s`.

    It has every derivative in `r`, and the gradient in what `A` is made of.
    """

    @staticmethod
    def forward(
        lazy: LazySystem, points: Tensor, theta: Tensor, noise: Tensor, rhs: Tensor
    ) -> Tensor:
        return torch.from_numpy(lazy.system.solve(as_array(rhs)))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.lazy = inputs[0]
        save(ctx, *inputs[1:4], output)

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor | None) -> tuple[Tensor | None, ...]:
        if cotangents[0] is None:
            return (None,) * 5
        *matrix, solution = ctx.saved_tensors
        adjoint = Solve.apply(ctx.lazy, *matrix, cotangents[0])
        needs = ctx.needs_input_grad[1:4]
        if not any(needs):
            return None, None, None, None, adjoint

        def in_matrix(left: Tensor, right: Tensor) -> tuple[Tensor | None, ...]:
            return ctx.lazy.gradients(0.0, -as_array(left), as_array(right), needs)

        return None, *final(_GRADIENT_ONLY, in_matrix, adjoint, solution), adjoint

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor | None) -> Tensor:
        if any(tangent is not None for tangent in tangents[1:4]):
            raise NotImplementedError(_GRADIENT_ONLY)
        return Solve.apply(ctx.lazy, *ctx.saved_tensors[:3], tangents[4])


class InvQuadLogdet(torch.autograd.Function):
    """The quadratic forms and the log-determinant, from one factor and one adjoint pass.

    With `α = A⁻¹ r`: `d(rᵀ A⁻¹ r) = 2 αᵀ dr − αᵀ dA α` and `d logdet A = trace(A⁻¹ dA)`.
    The exact trace takes a selected inversion. The stochastic one is the mean of `zᵀ dA z` over
    `z = R⁻ᵀ w`, for `A = R Rᵀ` and random signs `w`; it is unbiased as `E[z zᵀ] = A⁻¹`.
    Where `R` only preconditions, `A⁻¹ R w` takes the place of one `z`.
    """

    @classmethod
    def apply(cls, *arguments: Any) -> Tensor:
        if under_torch_func():
            raise NotImplementedError(_GRADIENT_ONLY)
        return super().apply(*arguments)

    @staticmethod
    def forward(
        ctx: Any, lazy: LazySystem, probes: Probes | None, rhs: Tensor, *matrix: Tensor
    ) -> Tensor:
        """`matrix` are the points, `theta` and the noise, which only receive gradients."""
        system, residual = lazy.system, as_array(rhs)
        solution = system.solve(residual) if residual.size else residual
        ctx.lazy, ctx.solution, ctx.probes = lazy, solution, probes
        forms = np.einsum("ik,ik->k", residual, solution)
        terms = torch.from_numpy(np.append(forms, system.logdet))
        ctx.save_for_backward(terms)
        return terms

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor) -> tuple[Tensor | None, ...]:
        # Through the saved result, a second derivative in any input runs into the refusal.
        pull_back = partial(InvQuadLogdet._pull_back, ctx)
        return None, None, *final(_GRADIENT_ONLY, pull_back, *cotangents, *ctx.saved_tensors)

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor | None) -> Tensor:
        raise NotImplementedError(_GRADIENT_ONLY)

    @staticmethod
    def _pull_back(ctx: Any, cotangent: Tensor, terms: Tensor) -> tuple[Tensor | None, ...]:
        lazy, needs = ctx.lazy, ctx.needs_input_grad[3:]
        weighted = ctx.solution * as_array(cotangent[:-1])
        logdet_weight, left, right = float(cotangent[-1]), -weighted, ctx.solution
        if not right.size:
            left = right = np.zeros((len(right), 1))
        try:
            if ctx.probes is not None and logdet_weight and any(needs):
                system, signs = lazy.system, ctx.probes.draw(len(right))
                draws = system.whiten_transposed(signs)
                solved = system.solve(system.color(signs)) if system.is_iterative else draws
                left = np.hstack([left, solved * (logdet_weight / ctx.probes.count)])
                logdet_weight, right = 0.0, np.hstack([right, draws])
            gradients = lazy.gradients(logdet_weight, left, right, needs)
        finally:
            # A training loop keeps the previous loss, and so this context, during the next step.
            lazy.release()
        return torch.from_numpy(2 * weighted), *gradients
