"""`cross_validate`: a copy of the model for each fold.

A model that is not Gaussian predicts for itself, by a method `_predict_held_out(train, test,
refit)`. It builds a copy on the `train` rows, passes it to `refit` unless that is `None`, and
returns the mean and the variance of the targets at the `test` rows, and a dictionary of their
scores, all `(*batch, len(test))`.
"""

import copy
from collections.abc import Callable, Sequence
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np
import torch
from gpytorch.likelihoods.noise_models import FixedGaussianNoise
from gpytorch.models import GP, ExactGP
from torch import Tensor

from .._fit import fit
from .._gp.layout import by_output, has_columns
from .._gp.model import require_exact_gp
from .._gp.tensors import as_array
from .._gp.validation import as_table, as_targets
from .._native.types import Floats
from .folds import Split, blocks_by_count, blocks_of_size, given_splits, random_splits
from .result import CrossValidation, HeldOut
from .scores import gaussian_scores
from .units import Units

# The default number of folds, as in scikit-learn.
_FOLDS = 5
Refit = Callable[[Any], object]


def cross_validate(
    model: GP,
    folds: Any = None,
    *,
    blocks: int | None = None,
    block_size: float | Sequence[float] | None = None,
    columns: Sequence[int] | None = None,
    refit: bool | Refit = False,
    seed: int = 0,
) -> CrossValidation:
    """Predict each fold of the training data from the rest, and score that. `model` is unchanged.

    Args:
        model: Any `ExactGP` whose covariance comes from a `SampletKernel`, or a
            `SampletLaplaceGP`. A BoTorch model's outcome transform is undone.
        folds: How many random folds; five by default. Or the caller's, which may overlap and need
            not cover all rows: a label for each row, negative or missing if it is in no fold; a
            list of row indices, of boolean masks or of `(train, test)` pairs; one boolean mask;
            or a scikit-learn splitter.
        blocks: Deal this many boxes, with equally many rows, into the folds, in place of rows.
        block_size: Or deal the cells of a grid with this side, or with a side for each column.
        columns: The input columns that blocks divide; all by default.
        refit: Run `fit`, or this function, on each fold's copy of the model. Otherwise the
            hyperparameters stay as they are.
        seed: Of the dealing. The global seed is neither used nor changed.

    Returns:
        The held-out `.mean` and `.variance`, noise included, and `.rmse`, `.crps`, `.log_score`
        (minus the mean log density) and `.coverage` of the 95% intervals. It prints as a table.
        With a column for each output, a fold holds out whole points, and each output is scored.
    """
    if not (isinstance(refit, bool) or callable(refit)):
        raise TypeError(f"refit must be True, False or a function of a model, not {refit!r}.")
    train = partial(fit, progress=False) if refit is True else refit or None
    if hasattr(model, "_predict_held_out"):
        predict = partial(_own_fold, model)
    else:
        require_exact_gp("cross_validate", model)
        predict = partial(_gaussian_fold, model)
    splits = _splits(model, folds, blocks, block_size, columns, seed)
    held_out = []
    for number, split in enumerate(splits):
        try:
            rows, test = map(torch.from_numpy, split)
            held_out.append(predict(rows, test, train))
        except Exception as error:
            error.add_note(f"This happened in fold {number} of cross_validate.")
            raise
    return CrossValidation.of(
        held_out, model.train_inputs[0].size(-2), has_columns(model.likelihood)
    )


def _splits(
    model: GP, folds: Any, blocks: int | None, size: Any, columns: Sequence[int] | None, seed: int
) -> list[Split]:
    inputs = _given_inputs(model)
    points = next(filter(torch.is_floating_point, inputs), inputs[0])  # not an output's number
    count = points.size(-2)
    has_blocks = blocks is not None or size is not None
    if has_blocks and columns is None and hasattr(model, "_task_feature"):  # in BoTorch
        columns = np.delete(np.arange(points.size(-1)), model._task_feature).tolist()
    if blocks is not None and size is not None:
        raise ValueError("Give either blocks, their number, or block_size, their side; not both.")
    if columns is not None and not has_blocks:
        raise ValueError("columns says what blocks divide: give blocks or block_size too.")
    if folds is None or isinstance(folds, Integral):
        labels = np.arange(count)
        if blocks is not None:
            labels = blocks_by_count(_locations(points, columns), blocks)
        if size is not None:
            labels = blocks_of_size(_locations(points, columns), size)
        default = max(min(_FOLDS, int(labels.max()) + 1), 2)
        return random_splits(labels, default if folds is None else int(folds), seed)
    if has_blocks:
        raise ValueError("With blocks or block_size, folds must be the number of folds.")
    if hasattr(folds, "get_n_splits"):
        targets = as_array(by_output(model, model.train_targets)).reshape(-1, count)[0]
        folds = folds.split(as_array(points).reshape(-1, count, points.size(-1))[0], targets)
    return given_splits(folds, count)


def _given_inputs(model: GP) -> tuple[Tensor, ...]:
    """The training inputs before any transform; BoTorch swaps them for others in eval mode."""
    if getattr(model, "_has_transformed_inputs", False):
        return (model._original_train_inputs,)
    return tuple(model.train_inputs)


def _locations(points: Tensor, columns: Sequence[int] | None) -> Floats:
    """The `(N, c)` chosen columns, which the whole batch must share."""
    width = points.size(-1)
    chosen = np.arange(width) if columns is None else np.atleast_1d(columns)
    is_list = chosen.ndim == 1 and chosen.dtype.kind == "i"
    if not (is_list and np.isin(chosen, range(-width, width)).all()):
        raise ValueError(f"columns must list some of the {width} input columns, not {columns!r}.")
    batch = as_array(points).reshape(-1, *points.shape[-2:])[..., chosen]
    if (batch != batch[0]).any():
        raise ValueError("Blocks need the same inputs across the batch. Pass your own folds.")
    return batch[0]


def _own_fold(model: GP, train: Tensor, test: Tensor, refit: Refit | None) -> HeldOut:
    mean, variance, scores = model._predict_held_out(train, test, refit)
    return HeldOut(test, model.train_targets[..., test], mean, variance, scores)


def _gaussian_fold(model: ExactGP, train: Tensor, test: Tensor, refit: Refit | None) -> HeldOut:
    # Eval mode keeps an input transform from adapting to the fold, under fixed lengthscales.
    twin = copy.deepcopy(model)
    twin.train(refit is not None)
    name, rows = "The training targets", twin.train_inputs[0].shape[:-1]
    if has_columns(twin.likelihood):
        targets = as_table(name, twin.train_targets, rows[-1], twin.likelihood.num_tasks)
        if len(lost := targets[..., train, :].isnan().all(dim=-2).nonzero()):
            raise ValueError(
                f"A fold holds out every value of output {int(lost[0, -1])}. Use more folds, or "
                "smaller blocks."
            )
    else:
        targets = as_targets(name, twin.train_targets, rows)

    def targets_at(chosen: Tensor) -> Tensor:
        return by_output(twin, by_output(twin, targets)[..., chosen])

    inputs = tuple(x[..., train, :] for x in twin.train_inputs)
    twin.set_train_data(inputs, targets_at(train), strict=False)
    _select_noise(twin, model, train)
    if refit is not None:
        refit(twin)
    twin.eval()
    with torch.no_grad():
        inputs = tuple(x[..., test, :] for x in _given_inputs(model))
        if hasattr(twin, "transform_inputs"):
            inputs = (twin.transform_inputs(*inputs),)
        latent = twin(*inputs)
        _select_noise(twin, model, test)
        predictive = twin.likelihood(latent, inputs)
        mean, variance, truth = torch.broadcast_tensors(
            predictive.mean, predictive.variance, targets_at(test)
        )
        units = Units(twin, inputs[0])
        scores = gaussian_scores(mean, variance, truth, units)
        scores = {name: by_output(twin, values) for name, values in scores.items()}
        truth, mean, variance = (
            by_output(twin, values) for values in (units(truth), *units.moments(mean, variance))
        )
        return HeldOut(test, truth, mean, variance, scores)


def _select_noise(twin: ExactGP, model: ExactGP, rows: Tensor) -> None:
    """Give the copy the model's fixed noise at these rows, if it has any."""
    noise = getattr(model.likelihood, "noise_covar", None)
    if isinstance(noise, FixedGaussianNoise):
        twin.likelihood.noise_covar.noise = noise.noise[..., rows]
    elif hasattr(twin.likelihood, "_select_rows"):
        twin.likelihood._select_rows(model.likelihood, rows)
