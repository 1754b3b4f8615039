"""One measure of distance for a sum of kernels whose shapes differ."""

import numpy as np

from .._native.types import Floats

# A term's ratio of lengthscales, relative to the sum's, is capped at this. Otherwise a term that
# ignores an input, and so is infinitely long, would stretch the clusters without bound.
_MOST_ELONGATION = 9.0
_SINGULAR = 1e-10  # A metric of unit diagonal counts as singular with an eigenvalue below this.


def shared_metric(metrics: Floats, is_rough: np.ndarray) -> Floats:
    """One `(c, c)` metric to cluster by, for the `(terms, c, c)` metrics of a sum's terms.

    The plain sum of the metrics has the shape of the term with the shortest lengthscales. But a
    rough term has a ridge along its long axis at every scale, which clusters that are round for
    another term resolve badly. So the result has the sum's determinant, and a shape that is the
    geometric mean over the terms, in which a smooth term counts with the sum's shape.
    """
    total = metrics.sum(axis=0)
    units = np.sqrt(total.diagonal())
    if len(metrics) == 1 or not (np.isfinite(total).all() and units.all()):
        return total
    values, vectors = np.linalg.eigh(total / units / units[:, None])
    if values[0] < _SINGULAR:
        return total
    root = units[:, None] * vectors * np.sqrt(values)
    inverse = (vectors / np.sqrt(values)).T / units
    values, vectors = np.linalg.eigh(inverse @ metrics[is_rough] @ inverse.T)
    least = np.maximum(values[:, -1:] / _MOST_ELONGATION**2, np.finfo(float).tiny)
    logs = np.log(np.maximum(values, least))
    logs -= logs.mean(axis=1, keepdims=True)
    mean = (vectors * logs[:, None] @ vectors.mT).sum(axis=0) / len(metrics)
    values, vectors = np.linalg.eigh(mean)
    root = root @ vectors * np.exp(values / 2)
    return root @ root.T


def elongation(metrics: Floats, common: Floats) -> float:
    """The largest ratio of lengths in any of `(terms, c, c)` metrics, in units of a common one."""
    units = np.sqrt(common.diagonal())
    used = units > 0
    if len(metrics) == 1 or not (np.isfinite(common).all() and used.any()):
        return 1.0
    scaled = np.concatenate([metrics, common[None]])[:, used][:, :, used]
    scaled /= units[used] * units[used, None]
    values, vectors = np.linalg.eigh(scaled[-1])
    whitening = vectors / np.sqrt(np.maximum(values, _SINGULAR))
    squares = np.linalg.eigvalsh(whitening.T @ scaled[:-1] @ whitening)
    flattest = (squares[:, 0] / np.maximum(squares[:, -1], np.finfo(float).tiny)).min()
    return flattest**-0.5 if flattest > _SINGULAR else np.inf
