"""The posterior given one batch element's training data: prepared where it can be, else exact.

Tensors here are float64 and on the CPU.
"""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from linear_operator.utils.warnings import PerformanceWarning
from torch import Tensor

from ..._posterior.prepared import KernelSum, PreparedPosterior, has_prepared_posterior
from ..._system.effort import NOTICEABLE
from ..derivatives import is_constant
from ..operators.systems import DifferentiableSystem
from ..tensors import as_array, chunks
from .components import components, explain_jointly, local_variance, summed
from .exact import CrossCovariances, ExactPosterior
from .features import combined, unseen, unseen_variance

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
        parts = list(map(summed, components(self.prepared, points), sums))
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
        is_settled = np.ones(len(points), bool)
        for own, is_own_settled in map(local_variance, components(prepared, points)):
            out, is_settled = out + own, is_settled & is_own_settled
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
        runs = np.split(np.arange(len(points)), np.cumsum(sizes[:-1], dtype=np.int64))
        rows = [run.reshape(shape) for run, shape in zip(runs, shapes, strict=True)]
        grids = [np.broadcast_arrays(rows[i][:, :, None], rows[j][:, None]) for i, j in blocks]
        pairs = np.concatenate([np.stack(pair, axis=-1).reshape(-1, 2) for pair in grids])
        for component in components(prepared, points):
            if (found := explain_jointly(component, pairs, strictness)) is None:
                return None
            *parts, own = found[0].split([*counts, len(points)])
            variance = variance + component.scaled(component.prior_variance() - own, 2)
            # Independent components have draws of their own, and mean squares that add up.
            misses = torch.cat([misses, component.scaled(found[1]) * component.count**0.5], dim=1)
            sets = torch.unique(sets * (found[2].max() + 1) + found[2], return_inverse=True)[1]
            sides, factors = by_group(component.points), component.factors
            for n, (i, j) in enumerate(blocks):
                prior = component.prior(sides[i], sides[j])
                block = prior - parts[n].view(prior.shape)
                if factors is not None:
                    block = block * by_group(factors)[i][:, :, None] * by_group(factors)[j][:, None]
                values[n] = values[n] + block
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
