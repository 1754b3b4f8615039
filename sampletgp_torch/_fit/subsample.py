"""Rows whose likelihood stands for that of all the data.

The estimate is `log p(T) + w log p(P | T)`. `T` is a thin sample of the whole domain, which knows
the long range. `P` are patches at full density, which know the short range, and `w` scales them up
to all the points outside `T`. So both ranges keep the weight that they have in the full
likelihood, and the curvature is about the same.

Outputs that were measured together are taken together, since they show the correlations. Where
stations are measured again and again, a patch holds several stations at several times each.
"""

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from .._gp.operators.samplet import SampletLinearOperator
from .._gp.tensors import as_array
from .._native.types import Floats, Ints
from .structure import ModelStructure

# The share of a subsample that goes to `T`. Most goes to the patches, as most of the likelihood
# does.
_THIN_SHARE = 0.2
# Patches must be large enough to hold their points' neighbours, and numerous enough to be typical.
_PATCH_SIZES = (64, 256)
_LEAST_PATCHES = 12
_LEAST_PER_OUTPUT = 16  # rows, a few for each parameter of a plain model
_LEAST_REPEATS = (
    3  # rows for each distinct value of a term's columns, for those to count as stations
)


def weighted_rows(
    covariance: SampletLinearOperator,
    targets: Tensor,
    size: int,
    structure: ModelStructure | None = None,
) -> list[tuple[Tensor, float]]:
    """`T`, and about `size` rows of `T` with `P`, each with the weight of its log likelihood.

    `T` has some rows of each output of the `(*batch, N)` targets, however many of them are NaN.
    """
    points = as_array(covariance.x1[(0,) * len(covariance.batch_shape)])
    theta = covariance.theta.reshape(-1, covariance.theta.size(-1))[0]
    scales = covariance.form.bind(theta, points).axis_scales
    is_observed = ~np.isnan(as_array(targets).reshape(-1, len(points)))
    sites = first = np.arange(len(points))  # each row's site, and a row of each site
    if structure is not None and not structure.is_plain and structure.columns:
        numbers = structure.outputs.numbers(covariance.x1).numpy()
        first, sites = _sites(_levels(points[:, structure.columns]), numbers)
        scales = _patch_scales(points[first], scales, structure)
        is_observed = np.array(
            [
                np.bincount(sites, each & (numbers == output)) > 0
                for each in is_observed
                for output in np.unique(numbers)
            ]
        )
    # In this order each half, quarter and so on is compact.
    order = KDTree((points[first] - points[0]) * scales).indices.astype(np.int64)
    per_site = len(points) / len(first)
    thin, both = _subsample(order, round(size / per_site), per_site)
    for observed in is_observed:
        if observed[thin].sum() < min(_LEAST_PER_OUTPUT, len(thin)):
            own = order[observed[order]]
            thin = np.union1d(thin, own[:: max(len(own) // _LEAST_PER_OUTPUT, 1)])
    thin, both = (np.flatnonzero(np.isin(sites, own)) for own in (thin, np.union1d(thin, both)))
    weight = (covariance.size(-1) - len(thin)) / (len(both) - len(thin))
    return [(torch.from_numpy(thin), 1 - weight), (torch.from_numpy(both), weight)]


def _levels(points: Floats | Ints) -> Ints:
    """`(N,)` numbers from zero on, which are equal for equal rows."""
    levels = np.zeros(len(points), np.int64)
    for column in points.T:
        own = np.unique(column, return_inverse=True)[1]
        levels = np.unique(levels * len(points) + own, return_inverse=True)[1]
    return levels


def _sites(places: Ints, outputs: Ints) -> tuple[Ints, Ints]:
    """A row of each site, and each row's site: one place, with at most one row of each output."""
    kinds = _levels(np.column_stack([places, outputs]))
    order = np.argsort(kinds, kind="stable")
    repeats = np.empty_like(order)
    repeats[order] = np.arange(len(order)) - np.searchsorted(kinds[order], kinds[order])
    sites = _levels(np.column_stack([places, repeats]))
    return np.unique(sites, return_index=True)[1], sites


def _patch_scales(sites: Floats, scales: Floats, structure: ModelStructure) -> Floats:
    """The `(d,)` metric in which patches are round: the kernel's `scales`, or that of the design.

    A lasting effect of place shows only in repeated visits, and weather only in neighbours at one
    time. So with such a term, one station counts as far as one visit, whatever the ranges are.
    """
    for own in sorted(structure.term_columns, key=len, reverse=True):
        others = [column for column in structure.columns if column not in own]
        count = int(_levels(sites[:, own]).max()) + 1
        if own and others and _LEAST_REPEATS * count <= len(sites):
            steps = np.zeros(sites.shape[1])
            steps[own] = count ** (1 / len(own))
            steps[others] = (len(sites) / count) ** (1 / len(others))
            extent = np.ptp(sites, axis=0)
            return steps / np.where(extent > 0, extent, 1.0)
    return np.where(np.isin(np.arange(len(scales)), [n for _, n in structure.tables]), 0.0, scales)


def _subsample(order: Ints, size: int, per_site: float) -> tuple[Ints, Ints]:
    """Sorted sites of the thin sample, and of it together with the patches: about `size`.

    With several rows `per_site`, patches have fewer sites, so that there are still a few of them.
    """
    total, generator = len(order), np.random.default_rng(0)

    def spread(count: int, among: int) -> Ints:
        return ((np.arange(count) + generator.random(count)) * among / count).astype(np.int64)

    thin = np.unique(order[spread(int(_THIN_SHARE * size), total)])
    patch_size = np.clip(
        (size - len(thin)) / _LEAST_PATCHES, *np.divide(_PATCH_SIZES, per_site**0.5)
    )
    cells = 2 ** round(np.log2(total / patch_size))
    chosen = spread(max(1, (size - len(thin)) * cells // total), cells)
    in_patch = np.isin(np.arange(total) * cells // total, chosen)
    return thin, np.union1d(thin, order[in_patch])
