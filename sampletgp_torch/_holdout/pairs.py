"""Differences between training targets, and how large the prior expects them to be."""

import torch
from gpytorch import Module
from gpytorch.models import GP
from torch import Tensor

from .._gp.layout import Layout
from .._gp.operators.samplet import as_samplet_operator
from .._gp.tensors import working
from .._laplace.model import SampletLaplaceGP

_PAIRS_AT_ONCE = 2**15  # which bounds the memory, also for low-rank terms with many features


@torch.no_grad()
def pair_differences(model: GP, left: Tensor, right: Tensor) -> tuple[Tensor, Tensor]:
    """`(P,)` differences of the targets less the prior mean, and their prior variances.

    The variances include Gaussian noise, but none of a `SampletLaplaceGP`.

    Args:
        left, right: `(P,)` positions in `model.train_targets.flatten()`, all of one output.
    """
    inputs = list(model.train_inputs)
    prior = Module.__call__(model, *inputs)
    if not isinstance(model, SampletLaplaceGP):
        prior = model.likelihood(prior, inputs)
    layout, targets = Layout.of(prior), working(model.train_targets)
    if (shape := torch.broadcast_shapes(prior.mean.shape, targets.shape)) != targets.shape:
        raise ValueError(
            f"The model has the batch shape {tuple(shape[:-1])}, but one set of targets for all of "
            "it. Make a model of one batch element."
        )
    residuals = (targets - working(prior.mean)).flatten()
    shape = layout.rows(targets).shape
    covariance = as_samplet_operator(layout.matrix(prior.lazy_covariance_matrix))
    covariance = covariance.double().expand(*shape, shape[-1])
    places = layout.shaped(torch.arange(shape.numel()).view(shape)).flatten()

    def variances(first: Tensor, second: Tensor) -> Tensor:
        *batch, rows = torch.unravel_index(first, shape)
        columns = second % shape[-1]
        own = covariance[*batch, rows, rows] + covariance[*batch, columns, columns]
        return working(own - 2 * covariance[*batch, rows, columns]).clamp_min(0)

    left, right = left.cpu(), right.cpu()
    parts = (places[each].split(_PAIRS_AT_ONCE) for each in (left, right))
    return residuals[left] - residuals[right], torch.cat(list(map(variances, *parts)))
