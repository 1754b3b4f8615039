"""A sum of scaled products of low-rank factors, as a kernel function and as features."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ...._kernel.function import TORCH_COST, KernelFunction, Traits
from ...._native.types import Floats, Ints
from ...tensors import as_array, chunks
from .factors import Index, LowRankFactor, safe_sqrt

LowRankTerm = tuple[LowRankFactor, ...]
"""A product of factors. Its parameters are an amplitude, and then those of each factor."""

_CHUNK_ENTRIES = 2**18  # Features are computed 2 MB at a time, as autograd keeps several copies.


def num_parameters(term: LowRankTerm) -> int:
    return 1 + sum(factor.size for factor in term)


@dataclass(frozen=True, eq=False)
class LowRankTerms(KernelFunction):
    """The `LowRankKernel` of some terms at `(P,)` values, on data of `(d,)` extent."""

    terms: tuple[LowRankTerm, ...]
    values: Floats
    extent: Floats

    @property
    def theta(self) -> Floats:
        return self.values

    @property
    def axis_scales(self) -> Floats:
        scales = np.zeros(len(self.extent))
        extent = np.where(self.extent > 0, self.extent, 1.0)
        for _, factors in self.unpack(torch.tensor(self.theta)):
            for factor, parameters in factors:
                rates = factor.rates(parameters, extent[factor.columns])
                scales[factor.columns] = np.maximum(scales[factor.columns], rates)
        return scales

    @property
    def traits(self) -> Traits:
        cost = TORCH_COST * sum(map(len, self.terms))
        are_groups = all(isinstance(factor, Index) for term in self.terms for factor in term)
        return Traits(cost, is_stationary=False, has_ridges=True, is_categorical=are_groups)

    @property
    def term_columns(self) -> list[tuple[int, ...]]:
        """All terms count as one."""
        return [tuple({n for term in self.terms for factor in term for n in factor.columns})]

    def only(self, terms: list[int]) -> tuple["LowRankTerms", Ints]:
        return self, np.arange(len(self.values))

    def unpack(self, theta: Tensor) -> Iterator[tuple[Tensor, list[tuple[LowRankFactor, Tensor]]]]:
        """Each term's amplitude, and its factors with their parameters."""
        pieces = theta.split([num_parameters(term) for term in self.terms])
        for term, piece in zip(self.terms, pieces, strict=True):
            amplitude, *parameters = piece.split([1, *(factor.size for factor in term)])
            yield amplitude, list(zip(term, parameters, strict=True))

    def formula(self, left: Tensor, right: Tensor, theta: Tensor) -> Tensor:
        """`blocks` in torch."""
        total = left.new_zeros(*left.shape[:2], right.size(1))
        for product, factors in self.unpack(theta):
            for factor, parameters in factors:
                sides = left[..., factor.columns], right[..., factor.columns]
                product = product * factor.values(parameters, *sides)
            total = total + product
        return total

    def blocks(self, left: Floats, right: Floats) -> Floats:
        return as_array(self.formula(*map(torch.tensor, (left, right, self.theta))))

    def pull_back(self, left: Floats, right: Floats, cotangent: Floats) -> Floats:
        return _gradient(self.formula, (left, right, self.theta), 2, cotangent)

    def pull_back_left(self, left: Floats, right: Floats, cotangent: Floats) -> Floats:
        return _gradient(self.formula, (left, right, self.theta), 0, cotangent)

    def features(self, points: Floats, error: float) -> "TermFeatures":
        # Only periodic factors are truncated, and a term has at most two of them.
        variance = 2 * float(self.diagonal(points).max())
        tail = max(error / variance, np.finfo(float).eps) if variance > error else 1.0
        return TermFeatures(self, points.mean(axis=0), tail)


@dataclass(frozen=True, eq=False)
class TermFeatures:
    """The `Features` of `kernel`; a product's are the products of its factors'.

    Attributes:
        origin, tail: As in `LowRankFactor`.
    """

    kernel: LowRankTerms
    origin: Floats
    tail: float

    @property
    def rank(self) -> int:
        return sum(
            math.prod(factor.rank(parameters, self.tail) for factor, parameters in factors)
            for _, factors in self.kernel.unpack(torch.tensor(self.kernel.theta))
        )

    def formula(self, points: Tensor, theta: Tensor) -> Tensor:
        """`(n, r)` values in torch. Only their first derivative in `theta` is right."""
        parts = []
        for amplitude, factors in self.kernel.unpack(theta):
            product = safe_sqrt(amplitude).expand(len(points), 1)
            for factor, parameters in factors:
                origin = torch.tensor(self.origin[factor.columns])
                own = factor.features(parameters, points[:, factor.columns], origin, self.tail)
                product = (product.unsqueeze(-1) * own.unsqueeze(-2)).flatten(1)
            parts.append(product)
        return torch.cat(parts, dim=-1)

    def at(self, points: Tensor) -> Tensor:
        theta, runs = torch.tensor(self.kernel.theta), self.chunks(max(len(points), 1))
        return torch.cat([self.formula(points[rows], theta) for rows in runs])

    def chunks(self, count: int) -> list[slice]:
        """Runs of points for `formula`."""
        return chunks(count, self.rank, _CHUNK_ENTRIES)

    def __call__(self, points: Floats) -> Floats:
        out = np.empty((len(points), self.rank))
        theta = torch.tensor(self.kernel.theta)
        for rows in self.chunks(len(points)):
            out[rows] = as_array(self.formula(torch.tensor(points[rows]), theta))
        return out

    def pull_back(self, points: Floats, cotangent: Floats) -> Floats:
        parts = [
            _gradient(self.formula, (points[rows], self.kernel.theta), 1, cotangent[rows])
            for rows in self.chunks(len(points))
        ]
        return np.sum(parts, axis=0)


def _gradient(
    function: Callable[..., Tensor], arguments: tuple[Floats, ...], which: int, cotangent: Floats
) -> Floats:
    """The gradient of `sum(cotangent * function(*arguments))` in `arguments[which]`."""
    with torch.inference_mode(False), torch.enable_grad():
        tensors = [torch.tensor(argument, requires_grad=True) for argument in arguments]
        total = (function(*tensors) * torch.tensor(cotangent)).sum()
        return as_array(torch.autograd.grad(total, tensors[which], materialize_grads=True)[0])
