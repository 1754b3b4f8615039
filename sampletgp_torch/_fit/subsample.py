"""Rows whose likelihood stands for that of all the data.

The estimate is `log p(T) + w log p(P | T)`. `T` is a thin sample of the whole domain, which knows
the long range. `P` are patches at full density, which know the short range, and `w` scales them up
to all the points outside `T`. So both ranges keep the weight that they have in the full
likelihood, and the curvature is about the same.
"""

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from .._gp.operators.samplet import SampletLinearOperator
from .._gp.tensors import as_array
from .._native.types import Ints

# The share of a subsample that goes to `T`. Most goes to the patches, as most of the likelihood
# does.
_THIN_SHARE = 0.2
# Patches must be large enough to hold their points' neighbours, and numerous enough to be typical.
_PATCH_SIZES = (64, 256)
_LEAST_PATCHES = 12
_LEAST_PER_OUTPUT = 16  # rows, a few for each parameter of a plain model


def weighted_rows(
    covariance: SampletLinearOperator, targets: Tensor, size: int
) -> list[tuple[Tensor, float]]:
    """`T`, and about `size` rows of `T` with `P`, each with the weight of its log likelihood.

    `T` has some rows of each output of the `(*batch, N)` targets, however many of them are NaN.
    """
    order = _spatial_order(covariance)
    thin, both = _subsample(order, size)
    for observed in ~np.isnan(as_array(targets).reshape(-1, len(order))):
        if observed[thin].sum() < min(_LEAST_PER_OUTPUT, len(thin)):
            own = order[observed[order]]
            thin = np.union1d(thin, own[:: max(len(own) // _LEAST_PER_OUTPUT, 1)])
    both = np.union1d(thin, both)
    weight = (covariance.size(-1) - len(thin)) / (len(both) - len(thin))
    return [(torch.from_numpy(thin), 1 - weight), (torch.from_numpy(both), weight)]


def _spatial_order(covariance: SampletLinearOperator) -> Ints:
    """An order in which each half, quarter and so on is compact, in units of the lengthscales."""
    points = as_array(covariance.x1[(0,) * len(covariance.batch_shape)])
    theta = covariance.theta.reshape(-1, covariance.theta.size(-1))[0]
    scales = covariance.form.bind(theta, points).axis_scales
    return KDTree((points - points[0]) * scales).indices.astype(np.int64)


def _subsample(order: Ints, size: int) -> tuple[Ints, Ints]:
    """Sorted rows of the thin sample, and of it together with the patches: about `size`."""
    total, generator = len(order), np.random.default_rng(0)

    def spread(count: int, among: int) -> Ints:
        return ((np.arange(count) + generator.random(count)) * among / count).astype(np.int64)

    thin = np.unique(order[spread(int(_THIN_SHARE * size), total)])
    patch_size = np.clip((size - len(thin)) / _LEAST_PATCHES, *_PATCH_SIZES)
    cells = 2 ** round(np.log2(total / patch_size))
    chosen = spread(max(1, (size - len(thin)) * cells // total), cells)
    in_patch = np.isin(np.arange(total) * cells // total, chosen)
    return thin, np.union1d(thin, order[in_patch])
