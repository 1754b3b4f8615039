"""The float64 dense Gaussian process that every approximation is measured against."""

import numpy as np
import scipy.linalg
from scipy.spatial.distance import cdist

from ..config.model import KernelName, Model
from ..data.dataset import Floats
from .interface import Hyperparameters


def correlation(kernel: KernelName, distance: Floats) -> Floats:
    """The unit-variance kernel at distances in units of the lengthscale."""
    if kernel == "rbf":
        return np.exp(-(distance**2) / 2)
    if kernel == "matern12":
        return np.exp(-distance)
    if kernel == "matern32":
        r = np.sqrt(3) * distance
        return (1 + r) * np.exp(-r)
    r = np.sqrt(5) * distance
    return (1 + r + r**2 / 3) * np.exp(-r)


def dense_posterior(
    spec: Model, values: Hyperparameters, x: Floats, y: Floats, test_x: Floats
) -> tuple[Floats, Floats]:
    """`(M,)` means and `(M,)` variances of the latent function."""

    def covariance(other: Floats) -> Floats:
        total = np.zeros((len(x), len(other)))
        terms = zip(spec.terms, values.lengthscales, values.outputscales, strict=True)
        for term, lengthscale, outputscale in terms:
            distance = cdist(x / lengthscale, other / lengthscale)
            total += outputscale * correlation(term.kernel, distance)
        return total

    matrix = covariance(x)
    matrix[np.diag_indices(len(x))] += values.noise
    lower = scipy.linalg.cholesky(matrix, lower=True, overwrite_a=True)
    cross = scipy.linalg.solve_triangular(lower, covariance(test_x), lower=True)
    residual = y - values.intercept - x @ values.slopes
    white = scipy.linalg.solve_triangular(lower, residual, lower=True)
    mean = values.intercept + test_x @ values.slopes + white @ cross
    return mean, sum(values.outputscales) - (cross**2).sum(axis=0)
