"""A baseline for qLogNEI that is small enough to sample jointly."""

from collections.abc import Callable
from typing import Any

import torch
from botorch.acquisition.objective import (
    IdentityMCObjective,
    MCAcquisitionObjective,
    PosteriorTransform,
)
from botorch.models.model import Model
from botorch.utils.sampling import draw_sobol_normal_samples
from torch import Tensor

from .._extension import as_floating
from ._checks import require_count

_MARGINAL_SAMPLES = 64  # the highest is about 2.4 standard deviations above the mean
_JOINT_SAMPLES = 2048
_SHORTLIST = 512


@torch.no_grad()
def select_baseline(
    model: Model,
    X: Tensor,
    max_points: int = 64,
    *,
    objective: MCAcquisitionObjective | None = None,
    posterior_transform: PosteriorTransform | None = None,
    constraints: list[Callable[[Tensor], Tensor]] | None = None,
) -> Tensor:
    """The rows of `X` that are most likely to be the best, as `X_baseline` for qLogNEI.

    BoTorch's pruning counts the winners of joint samples at all points. Here they are counted
    on a shortlist of 512, those with the highest optimistic bound from their marginals.

    Args:
        X: `(N, d)` evaluated points, as the model's `posterior` takes them.
        objective, posterior_transform, constraints: Those of the acquisition function.

    Returns:
        `(n, d)` with `n <= max_points`, the likeliest first. Pass `prune_baseline=False` with it.
    """
    require_count("max_points", max_points)
    X = as_floating("X", X)
    if X.dim() != 2 or not len(X):
        raise ValueError(f"X must have shape (N, d) with N >= 1, not {tuple(X.shape)}.")
    if model.batch_shape:
        raise ValueError(
            f"A baseline is chosen for one model, not for a batch {tuple(model.batch_shape)}. "
            "Pass the model from before `fantasize`, or one element of the batch."
        )
    posterior: Any = model.posterior(X, posterior_transform=posterior_transform)
    mean, deviation = posterior.mean, posterior.variance.sqrt()
    if objective is None and mean.size(-1) > 1:
        raise ValueError(
            f"The model has {mean.size(-1)} outputs: pass the acquisition function's `objective` "
            "or `posterior_transform`."
        )

    def score(samples: Tensor, points: Tensor) -> Tensor:
        """`(S, n)` from `(S, n, m)`. Infeasible values come last, the nearest first."""
        values = (objective or IdentityMCObjective())(samples, X=points)
        violation = sum((each(samples).clamp_min(0) for each in constraints or ()), 0 * values)
        return torch.where(violation > 0, values.min() - violation, values)

    normal = draw_sobol_normal_samples(mean.size(-1), _MARGINAL_SAMPLES, seed=0).to(mean)
    optimistic = score(mean + deviation * normal.unsqueeze(-2), X).amax(dim=0)
    shortlist = X[optimistic.argsort(descending=True)[: max(_SHORTLIST, max_points)]]
    joint = model.posterior(shortlist, posterior_transform=posterior_transform)
    scores = score(joint.rsample(torch.Size([_JOINT_SAMPLES])), shortlist)
    winners, wins = scores.argmax(dim=1).unique(return_counts=True)
    return shortlist[winners[wins.argsort(descending=True, stable=True)[:max_points]]]
