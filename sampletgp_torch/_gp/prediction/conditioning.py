"""Posterior covariances given one training set and any added observations.

Added observations join the conditioning sets: the covariance of the local predictors' errors at
the test points and the added points is conditioned on the latter. The draws go through the same
linear map, so they measure the excess of the final variance. Where that is too large, because the
new data leave little of the old variance, the sets widen, and in the end solves take over.

Tensors are float64 and on the CPU; points are `(B, n, d)`.
"""

from typing import NamedTuple

import torch
from linear_operator.utils.cholesky import psd_safe_cholesky
from torch import Tensor

from ..._posterior.joint import PAIR_ERROR
from ..._posterior.kriging import EXCESS, ROUNDING
from ..tensors import chunks
from .training import Marginals, TrainingSet

_LEAST_TIGHTENING = 4.0  # of the allowed excess, which widens a set by one step
_MOST_STRICTNESS = 1e4  # the draws' sums are no more accurate than that
_MOST_GAINED = 0.3  # of a local variance; its error then still fits in the promise
# Deviations of an added target from its prediction. A mean errs by the weights' error times this,
# which was 0.016 of its own deviation for six targets at thirty.
_USUAL_SURPRISE = 30.0
_PAIRS = 2**18  # of test and added points at a time


class Added(NamedTuple):
    """`(B, q, d)` points that have been observed since, with their `(B, q)` noise."""

    points: Tensor
    noise: Tensor


class _Conditional(NamedTuple):
    """For `(B, n)` points: their covariances with the added ones, and their kriging weights there.

    Attributes:
        usage: `(B, n)` the variance's excess over its limit.
    """

    across: Tensor
    gain: Tensor
    marginals: Marginals
    usage: Tensor


def covariance(
    training: TrainingSet, left: Tensor, right: Tensor | None, added: Added | None
) -> Tensor:
    """`(B, n, k)` between the points and the right ones, or themselves."""
    sides = [left] if right is None else [left, right]
    last, strictness = len(sides) - 1, 1.0
    blocks = [(0, last)] + ([] if added is None else [(i, last + 1) for i in range(last + 2)])
    groups = sides if added is None else [*sides, added.points]
    while strictness <= _MOST_STRICTNESS:
        if (estimate := training.estimate(groups, blocks, strictness)) is None:
            break
        values, marginals = estimate.blocks[0], estimate.marginals
        if added is not None:
            found = _condition(training, estimate.blocks[1:], marginals, added.noise, strictness)
            if (usage := max(float(each.usage.max()) for each in found)) > 1:
                strictness *= max(2 * usage, _LEAST_TIGHTENING)
                continue
            values = values - found[0].gain @ found[last].across.mT
            marginals = [each.marginals for each in found]
        # Taking the excess off by scaling keeps the matrix positive semi-definite.
        scales = [_true_share(each).sqrt() for each in marginals]
        return values * scales[0].unsqueeze(-1) * scales[last].unsqueeze(-2)
    training.announce_solves(len(left) * sides[-1].size(1))
    values = training.exact.covariance(left, right)
    if added is None:
        return values
    across, gain = _exact_gain(training, left, added)
    return (
        values
        - gain @ (across if right is None else training.exact.covariance(right, added.points)).mT
    )


def gain_and_variance(
    training: TrainingSet, added: Added, points: Tensor, surprise: Tensor | None = None
) -> Tensor:
    """`(B, n, q + 1)`: each point's kriging weights on the added ones, and then its variance.

    Args:
        surprise: `(B, q)` the size of what the weights are for. Then only they are needed.
    """
    runs = chunks(max(points.size(1), 1), len(points) * added.points.size(1), _PAIRS)
    return torch.cat([_rows(training, points[:, run], added, surprise) for run in runs], 1)


def _rows(
    training: TrainingSet,
    points: Tensor,
    added: Added,
    surprise: Tensor | None,
    strictness: float = 1.0,
) -> Tensor:
    """The same; only the points that need it are tried again."""
    is_local = strictness <= _MOST_STRICTNESS
    estimate = is_local and training.estimate([points, added.points], [(0, 1), (1, 1)], strictness)
    if not estimate:
        across, gain = _exact_gain(training, points, added)
        variance = torch.zeros_like(points[..., 0])
        if surprise is None:
            variance = _less_exact(
                training, points.flatten(0, 1), (gain * across).sum(-1).flatten()
            )
        return torch.cat([gain, variance.view(*points.shape[:2], 1)], -1)
    (found,) = _condition(training, *estimate, added.noise, strictness)
    variance = found.marginals.variance * _true_share(found.marginals)
    out = torch.cat([found.gain, variance.unsqueeze(-1)], -1)
    usage = found.usage
    if surprise is not None:
        deviations = (estimate.marginals[-1].variance.abs() + added.noise).detach().sqrt()
        worst = (surprise / deviations).amax(dim=1, keepdim=True)
        usage = torch.maximum(usage, worst / (_USUAL_SURPRISE * strictness))
    batch, rows = (usage > 1).nonzero(as_tuple=True)
    if not len(rows):
        return out
    strictness *= max(2 * float(usage[batch, rows].median()), _LEAST_TIGHTENING)
    if len(points) == 1:
        again = _rows(training, points[:, rows], added, surprise, strictness)[0]
    else:
        own = Added(added.points[batch], added.noise[batch])
        surprise = None if surprise is None else surprise[batch]
        again = _rows(training, points[batch, rows, None], own, surprise, strictness)[:, 0]
    return out.index_put((batch, rows), again)


def _less_exact(training: TrainingSet, points: Tensor, gained: Tensor) -> Tensor:
    """The variances at `(M, d)` points less `(M,)` exact amounts; by solves where much cancels."""
    variance = training.variance(points)
    (rows,) = (gained > _MOST_GAINED * variance).nonzero(as_tuple=True)
    if training.is_local and len(rows):
        training.announce_solves(len(rows))
        variance = variance.index_put((rows,), training.exact.variance(points[rows]))
    return variance - gained


def _exact_gain(training: TrainingSet, points: Tensor, added: Added) -> tuple[Tensor, Tensor]:
    """`(B, n, q)` covariances with the added points, and kriging weights on them."""
    training.announce_solves(added.noise.numel())
    across = training.exact.covariance(points, added.points)
    lower = psd_safe_cholesky(training.exact.covariance(added.points) + added.noise.diag_embed())
    return across, torch.cholesky_solve(across.mT, lower).mT


def _condition(
    training: TrainingSet,
    blocks: list[Tensor],
    marginals: list[Marginals],
    noise: Tensor,
    strictness: float,
) -> list[_Conditional]:
    """Each group given the last, from the blocks of all groups with the last."""
    tolerance = training.matrix.lazy.request.options.tolerance
    *groups, new = marginals
    lower, failed = torch.linalg.cholesky_ex(blocks[-1] + noise.diag_embed())
    if failed.any():  # errors between two sets have exceeded a tiny noise, so solves take over
        lower = torch.eye(noise.size(1), dtype=noise.dtype).expand_as(lower)
    # Close points of different sets would hide what their difference says.
    white = torch.linalg.solve_triangular(lower.detach(), new.misses.detach(), upper=False)
    among = _mean_square(white).amax(dim=1, keepdim=True) / (2 * EXCESS * tolerance)
    among = among.masked_fill(failed.any(), _MOST_STRICTNESS)
    out = []
    for across, (variance, misses, sets) in zip(blocks, groups, strict=False):
        gain = torch.cholesky_solve(across.mT, lower).mT
        after = Marginals(variance - (gain * across).sum(-1), misses - gain @ new.misses, sets)
        with torch.no_grad():
            # The variance errs by its excess, and by the errors of pairs in different sets.
            apart = gain.abs() * (sets.unsqueeze(-1) != new.sets.unsqueeze(-2))
            between = (apart * new.variance.abs().sqrt().unsqueeze(-2)).sum(
                -1
            ) * variance.abs().sqrt()
            error = _mean_square(after.misses) + 2 * PAIR_ERROR * tolerance / strictness * between
            rounding = ROUNDING * training.matrix.lazy.request.variance
            usage = error / (EXCESS * tolerance * after.variance.clamp_min(0) + rounding)
        out.append(_Conditional(across, gain, after, torch.maximum(usage, among).detach()))
    return out


def _mean_square(misses: Tensor) -> Tensor:
    return misses.square().sum(-1) / max(misses.size(-1), 1)


def _true_share(marginals: Marginals) -> Tensor:
    """The share of each variance that is left without its excess; most of it, but for rounding."""
    excess = _mean_square(marginals.misses)
    is_measured = 2 * excess < marginals.variance
    return 1 - torch.where(is_measured, excess, 0.0) / torch.where(
        is_measured, marginals.variance, 1.0
    )
