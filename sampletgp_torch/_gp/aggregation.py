"""Means of the latent function over regions or periods, with their joint covariance."""

from typing import Any

import numpy as np
import torch
from gpytorch import settings
from gpytorch.distributions import MultivariateNormal
from linear_operator.operators import BlockInterleavedLinearOperator, DenseLinearOperator
from torch import Tensor

from .kernel import samplet_kernels
from .layout import Layout, batches_outputs, has_columns
from .likelihood import SampletMultitaskNormal, SampletMultivariateNormal
from .operators.samplet import as_samplet_operator
from .prediction.roots import definite
from .prediction.strategy import SampletPredictionStrategy
from .tensors import broadcast, with_batch, working
from .validation import as_argument, as_floating, as_points, require_finite


def aggregate(
    model: torch.nn.Module, x: Any, *, groups: Any = None, weights: Any = None
) -> MultivariateNormal:
    """The joint posterior of each group's weighted mean of the latent function.

    It takes one solve for each group, and time and memory in proportion to the number of points.
    The means and covariances keep the promised accuracy relative to the averages' own deviations.

    Args:
        model: In eval mode: an `ExactGP` with a `SampletKernel`, a `SampletLaplaceGP`, or a
            fantasy of either. A BoTorch model's input transform is applied and its `Standardize`
            undone; other outcome transforms are refused.
        x: `(*batch, M, d)` or `(M,)` points; a tuple of them for a model with several inputs.
        groups: `(M,)` labels: integers, strings, dates, or anything else that can be sorted. The
            result has one entry for each distinct label, in ascending order, as `numpy.unique`
            gives them. By default all points form one group.
        weights: `(M,)` and not negative, such as areas or populations; equal by default. They are
            divided by their sum within each group. For a total, multiply the result by that sum.
            Where the model has a column for each of `T` outputs, both may be `(M, T)`. Such
            groups may join several outputs.

    Returns:
        A distribution with the event shape `(G,)`, and without the observation noise. The outputs
        of a `SingleTaskGP` are its last batch dimension. A model with a column for each
        output gives `(G, T)`, with the covariances between them, unless `groups` is `(M, T)`.
    """
    if not (isinstance(model, torch.nn.Module) and hasattr(model, "prediction_strategy")):
        raise TypeError(
            f"aggregate needs one ExactGP or SampletLaplaceGP, not a {type(model).__name__}. For "
            "a list of models, call it on each."
        )
    if not samplet_kernels(model):
        raise TypeError("aggregate needs a model whose kernel is wrapped in a SampletKernel.")
    if model.training or settings.prior_mode.on():
        raise RuntimeError("aggregate gives a posterior: call model.eval(), outside prior_mode.")
    is_several = isinstance(x, tuple | list) and _num_inputs(model) > 1
    inputs = [as_argument("x", each) for each in x] if is_several else [as_points("x", x)]
    inputs = [each.unsqueeze(-1) if each.dim() == 1 else each for each in inputs]
    size = inputs[0].size(-2)
    if not size:
        raise ValueError(f"x has no rows to average over: its shape is {tuple(inputs[0].shape)}.")
    likelihood: Any = model.likelihood
    count = likelihood.num_tasks if has_columns(likelihood) else 0
    is_across = bool(count) and len(getattr(groups, "shape", None) or np.shape(groups)) == 2
    labels, index = _numbered(groups, (size, count) if is_across else (size,))
    offset, scale = _outcome_units(model)
    inputs[0] = _model_inputs(model, inputs[0])
    with settings.prior_mode(True):
        prior = model(*inputs)
    layout = Layout.of(prior)
    if layout.are_independent and (is_across or np.ndim(weights) == 2):
        raise ValueError(
            "Independent outputs need groups and weights of shape (M,). Aggregate each, and add "
            "their means and variances."
        )
    if count and not layout.are_independent:
        if not is_across:
            index = index.unsqueeze(-1) * count + torch.arange(count)
            labels = labels.repeat(count)
        index, shares = index.flatten(), _shares(weights, labels, index).flatten()
        offset, scale, shares = _in_one_unit(offset, scale, shares.view(size, count), index)
    else:
        shares = _shares(weights, labels, index)

    model(*(each[..., :1, :] for each in inputs))  # builds the strategy
    strategy = model.prediction_strategy
    if not isinstance(strategy, SampletPredictionStrategy):
        raise TypeError(
            "aggregate needs a model with training data, whose whole covariance comes from one "
            "SampletKernel."
        )
    prior = layout.on_rows(prior)
    operator = as_samplet_operator(prior.lazy_covariance_matrix)
    points = working(strategy.checked("The test inputs", operator.x1))

    def sums(values: Tensor) -> Tensor:
        return values.new_zeros(*values.shape[:-1], len(labels)).index_add(-1, index, values)

    mean, matrix = strategy.of_sums(points, index, shares)
    mean = mean + sums(shares * working(prior.loc))
    if operator.has_noise:  # a nugget that the model's prior includes
        matrix = matrix + sums(shares.square() * working(operator.noise)).diag_embed()
    deviations = strategy.posterior.covariance.prior_variance(points).sqrt()
    matrix = definite(matrix, sums(shares * deviations).square())
    mean, matrix = offset + scale * mean, scale.square().unsqueeze(-1) * matrix
    batch_shape = broadcast(mean.shape[:-1], matrix.shape[:-2])
    mean = with_batch(mean, batch_shape, 1).to(operator.x1)
    covariance = DenseLinearOperator(with_batch(matrix, batch_shape, 2).to(operator.x1))
    if is_across or not count:
        return SampletMultivariateNormal(mean, covariance)
    if layout.are_independent:
        return SampletMultitaskNormal(mean.mT, BlockInterleavedLinearOperator(covariance))
    return SampletMultitaskNormal(layout.shaped(mean), covariance)


def _num_inputs(model: Any) -> int:
    return len(getattr(model, "_train_inputs", None) or model.train_inputs or ())


def _numbered(groups: Any, shape: tuple[int, ...]) -> tuple[np.ndarray, Tensor]:
    """The `(G,)` sorted labels, and each entry's position among them."""
    if groups is None:
        return np.zeros(1, np.int64), torch.zeros(shape, dtype=torch.int64)
    values = np.asarray(groups.detach().cpu() if isinstance(groups, Tensor) else groups)
    if values.shape != shape:
        raise ValueError(
            f"groups must have one label per row of x, shape {shape}, but has shape "
            f"{values.shape}. For regions that overlap, repeat the rows that they share."
        )
    try:
        is_missing = (values != values) | (np.ma.getmask(groups) if np.ma.isMA(groups) else False)
        labels, index = np.unique(values, return_inverse=True)
    except TypeError as error:
        raise TypeError(
            f"The labels in groups cannot be sorted ({error}). Give labels of one kind, and drop "
            "the rows that have none."
        ) from error
    if is_missing.any():
        raise ValueError(
            f"groups has no label in row {np.argwhere(is_missing)[0, 0]}. Drop the rows that "
            "have none."
        )
    return labels, torch.from_numpy(index).view(shape)


def _shares(weights: Any, labels: np.ndarray, index: Tensor) -> Tensor:
    """Weights that sum to one in each group, `(M,)` or `(M, T)` like the `index`."""
    values = working(torch.ones(len(index)) if weights is None else as_floating("weights", weights))
    if index.dim() == 2 and values.shape == index.shape[:1]:
        values = values.unsqueeze(-1).expand(index.shape)
    if values.shape != index.shape:
        raise ValueError(
            f"weights must have one value per row of x, shape ({len(index)},), but has shape "
            f"{tuple(values.shape)}."
        )
    require_finite("weights", values, row_dim=0)
    if (values < 0).any():
        raise ValueError(
            f"weights cannot be negative, but row {int((values < 0).nonzero()[0, 0])} is. For a "
            "contrast, aggregate both sides as groups and take their difference."
        )
    totals = values.new_zeros(len(labels)).index_add(0, index.flatten(), values.flatten())
    if not totals.all():
        raise ValueError(
            f"The weights of group {labels[int(totals.argmin())]} are all zero, so it has no "
            "mean. Drop its rows."
        )
    return values / totals[index]


def _in_one_unit(
    offset: Tensor, scale: Tensor, shares: Tensor, index: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Each group's offset and scale and `(M T,)` shares, from the outputs' and `(M, T)` shares."""
    if offset.dim() > 1:
        raise NotImplementedError("aggregate cannot undo a batch of Standardize on such outputs.")

    def sums(values: Tensor) -> Tensor:
        return values.new_zeros(int(index.max()) + 1).index_add(0, index, values.flatten())

    scales = sums(shares * scale)
    return sums(shares * offset), scales, (shares * scale).flatten() / scales[index]


def _model_inputs(model: Any, x: Tensor) -> Tensor:
    """The points as `model(x)` takes them. BoTorch's models transform them in `posterior`."""
    if not hasattr(model, "transform_inputs"):
        return x
    transformed = model.transform_inputs(x.to(next(model.parameters())))
    if transformed.size(-2) != x.size(-2):
        raise ValueError(
            f"The model's {type(model.input_transform).__name__} turns {x.size(-2)} points into "
            f"{transformed.size(-2)}, so groups and weights do not apply. Use a model without it."
        )
    return transformed.unsqueeze(-3) if batches_outputs(model) else transformed


def _outcome_units(model: Any) -> tuple[Tensor, Tensor]:
    """The `(*batch, 1)` offset and scale that undo a BoTorch model's outcome transforms."""
    offset, scale = torch.zeros(1, dtype=torch.float64), torch.ones(1, dtype=torch.float64)
    transform = getattr(model, "outcome_transform", None)
    for stage in transform.modules() if transform is not None else ():
        kind = type(stage).__name__
        if kind == "ChainedOutcomeTransform":
            continue
        if kind != "Standardize" or stage._outputs is not None:
            raise NotImplementedError(
                "aggregate can only undo a Standardize of all outputs, not this model's "
                f"{kind}, under which a mean need not be Gaussian. Average samples from "
                "model.posterior(x) instead."
            )
        means, deviations = (
            working(values.mT if batches_outputs(model) else values.squeeze(-2))
            for values in (stage.means, stage.stdvs)
        )
        offset, scale = offset + scale * means, scale * deviations
    return offset, scale
