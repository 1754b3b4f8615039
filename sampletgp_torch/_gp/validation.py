"""Checks of the user's data, with messages that name the cause and the remedy."""

import warnings
from typing import Any

import numpy as np
import torch
from gpytorch import settings
from gpytorch.lazy import LazyEvaluatedKernelTensor
from linear_operator.utils.warnings import NumericalWarning
from torch import Tensor

from .._native.inputs import as_floating
from .tensors import as_array

# The user is warned if low precision has merged more than this share of the points.
_COLLAPSED_SHARE = 0.01
MISSING_TARGETS = (
    "Drop those rows, or have the missing ones left out by building and using the model under "
    'gpytorch.settings.observation_nan_policy("mask").'
)


def as_argument(name: str, values: Any) -> Any:
    """A tensor for GPyTorch. One of integers stays so, as it may be an index."""
    is_plain = isinstance(values, Tensor) and not isinstance(values, torch.masked.MaskedTensor)
    return values if is_plain or values is None else as_floating(name, values)


def require_finite(
    name: str, values: Tensor, *, row_dim: int, remedy: str = "Drop or fill those rows."
) -> None:
    """Refuse NaN and infinity, naming the first position along `row_dim` that has one."""
    values = values.detach()
    if bool(values.sum().isfinite()) or bool(values.isfinite().all()):
        return
    bad = (~values.isfinite()).movedim(row_dim, 0).reshape(values.size(row_dim), -1).any(dim=1)
    raise ValueError(
        f"{name} must be finite, but row {int(bad.nonzero()[0])} has NaN or infinity "
        f"({int(bad.sum())} of {len(bad)} rows do; masked and missing values are NaN). {remedy}"
    )


def as_points(name: str, values: Any) -> Tensor:
    """Finite `(*batch, N, d)` points; a vector is N points in one dimension."""
    points = as_floating(name, values)
    if points.dim() == 1:
        points = points.unsqueeze(-1)
    if points.dim() == 0 or points.size(-1) == 0:
        raise ValueError(f"{name} must have shape (N, d) or (N,), not {tuple(points.shape)}.")
    require_finite(name, points, row_dim=-2)
    return points


def as_targets(name: str, values: Any, rows: tuple[int, ...]) -> Tensor:
    """`(*batch, N)` targets for points whose shape without the last dimension is `rows`.

    A single column is flattened. NaN passes only under GPyTorch's `observation_nan_policy`.
    """
    targets = as_floating(name, values)
    if targets.shape[-2:] == (rows[-1], 1) and (rows[-1] > 1 or targets.dim() > len(rows)):
        targets = targets.squeeze(-1)
    if targets.shape[-1:] != rows[-1:]:
        raise ValueError(
            f"{name} must have one value per input row, shape ({rows[-1]},), but has shape "
            f"{tuple(targets.shape)}. Several outputs go in front: (outputs, {rows[-1]}). "
            "As columns they are correlated, and need a MultitaskKernel in a SampletGP."
        )
    if settings.observation_nan_policy.value() == "ignore":
        require_finite(name, targets, row_dim=-1, remedy=MISSING_TARGETS)
    else:
        require_finite(name, targets.masked_fill(targets.isnan(), 0), row_dim=-1)
    return targets


def as_table(name: str, values: Any, num_points: int, num_outputs: int) -> Tensor:
    """`(*batch, N, T)` targets of several outputs, NaN in the gaps."""
    targets = as_floating(name, values)
    if targets.shape[-2:] != (num_points, num_outputs):
        raise ValueError(
            f"{name} must have a row for each point and a column for each output, shape "
            f"({num_points}, {num_outputs}), but has shape {tuple(targets.shape)}. Mark gaps "
            "with NaN."
        )
    require_finite(name, targets.masked_fill(targets.isnan(), 0), row_dim=-2)
    return targets


def require_one_output(mean: Tensor, covariance: Any) -> None:
    """Refuse a `MultivariateNormal` whose kernel has several outputs."""
    size = mean.size(-1)
    if isinstance(covariance, LazyEvaluatedKernelTensor) and covariance.x1.size(-2) == size:
        count = covariance.size(-2) // max(size, 1)
        if count > 1:
            raise TypeError(
                f"The kernel has {count} outputs, but the model's mean has one. Use SampletGP with "
                f"targets of shape (N, {count}), or return a MultitaskMultivariateNormal. Other "
                "models need the outputs stacked as rows, and an IndexKernel on their numbers."
            )


def require_every_output(name: str, targets: Tensor) -> None:
    """Refuse `(*batch, N, T)` training targets with a column that is all gaps."""
    is_empty = targets.isnan().all(dim=-2).reshape(-1, targets.size(-1)).any(dim=0)
    if is_empty.any():
        raise ValueError(
            f"Output {int(is_empty.nonzero()[0])} has no rows: that column of {name} is all NaN, "
            "so nothing can be learned about it. Drop the column, and lower num_tasks."
        )


def warn_if_collapsed(points: Tensor) -> None:
    """Warn if `(N, d)` points coincide because their dtype is too coarse at their magnitude.

    The sign of it is repeated rows, together with a column whose distinct values are mostly
    neighbouring floats.
    """
    if points.dtype == torch.float64 or len(points) < 2:
        return
    values = as_array(points)
    steps = torch.finfo(points.dtype).eps * np.abs(values).max(axis=0)
    for column in np.flatnonzero(steps * len(values) > 0.1 * np.ptp(values, axis=0)):
        gaps = np.diff(np.unique(values[:, column]))
        if not (np.median(gaps) <= steps[column] if len(gaps) else steps[column] > 1):
            continue
        distinct = len(np.unique(values, axis=0))
        if distinct < (1 - _COLLAPSED_SHARE) * len(values):
            warnings.warn(
                f"Input column {column} is {points.dtype}, which resolves only steps of about "
                f"{steps[column]:.2g} at its magnitude: the {len(values)} rows have collapsed to "
                f"{distinct} distinct points. Build the inputs in float64, or subtract an offset "
                "before converting them.",
                NumericalWarning,
                stacklevel=2,
            )
        return
