"""BoTorch's sample paths for a `SingleTaskGP` with a `SampletKernel`, without a dense factor.

Importing this module registers with BoTorch's dispatchers. Other models are passed on.
"""

from collections.abc import Callable
from typing import Any

import torch
from botorch.models import SingleTaskGP
from botorch.sampling.pathwise import (
    MatheronPath,
    SamplePath,
    draw_kernel_feature_paths,
    gaussian_update,
    gen_kernel_features,
)
from botorch.sampling.pathwise.features.generators import GenKernelFeatures
from botorch.sampling.pathwise.posterior_samplers import DrawMatheronPaths
from botorch.sampling.pathwise.update_strategies import GaussianUpdate
from botorch.sampling.pathwise.utils import (
    get_input_transform,
    get_output_transform,
    get_train_inputs,
)
from botorch.utils.context_managers import delattr_ctx
from botorch.utils.dispatcher import MDNotImplementedError
from gpytorch.likelihoods import _GaussianLikelihoodBase
from linear_operator.operators import LinearOperator
from torch import Tensor

from .. import SampletKernel
from .._extension import chunks, has_wave_prior, posterior_paths, samplet_kernels, smoother

_STOCK_FEATURES = 1024


class _Paths(SamplePath):
    """Maps `(*batch, n, d)` inputs to `(*batch, n)` values; the batch broadcasts with the paths'.

    Args:
        function: Does so for inputs after the input transform.
        complete: Whether to add the prior mean and undo the outcome transform.
    """

    def __init__(
        self, model: SingleTaskGP, function: Callable[[Tensor], Tensor], *, complete: bool
    ) -> None:
        super().__init__()
        self.kernel = model.covar_module  # so that the path moves and lists its parameters
        self._function = function
        self.bias_module = model.mean_module if complete else None
        self.input_transform = get_input_transform(model)
        self.output_transform = get_output_transform(model) if complete else None

    def forward(self, x: Tensor) -> Tensor:
        values = self._function(x)
        return values if self.bias_module is None else values + self.bias_module(x)

    def set_ensemble_as_batch(self, ensemble_as_batch: bool) -> None:
        """The model is not an ensemble."""


@DrawMatheronPaths.register(SingleTaskGP)
def _draw_matheron_paths(
    model: SingleTaskGP, *, sample_shape: torch.Size, prior_sampler: Any, update_strategy: Any
) -> SamplePath:
    if not samplet_kernels(model):
        raise MDNotImplementedError
    sample_shape = torch.Size(sample_shape)
    is_stock = prior_sampler is draw_kernel_feature_paths and update_strategy is gaussian_update
    if is_stock and has_wave_prior(model):
        return _Paths(model, posterior_paths(model, sample_shape), complete=True)

    (points,) = get_train_inputs(model, transformed=True)
    entries_each = _STOCK_FEATURES * sample_shape.numel() * points.shape[:-2].numel()
    with delattr_ctx(model, "outcome_transform"), torch.no_grad():
        prior = prior_sampler(model=model, sample_shape=sample_shape)
        parts = [
            prior.forward(points[..., run, :]) for run in chunks(points.size(-2), entries_each)
        ]
        update = update_strategy(
            model=model, sample_values=torch.cat(parts, dim=-1), target_values=model.train_targets
        )
    return MatheronPath(prior, update, output_transform=get_output_transform(model))


@GaussianUpdate.register(SingleTaskGP, _GaussianLikelihoodBase)
def _gaussian_update(
    model: SingleTaskGP,
    likelihood: _GaussianLikelihoodBase,
    *,
    sample_values: Tensor,
    target_values: Tensor | None = None,
    points: Tensor | None = None,
    noise_covariance: Tensor | LinearOperator | None = None,
    scale_tril: Tensor | LinearOperator | None = None,
) -> SamplePath:
    """`k(·, X) A⁻¹ (y − f(X) − ε)` for `(*samples, *batch, N)` values `f(X)` of any prior paths."""
    if not samplet_kernels(model) or noise_covariance is not None or scale_tril is not None:
        raise MDNotImplementedError
    if points is None:
        (points,) = get_train_inputs(model, transformed=True)
    targets = model.train_targets if target_values is None else target_values
    with torch.no_grad():
        noise = likelihood._shaped_noise_covar(points.shape[:-1])
        errors = targets - sample_values
        errors = errors - noise.diagonal().sqrt() * torch.randn_like(errors)
    return _Paths(model, smoother(model.covar_module, points, noise, errors), complete=False)


@GenKernelFeatures.register(SampletKernel)
def _kernel_features(kernel: SampletKernel, **options: Any) -> Any:
    return gen_kernel_features(kernel.base_kernel, **options)
