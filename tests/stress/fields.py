"""Kernels whose amplitude and range vary. Importing this adds them to `kernels.FAMILIES`."""

import torch

from sampletgp_torch.kernels import NonstationaryKernel, SmoothField, SmoothWarp

from .draws import log_uniform
from .kernels import Design, family, matern, rough


def _drawn(rng, kind, x, most_cells, largest):
    field = kind(x, int(log_uniform(rng, 1, most_cells ** (1 / x.shape[1]) + 1)))
    size = log_uniform(rng, largest / 20, largest)
    field.values.data.copy_(torch.tensor(size * rng.normal(size=field.values.shape)))
    field.scale = float("inf")  # the dense reference has no priors
    return field


def _stationary(rng, x):
    return (rough if rng.random() < 0.4 else matern)(rng, x).kernel


@family(1.5, is_stationary=False)
def amplitude(rng, x):
    """From a gentle slope to a field with a coefficient for every few points."""
    return Design(NonstationaryKernel(_stationary(rng, x), _drawn(rng, SmoothField, x, 900, 1)), x)


@family(0.6, is_stationary=False)
def amplitude_in_sum(rng, x):
    varying = NonstationaryKernel(_stationary(rng, x), _drawn(rng, SmoothField, x, 30, 1))
    return Design(varying + _stationary(rng, x), x)


@family(1, is_stationary=False)
def warped(rng, x):
    field = _drawn(rng, SmoothField, x, 100, 1) if rng.random() < 0.5 else None
    warp = _drawn(rng, SmoothWarp, x, 60, 0.5)
    return Design(NonstationaryKernel(_stationary(rng, x), field, warp), x)


def suit_solver(kernel, solver):
    """Sparse Cholesky has no gradient in the inputs, so it gets only fields that need none."""
    if solver in ("supernodal", "cholmod"):
        for part in kernel.modules():
            if isinstance(part, NonstationaryKernel) and part is not kernel:
                part.log_amplitude.requires_grad_(False)
            elif isinstance(part, SmoothWarp):
                part.requires_grad_(False)
