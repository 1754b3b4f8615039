"""A model's posterior as named arrays, and back.

A model that is no regression itself, as under the Laplace approximation, has the methods
`_regression`, `_pseudo_data` and `_likelihood_values`.
"""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from gpytorch.models import ExactGP
from linear_operator.utils.warnings import PerformanceWarning
from torch import Tensor

from ..._posterior.stored import RestoredPosterior, arrays_of, factor_seconds
from ..._system import Request
from ..._system.effort import NOTICEABLE
from ..kernel import samplet_kernels
from ..prediction.observations import Observations
from ..prediction.strategy import SampletPredictionStrategy
from ..prediction.training import TrainingSet
from ..sharing import ranks_of
from .identity import (
    Arrays,
    describe_matrix,
    describe_model,
    describe_prior,
    matrix_difference,
    model_difference,
)

# Raise it only if this release would misread the new files. Released formats must stay readable.
FORMAT = 1


class _OtherModel(ValueError):
    """The snapshot is not this model's; the message is the difference, as a phrase."""


def require_servable(model: Any) -> None:
    is_model = isinstance(model, ExactGP) or hasattr(model, "_regression")
    if not (is_model and samplet_kernels(model)):
        raise TypeError(
            "The first argument must be a SampletGP, a SampletLaplaceGP, or an ExactGP whose "
            f"kernel is wrapped in a SampletKernel, not this {type(model).__name__}. For a list of "
            "models, use a file for each. A SampletRegressor's pickle holds its posterior."
        )
    if model.train_inputs is None or model.train_targets is None:
        raise ValueError("The model has no training data, and so no posterior: set_train_data.")


def take_snapshot(model: Any) -> dict[str, np.ndarray]:
    """Of the model as it is now, in eval mode. Its own posterior serves, unless that is stale."""
    model.eval()
    pseudo = model._pseudo_data() if hasattr(model, "_regression") else {}
    arguments = _regression(model, pseudo)
    data, strategy = Observations.of(*arguments), model.prediction_strategy
    if not (isinstance(strategy, SampletPredictionStrategy) and strategy.is_for(data)):
        is_first, strategy = strategy is None, SampletPredictionStrategy(*arguments)
        if is_first:
            model.prediction_strategy = strategy
    out = {"format": np.array(FORMAT), **describe_model(model), **describe_prior(data)}
    out |= {f"pseudo/{name}": array for name, array in pseudo.items()}
    out["weights"] = strategy.trained.weights(detach=True).numpy(force=True)
    for index, training in enumerate(strategy.trained.detached.covariance.training_sets):
        own = describe_matrix(training.matrix.lazy.request)
        own |= arrays_of(training.prepared) if training.prepared else {}
        out |= {f"matrices/{index}/{name}": array for name, array in own.items()}
    return out


def restore_snapshot(model: Any, arrays: Arrays, subject: str) -> None:
    """Give the model that posterior, in eval mode, or raise a `ValueError` about `subject`."""
    if (version := int(arrays.get("format", 0))) != FORMAT:
        raise ValueError(
            f"{subject} has format {version}, but this release of sampletgp_torch reads only "
            f"format {FORMAT}. Upgrade the package, or save the posterior again with this release."
        )
    modes = [(module, module.training) for module in model.modules()]
    was_training = model.training
    try:
        with ranks_of(model).together("load_posterior"):
            strategy = _restored(model.eval(), arrays, subject)
    except BaseException:
        if was_training:
            model.train()
        for module, is_training in modes:
            module.training = is_training
        raise
    model.prediction_strategy = strategy


def _restored(model: Any, arrays: Arrays, subject: str) -> SampletPredictionStrategy:
    precision = max(
        torch.finfo(each.dtype).eps
        for each in (model.train_targets, *model.parameters())
        if each.is_floating_point()
    )
    try:
        _refuse(model_difference(describe_model(model), arrays, precision))
        arguments = _regression(model, _within(arrays, "pseudo/"))
        _refuse(model_difference(describe_prior(Observations.of(*arguments)), arrays, precision))
        return SampletPredictionStrategy(*arguments, restore=partial(_restore, arrays, precision))
    except _OtherModel as error:
        raise ValueError(
            f"{subject} is of a model with {error}. Build the model as it was saved and load its "
            "state_dict first, or save the posterior again."
        ) from None


def _restore(
    arrays: Arrays, precision: float, training_sets: Sequence[TrainingSet], observed: Tensor
) -> tuple[tuple[TrainingSet, ...], Tensor]:
    """As `posterior.Restore`."""
    weights = torch.from_numpy(arrays["weights"])
    count = sum(name.endswith("/kernel/rows") for name in arrays)
    if weights.shape == observed.shape and not torch.equal(~weights.isnan(), observed):
        raise _OtherModel("other missing targets (observation_nan_policy)")
    if weights.shape != observed.shape or count != len(training_sets):
        raise _OtherModel("another batch shape")
    restored = []
    for index, training in enumerate(training_sets):
        lazy, own = training.matrix.lazy, _within(arrays, f"matrices/{index}/")
        _refuse(matrix_difference(lazy.request, own, precision))
        lazy.announce = _announce_factor
        if training.prepared:
            state = (lambda lazy=lazy: lazy.system), (lambda lazy=lazy: lazy.is_built)
            training = replace(training, prepared=RestoredPosterior(lazy.request, *state, own))
        restored.append(training)
    return tuple(restored), weights


def _refuse(difference: str | None) -> None:
    if difference:
        raise _OtherModel(difference)


def _regression(model: Any, pseudo: Arrays) -> tuple[Any, Any, Any, Any]:
    """The arguments of the model's prediction strategy."""
    if hasattr(model, "_regression"):
        return model._regression(**pseudo)
    inputs = list(model.train_inputs)
    prior = model._get_train_prior_distribution(inputs)
    return inputs, prior, model.train_targets, model.likelihood


def _within(arrays: Arrays, prefix: str) -> dict[str, np.ndarray]:
    return {k.removeprefix(prefix): array for k, array in arrays.items() if k.startswith(prefix)}


def _announce_factor(request: Request) -> None:
    if factor_seconds(request) > NOTICEABLE:
        warnings.warn(
            "This needs the factor of the kernel matrix, which a saved posterior does not hold, so "
            "the training data are factored now, once. Means, variances and the covariances of a "
            "few points usually need none; samples at many points and `aggregate` do.",
            PerformanceWarning,
            stacklevel=2,
        )
