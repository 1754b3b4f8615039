"""Which points to evaluate, given a model: the steps of the thesis's Algorithm 11.

Points are float64 and on the CPU, `bounds` is `(2, d)`, and torch's global generator is used.
"""

from typing import Any

import numpy as np
import torch
from botorch.sampling.pathwise import draw_matheron_paths
from scipy import optimize
from torch import Tensor

from .._extension import chunks, has_wave_prior
from ._model import SampletSingleTaskGP

_MEAN_CANDIDATES = 4096
_CLIMBING_STEPS = 50


def space_filling(bounds: Tensor, count: int) -> Tensor:
    """`(count, d)` scrambled Sobol points."""
    engine = torch.quasirandom.SobolEngine(bounds.size(1), scramble=True)
    return torch.lerp(bounds[0], bounds[1], engine.draw(count, dtype=torch.float64))


def _uniform(bounds: Tensor, *shape: int) -> Tensor:
    unit = torch.rand(*shape, bounds.size(1), dtype=torch.float64)
    return torch.lerp(bounds[0], bounds[1], unit)


@torch.no_grad()
def thompson_points(
    model: SampletSingleTaskGP, bounds: Tensor, count: int, num_candidates: int, gamma: float
) -> Tensor:
    """`(count, d)` maximisers of posterior samples, each among random candidates of its own.

    Only candidates with at least `gamma` times the largest variance among those are eligible.
    """
    candidates = _uniform(bounds, count, num_candidates)
    is_eligible = _has_enough_variance(model, candidates, gamma)
    if has_wave_prior(model):
        samples = _path_samples(model, candidates, is_eligible)
    else:
        samples = model.posterior(candidates).rsample()[0, ..., 0]
    return candidates[torch.arange(count), samples.masked_fill(~is_eligible, -torch.inf).argmax(1)]


def _has_enough_variance(model: SampletSingleTaskGP, candidates: Tensor, gamma: float) -> Tensor:
    """`(S, n)` whether each of `(S, n, d)` candidates has `gamma` times its row's largest."""
    if not gamma:
        return torch.ones(candidates.shape[:2], dtype=torch.bool)
    posterior: Any = model.posterior(candidates.flatten(0, 1))
    variances = posterior.variance.view(candidates.shape[:2])
    return variances >= gamma * variances.amax(dim=1, keepdim=True)


def _path_samples(model: SampletSingleTaskGP, candidates: Tensor, is_eligible: Tensor) -> Tensor:
    """`(S, n)` values of one path per row of `(S, n, d)`, at the eligible candidates."""
    rows, columns = is_eligible.nonzero().unbind(1)
    paths = draw_matheron_paths(model, torch.Size([len(candidates)]))
    samples = candidates.new_zeros(is_eligible.shape)
    for run in chunks(len(rows), len(candidates)):
        own = rows[run], columns[run]
        samples[own] = paths(candidates[own]).gather(0, rows[None, run])[0]
    return samples


def highest_mean(model: SampletSingleTaskGP, bounds: Tensor, observed: Tensor) -> Tensor:
    """`(1, d)`: the posterior mean, climbed from the best of random and `(N, d)` given points."""
    candidates = torch.cat([_uniform(bounds, _MEAN_CANDIDATES), observed.clamp(*bounds)])
    with torch.no_grad():
        means = model.posterior(candidates).mean[:, 0]
    highest, spread = float(means.max()), float(means.std()) or 1.0

    def loss(unit: np.ndarray) -> tuple[float, np.ndarray]:
        point = torch.tensor(unit, requires_grad=True)
        with torch.enable_grad():
            mean = model.posterior(torch.lerp(bounds[0], bounds[1], point)[None]).mean
            value = (highest - mean.sum()) / spread
        return value.item(), torch.autograd.grad(value, point)[0].numpy()

    start = (candidates[means.argmax()] - bounds[0]) / (bounds[1] - bounds[0])
    top = optimize.minimize(
        loss,
        start.numpy(),
        jac=True,
        method="L-BFGS-B",
        bounds=optimize.Bounds(0, 1),
        options={"maxiter": _CLIMBING_STEPS},
    )
    return torch.lerp(bounds[0], bounds[1], torch.from_numpy(top.x))[None]
