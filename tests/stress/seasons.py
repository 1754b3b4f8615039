"""Kernels that tie distant times together. The last coordinate is the time."""

from gpytorch import kernels

from .draws import log_uniform
from .kernels import Design, _periodic, _radial, _scaled, _with, family


@family(1.5)
def times_season(rng, x):
    """Space times a season that decays over some periods, alone or beside weather."""
    last = x.shape[1] - 1
    season = _periodic(rng, last)
    period = season.period_length.item()
    if rng.random() < 0.25:
        season = _with(kernels.CosineKernel(active_dims=[last]), period_length=period / 2)
    decay = _with(_radial(rng, 1, columns=[last]), lengthscale=period * log_uniform(rng, 0.5, 30))
    product = season * decay * _radial(rng, last, columns=range(last)) if last else season * decay
    kernel = _scaled(rng, product)
    if rng.random() < 0.4:
        kernel += _scaled(rng, _radial(rng, x.shape[1], spread=5), 0.03, 1)
    return Design(kernel, x)


@family(1, (2, 3))
def plus_place_or_time(rng, x):
    """Weather and a term of place alone, of time alone, or both, on any points."""
    last = x.shape[1] - 1
    kernel = _scaled(rng, _radial(rng, x.shape[1], spread=5))
    for columns in ([range(last)], [[last]], [range(last), [last]])[rng.integers(3)]:
        kernel += _scaled(rng, _radial(rng, max(len(columns), 2), columns=columns))
    return Design(kernel, x)
