"""Any GPyTorch kernel as a `KernelFunction`, evaluated and differentiated by torch."""

import math
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from gpytorch import kernels, settings
from gpytorch.kernels import Kernel
from gpytorch.priors import Prior
from linear_operator import to_dense
from torch import Tensor, nn

from ..._kernel.formulas import SOFTENING
from ..._kernel.function import TORCH_COST, KernelFunction, Traits
from ..._native.types import Floats
from ..derivatives import untransformed
from ..tensors import as_array, working
from .interface import KernelForm
from .matern import GeneralMaternKernel
from .rotated import RotatedKernel
from .tree import leaves, view

# Products of these fall off along the axes at least as slowly as in any other direction.
_RADIAL = (
    GeneralMaternKernel,
    kernels.ConstantKernel,
    kernels.MaternKernel,
    kernels.PiecewisePolynomialKernel,
    kernels.RBFKernel,
    kernels.RQKernel,
)
_OSCILLATING = (kernels.CosineKernel, kernels.PeriodicKernel, kernels.SpectralMixtureKernel)
# `Kernel.is_stationary` is true of any kernel with a lengthscale, so it cannot be relied on.
_STATIONARY = _RADIAL + _OSCILLATING
# While GPyTorch evaluates a part of a kernel, it unsets that part's `active_dims` and changes a
# global setting. So only one thread may evaluate at a time.
_EVALUATING = threading.RLock()


class GeneralForm(KernelForm):
    """The `KernelForm` whose hyperparameters are an amplitude and then all raw parameters."""

    def __init__(self, kernel: Kernel, num_inputs: int) -> None:
        self.num_inputs = num_inputs
        self._shapes = [
            parameter.shape[_batch_dims(module, parameter) :]
            for module, _, parameter in _parameters(kernel)
        ]
        self._template = untransformed(lambda: _clone(kernel, map(torch.zeros, self._shapes)))

    def flatten(self, kernel: Kernel) -> list[Tensor]:
        """The `(*batch, size)` pieces of `theta`."""
        pieces = [torch.ones(1, dtype=torch.float64)]
        for module, _, parameter in _parameters(kernel):
            batch_shape = parameter.shape[: _batch_dims(module, parameter)]
            pieces.append(working(parameter).reshape(*batch_shape, -1))
        return pieces

    def module(self, theta: Tensor, softening: float = 0.0) -> Kernel:
        """An unbatched float64 copy of the kernel, whose parameters are views of `theta[1:]`.

        It takes the distance `r` as `√(r² + softening²)`.
        """
        pieces = theta[1:].split([shape.numel() for shape in self._shapes])
        views = (piece.view(shape) for piece, shape in zip(pieces, self._shapes, strict=True))
        return _clone(self._template, views, softening)

    def bind(self, theta: Tensor, points: Floats | None = None) -> "TorchKernel":
        extent = np.ones(self.num_inputs) if points is None else np.ptp(points, axis=0)
        return untransformed(partial(TorchKernel, self, as_array(theta).copy(), extent))

    def scaled(self, theta: Tensor, factor: Tensor) -> Tensor:
        return theta * torch.where(torch.arange(theta.size(-1)) == 0, factor, 1.0)


class TorchKernel(KernelFunction):
    """The `KernelFunction` of a `GeneralForm` at `(P,)` values, on data of `(d,)` extent."""

    def __init__(self, form: GeneralForm, theta: Floats, extent: Floats) -> None:
        self._form = form
        self._extent = extent
        with torch.inference_mode(False), torch.enable_grad():
            self._theta = torch.from_numpy(theta).requires_grad_()
            self._module = form.module(self._theta)
            self._constant_module = form.module(self._theta.detach())
        self._leaves = list(leaves(self._constant_module, list(range(form.num_inputs))))
        self._stationary = all(type(leaf) in _STATIONARY for leaf, _ in self._leaves)

    @property
    def theta(self) -> Floats:
        return as_array(self._theta)

    @cached_property
    def axis_scales(self) -> Floats:
        scales = np.zeros(len(self._extent))
        for leaf, columns in self._leaves:
            rates = _inverse_lengthscales(leaf)
            if rates is None or len(rates) not in (1, len(columns)):
                rates = 1 / np.where(self._extent > 0, self._extent, 1.0)[columns]
            scales[columns] = np.maximum(scales[columns], rates)
        return scales

    @cached_property
    def traits(self) -> Traits:
        rotated = (leaf for leaf, _ in self._leaves if isinstance(leaf, RotatedKernel))
        ratios = [float(np.divide(*_extreme_rates(leaf))) for leaf in rotated]
        if any(isinstance(leaf, _OSCILLATING) for leaf, _ in self._leaves):
            ratios.append(self._scales_per_decay())
        has_ridges = any(type(leaf) not in _RADIAL for leaf, _ in self._leaves)
        has_groups = any(isinstance(leaf, kernels.IndexKernel) for leaf, _ in self._leaves)
        return Traits(
            cost=TORCH_COST * len(self._leaves),
            is_stationary=self._stationary,
            has_ridges=has_ridges,
            elongation=math.inf if has_groups else self._scales_per_decay() if has_ridges else 1.0,
            sensitivity=max(ratios, default=1.0),
        )

    def _scales_per_decay(self) -> float:
        """The distance at which a radial part makes the kernel decay, over its shortest length."""
        decay = 1 / np.where(self._extent > 0, self._extent, np.finfo(float).tiny)
        for leaf, columns in self._leaves:
            rates = _inverse_lengthscales(leaf)
            if type(leaf) in _RADIAL and rates is not None and len(rates) in (1, len(columns)):
                decay[columns] = np.maximum(decay[columns], rates)
        return max(float((self.axis_scales / decay).max()), 1.0)

    def blocks(self, left: Floats, right: Floats) -> Floats:
        with torch.no_grad():
            values = self._evaluate(self._constant_module, torch.tensor(left), torch.tensor(right))
        return as_array(values)

    def pull_back(self, left: Floats, right: Floats, cotangent: Floats) -> Floats:
        with torch.enable_grad():
            values = self._evaluate(self._module, torch.tensor(left), torch.tensor(right))
        return _gradient(values, self._theta, cotangent)

    def pull_back_left(self, left: Floats, right: Floats, cotangent: Floats) -> Floats:
        with torch.inference_mode(False), torch.enable_grad():
            points = torch.tensor(left, requires_grad=True)
            values = self._evaluate(self._constant_module, points, torch.tensor(right))
            return _gradient(values, points, cotangent)

    def formula(self, left: Tensor, right: Tensor, theta: Tensor) -> Tensor:
        if not left.requires_grad:
            # At constant points, GPyTorch takes a short cut whose second derivative is zero.
            left = left.detach().requires_grad_()
        return theta[0] * self._unscaled(self._form.module(theta, SOFTENING), left, right)

    def _evaluate(self, module: Kernel, left: Tensor, right: Tensor) -> Tensor:
        return self._theta[0] * self._unscaled(module, left, right)

    def _unscaled(self, module: Kernel, left: Tensor, right: Tensor) -> Tensor:
        width = right.size(1)
        if self._stationary and width:  # Centring the points avoids cancellation.
            left, right = left - right[:, :1], right - right[:, :1]
        if left.shape == right.shape:
            # Some kernels take short cuts for equal arguments, which spoil the gradient in `left`
            # or the values. An extra point keeps the arguments different.
            right = torch.cat([right, right[:, :1]], dim=1)
        with _EVALUATING, _keeping_active_dims(module), settings.lazily_evaluate_kernels(True):
            values = to_dense(module.forward(left, right))
        return values.expand(*left.shape[:2], right.size(1))[..., :width]


@contextmanager
def _keeping_active_dims(kernel: Kernel) -> Iterator[None]:
    """GPyTorch leaves a part's `active_dims` unset if an error or Ctrl-C ends its evaluation."""
    before = [(part, part.active_dims) for part in kernel.modules() if isinstance(part, Kernel)]
    try:
        yield
    except BaseException:
        for part, columns in before:
            part.active_dims = columns
        raise


def _gradient(values: Tensor, variable: Tensor, cotangent: Floats) -> Floats:
    (gradient,) = torch.autograd.grad(
        values, variable, torch.tensor(cotangent), retain_graph=True, materialize_grads=True
    )
    return as_array(gradient)


def _inverse_lengthscales(leaf: Kernel) -> Floats | None:
    """How fast the kernel varies along its inputs, as `(1,)` or `(d,)`, where it says so."""
    if isinstance(leaf, kernels.ConstantKernel):
        return np.zeros(1)
    if isinstance(leaf, RotatedKernel):
        return np.array(_extreme_rates(leaf)[:1])
    if isinstance(leaf, kernels.PeriodicKernel):
        rates = 2 * math.pi / (leaf.period_length * leaf.lengthscale.sqrt().clamp_max(1))
    elif isinstance(leaf, kernels.CosineKernel):
        rates = math.pi / leaf.period_length
    elif isinstance(leaf, kernels.SpectralMixtureKernel):
        rates = 2 * math.pi * (leaf.mixture_means + leaf.mixture_scales).amax(dim=0)
    elif leaf.has_lengthscale:
        rates = 1 / leaf.lengthscale
    else:
        return None
    return np.abs(as_array(rates).ravel())


def _extreme_rates(rotated: RotatedKernel) -> tuple[float, float]:
    """The largest and the smallest inverse lengthscale of the base kernel, or else ones."""
    parts = leaves(rotated.base_kernel, list(range(rotated.ard_num_dims)))
    known = [rates for part, _ in parts if (rates := _inverse_lengthscales(part)) is not None]
    rates = np.concatenate([np.zeros(0), *known])
    return (rates.max(), rates[rates > 0].min()) if (rates > 0).any() else (1.0, 1.0)


def _children(module: nn.Module) -> Iterator[tuple[str, nn.Module]]:
    for name, child in module._modules.items():
        if child is not None and not isinstance(child, Prior):
            yield name, child


def _own_parameters(module: nn.Module) -> dict[str, Tensor | None]:
    """The parameters, or the plain tensors that `to_random_module` swaps in for Pyro."""
    sampled = {
        name: value
        for name, value in vars(module).items()
        if name.startswith("raw_") and isinstance(value, Tensor)
    }
    return {**module._parameters, **sampled}


def _parameters(module: nn.Module) -> Iterator[tuple[nn.Module, str, Tensor]]:
    """Owner, name and value of every parameter, once for each use."""
    for name, parameter in _own_parameters(module).items():
        if parameter is not None:
            yield module, name, parameter
    for _, child in _children(module):
        yield from _parameters(child)


def _batch_dims(module: nn.Module, parameter: Tensor) -> int:
    if not isinstance(module, Kernel):
        return 0
    shapes = (module.batch_shape, module._batch_shape, ())
    return next(len(shape) for shape in shapes if parameter.shape[: len(shape)] == shape)


def _clone(module: Any, values: Iterator[Tensor], softening: float = 0.0) -> Any:
    """A copy of the module tree without priors, with `values` in the order of `_parameters`."""
    clone = object.__new__(type(module))
    state = vars(clone)
    parameters = _own_parameters(module)
    state.update({name: value for name, value in vars(module).items() if name not in parameters})
    state["_parameters"] = {
        name: None if old is None else next(values) for name, old in parameters.items()
    }
    state["_buffers"] = {name: _frozen(buffer) for name, buffer in module._buffers.items()}
    state["_modules"] = {
        name: _clone(child, values, softening) for name, child in _children(module)
    }
    if "_constraints" in state:
        state["_constraints"] = {name: state["_modules"][name] for name in module._constraints}
        state["_priors"] = {}
    if isinstance(module, Kernel):
        state["_batch_shape"] = torch.Size()
        if type(module).covar_dist is Kernel.covar_dist:
            state["covar_dist"] = partial(_direct_distance, softening)
    return clone


def in_float64(kernel: Kernel) -> Kernel:
    """A copy that computes in float64 on the CPU, differentiable in the kernel's parameters."""
    values = (working(parameter) for _, _, parameter in _parameters(kernel))
    return view(_clone(kernel, values), _batch_shape=kernel._batch_shape)


def _frozen(buffer: Tensor | None) -> Tensor | None:
    if buffer is None:
        return None
    return (working(buffer) if buffer.is_floating_point() else buffer.cpu()).detach().clone()


def _direct_distance(
    softening: float,
    x1: Tensor,
    x2: Tensor,
    diag: bool = False,
    last_dim_is_batch: bool = False,
    square_dist: bool = False,
    **params: Any,
) -> Tensor:
    """`Kernel.covar_dist` by differences; expanding the square loses half the digits near zero."""
    if last_dim_is_batch:
        x1, x2 = x1.mT.unsqueeze(-1), x2.mT.unsqueeze(-1)
    if not diag:
        x1, x2 = x1.unsqueeze(-2), x2.unsqueeze(-3)
    first, *others = ((a - b).square() for a, b in zip(x1.unbind(-1), x2.unbind(-1), strict=True))
    squared = sum(others, first)
    if square_dist:
        return squared
    return (squared + softening**2 if softening else squared.clamp_min(1e-200)).sqrt()
