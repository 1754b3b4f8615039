"""Draws from the prior of a kernel that may have low-rank terms."""

from collections.abc import Callable

import torch
from torch import Tensor

from ...._kernel import KernelFunction
from ...._system.lowrank import LowRankSum
from ...tensors import as_array
from ..spectrum import NUM_FREQUENCIES, PriorPaths
from .terms import LowRankTerms


def prior_paths(
    kernel: KernelFunction,
    points: Tensor,
    num_paths: int,
    num_frequencies: int = NUM_FREQUENCIES,
    generator: torch.Generator | None = None,
) -> Callable[[Tensor], Tensor]:
    """As `PriorPaths`, for a kernel whose form `has_prior_paths`. Low-rank terms are exact."""
    if not isinstance(kernel, LowRankSum):
        return PriorPaths(kernel, points, num_paths, num_frequencies, generator)
    assert isinstance(kernel.low_rank, LowRankTerms)
    columns = kernel.columns
    features = kernel.low_rank.features(as_array(points), error=0.0)
    theta = torch.tensor(kernel.low_rank.theta)
    weights = torch.randn(features.rank, num_paths, dtype=torch.float64, generator=generator)

    def low_rank(x: Tensor) -> Tensor:
        runs = features.chunks(max(len(x), 1))
        return torch.cat([features.formula(x[rows], theta) @ weights for rows in runs])

    if kernel.rest is None:
        return low_rank
    rest = prior_paths(kernel.rest, points[:, columns], num_paths, num_frequencies, generator)
    return lambda x: rest(x[:, columns]) + low_rank(x)
