"""Starting values from the data, for the parameters that are still at GPyTorch's defaults."""

import numpy as np
import torch
from gpytorch.kernels import PeriodicKernel, ScaleKernel
from gpytorch.likelihoods.noise_models import HomoskedasticNoise
from gpytorch.means import ConstantMean
from gpytorch.models import ExactGP
from torch import Tensor, nn

from ..kernel import samplet_kernels
from ..kernels.tree import leaves
from ..tensors import as_array, broadcast, working
from .coordinates import assign, constraint_of, inner_bounds, is_plane
from .objective import Problem

_NOISE_SHARE = 0.05
_SCALE_RATIO = 8.0  # between the lengthscales of successive terms, which must differ to part


class Setting:
    """A value for one raw parameter, broadcast or averaged to its shape."""

    def __init__(self, module: nn.Module, name: str, value: Tensor) -> None:
        self._parameter, self._constraint = getattr(module, name), constraint_of(module, name)
        shape = self._parameter.shape
        full = value.expand(broadcast(value.shape, shape))
        self._value = as_array(full.sum_to_size(shape)).ravel() * (shape.numel() / full.numel())

    def apply(self, factor: float = 1.0) -> None:
        bounds = inner_bounds(self._parameter, self._constraint)
        assign(self._parameter, self._constraint, np.clip(self._value * factor, *bounds))


def _is_unset(module: nn.Module, name: str) -> bool:
    parameter = module._parameters.get(name)
    return parameter is not None and parameter.requires_grad and not bool(parameter.any())


@torch.no_grad()
def residual_variance(model: ExactGP) -> Tensor:
    """`(*batch,)` mean squares of the targets about the prior mean; one where that is zero."""
    mean, _, targets = Problem.of(model)
    variance = (targets - mean).square().mean(dim=-1)
    return torch.where(variance > 1e-28 * targets.square().mean(dim=-1), variance, 1.0)


@torch.no_grad()
def set_starting_values(model: ExactGP) -> list[Setting]:
    """Set means, scales, noise and lengthscales. Returns the last, which are the least certain."""
    _set_means(model)
    variance = residual_variance(model)
    scales = [module for module in model.modules() if isinstance(module, ScaleKernel)]
    for module in scales:
        if _is_unset(module, "raw_outputscale"):
            nested = any(other is not module and module in other.modules() for other in scales)
            share = torch.ones_like(variance) if nested else variance / len(scales)
            Setting(module, "raw_outputscale", share).apply()
    for module in model.modules():
        if isinstance(module, HomoskedasticNoise) and _is_unset(module, "raw_noise"):
            Setting(module, "raw_noise", _NOISE_SHARE * variance.unsqueeze(-1)).apply()
    lengthscales = _lengthscales(model)
    for setting in lengthscales:
        setting.apply()
    return lengthscales


def _set_means(model: ExactGP) -> None:
    """A `LinearMean` starts at random, so it is always set, by least squares."""
    points, targets = model.train_inputs[0], Problem.of(model).targets
    for module in model.modules():
        if isinstance(module, ConstantMean) and _is_unset(module, "raw_constant"):
            Setting(module, "raw_constant", targets.mean(dim=-1)).apply()
        elif is_plane(module, points) and targets.shape == points.shape[:1]:
            x, y = as_array(points), as_array(targets)
            slopes = np.linalg.lstsq(x - x.mean(axis=0), y - y.mean())[0]
            assign(module.weights, None, slopes)
            assign(module.bias, None, np.array([y.mean() - x.mean(axis=0) @ slopes]))


def _lengthscales(model: ExactGP) -> list[Setting]:
    points = working(Problem.of(model).covariance.x1)
    spread = points.std(dim=-2, keepdim=True, correction=0)
    settings: list[Setting] = []
    seen: list[list[int]] = []
    for kernel in samplet_kernels(model)[:1]:
        for leaf, columns in leaves(kernel.base_kernel, list(range(points.size(-1)))):
            if isinstance(leaf, PeriodicKernel) or not _is_unset(leaf, "raw_lengthscale"):
                continue
            value = spread[..., columns]
            if leaf.raw_lengthscale.size(-1) == 1:
                value = value.square().mean(dim=-1, keepdim=True).sqrt()
            value = torch.where(value > 0, value, 1.0) / _SCALE_RATIO ** seen.count(columns)
            settings.append(Setting(leaf, "raw_lengthscale", value))
            seen.append(columns)
    return settings
