"""Axes for the parameters of any prior mean, from how it responds to them.

Nothing here knows a module's type. With `J` the Jacobian of the mean at the training points, the
axes make `JᵀJ` about the identity: a step of one along any of them moves the mean by a standard
deviation, whatever the units and offsets of the covariates are. Where the mean bends before that,
the step is shorter.
"""

from bisect import bisect_left
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from .._native.types import Floats
from .axes import Axes, Oblique, Scaled
from .parameters import Parameter, raw_gradient, read_raw, write_raw

# A change of the mean by less than this many standard deviations counts as none.
NEGLIGIBLE = 1e-3
# Up to this many elements are whitened jointly, and more are only scaled one by one. Each element
# costs about 2 evaluations of a linear mean, or 40 of a nonlinear one.
_MOST_LINEAR = 256
_MOST_NONLINEAR = 24
# Rows of the random sketch beyond two for each element, which keep a small sketch well conditioned.
_SPARE_PROBES = 16
# A sketch with two rows for each element distorts lengths by at most about 1 / (1 − √½).
_DISTORTION = 4.0
_BEND = 0.25  # share of a step's effect that may be nonlinear
_HALVINGS = 1000  # the range of float64

Residuals = Callable[[], Tensor]
"""At the current parameters, differentiably; their norm is in standard deviations."""


def mean_axes(residuals: Residuals, parameters: list[Parameter]) -> list[Axes]:
    free = [parameter for parameter in parameters if not parameter.is_boxed]
    size = sum(parameter.raw.numel() for parameter in free)
    is_small = 0 < size <= _MOST_NONLINEAR
    is_rotated = is_small or (0 < size <= _MOST_LINEAR and Response(residuals, free).is_linear())
    alone = [p for p in parameters if p.is_boxed or not is_rotated]
    axes: list[Axes] = [Scaled(p, Response(residuals, [p]).scale()) for p in alone]
    if is_rotated:
        axes.append(Response(residuals, free, 2 * size + _SPARE_PROBES).whitened())
    return axes


class Response:
    """How the residuals change with some parameters, about their current values.

    Attributes:
        sketch: `S J` for `probes` rows of random signs `S`, so that `(S J)ᵀ S J ≈ JᵀJ`. Unlike
            `J` itself, it needs only first derivatives, and no memory for each point.
    """

    def __init__(
        self, residuals: Residuals, parameters: list[Parameter], probes: int = _SPARE_PROBES
    ) -> None:
        self._residuals = residuals
        self._parameters = parameters
        self._origin = read_raw(parameters)
        here = residuals()
        self._here = here.detach()
        generator = torch.Generator().manual_seed(0)
        rows = []
        for _ in range(probes):
            signs = 2 * torch.randint(2, here.shape, generator=generator) - 1
            rows.append(raw_gradient((signs * here).sum(), parameters, again=True))
        self.sketch = np.nan_to_num(np.array(rows) / np.sqrt(probes), posinf=0.0, neginf=0.0)
        norms = np.linalg.norm(self.sketch, axis=0)
        self._units = 1 / np.where(norms > 0, norms, 1.0)

    def is_linear(self) -> bool:
        return self._is_linear(self._units * _mixture(len(self._units)))

    def scale(self) -> Floats:
        """A unit for each element; the same for all, as in a network's layer, if nonlinear."""
        if self.is_linear():
            return self._units
        scale = np.full(len(self._units), self._units.min())
        return scale * self._reach(scale * _mixture(len(scale)))

    def whitened(self) -> Oblique:
        reach = self._reaches(np.diag(self._units))
        scale = self._units * reach
        # As in Levenberg's method, a parameter that acts nonlinearly pays for the step itself.
        damped = np.vstack([self.sketch * scale, np.eye(len(scale))[reach < 1]])
        _, effects, rotation = np.linalg.svd(damped, full_matrices=False)
        # Collinear covariates leave directions without effect, which only a prior can settle.
        rounding = max(torch.finfo(each.raw.dtype).eps for each in self._parameters) ** 0.75
        directions = rotation.T / np.where(effects > rounding, effects, 1.0)
        return Oblique(self._parameters, scale, directions * self._reaches(scale * directions.T))

    def _reaches(self, steps: Floats) -> Floats:
        """`_reach` of each row; one test settles the usual case."""
        if self._is_linear(_mixture(len(steps)) @ steps):
            return np.ones(len(steps))
        return np.array([self._reach(step) for step in steps])

    def _reach(self, step: Floats) -> float:
        """The share of the step over which the mean is nearly linear."""
        if self._is_linear(step):
            return 1.0
        return 0.5 ** bisect_left(
            range(_HALVINGS), True, key=lambda k: self._is_linear(step * 0.5**k)
        )

    def _is_linear(self, step: Floats) -> bool:
        forwards = self._effect(step)
        backwards = self._effect(-step)
        bend = float((forwards + backwards).norm()) / 2
        slope = float((forwards - backwards).norm()) / 2
        expected = float(np.linalg.norm(self.sketch @ step))
        is_as_expected = max(slope, expected) <= _DISTORTION * min(slope, expected) + NEGLIGIBLE
        return bend <= _BEND * expected + NEGLIGIBLE and is_as_expected

    @torch.no_grad()
    def _effect(self, step: Floats) -> Tensor:
        write_raw(self._parameters, self._origin + step)
        try:
            return self._residuals() - self._here
        finally:
            write_raw(self._parameters, self._origin)


def _mixture(size: int) -> Floats:
    """Signs of norm one, so that one step tries all the elements."""
    return np.random.default_rng(0).choice([-1.0, 1.0], size) / np.sqrt(size)
