"""Standard errors from the observed information, by central differences of the gradient."""

import copy
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from gpytorch import settings
from torch import Tensor, nn

from .._gp.tensors import as_array
from .._native.types import Floats, Mask
from .._system import Cache
from .coordinates import Coordinates
from .objective import FitObjective
from .optimizers import PROBE, Trial, newton_step, positive_definite
from .parameters import Parameter, raw_gradient, read_raw, trainable, write_raw
from .search import trial_at
from .structure import small_tables
from .tables import variances_and_correlations

# Information in nats below which a direction is flat: a standard error of five steps, which is a
# factor of 150 in a positive parameter. One that `fit` drives towards zero ends below 0.02.
_FLAT = 0.04
_FLAT_SHARE = 0.1  # of a variance, which is 5% of a standard error
_ON_BOUND = 1e-4  # steps; float32 cannot resolve a difference over less
_NEAR = 0.1  # steps from a bound, within which the maximum may lie on it
_NEAR_ONE = 0.25  # standard errors, within which a correlation counts as on its bound


def own_names(model: nn.Module) -> dict[str, Parameter]:
    """The trainable parameters, by the paths of the attributes that give their values."""
    named = {}
    for path, parameter in trainable(model).items():
        name = parameter.name.removeprefix("raw_")
        is_derived = parameter.constraint is not None or hasattr(type(parameter.module), name)
        own = path.removesuffix(parameter.name) + name
        named[own if is_derived and hasattr(parameter.module, name) else path] = parameter
    return named


def derived_values(model: nn.Module) -> dict[str, Tensor]:
    """The variances and correlations of outputs, which say more than their factor does."""
    return {
        f"{path}.{name}": values
        for path, table in small_tables(model).items()
        for name, values in variances_and_correlations(table).items()
    }


class Snapshot(NamedTuple):
    """A private copy of a fitted model in train mode, which later changes do not reach."""

    model: nn.Module
    objective: FitObjective
    coordinates: Coordinates
    nan_policy: str

    @classmethod
    def of(cls, model: nn.Module, objective: FitObjective, coordinates: Coordinates) -> "Snapshot":
        memo = dict(_stand_ins(model))
        policy = settings.observation_nan_policy.value()
        return cls(*copy.deepcopy((model, objective, coordinates), memo), policy)

    def standard_errors(self) -> dict[str, Floats]:
        """In the parameters' own units: NaN at a bound, infinite if not identified."""
        parameters = self.coordinates.axes.parameters
        fitted = read_raw(parameters)
        policy = settings.observation_nan_policy(self.nan_policy)
        with torch.inference_mode(False), torch.enable_grad(), policy:
            try:
                self.coordinates.adapt(self.objective)
                axes = self.coordinates.axes
                centre = trial_at(axes.read(), axes, self.objective)
                slopes = np.concatenate([parameter.slope() for parameter in parameters])
                derived = derived_values(self.model)
                rows = [
                    raw_gradient(value, parameters, again=True)
                    for values in derived.values()
                    for value in values.flatten()
                ]
                jacobian = np.array([axes.pull_back(row) for row in [*np.diag(slopes), *rows]])
                information, is_free = self._information(centre)
            finally:
                write_raw(parameters, fitted)
        errors = _propagate(information[np.ix_(is_free, is_free)], jacobian[:, is_free])
        errors[: len(slopes)][axes.elements(~is_free)] = math.nan
        tensors = [*(parameter.raw for parameter in parameters), *derived.values()]
        pieces = np.split(errors, np.cumsum([each.numel() for each in tensors])[:-1])
        parts = {id(t): piece.reshape(t.shape) for t, piece in zip(tensors, pieces, strict=True)}
        named = {name: each.raw for name, each in own_names(self.model).items()} | derived
        # What has no coordinate is redundant, and was held.
        found = {n: parts.get(id(t), np.full(t.shape, math.inf)) for n, t in named.items()}
        for name in (name for name in derived if name.endswith(".correlations")):
            own = found[name]
            is_near = 1 - np.abs(as_array(derived[name])) < _NEAR_ONE * own
            own[is_near & np.isfinite(own)] = math.nan
            own[..., np.eye(own.shape[-1], dtype=bool)] = 0.0
        return found

    def _information(self, centre: Trial) -> tuple[Floats, Mask]:
        """Minus the Hessian of the log likelihood, and which coordinates are off their bounds."""
        axes = self.coordinates.axes
        lower, upper = axes.bounds()
        lengths = np.minimum(np.minimum(centre.point - lower, upper - centre.point), PROBE)
        is_free = lengths > _ON_BOUND
        hessian = np.eye(axes.size)
        for axis in np.flatnonzero(is_free):
            step = lengths * (np.arange(axes.size) == axis)
            above = trial_at(centre.point + step, axes, self.objective)
            below = trial_at(centre.point - step, axes, self.objective)
            hessian[axis] = is_free * (above.gradient - below.gradient) / (2 * lengths[axis])
        # `fit` stops when little is left to gain, which can be just short of a bound.
        model = positive_definite(hessian, _FLAT / self.objective.count)
        maximum = centre.point + newton_step(model, centre, (lower, upper), _NEAR)[0]
        is_free &= np.minimum(maximum - lower, upper - maximum) > _ON_BOUND
        return self.objective.count * (hessian + hessian.T) / 2, is_free


def _propagate(information: Floats, jacobian: Floats) -> Floats:
    """The delta method; infinite for a value that flat directions move."""
    values, vectors = np.linalg.eigh(information)
    terms = np.square(jacobian @ vectors) / np.maximum(values, _FLAT)
    variances = terms.sum(axis=1)
    is_identified = terms[:, values < _FLAT].sum(axis=1) < _FLAT_SHARE * variances
    return np.where(is_identified, np.sqrt(variances), math.inf)


def _stand_ins(model: nn.Module) -> Iterator[tuple[int, object]]:
    """What a copy gets in place of the large caches, and of tensors that cannot be copied."""
    for module in model.modules():
        for value in vars(module).values():
            if isinstance(value, Cache):
                yield id(value), Cache()
            elif isinstance(value, Tensor) and not value.is_leaf:
                yield id(value), value.detach().clone()
