"""Which points to evaluate, given a model: the steps of the thesis's Algorithm 11.

Points are float64 and on the CPU, `bounds` is `(2, d)`, and torch's global generator is used.
"""

import torch
from botorch.sampling.pathwise import draw_matheron_paths
from scipy import optimize
from torch import Tensor

from .._native.types import Floats
from ._model import SampletSingleTaskGP
from ._paths import has_wave_prior

_PROBES = 512  # random points, whose largest variance stands for that of the whole box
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

    Only candidates with at least `gamma` times the largest posterior variance are eligible.
    """
    candidates = _uniform(bounds, count, num_candidates)
    if has_wave_prior(model):  # one solve per sample, where its covariance takes one per candidate
        samples = draw_matheron_paths(model, torch.Size([count]))(candidates)
    else:
        samples = model.posterior(candidates).rsample()[0, ..., 0]
    ranked = candidates.take_along_dim(samples.argsort(dim=1, descending=True)[..., None], dim=1)
    if gamma == 0:
        return ranked[:, 0]
    least = gamma * float(_variance(model, _uniform(bounds, _PROBES)).max())
    return first_uncertain(model, ranked, least)


def first_uncertain(model: SampletSingleTaskGP, ranked: Tensor, least: float) -> Tensor:
    """From each row of `(S, n, d)` points the first with that variance, else the most uncertain.

    Variances are computed in growing blocks, and only for the rows that are still undecided.
    """
    variances = ranked.new_full(ranked.shape[:2], -1.0)
    undecided, start = torch.arange(len(ranked)), 0
    while len(undecided) and start < ranked.size(1):
        block = slice(start, 4 * start + 2)
        variances[undecided, block] = _variance(model, ranked[undecided, block])
        undecided, start = (variances.amax(dim=1) < least).nonzero()[:, 0], block.stop
    first = variances.clamp_max(least).argmax(dim=1)  # `argmax` takes the first of equals
    return ranked[torch.arange(len(ranked)), first]


def _variance(model: SampletSingleTaskGP, points: Tensor) -> Tensor:
    posterior = model.posterior(points.flatten(0, -2))
    return posterior.distribution.lazy_covariance_matrix.diagonal().view(points.shape[:-1])


def highest_mean(model: SampletSingleTaskGP, bounds: Tensor, observed: Tensor) -> Tensor:
    """`(1, d)`: the posterior mean, climbed from the best of random and `(N, d)` given points."""
    candidates = torch.cat([_uniform(bounds, _MEAN_CANDIDATES), observed.clamp(*bounds)])
    with torch.no_grad():
        means = model.posterior(candidates).mean[:, 0]
    highest, spread = float(means.max()), float(means.std()) or 1.0

    def loss(unit: Floats) -> tuple[float, Floats]:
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
