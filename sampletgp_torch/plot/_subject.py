"""One output of any of our models, as a Gaussian function and a map to the targets' units."""

import contextlib
from collections.abc import Iterator
from numbers import Integral
from typing import Any

import numpy as np
import torch
from gpytorch.likelihoods import GaussianLikelihood, HadamardGaussianLikelihood
from gpytorch.models import GP
from torch import Tensor

from .. import SampletLaplaceGP
from .._extension import by_output, has_columns, output_numbers, samplet_kernels
from ..likelihoods import VaryingNoiseLikelihood

# The trapezoidal rule in standard deviations. Unlike Gauss-Hermite's it resolves the step that a
# link becomes at a latent deviation of 10, and it holds a log-normal variance up to one of 3.
_NODES = np.linspace(-10, 10, 201)
_WEIGHTS = np.exp(-(_NODES**2) / 2) / np.exp(-(_NODES**2) / 2).sum()


def model_of(fitted: Any) -> GP:
    """The model itself, or that of a `SampletRegressor`."""
    model = getattr(fitted, "model_", fitted)
    if not (isinstance(model, GP) and samplet_kernels(model)):
        raise TypeError(
            "A plot needs a model with a SampletKernel, such as a SampletGP, or a SampletRegressor "
            f"that has been fitted, but got a {type(fitted).__name__} that is neither. Of a "
            "Pipeline, pass the last step; of a search, its best_estimator_."
        )
    if model.train_inputs is None or model.train_targets is None:
        raise ValueError("The model has no training data: call model.set_train_data first.")
    return model


def one_output(values: Tensor, output: int | None) -> Tensor:
    """`(n,)` of `(*batch, n)` values."""
    rows = values.reshape(-1, values.size(-1))
    if output is None and len(rows) == 1:
        return rows[0]
    if not (isinstance(output, Integral) and 0 <= output < len(rows)):
        raise ValueError(
            f"The model has {len(rows)} output(s): choose one by output=, from 0 to "
            f"{len(rows) - 1}, not {output!r}."
        )
    return rows[output]


@contextlib.contextmanager
def evaluating(model: GP) -> Iterator[None]:
    """Eval mode without gradients, for a while."""
    was_training = model.training
    try:
        with torch.no_grad():
            model.eval()
            yield
    finally:
        if was_training:
            model.train()


def given_inputs(model: GP) -> Tensor:
    """`(*batch, N, d)` as the user gave them, side by side if the model takes several."""
    # In eval mode, BoTorch replaces the training inputs by their transforms.
    is_swapped = getattr(model, "_has_transformed_inputs", False)
    given = [model._original_train_inputs] if is_swapped else model.train_inputs
    return torch.cat([each.detach() for each in given], dim=-1)


def output_column(model: GP) -> tuple[int, Tensor] | None:
    """The input column that numbers the outputs and its `(N,)` values, if they are stacked rows."""
    numbers = output_numbers(model) if model.train_targets.dim() == 1 else None
    if numbers is None:
        return None
    columns = (given_inputs(model) == numbers.unsqueeze(-1)).all(dim=0).nonzero()
    return (int(columns[-1]), numbers) if len(columns) else None


def stacked_output(model: GP, output: int | None) -> tuple[int, Tensor] | None:
    """The input column that numbers the outputs, and the `(N,)` mask of this one's rows.

    It is `None` unless an output is asked for, and the model holds its outputs as stacked rows.
    """
    if output is None or (stacked := output_column(model)) is None:
        return None
    column, numbers = stacked
    if not (isinstance(output, Integral) and (numbers == output).any()):
        raise ValueError(f"output must be among {numbers.unique().tolist()}, not {output!r}.")
    return column, numbers == output


class Subject:
    """What is drawn of a model in eval mode. Latent values are `(*batch, n)`, others `(n,)`.

    Attributes:
        inputs: `(N, d)` as the user gave them.
        targets: `(N,)` likewise; counts are per trial or per unit of exposure.
        held: The column that numbers stacked outputs, if one is chosen; only its rows are kept.
    """

    held: int | None

    def __init__(self, model: GP, output: int | None) -> None:
        self._model = model
        self._transform = getattr(model, "outcome_transform", None)
        self._has_link = isinstance(model, SampletLaplaceGP)
        held, rows = stacked_output(model, output) or (None, slice(None))
        self.held: int | None = held
        self._number, self._output = output, output if self.held is None else None
        inputs, targets = given_inputs(model), by_output(model, model.train_targets)
        inputs = inputs.unsqueeze(-3) if has_columns(model.likelihood) else inputs
        batch_shape = torch.broadcast_shapes(inputs.shape[:-2], targets.shape[:-1])
        columns = inputs.expand(*batch_shape, -1, -1).unbind(-1)
        inputs = torch.stack([one_output(column, self._output) for column in columns], dim=-1)
        if self._has_link:
            targets = targets / getattr(model.likelihood, "sizes", 1.0)
        else:
            targets = self.image(targets.expand(*batch_shape, -1), inputs)
        self.inputs, self.targets = inputs[rows], targets[rows]

    def latent(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """The posterior's mean and standard deviation at `(n, d)` points."""
        model = self._model
        if hasattr(model, "transform_inputs"):
            points = model.transform_inputs(points)
        arguments = [points]
        if len(model.train_inputs) > 1:
            parts = points.split([each.size(-1) for each in model.train_inputs], dim=-1)
            arguments = [
                part.to(like) for part, like in zip(parts, model.train_inputs, strict=True)
            ]
        posterior = model(*arguments)
        return by_output(model, posterior.mean), by_output(model, posterior.stddev)

    def noise(self, points: Tensor) -> Tensor | None:
        """The `(*batch, 1)` or `(*batch, n)` variance that a new target adds, if it is known."""
        likelihood = self._model.likelihood
        if isinstance(likelihood, VaryingNoiseLikelihood):
            return likelihood.noise_covar(points).diagonal()
        if has_columns(likelihood):
            shape = self._model.train_targets[..., :1, :].shape
            return (
                likelihood._shaped_noise_covar(shape, likelihood.has_global_noise)
                .diagonal()
                .unsqueeze(-1)
            )
        if isinstance(likelihood, HadamardGaussianLikelihood) and self.held is not None:
            return likelihood.noise[..., self._number].unsqueeze(-1)
        return likelihood.noise if isinstance(likelihood, GaussianLikelihood) else None

    def image(self, latent: Tensor, points: Tensor) -> Tensor:
        """The expected target at these latent values."""
        if self._has_link:
            return self._model.likelihood(latent).mean
        if self._transform is not None:
            has_outputs = has_columns(self._model.likelihood) or self._model.train_targets.dim() > 1
            has_outputs &= self._model.num_outputs > 1
            columns = latent.mT if has_outputs else latent.unsqueeze(-1)
            columns = self._transform.untransform(columns, X=points)[0]
            latent = columns.mT if has_outputs else columns.squeeze(-1)
        return one_output(latent, self._output)

    def moments(self, mean: Tensor, deviation: Tensor, points: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and standard deviation of the `image` of a Gaussian."""
        center = self.image(mean, points)
        if self._transform is None and not self._has_link:
            return center, self.image(deviation, points)
        first = torch.zeros_like(center)
        second = torch.zeros_like(center)
        for node, weight in zip(_NODES.tolist(), _WEIGHTS.tolist(), strict=True):
            step = self.image(mean + node * deviation, points) - center
            first += weight * step
            second += weight * step**2
        return center + first, (second - first**2).clamp_min(0).sqrt()
