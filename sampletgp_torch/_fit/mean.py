"""The parameters of a model's prior mean, and their start from least squares."""

import contextlib
from functools import partial

import gpytorch
import numpy as np
import torch
from gpytorch.likelihoods import MultitaskGaussianLikelihood
from linear_operator.utils.errors import NanError
from torch import Tensor, nn

from .._native.types import Floats
from .axes import Axes, Joined
from .objective import FitObjective, Objective
from .optimizers import Trial, lbfgs
from .outputs import OutputColumn
from .parameters import Parameter, raw_gradient, read_raw, trainable, write_raw
from .problem import Problem
from .response import NEGLIGIBLE, Response, mean_axes

# Rounds of least squares, each in newly scaled coordinates. A linear mean needs two or three.
_ROUNDS = 8
# Rounds for each of `_OTHER_UNITS`, which only need to be ranked.
_ROUNDS_TO_COMPARE = 2
# Iterations of L-BFGS in a round. It needs few, since the coordinates are whitened.
_ITERATIONS = 20
_TOLERANCE = 1e-6  # of the gradient in a round, in standard deviations
_PROGRESS = 0.9  # a variance counts as lower below this share
# Factors that are tried on a parameter to which the mean is insensitive; see `PriorMean.start`.
_OTHER_UNITS = (1e-2, 1e-4, 1e-6, 1e-8, 1e2, 1e4, 1e6, 1e8)


class PriorMean:
    """The trainable parameters that move the prior mean and leave the covariance alone.

    Args:
        is_former: Whether the fit goes on from a checkpoint of version 0.2, which used all rows.
    """

    def __init__(
        self, model: nn.Module, objective: FitObjective, outputs: OutputColumn, is_former: bool
    ) -> None:
        self._outputs = outputs
        self._objective = objective
        self._skips_wild_rows = isinstance(objective, Objective) and not is_former
        self._skips_wild_rows &= type(model.likelihood) is not MultitaskGaussianLikelihood
        problem = objective.problem()
        candidates = list(trainable(model).values())
        shared = _reached(list(problem.covariance.representation()), candidates)
        self._parameters = [p for p in _reached([problem.mean], candidates) if p not in shared]

    def problem(self) -> Problem:
        """The regression from which starting values and units are taken."""
        problem = self._objective.problem()
        return self._outputs.without_wild_rows(problem) if self._skips_wild_rows else problem

    def owns(self, parameter: Parameter) -> bool:
        return parameter.is_among(self._parameters)

    def axes(self, variance: Tensor) -> list[Axes]:
        """Along which a step of one moves the mean by about the root of `(*batch, T)` variances."""
        return mean_axes(partial(self._residuals, variance), self._parameters)

    def start(self) -> None:
        """Set the parameters by least squares.

        A parameter that the mean does not feel, such as a rate of one in `exp(-rate * metres)`,
        gives no gradient to follow. Other powers of ten are tried for it.
        """
        if not self._parameters:
            return
        initial = read_raw(self._parameters)
        inert = [parameter for parameter in self._parameters if self._is_inert(parameter)]
        lowest = self._least_squares(_ROUNDS)
        best = read_raw(self._parameters)
        for parameter in inert:
            for factor in _OTHER_UNITS:
                write_raw(self._parameters, initial)
                parameter.assign(factor * parameter.value())
                if (level := self._least_squares(_ROUNDS_TO_COMPARE)) < lowest + np.log(_PROGRESS):
                    lowest = level
                    best = read_raw(self._parameters)
        write_raw(self._parameters, best)
        if inert:
            self._least_squares(_ROUNDS)

    def _residuals(self, variance: Tensor) -> Tensor:
        """`(*batch, N)`, scaled so that each row's norm is in standard deviations."""
        problem = self.problem()
        residuals = problem.residuals()
        return residuals / (residuals.size(-1) * self._outputs.per_row(problem, variance)).sqrt()

    def _is_inert(self, parameter: Parameter) -> bool:
        """Whether it acts nonlinearly, yet halving it leaves most of the mean as it is."""
        if not parameter.value().any():
            return False
        raw = read_raw([parameter])
        residuals = partial(self._residuals, torch.ones(1))
        before = self.problem()
        mean = before.mean.detach().clone()  # it may be a view of the parameter
        slope = Response(residuals, [parameter], probes=1).sketch
        parameter.assign(parameter.value() / 2)
        try:
            halved = Response(residuals, [parameter], probes=1).sketch
            if slope.any() and np.allclose(halved, slope, atol=0):
                return False
            change = self.problem().mean - mean
        finally:
            write_raw([parameter], raw)
        spread = before.targets[~before.targets.isnan()].std(correction=0)
        return not change.abs().median() > NEGLIGIBLE * spread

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
        return self._outputs.residual_variance(self.problem())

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
            lbfgs(evaluate, best.point, axes.bounds(), _TOLERANCE, _ITERATIONS)
        finally:
            axes.write(best.point)


def has_network(model: nn.Module, objective: FitObjective) -> bool:
    """Whether the kernel's points depend on weights that belong to no module of GPyTorch's.

    Those start at random and have no prior, unlike the parameters of a warp or a field.
    """
    weights = [p for p in trainable(model).values() if not isinstance(p.module, gpytorch.Module)]
    return bool(weights and _reached([objective.problem().covariance.x1], weights))


def _reached(tensors: list[Tensor], parameters: list[Parameter]) -> list[Parameter]:
    """The parameters that any of the tensors depends on."""
    sums = [tensor.sum() for tensor in tensors if tensor.requires_grad]
    if not sums:
        return []
    raws = [parameter.raw for parameter in parameters]
    gradients = torch.autograd.grad(sums, raws, allow_unused=True, retain_graph=True)
    return [p for p, gradient in zip(parameters, gradients, strict=True) if gradient is not None]
