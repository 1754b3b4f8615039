"""Gaussian noise whose level is a function of the inputs."""

from typing import Any

import torch
from gpytorch.constraints import Interval
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.likelihoods.noise_models import HomoskedasticNoise
from gpytorch.priors import Prior
from linear_operator.operators import DiagLinearOperator
from torch import nn

from ..noise import default_constraint
from ..validation import as_points
from .values import factors, require_module


class VaryingNoise(HomoskedasticNoise):
    """GPyTorch's constant noise times a field, so that `fit` starts and bounds it as usual."""

    def __init__(self, log_scale: nn.Module, **options: Any) -> None:
        require_module("log_scale", log_scale)
        super().__init__(**options)
        self.log_scale = log_scale

    def forward(
        self, *params: Any, shape: torch.Size | None = None, **kwargs: Any
    ) -> DiagLinearOperator:
        if "noise" in kwargs:
            return super().forward(*params, shape=shape, **kwargs)
        if not params:
            raise ValueError(
                "This noise depends on the inputs, so pass them too: likelihood(model(x), x), and "
                "mll(model(x), y, x)."
            )
        inputs = params[0][0] if isinstance(params[0], list | tuple) else params[0]
        points = as_points("The likelihood's inputs", inputs)
        if shape is not None and points.size(-2) != shape[-1]:
            raise ValueError(
                f"The likelihood got {points.size(-2)} inputs for {shape[-1]} values. Pass the "
                "points that the model was called on."
            )
        points = points.to(torch.promote_types(points.dtype, self.raw_noise.dtype))
        scales = factors("log_scale", self.log_scale, points).squeeze(-1)
        return DiagLinearOperator(self.noise * scales.square())


class VaryingNoiseLikelihood(GaussianLikelihood):
    """Gaussian noise with the variance `noise * exp(2 log_scale(x))`.

    It needs the inputs wherever it is called: `likelihood(model(x), x)` and `mll(model(x), y, x)`.

    Args:
        log_scale: Any module from `(*batch, n, d)` points to `(*batch, n)` or `(*batch, n, 1)`,
            such as a `SmoothField`. It may be the kernel's `log_amplitude` too.
        noise_prior: On `noise`.
        noise_constraint: On `noise`. By default `fit` may take it as low as float64 allows.
        batch_shape: Of `noise`.
    """

    def __init__(
        self,
        log_scale: nn.Module,
        noise_prior: Prior | None = None,
        noise_constraint: Interval | None = None,
        batch_shape: torch.Size = torch.Size(),  # noqa: B008  (it is a tuple)
    ) -> None:
        super().__init__()
        self.noise_covar = VaryingNoise(
            log_scale,
            noise_prior=noise_prior,
            noise_constraint=noise_constraint or default_constraint(torch.zeros(1)),
            batch_shape=batch_shape,
        )

    @property
    def log_scale(self) -> nn.Module:
        """The module that was given."""
        return self.noise_covar.log_scale
