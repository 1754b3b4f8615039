"""Units and starting values for any prior mean, from how it responds to its parameters.

Nothing here knows a module's type. With `J` the Jacobian of the mean at the training points, the
axes make `JᵀJ` about the identity: a step of one along any of them moves the mean by a standard
deviation, whatever the units and offsets of the covariates are.
"""

import contextlib
from bisect import bisect_left

import numpy as np
import torch
from linear_operator.utils.errors import NanError
from torch import Tensor, nn

from ..._native.types import Floats
from .axes import Axes, Joined, Oblique, Scaled
from .objective import FitObjective
from .optimizers import Trial, lbfgs
from .parameters import Parameter, raw_gradient, read_raw, trainable, write_raw

_MOST_TO_ROTATE = 256  # elements; more are only scaled, as each costs two passes over the mean
_SPARE_PROBES = 16  # beyond two for each element, which keeps the condition number below six
_BEND = 0.25  # share of a step's effect that may be nonlinear
_NEGLIGIBLE = 1e-3  # standard deviations
_DISTORTION = 4.0  # of a length by the probes, at most: 1 / (1 - √½) for many elements
_HALVINGS = 1000  # the range of float64
_ROUNDS = 8  # of least squares, each of which can gain ten digits on a linear mean
_ITERATIONS = 20  # in a round
_PROGRESS = 0.9  # a variance counts as lower below this share
_OTHER_UNITS = (1e-2, 1e-4, 1e-6, 1e-8, 1e2, 1e4, 1e6, 1e8)


class PriorMean:
    """The trainable parameters that move the prior mean and leave the covariance alone."""

    def __init__(self, model: nn.Module, objective: FitObjective) -> None:
        self._objective = objective
        problem = objective.problem()
        candidates = list(trainable(model).values())
        shared = _reached(list(problem.covariance.representation()), candidates)
        self._parameters = [p for p in _reached([problem.mean], candidates) if p not in shared]

    def owns(self, parameter: Parameter) -> bool:
        return any(parameter.raw is own.raw for own in self._parameters)

    def axes(self, variance: Tensor) -> list[Axes]:
        """Along which a step of one moves the mean by about the root of `(*batch,)` variances."""
        free = [parameter for parameter in self._parameters if not parameter.is_boxed]
        if sum(parameter.raw.numel() for parameter in free) > _MOST_TO_ROTATE:
            free = []
        axes: list[Axes] = [
            Scaled(parameter, _column_scales(self._sketch([parameter], variance, _SPARE_PROBES)))
            for parameter in self._parameters
            if parameter not in free
        ]
        return [*axes, self._whitened(free, variance)] if free else axes

    def start(self) -> None:
        """Set the parameters by least squares.

        A parameter that the mean does not feel, such as a rate of one in `exp(-rate * metres)`,
        gives no gradient to follow. Other powers of ten are tried for it.
        """
        if not self._parameters:
            return
        initial = read_raw(self._parameters)
        numb = [parameter for parameter in self._parameters if self._is_numb(parameter)]
        lowest = self._least_squares(_ROUNDS)
        best = read_raw(self._parameters)
        for parameter in numb:
            for factor in _OTHER_UNITS:
                write_raw(self._parameters, initial)
                parameter.assign(factor * parameter.value())
                if (level := self._least_squares(2)) < lowest + np.log(_PROGRESS):
                    lowest = level
                    best = read_raw(self._parameters)
        write_raw(self._parameters, best)
        if numb:
            self._least_squares(_ROUNDS)

    def _residuals(self, variance: Tensor) -> Tensor:
        """`(*batch, N)`, scaled so that each row's norm is in standard deviations."""
        residuals = self._objective.problem().residuals()
        return residuals / (residuals.size(-1) * variance.unsqueeze(-1)).sqrt()

    def _sketch(self, parameters: list[Parameter], variance: Tensor, probes: int) -> Floats:
        """`S J` for random signs `S`, so that `(S J)ᵀ S J ≈ JᵀJ`. It needs only `backward`."""
        residuals = self._residuals(variance)
        generator = torch.Generator().manual_seed(0)
        rows = []
        for _ in range(probes):
            signs = 2 * torch.randint(2, residuals.shape, generator=generator) - 1
            rows.append(raw_gradient((signs * residuals).sum(), parameters, again=True))
        return np.nan_to_num(np.array(rows) / np.sqrt(probes), posinf=0.0, neginf=0.0)

    def _whitened(self, parameters: list[Parameter], variance: Tensor) -> Oblique:
        size = len(read_raw(parameters))
        sketch = self._sketch(parameters, variance, 2 * size + _SPARE_PROBES)
        scale = _column_scales(sketch)
        reach = self._linear_reach(parameters, variance, sketch, np.diag(scale))
        scale *= reach
        # As in Levenberg's method, a parameter that acts nonlinearly pays for the step itself.
        damped = np.vstack([sketch * scale, np.eye(size)[reach < 1]])
        _, effects, rotation = np.linalg.svd(damped, full_matrices=False)
        # Collinear covariates leave directions without effect, which only a prior can settle.
        rounding = max(torch.finfo(parameter.raw.dtype).eps for parameter in parameters) ** 0.75
        directions = rotation.T / np.where(effects > rounding, effects, 1.0)
        directions *= self._linear_reach(parameters, variance, sketch, scale * directions.T)
        return Oblique(parameters, scale, directions)

    @torch.no_grad()
    def _linear_reach(
        self, parameters: list[Parameter], variance: Tensor, sketch: Floats, steps: Floats
    ) -> Floats:
        """The share of each row of `steps` over which the mean is nearly linear."""
        origin = read_raw(parameters)
        here = self._residuals(variance)

        def effect(step: Floats) -> Tensor:
            write_raw(parameters, origin + step)
            return self._residuals(variance) - here

        def is_linear(step: Floats) -> bool:
            forwards = effect(step)
            backwards = effect(-step)
            bend = float((forwards + backwards).norm()) / 2
            slope = float((forwards - backwards).norm()) / 2
            expected = float(np.linalg.norm(sketch @ step))
            is_straight = bend <= _BEND * expected + _NEGLIGIBLE
            return is_straight and expected / _DISTORTION - _NEGLIGIBLE <= slope <= _DISTORTION

        def reach(step: Floats) -> float:
            if is_linear(step):
                return 1.0
            halvings = bisect_left(range(_HALVINGS), True, key=lambda k: is_linear(step / 2.0**k))
            return 0.5**halvings

        try:
            return np.array([reach(step) for step in steps])
        finally:
            write_raw(parameters, origin)

    def _is_numb(self, parameter: Parameter) -> bool:
        """Whether it acts nonlinearly, yet halving it leaves most of the mean as it is."""
        if not parameter.value().any():
            return False
        raw = read_raw([parameter])
        before = self._objective.problem()
        residuals = before.residuals().detach()
        slope = self._sketch([parameter], torch.ones(()), 1)
        parameter.assign(parameter.value() / 2)
        try:
            is_linear = np.allclose(self._sketch([parameter], torch.ones(()), 1), slope, atol=0)
            change = self._objective.problem().residuals() - residuals
        finally:
            write_raw([parameter], raw)
        if is_linear and slope.any():
            return False
        targets = before.targets.expand(change.shape)
        observed = ~targets.isnan()
        return not change[observed].abs().median() > _NEGLIGIBLE * targets[observed].std()

    def _least_squares(self, rounds: int) -> float:
        """Lower the residuals; returns the mean logarithm of their variances."""
        variance = self._variance()
        for _ in range(rounds):
            if not variance.isfinite().all():
                return np.inf
            self._descend(variance)
            previous = variance
            variance = self._variance()
            if (variance > _PROGRESS * previous).all():
                break
        return float(variance.log().mean())

    @torch.no_grad()
    def _variance(self) -> Tensor:
        return self._objective.problem().residual_variance()

    def _descend(self, variance: Tensor) -> None:
        axes = Joined(self.axes(variance))
        best = Trial.failed(axes.read())

        def evaluate(point: Floats) -> Trial:
            nonlocal best
            axes.write(point)
            loss = self._residuals(variance).square().sum() / 2
            with contextlib.suppress(NanError), np.errstate(all="ignore"):
                gradient = axes.pull_back(raw_gradient(loss, axes.parameters))
                trial = Trial.checked(point, loss.item(), gradient)
                best = trial if trial.loss < best.loss else best
                return trial
            return Trial.failed(point)

        try:
            lbfgs(evaluate, best.point, axes.bounds(), 1e-6, _ITERATIONS)
        finally:
            axes.write(best.point)


def _reached(tensors: list[Tensor], parameters: list[Parameter]) -> list[Parameter]:
    """The parameters that any of the tensors depends on."""
    sums = [tensor.sum() for tensor in tensors if tensor.requires_grad]
    if not sums:
        return []
    raws = [parameter.raw for parameter in parameters]
    gradients = torch.autograd.grad(sums, raws, allow_unused=True, retain_graph=True)
    return [p for p, gradient in zip(parameters, gradients, strict=True) if gradient is not None]


def _column_scales(matrix: Floats) -> Floats:
    norms = np.linalg.norm(matrix, axis=0)
    return 1 / np.where(norms > 0, norms, 1.0)
