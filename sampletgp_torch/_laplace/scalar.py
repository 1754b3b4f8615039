"""Maxima and integrals of many log-concave functions of one variable each, all at once.

A `LogDensity` maps float64 latent values to as many log densities, each of its own value alone.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from .._native.autograd import gradients_of

LogDensity = Callable[[Tensor], Tensor]

_DOUBLINGS = 200  # of a bracket, from one
# Bisections of a bracket, which leave 6e-8 of its width.
_BISECTIONS = 24
_REACH = 8.0  # prior deviations from the peak, where a log-concave integrand is below 1e-13 of it
# Against adaptive quadrature, log probabilities err by less than 1e-6 for logits with deviations up
# to 10 and for counts up to 1e6. Gauss-Hermite rules miss both the step and the narrow peak.
_NODES = 129


def derivative(values: Tensor, latent: Tensor) -> Tensor:
    """Of each of `values` in its own latent value; it can be differentiated again."""
    return gradients_of(values.sum(), [latent], again=True)[0]


@torch.inference_mode(False)
@torch.enable_grad()
def expand(log_density: LogDensity, latent: Tensor, order: int = 2) -> list[Tensor]:
    """The log densities and their derivatives up to that order, as constants."""
    latent = latent.detach().clone().requires_grad_()
    terms = [log_density(latent)]
    for _ in range(order):
        terms.append(derivative(terms[-1], latent))
    return [term.detach() for term in terms]


@torch.no_grad()
def peak(log_density: LogDensity, mean: Tensor, precision: Tensor | float) -> Tensor:
    """Where each density times a normal one is largest; by bisection, which cannot overshoot."""

    def slope(offset: Tensor) -> Tensor:
        return expand(log_density, mean + offset, 1)[1] - precision * offset

    near = torch.zeros_like(mean)
    far = slope(near).sign()
    for _ in range(_DOUBLINGS):
        is_short = far * slope(far) > 0
        if not is_short.any():
            break
        near = torch.where(is_short, far, near)
        far = torch.where(is_short, 2 * far, far)
    for _ in range(_BISECTIONS):
        middle = (near + far) / 2
        is_short = far * slope(middle) > 0
        near = torch.where(is_short, middle, near)
        far = torch.where(is_short, far, middle)
    return mean + (near + far) / 2


def log_average(log_density: LogDensity, mean: Tensor, variance: Tensor) -> Tensor:
    """`log E[exp(log_density(f))]` for normal `f`, differentiably; all have the shape of `mean`.

    The trapezoid rule in `t`, for `f = centre + width sinh(t)`, is as fine as the integrand's peak
    and reaches as far as the normal's tails.
    """
    with torch.no_grad():
        centre = peak(log_density, mean, 1 / variance)
        width = (1 / variance - expand(log_density, centre)[2].clamp_max(0)).rsqrt()
        spacing = torch.asinh(_REACH * variance.sqrt() / width) / (_NODES // 2)
    total = torch.full_like(centre, -math.inf)
    for node in range(-(_NODES // 2), _NODES // 2 + 1):
        latent = centre + width * torch.sinh(node * spacing)
        term = log_density(latent) - (latent - mean).square() / (2 * variance)
        total = torch.logaddexp(total, term + torch.cosh(node * spacing).log())
    return total + (width * spacing).log() - (2 * math.pi * variance).log() / 2
