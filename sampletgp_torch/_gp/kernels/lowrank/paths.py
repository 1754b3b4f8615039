"""Draws from the prior of a kernel that may have low-rank terms, outputs or an amplitude."""

from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor

from ...._kernel import KernelFunction
from ...._kernel.amplified import Amplified
from ...._kernel.sums import TermSum
from ...._native.types import Floats
from ...._system.lowrank import LowRankSum
from ...tensors import as_array
from ..spectrum import NUM_FREQUENCIES, PriorPaths
from .terms import LowRankTerms

_Paths = Callable[[Tensor], Tensor]


def prior_paths(
    kernel: KernelFunction,
    points: Tensor,
    num_paths: int,
    num_frequencies: int = NUM_FREQUENCIES,
    generator: torch.Generator | None = None,
) -> _Paths:
    """As `PriorPaths`, for a kernel whose form `has_prior_paths`. Low-rank terms are exact."""

    def draw(part: KernelFunction, at: Tensor = points, count: int = num_paths) -> _Paths:
        return prior_paths(part, at, count, num_frequencies, generator)

    if isinstance(kernel, LowRankTerms):
        return _feature_paths(kernel, points, num_paths, generator)
    if isinstance(kernel, LowRankSum):
        low_rank, columns = draw(kernel.low_rank), kernel.columns
        if kernel.rest is None:
            return low_rank
        rest = draw(kernel.rest, points[:, columns])
        return lambda x: rest(x[:, columns]) + low_rank(x)
    if isinstance(kernel, Amplified):
        plain = draw(kernel.kernel)
        return lambda x: x[:, kernel.column, None] * plain(x)
    if isinstance(kernel, TermSum):
        terms = [draw(term, count=num_paths * max(kernel.size, 1)) for term in kernel.terms]
        if kernel.size:
            tables = zip(terms, kernel.tables, strict=True)
            terms = [partial(_mixed, term, _root(table), kernel.column) for term, table in tables]
        return lambda x: torch.stack([term(x) for term in terms]).sum(0)
    return PriorPaths(kernel, points, num_paths, num_frequencies, generator)


def _feature_paths(
    kernel: LowRankTerms, points: Tensor, num_paths: int, generator: torch.Generator | None
) -> _Paths:
    features = kernel.features(as_array(points), error=0.0)
    theta = torch.tensor(kernel.theta)
    weights = torch.randn(features.rank, num_paths, dtype=torch.float64, generator=generator)

    def evaluate(x: Tensor) -> Tensor:
        runs = features.chunks(max(len(x), 1))
        return torch.cat([features.formula(x[rows], theta) @ weights for rows in runs])

    return evaluate


def _root(table: Floats) -> Tensor:
    """Of a `(T, T)` covariance that may be singular, in units that may differ widely."""
    units = np.sqrt(np.maximum(table.diagonal(), np.finfo(float).tiny))
    values, vectors = np.linalg.eigh(table / units / units[:, None])
    return torch.from_numpy(units[:, None] * vectors * np.sqrt(values.clip(0)))


def _mixed(independent: _Paths, root: Tensor, column: int, x: Tensor) -> Tensor:
    """`(M, S)` from `T S` independent paths, by the row of `root` for each point's output."""
    rows = root[x[:, column].detach().long()]
    return torch.einsum("mt,mts->ms", rows, independent(x).unflatten(1, (len(root), -1)))
