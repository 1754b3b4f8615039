"""The posterior's mode under Student-t noise. Arrays are `(N,)`, and sizes are as in `mode`.

A regression on the targets with the noise `1 / w` never lowers `Ψ`, which gives the EM algorithm.
Here its step preconditions nonlinear conjugate gradients. A point is kept as its weights `a` and
their image `K a`, so that the gradient in `f` is `g − a`, and a line search needs no product.

`Ψ` can have several maxima, since a target that lies a few deviations off may be followed or
ignored. The one that is meant is reached by shrinking the scale `σ` from the spread of the targets
(graduated non-convexity). Training follows it from one step to the next, until it has moved far.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from linear_operator.utils.errors import NanError
from scipy.optimize import brentq

from .._native.types import Floats
from .._system import Budget, System, caveats
from .._system.budget import PRECONDITIONING
from .linear import Preconditioner, dot
from .mode import DRIFT, Expansion, Memory, Newton, Point
from .student import StudentT

# From one scale's square to the next. One regression then brings the residuals down in step.
_SHRINKING = 8.0
# The search starts afresh once the weights `a` are this share of their norm from the last start's.
_FAR = 0.3
# A preconditioning solve stops once its residual is this share of its step. On the terrain of
# `experiments.outliers`, a share of 0.1 takes half the steps, but nearly twice the products.
_FORCING = 0.6
# A new factor costs about this many iterations. It is made once the solves have taken so many more
# than on a fresh one, as the noise has drifted.
_FACTOR_ITERATIONS = 15
# Sizes at which the search stops, per unit of tolerance. What is left lies on a few slow points, so
# it can be ten times Newton's and still let finite differences of the gradient give the Hessian.
_GAP = 1e-2
_MOST_FACTORS = 30
_MOST_STEPS = 200  # on one factor; 10 to 60 are usual
_DOUBLINGS = 30  # of a step in the line search


@dataclass(frozen=True)
class Reweighting(Newton):
    """The search for one prior and one set of targets with Student-t noise."""

    @cached_property
    def _student(self) -> StudentT:
        student = self.density.student
        assert student is not None
        return student.as_floats()

    @cached_property
    def _centred(self) -> Floats:
        return self.density.targets.numpy() - self.mean

    def mode(self, memory: Memory) -> Expansion:
        """The expansion at the mode, with `W` in place of the curvature."""
        is_finite = np.isfinite(self.mean).all() and np.isfinite(self._student).all()
        if not (is_finite and min(self._student) > 0):
            raise NanError(
                "The prior mean is NaN or infinite, or the likelihood's noise or deg_free is not a "
                "positive number. If an optimiser led here, lower its learning rate or constrain "
                "the parameters."
            )
        # A prediction starts afresh, so that it depends on the parameters alone.
        is_training = self.request.budget.follows_history
        budget = PRECONDITIONING if is_training else self.request.budget
        start = self._continued(memory) if is_training else None
        is_fresh = start is None
        start = start or self._regress(memory, self._graduated(memory), budget)
        for _ in range(_MOST_FACTORS):
            point, is_done = _climb(*start, self._slope, self._noise, _GAP * self.tolerance)
            if is_done:
                break
            start = None  # frees the factor, before the next takes its memory
            start = self._regress(memory, point.image, budget)
        else:
            raise NanError(
                "Reweighting did not find the posterior's mode. If an optimiser led here, lower "
                "its learning rate, or give the likelihood a noise_constraint."
            )
        memory.mode = self._expansion(point.image, self._student, self._student.efficiency)
        if is_fresh:
            memory.first_weights = memory.mode.slope
        return memory.mode

    def adjoint(self, system: System, at: Expansion, pull: Floats) -> Point:
        """The mode moves as the true curvature `H` says: `K u` maximises a quadratic with it."""
        curvature = self._student.curvature(self._centred + self.mean - at.latent)
        point, is_done = _climb(
            Preconditioner(system, at.noise),
            Point(np.zeros(len(pull)), np.zeros(len(pull))),
            lambda image: pull - curvature * image,
            lambda image: at.noise,
            _GAP * self.tolerance,
        )
        if not is_done:
            caveats.warn(
                "The posterior's mode is about to jump, as some targets are on the verge of "
                "counting as outliers, so this gradient is inaccurate."
            )
        return point

    def _continued(self, memory: Memory) -> tuple[Preconditioner, Point] | None:
        """A step from the remembered mode, unless that belongs to very different parameters."""
        known, first = memory.mode, memory.first_weights
        if known is None or first is None or len(first) != len(self.mean):
            return None
        factor, point = self._regress(memory, known.latent - self.mean, PRECONDITIONING)
        change = point.weights - first
        return (factor, point) if dot(change, change) <= _FAR**2 * dot(first, first) else None

    def _graduated(self, memory: Memory) -> Floats:
        """`f − m` after a regression at each of the larger scales."""
        image = np.zeros(len(self.mean))
        square = max(float(np.median(self._centred**2)), self.request.variance)
        while square > self._student.noise:
            wider = self._student._replace(noise=square)
            image = self._regress(memory, image, PRECONDITIONING, wider)[1].image
            square /= _SHRINKING
        return image

    def _regress(
        self, memory: Memory, image: Floats, budget: Budget, student: StudentT | None = None
    ) -> tuple[Preconditioner, Point]:
        """One step of EM from `f = m + image`, on a new factor."""
        at = self._expansion(image, student or self._student)
        request = replace(self.regression(at), budget=budget)
        factor = Preconditioner(memory.cache.factor(request), at.noise)
        return factor, self._target(factor, at, Point(*factor.solve(at.residuals(self.mean))))

    def _expansion(self, image: Floats, student: StudentT, share: float = 1.0) -> Expansion:
        """With that share of `w` for the curvature."""
        residuals, latent = self._centred - image, self.mean + image
        precision = student.precision(residuals)
        with torch.no_grad():
            value = float(self.density(torch.from_numpy(latent)).sum())
        curvature = share * precision
        noise = 1 / (curvature + self.floor)
        return Expansion(latent, value, precision * residuals, curvature, noise)

    def _slope(self, image: Floats) -> Floats:
        residuals = self._centred - image
        return self._student.precision(residuals) * residuals

    def _noise(self, image: Floats) -> Floats:
        return 1 / (self._student.precision(self._centred - image) + self.floor)


_OfImage = Callable[[Floats], Floats]


def _climb(
    factor: Preconditioner, point: Point, slope: _OfImage, noise_at: _OfImage, gap: float
) -> tuple[Point, bool]:
    """Polak-Ribière steps up to where `slope(K a) = a`; and whether they came within the gap."""
    direction = point
    previous, energy = np.zeros(len(point.image)), math.inf
    counts = []
    for _ in range(_MOST_STEPS):
        gradient, noise = slope(point.image) - point.weights, noise_at(point.image)
        if dot(gradient, noise * gradient) <= gap**2 * len(noise):
            return point, True
        step, iterations = _preconditioned(factor, noise, gradient)
        share = max(dot(gradient - previous, step.image) / energy, 0.0)
        direction = step.plus(share, direction)
        if not dot(gradient, direction.image) > 0:
            direction = step
        previous, energy = gradient, dot(gradient, step.image)
        if not (energy > 0 and (length := _line_search(point, direction, slope))):
            break
        point = point.plus(length, direction)
        counts.append(iterations)
        wasted = sum(counts) - counts[0] * len(counts)
        if wasted > _FACTOR_ITERATIONS and factor.drift(noise) > DRIFT:
            break
    return point, False


def _preconditioned(factor: Preconditioner, noise: Floats, gradient: Floats) -> tuple[Point, int]:
    """The point whose image is about `(K⁻¹ + 1 / noise)⁻¹ gradient`, and the solve's iterations."""
    calls = 0

    def is_near(residual: Floats, image: Floats) -> bool:
        nonlocal calls
        calls += 1
        return dot(residual, residual / noise) <= _FORCING**2 * dot(image, image / noise)

    step = Point(*factor.iterate(noise, noise * gradient, is_near))
    return step, calls // 2  # conjugate gradients ask twice in an iteration


def _line_search(point: Point, direction: Point, slope: _OfImage) -> float:
    """The multiple of an uphill direction at which the slope vanishes; zero if there is none."""
    level, bend = dot(point.weights, direction.image), dot(*direction)

    def rate(length: float) -> float:
        image = point.image + length * direction.image
        return dot(slope(image), direction.image) - level - length * bend

    near, far = 0.0, 1.0
    for _ in range(_DOUBLINGS if rate(near) > 0 else 0):
        if rate(far) <= 0:
            return brentq(rate, near, far, rtol=1e-3)
        near, far = far, 2 * far
    return 0.0
