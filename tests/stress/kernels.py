"""Random kernels. Each builder takes `(N, d)` points near the unit cube, and gives a `Design`."""

from typing import NamedTuple

import numpy as np
import torch
from gpytorch import kernels

from sampletgp_torch.kernels import GeneralMaternKernel, RotatedKernel, SphereKernel

from .draws import log_uniform

_SHORTEST = {1: 0.0005, 2: 0.002, 3: 0.02}  # lengthscales, by dimension: below the spacing


class Design(NamedTuple):
    """The points may have gained columns, such as a group, after their coordinates."""

    kernel: kernels.Kernel
    x: np.ndarray


class Family(NamedTuple):
    build: object
    weight: float
    dimensions: tuple
    points: str | None  # the one point set that suits it
    is_stationary: bool  # in the coordinates, which may then be far from the origin


FAMILIES = {}


def family(weight, dimensions=(1, 2, 3), points=None, is_stationary=True):
    def register(build):
        FAMILIES[build.__name__] = Family(build, weight, dimensions, points, is_stationary)
        return build

    return register


def _with(kernel, **values):
    values = {name: torch.tensor(value, dtype=torch.float64) for name, value in values.items()}
    return kernel.double().initialize(**values)


def _scaled(rng, kernel, low=0.3, high=3.0):
    return _with(kernels.ScaleKernel(kernel), outputscale=log_uniform(rng, low, high))


def _radial(rng, dimension, shape=None, *, spread=1.0, unit=1.0, columns=None):
    """`spread` is the largest ratio of two lengthscales; with 1 they are one parameter."""
    shape = shape or rng.choice(
        ["0.5", "1.5", "2.5", "rbf", "general"], p=[0.25, 0.3, 0.2, 0.15, 0.1]
    )
    count = dimension if spread > 1 else 1
    options = {"ard_num_dims": count if count > 1 else None, "active_dims": columns}
    if shape == "rbf":
        kernel = kernels.RBFKernel(**options)
    elif shape == "rq":
        kernel = _with(kernels.RQKernel(**options), alpha=log_uniform(rng, 0.2, 10))
    elif shape == "general":
        kernel = GeneralMaternKernel(float(log_uniform(rng, 0.25, 4)), **options)
    else:
        kernel = kernels.MaternKernel(float(shape), **options)
    typical = unit * log_uniform(rng, _SHORTEST[dimension], 1)
    return _with(kernel, lengthscale=typical * spread ** rng.uniform(-0.5, 0.5, count))


def _on_coordinates(rng, x):
    return _scaled(rng, _radial(rng, x.shape[1], columns=range(x.shape[1])))


def _periodic(rng, column):
    return _with(
        kernels.PeriodicKernel(active_dims=[column]),
        period_length=log_uniform(rng, 0.03, 4),
        lengthscale=log_uniform(rng, 0.1, 3),
    )


def _rotated(rng, dimension):
    kernel = RotatedKernel(_radial(rng, dimension, spread=log_uniform(rng, 3, 300))).double()
    kernel.angles = torch.tensor(rng.uniform(-1.5, 1.5, kernel.angles.shape))
    return _scaled(rng, kernel)


def _index(rng, count, rank, column):
    kernel = kernels.IndexKernel(count, rank=rank, active_dims=[column])
    factor = rng.normal(size=(count, rank))
    return _with(kernel, covar_factor=factor, var=log_uniform(rng, 0.05, 1, count))


@family(2)
def rough(rng, x):
    return Design(_scaled(rng, _radial(rng, x.shape[1], "0.5")), x)


@family(2)
def matern(rng, x):
    return Design(_scaled(rng, _radial(rng, x.shape[1], rng.choice(["1.5", "2.5"]))), x)


@family(2)
def general_nu(rng, x):
    return Design(_scaled(rng, _radial(rng, x.shape[1], "general", spread=rng.choice([1, 4]))), x)


@family(2)
def rbf(rng, x):
    return Design(_scaled(rng, _radial(rng, x.shape[1], "rbf")), x)


@family(1)
def rq(rng, x):
    return Design(_scaled(rng, _radial(rng, x.shape[1], "rq")), x)


@family(2, (2, 3))
def ard(rng, x):
    return Design(_scaled(rng, _radial(rng, x.shape[1], spread=100)), x)


@family(2)
def two_scales(rng, x):
    fine = _scaled(rng, _radial(rng, x.shape[1], unit=0.3), 0.01, 1)
    return Design(_scaled(rng, _radial(rng, x.shape[1], unit=2)) + fine, x)


@family(1.5, (2, 3))
def separable(rng, x):
    last = x.shape[1] - 1
    product = _radial(rng, last, columns=range(last)) * _radial(rng, 2, columns=[last])
    return Design(_scaled(rng, product), x)


@family(1.5)
def quasi_periodic(rng, x):
    return Design(_scaled(rng, _radial(rng, x.shape[1], unit=2) * _periodic(rng, 0)), x)


@family(1.2, (2, 3))
def seasonal(rng, x):
    """Space times a season, of which the data may have seen only a part."""
    last = x.shape[1] - 1
    return Design(_scaled(rng, _radial(rng, last, columns=range(last)) * _periodic(rng, last)), x)


@family(1.5, (2, 3))
def rotated(rng, x):
    return Design(_rotated(rng, x.shape[1]), x)


@family(1.5, (2,))
def rotated_sum(rng, x):
    other = _rotated(rng, 2) if rng.random() < 0.5 else _scaled(rng, _radial(rng, 2, unit=0.2))
    return Design(_rotated(rng, 2) + other, x)


@family(1.5, (2,), is_stationary=False)
def sphere(rng, x):
    """The whole globe, or a region that may cross the date line or reach a pole."""
    span = rng.choice([180.0, 20.0])
    east = (2 * span * x[:, 0] + rng.uniform(0, 360)) % 360 - 180
    north = (span * x[:, 1] - 90 + rng.uniform(0, 180 - span)).clip(-90, 90)
    kernel = SphereKernel(_radial(rng, 2, unit=span))
    return Design(_scaled(rng, kernel), np.column_stack([east, north]))


@family(1, is_stationary=False)
def plus_linear(rng, x):
    """A trend, possibly steep, in the first coordinate and in two covariates."""
    linear = kernels.LinearKernel(active_dims=[0, x.shape[1], x.shape[1] + 1])
    kernel = _on_coordinates(rng, x) + _with(linear, variance=log_uniform(rng, 0.1, 1000))
    return Design(kernel, np.column_stack([x, rng.normal(size=(len(x), 2))]))


@family(1)
def plus_periodic(rng, x):
    return Design(_on_coordinates(rng, x) + _scaled(rng, _periodic(rng, 0)), x)


@family(1)
def plus_groups(rng, x):
    count = int(log_uniform(rng, 2, 80))
    kernel = _on_coordinates(rng, x) + _index(rng, count, int(rng.integers(2)), x.shape[1])
    return Design(kernel, np.column_stack([x, rng.integers(count, size=len(x))]))


@family(0.6, (1, 2))
def times_index(rng, x):
    """Several outputs, on shared points or each on its own."""
    count, rows = int(rng.integers(2, 5)), np.arange(len(x))
    x = x[rows // count] if rng.random() < 0.5 else x
    kernel = _on_coordinates(rng, x) * _index(rng, count, 1, x.shape[1])
    return Design(kernel, np.column_stack([x, rows % count]))


@family(0.6, (3,), points="stations")
def plus_lasting(rng, x):
    """Weather in space and time, and a climate in space alone."""
    lasting = _scaled(rng, _radial(rng, 2, columns=[0, 1]))
    return Design(_scaled(rng, _radial(rng, 3, spread=5)) + lasting, x)


def plain(x, dimension):
    """What the promise on time compares with: a Matérn kernel on the same coordinates."""
    kernel = kernels.MaternKernel(1.5, active_dims=range(dimension))
    extent = np.linalg.norm(x[:, :dimension].std(axis=0))
    return kernels.ScaleKernel(_with(kernel, lengthscale=extent / 2)).double()
