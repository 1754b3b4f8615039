"""Student-t noise, as normal noise of variance `σ² / λ` with `λ ~ Gamma(ν / 2, ν / 2)`.

At a residual `r`, the expected precision is `w = (ν + 1) / (ν σ² + r²)`, and the log density has
the slope `w r`. Its curvature is negative beyond `r² = ν σ²`, which no pseudo-noise can express. So
the approximation takes `W = w (ν + 1) / (ν + 3)` in its place: positive, next to nothing for an
outlier, and on average the Fisher information, as the curvature is.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from gpytorch.likelihoods import Likelihood, StudentTLikelihood
from torch import Tensor
from torch.special import log_ndtr, ndtr, ndtri

from .._gp.tensors import working

# Beyond these degrees of freedom the log-gamma functions cancel, and a series errs by under 1e-13.
_NEARLY_NORMAL = 1e4
# The rule in `log λ` leaves out tails below `exp(-_DEPTH)`. With nodes this many deviations apart,
# it errs by less than 1e-4 against adaptive quadrature.
_DEPTH = 16.0
_SPACING = 0.6
_MOST_NODES = 1000  # enough for a residual of 1e50 scales, at few degrees of freedom
_TABULATED = 200  # latent variances, between which a smooth function of them is interpolated


class StudentT(NamedTuple):
    """`ν` and `σ²`, as scalar tensors for tensors of residuals, or as floats for arrays."""

    deg_free: Any
    noise: Any

    @classmethod
    def of(cls, likelihood: Likelihood) -> "StudentT | None":
        """Differentiable in the likelihood's parameters; `None` for any other likelihood."""
        if type(likelihood).forward is not StudentTLikelihood.forward:
            return None
        return cls(working(likelihood.deg_free).squeeze(), working(likelihood.noise).squeeze())

    def as_floats(self) -> "StudentT":
        return StudentT(self.deg_free.item(), self.noise.item())

    @property
    def efficiency(self) -> Any:
        """The Fisher information over the mean of `w`."""
        return (self.deg_free + 1) / (self.deg_free + 3)

    @property
    def variance(self) -> Tensor:
        return self.noise * self.deg_free / (self.deg_free - 2).clamp_min(0)

    def precision(self, residuals: Any) -> Any:
        """`w`."""
        return (self.deg_free + 1) / (self.deg_free * self.noise + residuals**2)

    def curvature(self, residuals: Any) -> Any:
        """Minus the second derivative of the log density."""
        precision = self.precision(residuals)
        return precision - 2 * (precision * residuals) ** 2 / (self.deg_free + 1)

    def log_density(self, residuals: Tensor) -> Tensor:
        half = self.deg_free / 2
        if self.deg_free > _NEARLY_NORMAL:
            excess = -1 / (8 * half)
        else:
            excess = (half + 0.5).lgamma() - half.lgamma() - half.log() / 2
        spread = (residuals.square() / (self.deg_free * self.noise)).log1p()
        return excess - (2 * math.pi * self.noise).log() / 2 - (half + 0.5) * spread


class Forecast(NamedTuple):
    """`(n,)` targets, each predicted as a normal latent value plus Student-t noise."""

    student: StudentT
    targets: Tensor
    mean: Tensor
    latent_variance: Tensor

    @property
    def variance(self) -> Tensor:
        return self.latent_variance + self.student.variance

    def log_density(self) -> Tensor:
        errors = self.targets - self.mean
        total = torch.full_like(errors, -math.inf)
        for log_weight, deviation in self._mixture():
            term = log_weight - (errors / deviation).square() / 2 - deviation.log()
            total = torch.logaddexp(total, term)
        return total - math.log(2 * math.pi) / 2

    def z_scores(self) -> Tensor:
        """The standard normal values with the same probabilities of being exceeded."""
        errors = self.targets - self.mean
        tail = torch.zeros_like(errors)
        for log_weight, deviation in self._mixture():
            tail += (log_weight + log_ndtr(-errors.abs() / deviation)).exp()
        return -errors.sign() * ndtri(tail.clamp_min(torch.finfo(tail.dtype).tiny))

    def crps(self) -> Tensor:
        """`E|X − y| − E|X − X′| / 2`, for independent draws `X` and `X′` of the prediction."""
        errors = self.targets - self.mean
        total = torch.zeros_like(errors)
        for log_weight, deviation in self._mixture():
            z = errors / deviation
            folded = z * (2 * ndtr(z) - 1) + math.sqrt(2 / math.pi) * (-z.square() / 2).exp()
            total += log_weight.exp() * deviation * folded
        zero = errors.new_zeros(1)
        terms = Forecast(self.student, zero, zero, zero)._mixture()
        logs, deviations = map(torch.cat, zip(*terms, strict=True))
        weights, noises = logs.exp(), deviations.square()
        levels = (self.latent_variance + self.student.noise).log()
        table = torch.linspace(levels.min(), levels.max() + 1e-6, _TABULATED, dtype=levels.dtype)
        latent = (table.exp() - self.student.noise).clamp_min(0)
        apart = (2 * latent[:, None, None] + noises[:, None] + noises).sqrt() @ weights @ weights
        between = torch.from_numpy(np.interp(levels, table, apart.log())).exp()
        return total - between / math.sqrt(2 * math.pi)

    def _mixture(self) -> Iterator[tuple[Tensor, Tensor]]:
        """`(n,)` log weights and deviations of normal terms: the trapezoid rule in `log λ`.

        Each point's nodes reach from the prior's upper tail to below the `λ` that explains it.
        """
        student = self.student.as_floats()
        shape = student.deg_free / 2
        width = math.sqrt(2 * _DEPTH / shape)
        top = math.log1p(width + _DEPTH / shape)
        errors = (self.targets - self.mean).nan_to_num()
        explaining = (student.noise * student.precision(errors)).log()
        span = top - explaining.clamp_max(0) + width + _DEPTH / max(shape - 0.5, 0.25)
        count = min(math.ceil(span.max().item() * math.sqrt(shape + 1) / _SPACING), _MOST_NODES)

        def nodes() -> Iterator[tuple[Tensor, Tensor]]:
            for node in range(count + 1):
                level = top - span * (node / count)
                yield shape * (level - level.expm1()), level

        log_total = sum((log_weight.exp() for log_weight, _ in nodes()), 0 * span).log()
        for log_weight, level in nodes():
            variance = self.latent_variance + student.noise * (-level).exp()
            yield log_weight - log_total, variance.sqrt()
