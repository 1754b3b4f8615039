"""The approximate marginal likelihood and its exact gradient.

With `A = K + D` at the mode, the value is `Ψ − (logdet A + Σ log W) / 2`. `Ψ` is stationary in the
mode, but `W` is not. Let `h = 1 − D diag(A⁻¹)`, which is `W` times the posterior variances. Moving
the mode by `df` then adds `sᵀ df`, where `s = −h (log W)′ / 2`. The mode solves `f = m + K g`, so
`df = (I + K W)⁻¹ (dm + dK a + K dg)`, with `dg` from the likelihood's own parameters. In all, for
`u = A⁻¹ D s`, and so `K u = D (s − u)`:

    (a + u)ᵀ dm + (a / 2 + u)ᵀ dK a − trace(A⁻¹ dK) / 2 + d log p − hᵀ d log W / 2 + (K u)ᵀ dg

Under Student-t noise `W` is not the curvature, which still governs `df`, and so `u`.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._gp.derivatives import final, under_torch_func
from .._gp.operators.lazy import LazySystem
from .._gp.operators.samplet import SampletLinearOperator
from .._gp.tensors import as_array
from .._native.types import Floats
from .._system import TRAINING, Budget, caveats
from .density import Density
from .linear import dot
from .mode import Expansion, Memory, Newton
from .reweighting import Reweighting
from .scalar import derivative, expand

# How far the accurate factor may place the mode from the search's, per unit of tolerance. Two
# matrices that were both within the training budget have been seen to differ by 35.
_AGREEMENT = 50.0
# Each further search starts at the last mode, so more than a few would not agree any better.
_SEARCHES = 3
_GRADIENT_ONLY = (
    "The Laplace approximation has only a gradient, by `backward` or `torch.autograd.grad`. For a "
    "Hessian or a forward-mode derivative, take finite differences of that gradient."
)


class Latent(NamedTuple):
    """A prior at the observed rows, `(N,)` in float64 and `(N, N)`, and the targets' density."""

    mean: Tensor
    covariance: SampletLinearOperator
    density: Density

    def subset(self, rows: Tensor) -> "Latent":
        return Latent(self.mean[rows], self.covariance.principal(rows), self.density.subset(rows))

    def newton(self, budget: Budget) -> Newton:
        request = self.covariance.system(0, budget).lazy.request
        search = Newton if self.density.student is None else Reweighting
        return search(request, as_array(self.mean).copy(), self.density)

    def log_evidence(self, memory: Memory) -> Tensor:
        """In nats, differentiable in the prior and the likelihood's parameters."""
        if under_torch_func():
            raise NotImplementedError(_GRADIENT_ONLY)
        mode = self._factored_mode(memory)
        with torch.enable_grad():
            latent = torch.from_numpy(mode.at.latent).requires_grad_()
            values = self.density(latent)
            slope = derivative(values, latent)
            curvature = self.density.curvature(latent)
        own = [values, slope, curvature]
        if not any(each.requires_grad for each in self.density.likelihood.parameters()):
            own = [term.detach() for term in own]
        _, points, theta, _ = self.covariance.system(0)
        return _Evidence.apply(mode, points, theta, self.mean, *own)

    def _factored_mode(self, memory: Memory) -> "_Mode":
        """The search ends once the accurate factor agrees with the matrices that it went by."""
        newton = self.newton(TRAINING)
        for _ in range(_SEARCHES):
            at = newton.mode(memory)
            lazy = LazySystem(newton.regression(at), self.covariance.workspace.cache.factor)
            weights = lazy.system.solve(at.residuals(newton.mean)[:, None])[:, 0]
            distance = at.size(at.noise * (at.slope - weights))
            if distance <= _AGREEMENT * newton.tolerance:
                break
        else:
            caveats.warn(
                f"The posterior's mode is uncertain by {distance:.1g} deviations of the "
                "pseudo-noise. Lower Compression(tolerance=...), or constrain the outputscale."
            )
        return _Mode(newton, at, lazy, weights)


@dataclass(frozen=True)
class _Mode:
    """The regression at the mode, and its `(N,)` weights `a`."""

    newton: Newton
    at: Expansion
    lazy: LazySystem
    weights: Floats

    def value(self) -> float:
        """`Ψ` is taken at the expansion's own maximum, so it errs to second order in the mode."""
        at = self.at
        gain = dot(at.noise * at.slope, at.slope - self.weights)
        height = at.value + (gain - dot(at.latent - self.newton.mean, self.weights)) / 2
        return height - (self.lazy.system.logdet - float(np.log(at.noise).sum())) / 2

    def gradients(self, needs: tuple[bool, ...], cotangent: Tensor) -> tuple[Tensor | None, ...]:
        """In the points, `theta`, the mean, and each row's `log p`, `g` and `W`."""
        noise = self.at.noise
        weights = self.weights
        none = np.zeros((len(noise), 1))
        system = self.lazy.system
        trace = system.gradient(1.0, none, none, wrt_points=needs[0])
        # Where `D` is huge, `h` is a small difference; no variance exceeds that given one row.
        prior = self.lazy.kernel.diagonal(self.lazy.points)
        leverage = np.clip(1 - noise * trace.noise, 0.0, prior / (prior + noise))
        in_curvature = -leverage * noise / 2
        change = expand(self.newton.density.curvature, torch.from_numpy(self.at.latent), 1)[1]
        adjoint, image = self.newton.adjoint(system, self.at, in_curvature * change.numpy())
        left = (weights / 2 + adjoint)[:, None]
        forms = system.gradient(0.0, left, weights[:, None], wrt_points=needs[0])
        in_points = None
        if trace.points is not None and forms.points is not None:
            in_points = forms.points - trace.points / 2
        in_rows = np.ones(len(noise)), image, in_curvature
        parts = in_points, forms.kernel - trace.kernel / 2, weights + adjoint, *in_rows
        return tuple(None if part is None else cotangent * torch.from_numpy(part) for part in parts)


class _Evidence(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, mode: _Mode, *tensors: Tensor) -> Tensor:
        ctx.mode = mode
        value = torch.tensor(mode.value(), dtype=torch.float64)
        ctx.save_for_backward(value)
        return value

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor) -> tuple[Tensor | None, ...]:
        gradients = partial(ctx.mode.gradients, ctx.needs_input_grad[1:])
        try:
            # Through the saved result, a second derivative in any input runs into the refusal.
            arguments = *cotangents, *ctx.saved_tensors
            return None, *final(_GRADIENT_ONLY, lambda first, _: gradients(first), *arguments)
        finally:
            ctx.mode.lazy.release()  # a training loop keeps the previous loss during the next step

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor | None) -> Tensor:
        raise NotImplementedError(_GRADIENT_ONLY)
