"""A model's trainable parameters as one well-scaled vector within a box."""

import math
from typing import Protocol

import numpy as np
import torch
from gpytorch.constraints import Interval
from gpytorch.likelihoods.noise_models import HomoskedasticNoise
from gpytorch.means import ConstantMean, LinearMean
from gpytorch.models import ExactGP
from torch import Tensor, nn

from ..._native.types import Floats
from ..model import STOCK_NOISE_BOUND
from ..tensors import as_array

_MARGIN = 1e-3  # from a bound, where the raw parameter would be infinite
_RANGE = 1e12  # how far a positive parameter may move, as a factor
_LEAST_RELATIVE_NOISE = 1e-6


def value_of(parameter: Tensor, constraint: Interval | None) -> Floats:
    return as_array(parameter if constraint is None else constraint.transform(parameter)).ravel()


def inner_bounds(parameter: Tensor, constraint: Interval | None) -> tuple[Floats, Floats]:
    """Flat bounds on the parameter's value, just inside its constraint."""
    if constraint is None:
        return np.full(parameter.numel(), -np.inf), np.full(parameter.numel(), np.inf)
    lower, upper = (as_array(bound.expand(parameter.shape)).ravel() for bound in constraint)
    with np.errstate(invalid="ignore"):
        margins = [np.minimum(np.abs(bound), (upper - lower) / 2) for bound in (lower, upper)]
    low, high = (_MARGIN * np.where(np.isfinite(margin), margin, 0) for margin in margins)
    return lower + low, upper - high


def assign(parameter: Tensor, constraint: Interval | None, value: Floats) -> None:
    """Set the raw parameter so that its constrained value is the flat `value`."""
    raw = torch.tensor(value).view(parameter.shape).to(parameter.device)
    with torch.no_grad():
        parameter.copy_(raw if constraint is None else constraint.inverse_transform(raw))


def constraint_of(module: nn.Module, name: str) -> Interval | None:
    return getattr(module, "_constraints", {}).get(f"{name}_constraint")


def has_stock_noise_bound(module: nn.Module) -> bool:
    """Whether it is a noise whose lower bound nobody chose with the targets' scale in mind."""
    return isinstance(module, HomoskedasticNoise) and math.isclose(
        module.raw_noise_constraint.lower_bound.min(), STOCK_NOISE_BOUND, rel_tol=1e-6
    )


class _Axes(Protocol):
    """The coordinates of some parameters."""

    parameters: list[Tensor]

    def bounds(self) -> tuple[Floats, Floats]: ...

    def read(self) -> Floats: ...

    def write(self, coordinates: Floats) -> None: ...

    def pull_back(self, gradient: Floats) -> Floats:
        """From the gradient in the flat raw parameters to that in the coordinates."""


class _Logarithmic:
    """`log(value + offset)` of a positive parameter."""

    def __init__(self, parameter: Tensor, constraint: Interval, least: float = 0.0) -> None:
        self.parameters, self._constraint, self.offset = [parameter], constraint, 0.0
        lower, upper = inner_bounds(parameter, constraint)
        start = np.clip(value_of(parameter, constraint), np.maximum(lower, 1e-30), upper)
        self._upper = np.minimum(upper, start * _RANGE)
        self._lower = np.minimum(np.maximum(lower, np.maximum(start / _RANGE, least)), self._upper)

    @property
    def value(self) -> Floats:
        return np.clip(value_of(self.parameters[0], self._constraint), self._lower, self._upper)

    def bounds(self) -> tuple[Floats, Floats]:
        return np.log(self._lower + self.offset), np.log(self._upper + self.offset)

    def read(self) -> Floats:
        return np.log(self.value + self.offset)

    def write(self, coordinates: Floats) -> None:
        value = np.clip(np.exp(coordinates) - self.offset, self._lower, self._upper)
        assign(self.parameters[0], self._constraint, value)

    def pull_back(self, gradient: Floats) -> Floats:
        raw = self.parameters[0].detach().requires_grad_()
        (slope,) = torch.autograd.grad(self._constraint.transform(raw).sum(), raw)
        return gradient / as_array(slope).ravel() * (self.value + self.offset)


class _Scaled:
    """A raw parameter in units of `scale`."""

    def __init__(self, parameter: Tensor, constraint: Interval | None, scale: float) -> None:
        self.parameters, self._scale = [parameter], scale
        self._box = constraint if constraint is not None and not constraint.enforced else None

    def bounds(self) -> tuple[Floats, Floats]:
        lower, upper = inner_bounds(self.parameters[0], self._box)
        return lower / self._scale, upper / self._scale

    def read(self) -> Floats:
        return value_of(self.parameters[0], None) / self._scale

    def write(self, coordinates: Floats) -> None:
        assign(self.parameters[0], None, coordinates * self._scale)

    def pull_back(self, gradient: Floats) -> Floats:
        return gradient * self._scale


class _Plane:
    """A `LinearMean`'s slopes and its height, for inputs and targets that are standardised."""

    def __init__(self, mean: LinearMean, points: Floats, scale: float) -> None:
        self.parameters = [mean.weights, mean.bias]
        spread = np.where(np.ptp(points, axis=0) > 0, points.std(axis=0), 1.0)
        self._matrix = np.diag(np.append(scale / spread, scale))
        self._matrix[-1, :-1] = -scale * points.mean(axis=0) / spread

    def bounds(self) -> tuple[Floats, Floats]:
        return np.full(len(self._matrix), -np.inf), np.full(len(self._matrix), np.inf)

    def read(self) -> Floats:
        raw = np.concatenate([value_of(parameter, None) for parameter in self.parameters])
        return np.linalg.solve(self._matrix, raw)

    def write(self, coordinates: Floats) -> None:
        raw = self._matrix @ coordinates
        assign(self.parameters[0], None, raw[:-1])
        assign(self.parameters[1], None, raw[-1:])

    def pull_back(self, gradient: Floats) -> Floats:
        return gradient @ self._matrix


def is_plane(module: nn.Module, points: Tensor) -> bool:
    """Whether it is an unbatched, fully trainable `LinearMean` with a bias, of these points."""
    return bool(
        type(module) is LinearMean
        and module.bias is not None
        and points.dim() == 2
        and module.weights.shape == (points.size(-1), 1)
        and module.weights.requires_grad
        and module.bias.requires_grad
    )


class Coordinates:
    """Reads and writes the parameters that require gradients.

    Args:
        variance: Of the targets about their prior mean; sets the scale of the mean and the noise.
    """

    def __init__(self, model: ExactGP, variance: float) -> None:
        self._axes: list[_Axes] = []
        self._noises: list[_Logarithmic] = []
        points, scale = model.train_inputs[0], math.sqrt(variance)
        for module in model.modules():
            if is_plane(module, points):
                self._axes.append(_Plane(module, as_array(points), scale))
            for name, parameter in module.named_parameters(recurse=False):
                if parameter.requires_grad and not any(parameter is p for p in self.parameters):
                    self._axes.append(self._axes_of(module, name, parameter, variance))
        sizes = [sum(parameter.numel() for parameter in axes.parameters) for axes in self._axes]
        self.size, self._splits = sum(sizes), np.cumsum(sizes)[:-1]

    def _axes_of(self, module: nn.Module, name: str, parameter: Tensor, variance: float) -> _Axes:
        constraint = constraint_of(module, name)
        if constraint is None or bool((constraint.lower_bound < 0).any()):
            is_level = isinstance(module, ConstantMean | LinearMean) and constraint is None
            return _Scaled(parameter, constraint, math.sqrt(variance) if is_level else 1.0)
        if not isinstance(module, HomoskedasticNoise):
            return _Logarithmic(parameter, constraint)
        least = _LEAST_RELATIVE_NOISE * variance if has_stock_noise_bound(module) else 0.0
        self._noises.append(_Logarithmic(parameter, constraint, least))
        return self._noises[-1]

    @property
    def parameters(self) -> list[Tensor]:
        return [parameter for axes in self._axes for parameter in axes.parameters]

    def adapt_noise(self, precision: float) -> None:
        """Measure the noise against the leave-one-out variance, `1 / precision`.

        Noise far below it hardly matters, so its logarithm would creep towards the bound, and
        could not come back. With the offset, the loss is about as curved at any noise.
        """
        for noise in self._noises if precision > 0 else ():
            noise.offset = max(0.5 / precision - float(noise.value.max()), 0.0)

    def bounds(self) -> tuple[Floats, Floats]:
        lower, upper = zip(*(axes.bounds() for axes in self._axes), strict=True)
        return np.concatenate(lower), np.concatenate(upper)

    def read(self) -> Floats:
        return np.concatenate([axes.read() for axes in self._axes])

    def write(self, coordinates: Floats) -> None:
        for axes, part in zip(self._axes, np.split(coordinates, self._splits), strict=True):
            axes.write(part)

    def gradient(self, loss: Tensor) -> Floats:
        """The loss's gradient in the coordinates; `.grad` of the parameters is left alone."""
        raw = torch.autograd.grad(loss, self.parameters, materialize_grads=True)
        flat = np.concatenate([as_array(part).ravel() for part in raw])
        parts = zip(self._axes, np.split(flat, self._splits), strict=True)
        return np.concatenate([axes.pull_back(part) for axes, part in parts])
