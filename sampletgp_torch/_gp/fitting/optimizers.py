"""Two minimisers in a box: L-BFGS for cheap losses, and BFGS from a known curvature."""

from collections.abc import Callable

import numpy as np
from scipy import optimize

from ..._native.types import Floats

Evaluate = Callable[[Floats], tuple[float, Floats]]
"""Loss and gradient. The loss is infinite where it could not be computed."""

Box = tuple[Floats, Floats]

_DIFFERENCE = 1e-3
_FIRST_RADIUS, _LARGEST_RADIUS = 1.0, 4.0


def lbfgs(evaluate: Evaluate, start: Floats, box: Box, tolerance: float, iterations: int) -> int:
    """Minimise with SciPy's L-BFGS-B; returns the iterations taken."""
    highest = -np.inf

    def finite(point: Floats) -> tuple[float, Floats]:
        nonlocal highest
        loss, gradient = evaluate(point)
        if not np.isfinite(loss):
            return highest + 1.0, np.zeros(len(point))  # makes the line search step back
        highest = max(highest, loss)
        return loss, gradient

    # One iteration's gain says little about what is left, hence the wide margin.
    options = {"maxiter": iterations, "ftol": tolerance / 300, "gtol": tolerance, "maxls": 8}
    bounds = optimize.Bounds(*box)
    return optimize.minimize(
        finite, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options
    ).nit


def curvature(evaluate: Evaluate, point: Floats, box: Box, least: float) -> Floats:
    """The Hessian by differences of the gradient, with eigenvalues of at least `least`."""
    gradient, hessian = evaluate(point)[1], np.eye(len(point))
    for axis, step in enumerate(np.where(point + _DIFFERENCE < box[1], 1, -1) * _DIFFERENCE):
        loss, moved = evaluate(point + step * (np.arange(len(point)) == axis))
        if np.isfinite(loss):
            hessian[axis] = (moved - gradient) / step
    values, vectors = np.linalg.eigh((hessian + hessian.T) / 2)
    return (vectors * np.maximum(np.abs(values), least)) @ vectors.T


def bfgs(
    evaluate: Evaluate, start: Floats, box: Box, tolerance: float, iterations: int, hessian: Floats
) -> int:
    """Trust-region BFGS, until a step is expected to gain less than `tolerance`.

    There is no line search: each iteration is one evaluation, and improves `hessian` in place.
    Returns the iterations taken.
    """
    point, radius = start, _FIRST_RADIUS
    loss, gradient = evaluate(point)
    for iteration in range(iterations):
        lower, upper = np.maximum(box[0] - point, -radius), np.minimum(box[1] - point, radius)
        step = _model_minimum(hessian, gradient, lower, upper)
        expected = -step @ (gradient + hessian @ step / 2)
        if expected < tolerance:
            return iteration
        new_loss, new_gradient = evaluate(point + step)
        if np.isfinite(new_loss):
            _update(hessian, step, new_gradient - gradient)
        length = float(np.abs(step).max())
        if new_loss >= loss:
            radius = length / 3
            continue
        if loss - new_loss > expected / 2:
            radius = min(max(radius, 2 * length), _LARGEST_RADIUS)
        point, loss, gradient = point + step, new_loss, new_gradient
    return iterations


def _model_minimum(hessian: Floats, gradient: Floats, lower: Floats, upper: Floats) -> Floats:
    """The minimum of `gᵀs + sᵀHs / 2` in a box, as a bounded least-squares problem."""
    values, vectors = np.linalg.eigh(hessian)
    roots = np.sqrt(np.maximum(values, 1e-14 * values[-1]))
    bounds = (lower, np.maximum(upper, lower + 1e-12))
    matrix, target = (vectors * roots).T, -(gradient @ vectors) / roots
    return optimize.lsq_linear(matrix, target, bounds, method="bvls", tol=1e-13).x


def _update(hessian: Floats, step: Floats, change: Floats) -> None:
    """The BFGS update with Powell's damping, which keeps the matrix positive definite."""
    predicted = hessian @ step
    modelled, observed = step @ predicted, step @ change
    if observed < 0.2 * modelled:
        share = 0.8 * modelled / (modelled - observed)
        change = share * change + (1 - share) * predicted
    hessian += (
        np.outer(change, change) / (step @ change) - np.outer(predicted, predicted) / modelled
    )
