"""Two minimisers in a box: L-BFGS for cheap losses, and BFGS from a known curvature."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from linear_operator.utils.errors import NanError
from scipy import optimize
from scipy.sparse.linalg import LinearOperator, cg

from .._native.types import Floats, Mask

Box = tuple[Floats, Floats]

# The step of finite differences. Parameters in float32 resolve it to four digits.
_DIFFERENCE = 1e-3
# The loss may jump by this many nats per point, its promised accuracy, when the solver replans.
_JUMP = 1e-4
# The trust region's first and largest radius: factors of e and of 55 in a positive parameter.
_FIRST_RADIUS = 1.0
_LARGEST_RADIUS = 4.0
# A step has met a wall if the trapezoid rule overstates the loss's rise by this factor, as it does
# for a quartic.
_WALL = 2.0
# BFGS stops once a step within the trust region promises less than this share of the tolerance.
_STALLED = 0.1
# A direction with less curvature per point is flat. A parameter on which every point is informative
# has about 0.5.
_FLAT = 0.01
# A flat direction is measured again if its slope exceeds this many tolerances per unit step. A
# smaller slope gains at most a fifth of a nat across the largest radius.
_SLOPE = 5.0
# The step of finite differences in flat directions, where `_DIFFERENCE` changes the gradient too
# little.
PROBE = 0.01
# The most Hessian-vector products, of one evaluation each, that `gain_left` may take.
_PRODUCTS = 30


class Trial(NamedTuple):
    """The loss and its gradient at a point. The loss is infinite where it could not be computed."""

    point: Floats
    loss: float
    gradient: Floats

    @classmethod
    def checked(cls, point: Floats, loss: float, gradient: Floats) -> "Trial":
        if not (math.isfinite(loss) and np.isfinite(gradient).all()):
            raise NanError("The marginal likelihood, a prior or their gradient is not finite.")
        return cls(point.copy(), loss, gradient)

    @classmethod
    def failed(cls, point: Floats) -> "Trial":
        return cls(point, math.inf, np.zeros(len(point)))

    def gain_over(self, other: "Trial") -> float:
        """How much lower the loss is here.

        Gradients give that by the trapezoid rule, and do not see the jump between two patterns.
        They are believed unless the losses differ from them by more than a jump can explain.
        """
        by_loss = other.loss - self.loss
        by_gradient = self.trapezoid(other)
        return by_gradient if abs(by_gradient - by_loss) < _JUMP else by_loss

    def trapezoid(self, other: "Trial") -> float:
        """The gain over `other`, if the loss is quadratic between them."""
        return float((other.point - self.point) @ (other.gradient + self.gradient)) / 2


Evaluate = Callable[[Floats], Trial]


class Outcome(NamedTuple):
    """The iterations taken, and the gain that the final gradient still promises."""

    iterations: int
    left: float


def lbfgs(evaluate: Evaluate, start: Floats, box: Box, tolerance: float, iterations: int) -> int:
    """Minimise with SciPy's L-BFGS-B; returns the iterations taken."""
    losses: list[float] = []

    def finite(point: Floats) -> tuple[float, Floats]:
        _, loss, gradient = evaluate(point)
        if not math.isfinite(loss):  # makes the line search step back
            return max(losses) - losses[0] + 1.0 if losses else 0.0, gradient
        losses.append(loss)
        return loss - losses[0], gradient  # `ftol` is relative, and units shift the loss

    # One iteration's gain says little about what is left, hence the wide margin.
    options = {"maxiter": iterations, "ftol": tolerance / 300, "gtol": tolerance, "maxls": 8}
    bounds = optimize.Bounds(*box)
    return optimize.minimize(
        finite, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options
    ).nit


def curvature(evaluate: Evaluate, at: Trial, box: Box, least: float) -> Floats:
    """The Hessian by differences of the gradient, with eigenvalues of at least `least`."""
    hessian = np.eye(len(at.point))
    for axis, step in enumerate(np.where(at.point + _DIFFERENCE < box[1], 1, -1) * _DIFFERENCE):
        moved = evaluate(at.point + step * (np.arange(len(at.point)) == axis))
        if math.isfinite(moved.loss):
            hessian[axis] = (moved.gradient - at.gradient) / step
    return positive_definite(hessian, least)


def doubtful_directions(at: Trial, among: Mask, tolerance: float, *hessians: Floats) -> Floats:
    """Orthonormal rows along which any of the Hessians is flat, and the gradient may hide a gain.

    There a subsample knows little, and BFGS is slow to unlearn a curvature that is too high.
    """
    inverses = [np.linalg.inv(hessian[np.ix_(among, among)]) for hessian in hessians]
    flatness, vectors = np.linalg.eigh(np.mean(inverses, axis=0))
    directions = vectors.T @ np.eye(len(among))[among]
    is_sloped = np.abs(directions @ at.gradient) > _SLOPE * tolerance
    return directions[(flatness > 1 / _FLAT) & is_sloped]


def recheck(evaluate: Evaluate, at: Trial, directions: Floats, hessian: Floats) -> Floats:
    """The Hessian, measured again along orthonormal rows. It may be indefinite."""
    errors = np.zeros(directions.shape)
    for error, direction in zip(errors, directions, strict=True):
        moved = evaluate(at.point + PROBE * direction)
        if math.isfinite(moved.loss):
            error[:] = (moved.gradient - at.gradient) / PROBE - hessian @ direction
    rows = directions.T @ errors
    return hessian + rows + rows.T - rows @ directions.T @ directions


def positive_definite(matrix: Floats, least: float) -> Floats:
    """The symmetric part, with the absolute eigenvalues, and none below `least`."""
    values, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
    return (vectors * np.maximum(np.abs(values), least)) @ vectors.T


def gain_left(evaluate: Evaluate, at: Trial, box: Box) -> float:
    """What a Newton step would gain, by conjugate gradients, where `curvature` costs too much."""
    is_free = (at.point - box[0] > _DIFFERENCE) | (at.gradient < 0)
    is_free &= (box[1] - at.point > _DIFFERENCE) | (at.gradient > 0)

    def product(vector: Floats) -> Floats:
        length = np.linalg.norm(vector) / _DIFFERENCE
        if not length:
            return vector
        moved = evaluate(np.clip(at.point + vector / length, *box))
        return is_free * (moved.gradient - at.gradient) * length

    hessian = LinearOperator((len(is_free), len(is_free)), product, dtype=np.float64)
    step = cg(hessian, is_free * at.gradient, rtol=0.01, maxiter=_PRODUCTS)[0]
    return abs(float(step @ at.gradient)) / 2


def bfgs(
    evaluate: Evaluate, start: Trial, box: Box, tolerance: float, iterations: int, hessian: Floats
) -> Outcome:
    """Trust-region BFGS, until less than `tolerance` is left to gain or no step gains it.

    There is no line search: each iteration is one evaluation, and improves `hessian` in place.
    """
    current = start
    radius = _FIRST_RADIUS
    iteration = 0
    while True:
        left = newton_step(hessian, current, box, _LARGEST_RADIUS)[1]
        step, expected = newton_step(hessian, current, box, radius)
        if left < tolerance or expected < _STALLED * tolerance or iteration >= iterations:
            return Outcome(iteration, left)
        iteration += 1
        trial = evaluate(current.point + step)
        gain = trial.gain_over(current)
        # A step into a steep wall says nothing about the curvature before it.
        is_wall = gain < 0 and trial.trapezoid(current) < _WALL * gain
        if math.isfinite(trial.loss) and not is_wall:
            _update(hessian, step, trial.gradient - current.gradient)
        length = float(np.abs(step).max())
        if gain <= 0:
            radius = length / 3
            continue
        if gain > expected / 2:
            radius = min(max(radius, 2 * length), _LARGEST_RADIUS)
        current = trial


def newton_step(hessian: Floats, at: Trial, box: Box, radius: float) -> tuple[Floats, float]:
    """The minimum of `gᵀs + sᵀHs / 2` in the box and within the radius, and its gain."""
    lower = np.maximum(box[0] - at.point, -radius)
    upper = np.maximum(np.minimum(box[1] - at.point, radius), lower + 1e-12)
    values, vectors = np.linalg.eigh(hessian)
    roots = np.sqrt(np.maximum(values, 1e-14 * values[-1]))
    matrix = (vectors * roots).T
    target = -(at.gradient @ vectors) / roots
    step = optimize.lsq_linear(matrix, target, (lower, upper), method="bvls", tol=1e-13).x
    return step, float(-step @ (at.gradient + hessian @ step / 2))


def _update(hessian: Floats, step: Floats, change: Floats) -> None:
    """The BFGS update with Powell's damping, which keeps the matrix positive definite."""
    predicted = hessian @ step
    modelled = step @ predicted
    observed = step @ change
    if observed < 0.2 * modelled:
        share = 0.8 * modelled / (modelled - observed)
        change = share * change + (1 - share) * predicted
    added = np.outer(change, change) / (step @ change)
    hessian += added - np.outer(predicted, predicted) / modelled
