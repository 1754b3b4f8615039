"""The thesis's test functions, and data drawn from them."""

import functools

import numpy as np
from scipy.stats import qmc

from ..config.data import Quadrature
from ..errors import InputError
from .dataset import Dataset, Floats

RASTRIGIN_RADIUS = 5.12
ACKLEY_RADIUS = 5.0
_TRAPEZOID_NODES = 22  # per axis: about 10,000 in all
_SOBOL_NODES = 2**14


def rastrigin(x: Floats) -> Floats:
    return (10 + x**2 - 10 * np.cos(2 * np.pi * x)).sum(axis=1)


def negative_ackley(x: Floats) -> Floats:
    """Has its maximum, 0, at the origin."""
    bowl = 20 * np.exp(-0.2 * np.sqrt((x**2).mean(axis=1)))
    return bowl + np.exp(np.cos(2 * np.pi * x).mean(axis=1)) - 20 - np.e


def kinked(x: Floats) -> Floats:
    """The function of Examples 3.3.4 and 3.3.10."""
    return np.abs(x[:, 0]) ** 3.5 + x[:, 1] ** 2 - np.abs(x[:, 2])


def rastrigin_data(
    size: int, dimension: int, noise_sd: float = 1.0, test_size: int = 1000, seed: int = 0
) -> Dataset:
    """Uniform points. The test set depends on the seed and not on the size."""
    train_rng, test_rng = np.random.default_rng(seed).spawn(2)
    train_x = train_rng.uniform(-RASTRIGIN_RADIUS, RASTRIGIN_RADIUS, (size, dimension))
    test_x = test_rng.uniform(-RASTRIGIN_RADIUS, RASTRIGIN_RADIUS, (test_size, dimension))
    truth = rastrigin(test_x)
    train_y = train_rng.normal(rastrigin(train_x), noise_sd)
    test_y = test_rng.normal(truth, noise_sd)
    return Dataset(train_x, train_y, test_x, test_y, truth, np.ones(test_size))


def lattice_data(
    size: int, noise_sd: float, seed: int, quadrature: Quadrature = "trapezoid"
) -> Dataset:
    """`kinked` on a lattice that spans [-1, 1]³, tested at the nodes of a quadrature rule."""
    train_x = 2 * unit_lattice(size, dimension=3) - 1
    nodes, weights = _unit_cube_rule(quadrature)
    test_x = 2 * nodes - 1
    rng = np.random.default_rng(seed)
    truth = kinked(test_x)
    train_y, test_y = rng.normal(kinked(train_x), noise_sd), rng.normal(truth, noise_sd)
    return Dataset(train_x, train_y, test_x, test_y, truth, weights)


def _unit_cube_rule(quadrature: Quadrature) -> tuple[Floats, Floats]:
    """`(M, 3)` nodes and `(M,)` relative weights.

    The trapezoidal rule is the thesis's. Its nodes lie close to those of a lattice of about its
    own size, where an interpolant has no error, so it flatters the rate there.
    """
    if quadrature == "sobol":
        return qmc.Sobol(3, seed=0).random(_SOBOL_NODES), np.ones(_SOBOL_NODES)
    edge = np.r_[0.5, np.ones(_TRAPEZOID_NODES - 2), 0.5]
    weights = functools.reduce(np.multiply.outer, [edge] * 3).ravel()
    return unit_lattice(_TRAPEZOID_NODES**3, dimension=3), weights


def unit_lattice(size: int, dimension: int) -> Floats:
    """`size` equispaced points in the unit cube, its boundary included."""
    side = round(size ** (1 / dimension))
    if side**dimension != size:
        raise InputError(
            f"A lattice in {dimension} dimensions cannot have {size} points; "
            f"the nearest size is {side**dimension}."
        )
    mesh = np.meshgrid(*[np.linspace(0, 1, side)] * dimension, indexing="ij")
    return np.stack(mesh, axis=-1).reshape(-1, dimension)
