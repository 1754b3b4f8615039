"""Scores of a prediction, and the geometry of a design."""

import numpy as np
from scipy.spatial import KDTree
from scipy.stats import norm

from .data.dataset import Dataset, Floats

_OUTSIDE = 0.05  # the intervals are central 95% intervals
_PROBES = 200_000


def point_scores(data: Dataset, mean: Floats) -> dict[str, float]:
    """The L² error is against the noise-free function where that is known."""
    residual = data.test_y - mean
    squared_error = data.weights @ (data.truth - mean) ** 2
    return {
        "relative_error": float(np.sqrt(squared_error / (data.weights @ data.truth**2))),
        "rmse": float(np.sqrt(np.mean(residual**2))),
        "mae": float(np.mean(np.abs(residual))),
    }


def probabilistic_scores(y: Floats, mean: Floats, sd: Floats) -> dict[str, float]:
    """CRPS, interval score and coverage of Gaussian predictions; `sd` includes the noise."""
    z = (y - mean) / sd
    crps = sd * (z * (2 * norm.cdf(z) - 1) + 2 * norm.pdf(z) - 1 / np.sqrt(np.pi))
    reach = norm.ppf(1 - _OUTSIDE / 2)
    excess = np.maximum(np.abs(z) - reach, 0)
    return {
        "crps": float(crps.mean()),
        "interval_score": float(np.mean(sd * (2 * reach + 2 / _OUTSIDE * excess))),
        "coverage": float(np.mean(excess == 0)),
    }


def geometry(data: Dataset) -> dict[str, float]:
    """Fill distance, separation radius and mesh ratio of the training points.

    The domain is the bounding box of all points. The fill distance is a maximum over a sample of
    it, and so a few per cent short of the supremum.
    """
    points, everywhere = data.train_x, np.r_[data.train_x, data.test_x]
    low, high = everywhere.min(axis=0), everywhere.max(axis=0)
    probes = np.random.default_rng(0).uniform(low, high, (_PROBES, len(low)))
    tree = KDTree(points)
    fill = float(tree.query(probes)[0].max())
    separation = float(tree.query(points, k=2)[0][:, 1].min() / 2)
    return {
        "fill_distance": fill,
        "separation_radius": separation,
        "mesh_ratio": fill / separation if separation else np.inf,
    }
