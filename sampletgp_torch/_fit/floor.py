"""The floor under the noise during a fit. It follows the kernel's variance, not the targets'."""

import contextlib
import math
import warnings
from collections.abc import Callable, Iterator
from typing import cast

import numpy as np
import torch
from gpytorch.constraints import GreaterThan, Positive
from gpytorch.likelihoods import MultitaskGaussianLikelihood, StudentTLikelihood
from gpytorch.likelihoods.noise_models import HomoskedasticNoise, MultitaskHomoskedasticNoise
from gpytorch.models import GP
from linear_operator.utils.warnings import NumericalWarning
from torch import Tensor, nn

from .._gp.fields.noise import VaryingNoise
from .._gp.noise import STOCK_NOISE_BOUND, former_bound, is_default, least_noise, move_default
from .._gp.tensors import working
from .._native.types import Floats
from .axes import Axes, Joined, Logarithmic
from .objective import FitObjective
from .outputs import OutputColumn
from .parameters import Parameter, raw_gradient

_RANGE = 1e24  # how far the noise may move, as a factor: it can start on its floor, or far above
_FORMER_SHARE = 1e-6  # of the targets' variance: the floor up to version 0.2


class NoiseAxes(Logarithmic):
    """A noise variance less its `lift`, by which float64 needs more than its constraint gives.

    Args:
        variance: `(*batch, T)`, of the targets.
        is_former: Whether the fit goes on from a checkpoint of version 0.2.

    Attributes:
        is_floored: False for a constraint of the user's own, which is then the only bound.
    """

    def __init__(self, parameter: Parameter, variance: Tensor, is_former: bool) -> None:
        is_stock = _has_stock_bound(parameter)
        if is_former:
            least = is_stock * _FORMER_SHARE * parameter.conform(variance)
            super().__init__(parameter, least)
        else:
            super().__init__(parameter, reach=_RANGE)
        is_unbounded = is_student_noise(parameter) and isinstance(parameter.constraint, Positive)
        is_unchosen = is_stock or is_unbounded or is_default(parameter.constraint)
        self.is_floored = not is_former and is_unchosen

    def needed(self, objective: FitObjective, outputs: OutputColumn) -> Tensor:
        """The flat lift at the kernel's current parameters, differentiable in them."""
        (parameter,) = self.parameters
        assert parameter.constraint is not None
        covariance = objective.problem().covariance
        numbers = outputs.numbers(covariance.x1)
        rows = ((numbers == output).nonzero()[:, 0] for output in range(outputs.size))
        least = torch.stack([least_noise(covariance, own) for own in rows], dim=-1)
        least = for_noise(parameter, least, shared=torch.amax)
        if isinstance(parameter.module, VaryingNoise):  # the floor is for its lowest point
            least = least * working(
                parameter.module.noise / covariance.noise.amin(-1, keepdim=True)
            )
        least = least.expand(torch.broadcast_shapes(least.shape, parameter.raw.shape))
        share = parameter.raw.numel() / least.numel()  # outputs may share a noise
        least = share * least.sum_to_size(parameter.raw.shape)
        return (least - working(parameter.constraint.lower_bound)).clamp_min(0).flatten()


class Floored(Joined):
    """Axes among which the noise rides on its floor, so that no point of the box is below it."""

    def __init__(self, parts: list[Axes], objective: FitObjective, outputs: OutputColumn) -> None:
        super().__init__(parts)
        self._objective = objective
        self._outputs = outputs
        self._noises = [
            (axes, place)
            for place, axes in enumerate(parts)
            if isinstance(axes, NoiseAxes) and axes.is_floored
        ]

    def read(self) -> Floats:
        self._lift()
        return super().read()

    def write(self, coordinates: Floats) -> None:
        super().write(coordinates)
        self._lift()
        for noise, place in self._noises:
            noise.write(np.split(coordinates, self._splits)[place])

    def pull_back(self, gradient: Floats) -> Floats:
        total = gradient
        for noise, place in self._noises:
            if np.any(noise.lift):
                own = np.split(gradient, self._raw_splits)[place]
                slope = torch.from_numpy(own / noise.parameters[0].slope())
                if (change := slope @ noise.needed(self._objective, self._outputs)).requires_grad:
                    total = total + raw_gradient(change, self.parameters)
        return super().pull_back(total)

    def is_on_floor(self) -> bool:
        """Whether most of some noise is its floor."""
        self._lift()
        return any(
            (noise.parameters[0].value() < 2 * noise.lift).any() for noise, _ in self._noises
        )

    @torch.no_grad()
    def _lift(self) -> None:
        for noise, _ in self._noises:
            noise.lift = noise.needed(self._objective, self._outputs).numpy()


@contextlib.contextmanager
def without_default_bounds(model: GP, is_former: bool) -> Iterator[None]:
    """Take them away for a fit. Each comes back no higher than half the noise that was found.

    Args:
        is_former: Put in those of version 0.2 instead, whose checkpoint the fit goes on from.
    """
    with contextlib.ExitStack() as stack:
        for noise in gaussian_noises(model):
            floor = cast(GreaterThan, noise.constraint)
            if (is_former or noise.raw.requires_grad) and is_default(floor):
                meanwhile = former_bound(model.train_targets) if is_former else floor.known_noise
                stack.enter_context(_moved(noise, floor, meanwhile))
        yield


@contextlib.contextmanager
def _moved(noise: Parameter, floor: GreaterThan, meanwhile: float) -> Iterator[None]:
    bound, raw, value = floor.lower_bound.item(), noise.raw.detach().clone(), noise.value()
    move_default(floor, meanwhile)
    if raw.any():  # GPyTorch's default of zero marks a noise that `fit` may start from the data
        noise.assign(value)
    moved = noise.raw.detach().clone()
    try:
        yield
    finally:
        if torch.equal(noise.raw, moved):
            move_default(floor, bound)
            noise.raw.detach().copy_(raw)
        else:
            value = noise.value()
            move_default(floor, min(bound, (floor.known_noise + value.min()) / 2))
            noise.assign(value, exactly=True)


def warn_of_stock_bound(model: nn.Module, variance: Tensor) -> None:
    """A bound that is large against the targets is rarely meant, and spoils the fit."""
    for noise in _on_stock_bound(model):
        bounded = noise.conform(for_noise(noise, variance))
        bounded = bounded[noise.value() < 1.01 * STOCK_NOISE_BOUND]
        if (bounded < 100 * STOCK_NOISE_BOUND).any():
            warnings.warn(
                f"The noise stopped at its lower bound, {STOCK_NOISE_BOUND}, which is large for "
                f"targets of variance {bounded.min():.3g}. Standardise the targets, or pass a "
                "lower noise_constraint to the likelihood.",
                NumericalWarning,
                stacklevel=3,
            )


def is_noise_at_floor(model: nn.Module, axes: Floored) -> bool:
    """Whether a floor that the user did not choose holds some noise."""
    return axes.is_on_floor() or bool(_on_stock_bound(model))


def is_student_noise(parameter: Parameter) -> bool:
    return isinstance(parameter.module, StudentTLikelihood) and parameter.name == "raw_noise"


def gaussian_noises(model: nn.Module) -> list[Parameter]:
    """Beside a noise for each output, one that they share is left out."""
    found = []
    for module in model.modules():
        if isinstance(module, HomoskedasticNoise | MultitaskHomoskedasticNoise):
            found.append(Parameter(module, "raw_noise"))
        elif isinstance(module, MultitaskGaussianLikelihood) and not module.rank:
            name = "raw_task_noises" if module.has_task_noise else "raw_noise"
            found.append(Parameter(module, name))
    return found


def for_noise(
    noise: Parameter, values: Tensor, shared: Callable[..., Tensor] = torch.amin
) -> Tensor:
    """`(*batch, T)` values of the outputs, laid out to broadcast with that parameter.

    Args:
        shared: Picks the value for a noise that several outputs share.
    """
    is_batch = isinstance(noise.module, MultitaskGaussianLikelihood) and values.size(-1) == 1
    if is_batch and values.dim() > 1:  # independent outputs
        values = values.squeeze(-1)
    if values.size(-1) in (1, noise.raw.size(-1)):
        return values
    return shared(values, dim=-1, keepdim=True)


def _on_stock_bound(model: nn.Module) -> list[Parameter]:
    learned = (noise for noise in gaussian_noises(model) if noise.raw.requires_grad)
    stock = filter(_has_stock_bound, learned)
    return [noise for noise in stock if noise.value().min() < 1.01 * STOCK_NOISE_BOUND]


def _has_stock_bound(noise: Parameter) -> bool:
    """Whether it has GPyTorch's constraint, which nobody chose with the targets' scale in mind."""
    constraint = noise.constraint
    if constraint is None or constraint.upper_bound.isfinite().any():
        return False
    return math.isclose(constraint.lower_bound.min(), STOCK_NOISE_BOUND, rel_tol=1e-6)
