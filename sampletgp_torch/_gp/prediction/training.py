"""The posterior given one batch element's training data: prepared where it can be, else exact.

Tensors here are float64 and on the CPU.
"""

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from linear_operator.utils.warnings import PerformanceWarning
from torch import Tensor

from ..._native.types import Floats, Ints
from ..._posterior.joint import joint_kriging
from ..._posterior.kriging import Query
from ..._posterior.prepared import KernelSum, PreparedPosterior, has_prepared_posterior
from ..._system.effort import NOTICEABLE
from ..derivatives import is_constant
from ..kernels.evaluation import KernelBlocks
from ..operators.systems import DifferentiableSystem
from ..tensors import as_array, chunks
from .exact import CrossCovariances, ExactPosterior
from .expansion import Tables, expanded, order_for
from .features import combined, unseen, unseen_variance

_NO_PAIRS = np.zeros((0, 2), np.int64)
_UNLIMITED = (math.inf, math.inf)
# Where dense Cholesky has taken over on fewer points, a solve takes as long as a local answer.
_QUICK_IF_DENSE = 6000
_MOST_PAIRS = 2**22  # of points at a time; their bookkeeping takes 100 bytes each
_MOST_POINTS = 2**13  # in a run of batches; the weights of each take some 100 kB in three inputs


class Marginals(NamedTuple):
    """Of the errors of the local predictors at `(B, n)` points.

    Attributes:
        variance: `(B, n)`; it exceeds the posterior's by about the mean square of the misses.
        misses: `(B, n, draws)` local less exact predictions of data drawn from the model.
        sets: `(B, n)` equal for points of one batch that share a conditioning set.
    """

    variance: Tensor
    misses: Tensor
    sets: Tensor


class Estimate(NamedTuple):
    """The covariances of those errors: blocks between some groups of points, and each group's."""

    blocks: list[Tensor]
    marginals: list[Marginals]

    @classmethod
    def joined(cls, parts: Sequence["Estimate"]) -> "Estimate":
        """From those of consecutive runs of the batch."""
        blocks, groups = (zip(*field, strict=True) for field in zip(*parts, strict=True))
        marginals = [Marginals(*map(torch.cat, zip(*runs, strict=True))) for runs in groups]
        return cls([torch.cat(runs) for runs in blocks], marginals)


@dataclass(frozen=True)
class TrainingSet:
    """One batch element's training data, as test points see them.

    Attributes:
        prepared: `None` for a dense factor.
    """

    exact: ExactPosterior
    prepared: PreparedPosterior | None

    @classmethod
    def of(cls, matrix: DifferentiableSystem) -> "TrainingSet":
        lazy = matrix.lazy
        is_prepared = has_prepared_posterior(lazy.request)
        prepared = PreparedPosterior(lazy.request, lambda: lazy.system) if is_prepared else None
        return cls(ExactPosterior(matrix, CrossCovariances(lazy)), prepared)

    @property
    def matrix(self) -> DifferentiableSystem:
        return self.exact.matrix

    @property
    def is_local(self) -> bool:
        """Whether the prepared posterior serves, which has no gradient in the matrix."""
        lazy = self.matrix.lazy
        if lazy.request.size < _QUICK_IF_DENSE and lazy.is_dense:
            return False
        return self.prepared is not None and not self.matrix.requires_grad

    def detach(self) -> "TrainingSet":
        return TrainingSet(self.exact.detach(), self.prepared)

    def kernel_sum(self, weights: Tensor) -> Callable[[Tensor], Tensor]:
        """`k(·, X) weights` for `(N, k)` weights `A⁻¹ y`: from `(M, d)` points to `(M, k)`."""
        if not (self.prepared and self.is_local and is_constant(weights)):
            return self.exact.kernel_sum(weights)
        return partial(self.evaluate, self.prepared.kernel_sum(as_array(weights)))

    def evaluate(self, function: KernelSum, points: Tensor) -> Tensor:
        """`(M, k)` values at `(M, d)` points."""
        assert self.prepared
        reduction, (sums, coefficients) = self.prepared.reduction, function
        parts = []
        if sums is not None:
            reduced = reduction.reduce(points)
            array = as_array(reduced).copy()
            reduction.scales(array)  # refuses an unknown output

            def compute(order: int) -> Tables:
                singles = sums(array, order)
                return Tables(singles, np.zeros((0, *singles.shape[1:2] * 2)))

            values = expanded(reduced, _NO_PAIRS, compute(order_for(reduced)), compute)[0]
            parts.append(reduction.scaled(values, points))
        if coefficients is not None:
            parts.append(combined(reduction, points, torch.tensor(coefficients)))
        return sum(parts[1:], parts[0])

    def variance(self, points: Tensor) -> Tensor:
        """`(M,)` posterior variances at `(M, d)` points."""
        if not (self.prepared and self.is_local and len(points)):
            return self.exact.variance(points)
        prepared, out = self.prepared, points.new_zeros(len(points))
        if prepared.prefers_solves(len(points)):
            self.announce_solves(len(points))
            return self.exact.variance(points)
        if rank := prepared.reduction.rank:
            parts = (points[run] for run in chunks(len(points), rank))
            out = torch.cat([self.evaluate(prepared.left_over(), x).square().sum(1) for x in parts])
            out = out + unseen_variance(prepared.reduction, points)
        if prepared.reduction.request is None:
            return out
        reduced = prepared.reduction.reduce(points)
        query = Query(as_array(reduced).copy(), order_for(reduced), 1.0, prepared.solve_seconds())
        explained, is_settled = prepared.kriging().explained(query)

        def tables(explained: Floats) -> Tables:
            return Tables(np.zeros((*explained.shape[:2], 0)), explained)

        def compute(order: int) -> Tables:
            return tables(prepared.kriging().explained(query._replace(order=order))[0])

        pairs = np.arange(len(points))[:, None].repeat(2, axis=1)
        own = self._prior(reduced[:, None], reduced[:, None])[:, 0, 0]
        own = own - expanded(reduced, pairs, tables(explained), compute)[1]
        out = out + prepared.reduction.scaled(own, points, 2)
        if is_settled.all():
            return out
        (rows,) = torch.from_numpy(~is_settled).nonzero(as_tuple=True)
        self.announce_solves(len(rows))
        return out.index_put((rows,), self.exact.variance(points[rows]))

    def estimate(
        self, groups: Sequence[Tensor], blocks: Sequence[tuple[int, int]], strictness: float = 1.0
    ) -> Estimate | None:
        """By local predictors, or `None` where exact rows and solves are the better way.

        Args:
            groups: Points, each `(B, n, d)`.
            blocks: Pairs of their numbers. Of each, exact rows would solve for the second.
            strictness: The allowed excess of a variance is divided by this.
        """
        counts = [groups[i].size(1) * groups[j].size(1) for i, j in blocks]
        is_small = 0 < min(counts) <= sum(counts) <= _MOST_PAIRS
        if not (self.is_local and is_small and len(groups[0])):
            return None
        size = sum(group.size(1) for group in groups)
        if self.prepared and self.prepared.prefers_solves(size * len(groups[0])):
            return None
        load, parts = max(sum(counts), size * _MOST_PAIRS // _MOST_POINTS), []
        for run in chunks(len(groups[0]), load, _MOST_PAIRS):
            part = self._estimate([group[run] for group in groups], blocks, strictness)
            if part is None:
                return None
            parts.append(part)
        return Estimate.joined(parts)

    def _estimate(
        self, groups: Sequence[Tensor], blocks: Sequence[tuple[int, int]], strictness: float
    ) -> Estimate | None:
        assert self.prepared
        counts = [len(groups[i]) * groups[i].size(1) * groups[j].size(1) for i, j in blocks]
        prepared, shapes = self.prepared, [group.shape[:2] for group in groups]
        sizes = [shape.numel() for shape in shapes]
        points = torch.cat([group.flatten(0, 1) for group in groups])

        def by_group(values: Tensor) -> list[Tensor]:
            return [v.unflatten(0, s) for v, s in zip(values.split(sizes), shapes, strict=True)]

        variance, misses = points.new_zeros(len(points)), points.new_zeros(len(points), 0)
        sets = torch.zeros(len(points), dtype=torch.int64)
        values: list[Tensor | float] = [0.0] * len(blocks)
        if prepared.reduction.request is not None:
            reduced = prepared.reduction.reduce(points)
            runs = np.split(np.arange(len(points)), np.cumsum(sizes[:-1], dtype=np.int64))
            rows = [run.reshape(shape) for run, shape in zip(runs, shapes, strict=True)]
            grids = [np.broadcast_arrays(rows[i][:, :, None], rows[j][:, None]) for i, j in blocks]
            pairs = np.concatenate([np.stack(pair, axis=-1).reshape(-1, 2) for pair in grids])
            found = self._explain_jointly(reduced, pairs, strictness)
            if found is None:
                return None
            explained, misses, sets = found
            *parts, own = explained.split([*counts, len(points)])
            variance = self._prior(reduced[:, None], reduced[:, None])[:, 0, 0] - own
            sides = by_group(reduced)
            priors = (self._prior(sides[i], sides[j]) for i, j in blocks)
            values = [
                prior - part.view(prior.shape) for prior, part in zip(priors, parts, strict=True)
            ]
            if prepared.reduction.rescalings:
                scales = prepared.reduction.scaled(torch.ones_like(variance), points)
                variance, misses, sides = (
                    variance * scales**2,
                    misses * scales[:, None],
                    by_group(scales),
                )
                values = [
                    v * sides[i][:, :, None] * sides[j][:, None]
                    for v, (i, j) in zip(values, blocks, strict=True)
                ]
        if prepared.reduction.rank:
            left_over = self.evaluate(prepared.left_over(), points)
            variance, sides = variance + left_over.square().sum(1), by_group(left_over)
            variance = variance + unseen_variance(prepared.reduction, points)
            values = [
                v + sides[i] @ sides[j].mT + unseen(prepared.reduction, groups[i], groups[j])
                for v, (i, j) in zip(values, blocks, strict=True)
            ]
        marginals = zip(by_group(variance), by_group(misses), by_group(sets), strict=True)
        return Estimate(values, [Marginals(*each) for each in marginals])  # type: ignore[arg-type]

    def _explain_jointly(
        self, points: Tensor, pairs: Ints, strictness: float
    ) -> tuple[Tensor, Tensor, Tensor] | None:
        """What is explained of `(P, 2)` pairs and then of each point; the misses; and the sets."""
        assert self.prepared
        kriging, array = self.prepared.kriging(), as_array(points)
        keys = array.view(f"V{array[0].nbytes}")[:, 0]
        _, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
        query = Query(array[first], order_for(points), strictness, self.prepared.solve_seconds())
        # A symmetric block has each pair twice, and a shared baseline's recur in every batch.
        ends = inverse[pairs]
        keys = ends.min(axis=1) * len(first) + ends.max(axis=1)
        keys, which = np.unique(keys, return_inverse=True)
        distinct = np.column_stack([keys // len(first), keys % len(first)])
        is_swapped = ends[:, 0] > ends[:, 1]
        num_solves = int(np.count_nonzero(np.bincount(ends[:, 1])))

        def compute(query: Query) -> tuple[Tables, Ints] | None:
            found = joint_kriging(kriging, query, distinct, num_solves)
            if found is None:
                return None
            between = found.pairs[which]
            between[is_swapped] = between[is_swapped].swapaxes(1, 2)
            doubles = np.concatenate([between, found.own[inverse]])
            return Tables(found.misses[inverse], doubles), found.sets[inverse]

        def again(order: int) -> Tables:
            found = compute(query._replace(order=order, solve_seconds=_UNLIMITED))
            assert found
            return found[0]

        if (found := compute(query)) is None:
            return None
        every = np.concatenate([pairs, np.arange(len(points))[:, None].repeat(2, axis=1)])
        misses, explained = expanded(points, every, found[0], again)
        return explained, misses, torch.from_numpy(found[1])

    def _prior(self, left: Tensor, right: Tensor) -> Tensor:
        """`(B, n, k)` values of the compressed part's kernel at reduced points."""
        assert self.prepared and self.prepared.reduction.request
        kernel = self.prepared.reduction.request.kernel
        return KernelBlocks(kernel)(left, right, torch.tensor(kernel.theta))

    def announce_solves(self, count: int) -> None:
        """Call before solving for that many points, where the prepared posterior was expected."""
        if not (self.prepared and self.is_local):
            return
        once, each = self.prepared.solve_seconds()
        if once + each * count > NOTICEABLE:
            warnings.warn(
                "These predictions take a solve with all the training data for each point, which "
                "is slow: the joint covariance is of many points, or the kernel ties far points "
                "together too strongly for local conditioning sets. Ask for fewer points, or for "
                "variances, samples or an `aggregate` in place of a covariance matrix.",
                PerformanceWarning,
                stacklevel=2,
            )
