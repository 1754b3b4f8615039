"""Kernels with several outputs, and sums of terms on stations, days and groups."""

import numpy as np
from gpytorch import kernels

from .draws import log_uniform
from .kernels import Design, _index, _on_coordinates, _radial, _scaled, _with, family


def _table(rng, count, column, units):
    """Correlations of either sign, from none to 0.999."""
    common = rng.choice([rng.random(), 0.99, 0.999], p=[0.5, 0.15, 0.35])
    factor = units * np.sqrt(common) * rng.choice([-1.0, 1.0], count)
    kernel = kernels.IndexKernel(count, rank=1, active_dims=[column])
    return _with(kernel, covar_factor=factor[:, None], var=units**2 * (1 - common))


def _stacked(rng, x, count):
    """Outputs on shared points, with gaps, each on its own, in parts of the domain, or rare."""
    layout = rng.choice(["shared", "gaps", "own", "regions", "rare"], p=[0.25, 0.3, 0.2, 0.1, 0.15])
    size = len(x)
    if layout == "shared":
        rows = rng.permutation(size // count * count)
        return np.column_stack([x[rows // count], rows % count])
    if layout == "gaps":
        rows = rng.permutation(int(size * rng.uniform(1.01, 1.6)))[:size]
        return np.column_stack([x[rows // count], rows % count])
    if layout == "regions":
        return np.column_stack([x, x[:, 0].argsort().argsort() * count // size])
    shares = np.ones(count) if layout == "own" else log_uniform(rng, 1e-3, 1, count)
    return np.column_stack([x, rng.choice(count, size, p=shares / shares.sum())])


@family(2)
def coregional(rng, x):
    """One or two terms, each a kernel times a covariance between 2 to 10 outputs."""
    count, column = int(rng.choice([2, 3, 4, 10], p=[0.35, 0.4, 0.2, 0.05])), x.shape[1]
    units = log_uniform(rng, 0.1, 3, count)
    kernel = _on_coordinates(rng, x) * _table(rng, count, column, units)
    if rng.random() < 0.4:
        kernel += _on_coordinates(rng, x) * _table(rng, count, column, units)
    if rng.random() < 0.2:
        kernel += _index(rng, count, 0, column)
    return Design(kernel, _stacked(rng, x, count))


@family(1.2, (2, 3), points="stations")
def station_sums(rng, x):
    """Some of: space with time, space alone, time alone, and an effect for each of some regions."""
    last = x.shape[1] - 1
    count = int(log_uniform(rng, 10, 300))
    terms = [
        _scaled(rng, _radial(rng, last + 1, spread=5, columns=range(last + 1))),
        _scaled(rng, _radial(rng, last, columns=range(last)), 0.01, 30),
        _scaled(rng, _radial(rng, 1, columns=[last], unit=10), 0.01, 30),
        _scaled(rng, _index(rng, count, 0, last + 1)),
    ]
    chosen = rng.permutation(4)[: rng.integers(2, 5)]
    chosen = {0, *chosen[1:]} if rng.random() < 0.7 else {1, *chosen}
    kernel = kernels.AdditiveKernel(*(terms[n] for n in sorted(chosen)))
    return Design(kernel, np.column_stack([x, (x[:, 0] * count).astype(int) % count]))


@family(0.8)
def many_groups(rng, x):
    """Hundreds of groups of very unequal sizes, which have nothing to do with the place."""
    count = int(log_uniform(rng, 40, 800))
    shares = log_uniform(rng, 1e-2, 1, count)
    effects = _scaled(rng, _index(rng, count, int(rng.integers(2)), x.shape[1]), 0.01, 100)
    groups = rng.choice(count, len(x), p=shares / shares.sum())
    return Design(_on_coordinates(rng, x) + effects, np.column_stack([x, groups]))


@family(0.8, (3,), points="stations")
def station_outputs(rng, x):
    """Cokriging of weather and of a lasting effect of place."""
    count = int(rng.integers(2, 4))
    units = log_uniform(rng, 0.1, 3, count)
    weather = _scaled(rng, _radial(rng, 3, spread=5, columns=range(3)))
    lasting = _scaled(rng, _radial(rng, 2, columns=range(2)))
    kernel = weather * _table(rng, count, 3, units) + lasting * _table(rng, count, 3, units)
    return Design(kernel, _stacked(rng, x, count))
