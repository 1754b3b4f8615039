"""The features of low-rank and grouped terms at test points, and what they leave of the prior.

A grouped term has Nyström's features on its levels. They are exact at the training points, but a
new station or group also has a part of its own, of which the data say nothing.

Tensors here are float64 and on the CPU.
"""

import torch
from torch import Tensor

from ..._system import Compression
from ..._system.grouped.levels import GroupedTerm
from ..._system.reduction import Reduction
from ..derivatives import is_constant
from ..kernels.evaluation import KernelBlocks, KernelProduct, SquareProduct
from ..tensors import chunks


def combined(reduction: Reduction, points: Tensor, coefficients: Tensor) -> Tensor:
    """`(M, k)`: all features at `(M, d)` points, times `(rank, k)` coefficients."""
    start, parts = 0, []
    if features := reduction.features:
        start, runs = features.rank, chunks(max(len(points), 1), features.rank)
        parts.append(torch.cat([features.at(points[run]) @ coefficients[:start] for run in runs]))
    for term in _terms(reduction):
        own, start = coefficients[start : start + term.rank], start + term.rank
        parts.append(_combined(term, reduction.select(points), own))
    return sum(parts[1:], parts[0])


def projected(reduction: Reduction, points: Tensor, columns: Tensor) -> Tensor:
    """`(rank, k)`: the transpose of `combined`, for `(M, k)` columns."""
    parts = []
    if features := reduction.features:
        runs = chunks(max(len(points), 1), features.rank)
        parts.append(torch.stack([features.at(points[r]).mT @ columns[r] for r in runs]).sum(0))
    parts += [_projected(term, reduction.select(points), columns) for term in _terms(reduction)]
    return torch.cat(parts)


def unseen(reduction: Reduction, left: Tensor, right: Tensor) -> Tensor | float:
    """`(B, n, k)` covariances of the parts of their own, at `(B, n, d)` and `(B, k, d)` points."""
    out: Tensor | float = 0.0
    for term in _terms(reduction):
        sides = reduction.select(left), reduction.select(right)
        first = _features(term, sides[0])
        second = first if right is left else _features(term, sides[1])
        prior = KernelBlocks(term.kernel)(*sides, torch.tensor(term.kernel.theta))
        out = out + (prior - first @ second.mT)
    return out


def unseen_variance(reduction: Reduction, points: Tensor) -> Tensor | float:
    """`(M,)` at `(M, d)` points."""
    if not reduction.grouping:
        return 0.0
    runs = (points[run, None] for run in chunks(max(len(points), 1), reduction.grouped_rank))
    return torch.cat([torch.as_tensor(unseen(reduction, x, x))[:, 0, 0] for x in runs])


def unseen_product(
    reduction: Reduction, left: Tensor, right: Tensor, rhs: Tensor, options: Compression
) -> Tensor | float:
    """The same covariance of `(n, d)` with `(k, d)` points, times `(k, c)` columns."""
    out: Tensor | float = 0.0
    for term in _terms(reduction):
        theta = torch.tensor(term.kernel.theta)
        both = reduction.select(right if left is right else torch.cat([right, left]))
        points, places = _distinct(term, both)
        charges = rhs.new_zeros(len(points), rhs.size(1)).index_add(0, places[: len(rhs)], rhs)
        field = SquareProduct(term.kernel, options=options)(points, points, charges, theta)
        field = field - _combined(term, points, _projected(term, points, charges))
        out = out + field[places[len(places) - len(left) :]]
    return out


def _terms(reduction: Reduction) -> tuple[GroupedTerm, ...]:
    return reduction.grouping.terms if reduction.grouping else ()


def _distinct(term: GroupedTerm, points: Tensor) -> tuple[Tensor, Tensor]:
    """Those of `(M, d)` points that differ for the term, and each one's place among them."""
    if not (len(points) and is_constant(points)):
        return points, torch.arange(len(points))
    first, places = term.distinct(points.detach().numpy())
    return points[first], torch.from_numpy(places)


def _features(term: GroupedTerm, points: Tensor) -> Tensor:
    """`(..., ρ)` at `(..., d)` points."""
    levels, lower = map(torch.from_numpy, term.nystrom)
    distinct, places = _distinct(term, points.flatten(0, -2))
    values = KernelBlocks(term.kernel)(
        distinct[None], levels[None], torch.tensor(term.kernel.theta)
    )
    features = torch.linalg.solve_triangular(lower.mT, values[0], upper=True, left=False)
    return features[places].unflatten(0, points.shape[:-1])


def _projected(term: GroupedTerm, points: Tensor, columns: Tensor) -> Tensor:
    levels, lower = map(torch.from_numpy, term.nystrom)
    distinct, places = _distinct(term, points)
    sums = columns.new_zeros(len(distinct), columns.size(1)).index_add(0, places, columns)
    values = KernelProduct(term.kernel)(levels, distinct, sums, torch.tensor(term.kernel.theta))
    return torch.linalg.solve_triangular(lower, values, upper=False)


def _combined(term: GroupedTerm, points: Tensor, coefficients: Tensor) -> Tensor:
    levels, lower = map(torch.from_numpy, term.nystrom)
    distinct, places = _distinct(term, points)
    weights = torch.linalg.solve_triangular(lower.mT, coefficients, upper=True)
    theta = torch.tensor(term.kernel.theta)
    return KernelProduct(term.kernel)(distinct, levels, weights, theta)[places]
