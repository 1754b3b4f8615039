"""Newton's method for the posterior's mode. Arrays are `(N,)`.

The latent values are `f = m + K a`, for weights `a`. The mode maximises
`Ψ = log p(y | f) − aᵀ K a / 2`, and has `a = g`. From an expansion at any `f₀`, the next weights
solve `(K + D) a = f₀ − m + D g`. One factor serves the steps until `D` has drifted from its own.

Sizes are root mean squares in units of the pseudo-noise's deviation. So measured, a residual of the
solve bounds the error that it leaves in `f`, and `D (g − a)` bounds the distance to the mode.
"""

import math
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from linear_operator.utils.errors import NanError

from .._kernel import Noise
from .._native.types import Floats
from .._system import Cache, Request, System
from .._system.budget import PRECONDITIONING
from .density import Density
from .linear import Preconditioner, dot
from .scalar import expand

# The lowest tolerance of the search. A lower one would ask for a pseudo-noise so large that `K` is
# lost in its rounding error.
_FINEST = 1e-6
# The distance to the mode at which the search stops, per unit of tolerance. It is small enough that
# finite differences of the gradient give the Hessian.
_GAP = 1e-3
# The forcing term of inexact Newton: a solve stops once its residual is this share of its step.
_FORCING = 0.03
# The factor is renewed beyond this condition number. Up to it, conjugate gradients gain a digit in
# three iterations.
DRIFT = 8.0
# A step counts as uphill if no more than this share of the change in `g` is nonlinear.
_BEND = 0.25
# Newton steps. From far above a count's logarithm, each lowers `f` by only one.
_MOST_STEPS = 200
# Halvings of a step in the line search. After this many, float64 no longer resolves the step.
_HALVINGS = 60
_LEAST_SIZE = 1000  # with fewer points in its formula, the floor on `W` would show in the value


class Expansion(NamedTuple):
    """The log density around `latent`, with `g` and `W` as `slope` and `curvature`.

    Attributes:
        noise: `D`, which the floor on `W` keeps finite.
    """

    latent: Floats
    value: float
    slope: Floats
    curvature: Floats
    noise: Floats

    def size(self, change: Floats) -> float:
        """Of a change in the latent values."""
        return math.sqrt(dot(change, change / self.noise) / len(change))

    def residuals(self, mean: Floats) -> Floats:
        """The pseudo-targets less the prior mean."""
        return self.latent - mean + self.noise * self.slope


@dataclass
class Memory:
    """What one search leaves to the next on the same rows. A pickle leaves it out.

    Attributes:
        first_weights: Under Student-t noise, those of the latest search that started afresh.
    """

    mode: Expansion | None = None
    first_weights: Floats | None = None
    cache: Cache = field(default_factory=Cache)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), ()

    def __deepcopy__(self, memo: dict[int, Any]) -> "Memory":
        return Memory(self.mode, self.first_weights)


class Point(NamedTuple):
    weights: Floats
    image: Floats  # K times the weights

    def plus(self, multiple: float, other: "Point") -> "Point":
        return Point(self.weights + multiple * other.weights, self.image + multiple * other.image)


@dataclass(frozen=True)
class Newton:
    """The search for one prior and one set of targets.

    Attributes:
        request: For the kernel matrix; its noise and targets are ignored.
    """

    request: Request
    mean: Floats
    density: Density

    @property
    def tolerance(self) -> float:
        return max(self.request.options.tolerance, _FINEST)

    @property
    def floor(self) -> float:
        """Added to `W`. Even on all points at once, it lowers a variance by only the tolerance."""
        size = max(self.request.size, _LEAST_SIZE)
        return self.tolerance / (size * (self.request.variance or 1.0))

    def regression(self, at: Expansion) -> Request:
        """The request for the pseudo-data."""
        targets = at.residuals(self.mean)[:, None]
        return replace(self.request, noise=Noise(at.noise), targets=targets)

    def mode(self, memory: Memory) -> Expansion:
        """The expansion at the mode, starting from the remembered one if there is any."""
        at = self._start(memory)
        point = Point(np.zeros(len(self.mean)), np.zeros(len(self.mean)))
        height = -math.inf if (prior := self._expand(self.mean)) is None else prior.value
        factor = None
        for step in range(_MOST_STEPS):
            if factor is None or factor.drift(at.noise) > DRIFT:
                del factor  # before the next takes its memory
                request = replace(self.regression(at), budget=PRECONDITIONING)
                factor = Preconditioner(memory.cache.factor(request), at.noise)
                guess = Point(*factor.solve(at.residuals(self.mean)))
            else:
                guess = point
            moved = self._line_search(at, point, height, self._target(factor, at, guess))
            if moved is None and (step or prior is None):
                break
            # An expansion that is not at `point`, as the first is, may lead nowhere uphill.
            if moved is not None:
                at, point = moved
            elif prior is not None:
                at = prior
            self.density.require_concave(torch.from_numpy(at.curvature))
            height = at.value - dot(*point) / 2
            if at.size(at.noise * (at.slope - point.weights)) <= _GAP * self.tolerance:
                memory.mode = at
                return at
        raise NanError(
            "Newton's method did not find the posterior's mode. If an optimiser led here, lower "
            "its learning rate or constrain the mean and the outputscale."
        )

    def adjoint(self, system: System, at: Expansion, pull: Floats) -> Point:
        """`u = (I + W K)⁻¹ pull` and `K u`, from the system of the regression at the mode."""
        weights = system.solve((at.noise * pull)[:, None])[:, 0]
        return Point(weights, at.noise * (pull - weights))

    def _start(self, memory: Memory) -> Expansion:
        known = memory.mode
        at = self._expand(known.latent) if known and len(known.latent) == len(self.mean) else None
        at = at or self._expand(self.density.stand_ins.numpy())
        if at is None or not np.isfinite(self.mean).all():
            raise NanError(
                "The prior mean or the likelihood is NaN or infinite. If an optimiser led here, "
                "lower its learning rate or constrain the parameters."
            )
        return at

    def _expand(self, latent: Floats) -> Expansion | None:
        """`None` where the likelihood overflows."""
        try:
            values, slope, second = expand(self.density, torch.from_numpy(latent))
        except ValueError:  # torch's distributions refuse parameters that have overflowed
            return None
        value = float(values.sum())
        if not math.isfinite(value + float(slope.sum() + second.sum())):
            return None
        curvature = -second.numpy()
        noise = 1 / (np.maximum(curvature, 0.0) + self.floor)
        return Expansion(latent, value, slope.numpy(), curvature, noise)

    def _target(self, factor: Preconditioner, at: Expansion, guess: Point) -> Point:
        """The mode of the expansion, to within a small share of the way there."""
        miss = at.latent - self.mean - guess.image

        def is_near(residual: Floats, image: Floats) -> bool:
            step = at.size(image - miss)
            return at.size(residual) <= max(_FORCING * step, _GAP * self.tolerance / 2)

        rhs = miss + at.noise * (at.slope - guess.weights)
        if is_near(rhs, np.zeros(len(rhs))):
            return guess
        weights, image = factor.iterate(at.noise, rhs, is_near)
        return Point(guess.weights + weights, guess.image + image)

    def _line_search(
        self, at: Expansion, point: Point, height: float, target: Point
    ) -> tuple[Expansion, Point] | None:
        """Step back from the target towards the point, where `Ψ` is `height`, until `Ψ` is higher.

        A step within the expansion's reach passes too: near the mode, rounding and the error of
        `K` hide its gain.
        """
        for _ in range(_HALVINGS):
            new = self._expand(self.mean + target.image)
            if new is not None:
                step = new.latent - at.latent
                bend = at.noise * (new.slope - at.slope + at.curvature * step)
                with np.errstate(over="ignore"):
                    is_linear = at.size(bend) <= _BEND * at.size(step) + _GAP * self.tolerance
                if is_linear or new.value - dot(*target) / 2 > height:
                    return new, target
            target = Point(*((near + far) / 2 for near, far in zip(point, target, strict=True)))
        return None
