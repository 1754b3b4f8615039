"""Fitting a `SmoothWarp` alone in a few evaluations, if the data ask for one.

The likelihood feels a displacement through its strain, so in the cosine basis its information is
about diagonal, and grows with the squared frequency. Its size shows in the scatter of the gradient
at high frequencies. One gradient thus gives the evidence for each width of the prior, and a Hessian
from which BFGS needs only a few steps.
"""

from collections.abc import Callable

import numpy as np
import torch
from scipy import fft, stats
from torch import Tensor

from ..._native.types import Floats
from ..tensors import as_array
from .smooth import SmoothWarp, spectrum, squared_frequencies, transfer

_SMOOTHNESS = 1.5
_SCALES = 0.03 * 2.0 ** np.arange(7)  # in the warp's units
_LEAST_EVIDENCE = 5.0  # nats
# On subsets of the data of `experiments.nonstationary`, later ones gained little on new rows.
_EVALUATIONS = 5
_FIRST_STEP = 0.5  # of the Newton step, whose curvature is rough
# A step is shortened until it leaves so many points this share of their distance along each axis. A
# fold would bring different targets together, which is unlikely and slow to factor.
_CHECKED, _LEAST_STRETCH, _SHORTER = 4000, 0.25, 0.7


def fit_warp(warp: SmoothWarp, points: Tensor, log_likelihood: Callable[[], Tensor]) -> None:
    """Move a zero warp without a prior, unless the data at the `(N, d)` points do not bear it out.

    Args:
        log_likelihood: In nats, at the warp's current values.
    """
    shape, axes = warp.values.shape, tuple(range(1, warp.values.dim()))

    def assign(waves: Floats) -> None:
        warp.values.detach().copy_(torch.from_numpy(fft.idctn(waves, axes=axes, norm="ortho")))

    def evaluate(waves: Floats) -> tuple[float, Floats]:
        assign(waves)
        loss = -log_likelihood()
        gradient = as_array(torch.autograd.grad(loss, warp.values)[0])
        return loss.item(), fft.dctn(gradient, axes=axes, norm="ortho")

    def is_gentle(waves: Floats) -> bool:
        assign(waves)
        return not _stretches(warp, points[:: 1 + len(points) // _CHECKED]).min() < _LEAST_STRETCH

    first, slope = evaluate(np.zeros(shape))
    information = _information(slope)

    def evidence(prior: Floats) -> float:
        gains = slope**2 / (information + 1 / prior) - np.log1p(information * prior)
        return float(gains.sum()) / 2

    prior = max((scale**2 * spectrum(shape[1:], _SMOOTHNESS) for scale in _SCALES), key=evidence)
    if not evidence(prior) > _LEAST_EVIDENCE:
        return
    best, lowest, reach = np.zeros(shape), 0.0, _FIRST_STEP
    hessian = np.diag((information + 1 / prior).ravel())
    try:
        for _ in range(_EVALUATIONS):
            step = -reach * np.linalg.solve(hessian, slope.ravel()).reshape(shape)
            while not is_gentle(best + step):
                step *= _SHORTER
            loss, gradient = evaluate(waves := best + step)
            loss += float(np.sum(waves**2 / prior)) / 2 - first
            gradient += waves / prior
            change, expected = (gradient - slope).ravel(), hessian @ step.ravel()
            if (curvature := change @ step.ravel()) > 0:
                hessian += np.outer(change, change) / curvature
                hessian -= np.outer(expected, expected) / (expected @ step.ravel())
            reach = 1.0 if loss < lowest else reach / 2
            if loss < lowest:
                best, lowest, slope = waves, loss, gradient
    finally:
        # A warp must also pay for its freedom, by the Laplace approximation of its evidence.
        assign(best * (lowest + np.log1p(information * prior).sum() / 2 < 0))


@torch.enable_grad()
def _stretches(warp: SmoothWarp, points: Tensor) -> Tensor:
    """`(d, N)` derivatives of each image's coordinates in its own."""
    points = points.detach().requires_grad_()
    totals = warp(points).sum(dim=0)
    slopes = (torch.autograd.grad(total, points, retain_graph=True)[0] for total in totals)
    return torch.stack([slope[:, column] for column, slope in enumerate(slopes)])


def _information(slope: Floats) -> Floats:
    """The variance of each element of the `(columns, *grid)` gradient, if no warp were needed."""
    grid = slope.shape[1:]
    squares = squared_frequencies(grid)
    profile = squares * transfer(grid)
    is_high = squares >= np.median(squares)
    sizes = np.median(slope[:, is_high] ** 2 / profile[is_high], axis=1) / stats.chi2.median(1)
    return np.multiply.outer(sizes, profile)
