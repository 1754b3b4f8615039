"""Seeded point sets, from the benign to the degenerate."""

import numpy as np


def _lattice(rng, size, dimension):
    side = int(np.ceil(size ** (1 / dimension)))
    axes = [np.cumsum(rng.uniform(0.2, 1.8, side)) / side for _ in range(dimension)]
    return np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, dimension)[:size]


def _clustered(rng, size, dimension):
    which = rng.integers(6, size=size)
    spreads = np.logspace(-4, -1, 6)[which, None]
    return rng.random((6, dimension))[which] + spreads * rng.normal(size=(size, dimension))


def _with_copies(rng, size, dimension, spread):
    points = rng.random((size, dimension))
    points[: size // 3] = points[0] + spread * rng.normal(size=(size // 3, dimension))
    return points


def _circle(rng, size, dimension):
    angles = rng.uniform(0, 2 * np.pi, size)
    return 0.5 + 0.5 * np.cos(angles[:, None] + np.arange(dimension) * np.pi / 2)


def _constant_column(rng, size, dimension):
    points = rng.random((size, dimension))
    points[:, -1] = 0.25
    return points


POINT_SETS = {
    "uniform": lambda rng, size, dimension: rng.random((size, dimension)),
    "lattice": _lattice,
    "clustered": _clustered,
    "heavy-tailed": lambda rng, size, dimension: 0.05 * rng.lognormal(0, 1.5, (size, dimension)),
    "tied": lambda rng, size, dimension: rng.random((size, dimension)).round(1),
    "copies": lambda rng, size, dimension: _with_copies(rng, size, dimension, 0.0),
    "near-copies": lambda rng, size, dimension: _with_copies(rng, size, dimension, 1e-7),
    "line": lambda rng, size, dimension: rng.random((size, 1)) * np.linspace(1, 0.3, dimension),
    "circle": _circle,
    "constant-column": _constant_column,
}


def point_set(kind, size, dimension, seed=0):
    """`(size, dimension)` points, most of them within the unit cube."""
    return POINT_SETS[kind](np.random.default_rng(seed), size, dimension)
