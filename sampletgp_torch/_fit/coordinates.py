"""Which axes each of a model's trainable parameters gets."""

import numpy as np
import torch
from gpytorch.likelihoods.noise_models import HomoskedasticNoise
from torch import Tensor, nn

from .._gp.tensors import as_array, working
from .._native.types import Floats, Mask
from .axes import Axes, Logarithmic, Scaled
from .floor import Floored, NoiseAxes, is_student_noise
from .mean import PriorMean
from .objective import FitObjective
from .optimizers import PROBE
from .parameters import Parameter, trainable

_SOLVES = 8  # columns at a time, which bounds the memory


class Coordinates:
    """The parameters that require gradients, free of the data's units.

    Args:
        variance: `(*batch,)`, of the targets about their prior mean.
        is_former: Whether the fit goes on from a checkpoint of version 0.2.

    Attributes:
        axes: Of all the parameters. `adapt` replaces them.
    """

    def __init__(
        self,
        model: nn.Module,
        full: FitObjective,
        mean: PriorMean,
        variance: Tensor,
        is_former: bool,
    ) -> None:
        self._full = full
        self._mean = mean
        self._noises: list[NoiseAxes] = []
        others = [each for each in trainable(model).values() if not mean.owns(each)]
        self._others = [self._axes_of(parameter, variance, is_former) for parameter in others]
        self.axes = Floored([*self._others, *mean.axes(variance)], full)
        self.axes.read()  # sets the lifts
        for noise in self._noises:  # so that the floor is a bound at a finite distance
            noise.offset = noise.lift

    def _axes_of(self, parameter: Parameter, variance: Tensor, is_former: bool) -> Axes:
        constraint = parameter.constraint
        if constraint is None or bool((constraint.lower_bound < 0).any()):
            return Scaled(parameter)
        if not (isinstance(parameter.module, HomoskedasticNoise) or is_student_noise(parameter)):
            return Logarithmic(parameter)
        noise = NoiseAxes(parameter, variance, is_former)
        self._noises.append(noise)
        return noise

    def adapt(self, objective: FitObjective) -> None:
        """Choose the units again, for parameters that are near the maximum.

        The mean is measured against the prior's variance, which a long range makes far larger
        than the targets'. The noise is measured against the leave-one-out variance. Noise far
        below that hardly matters, so its logarithm would creep towards the bound, and could not
        come back. With the offset, the loss is about as curved at any noise.
        """
        with torch.no_grad():
            problem = self._mean.problem()
            diagonal = working(problem.covariance.diagonal())
            prior = problem.average(torch.where(problem.targets.isnan(), 0.0, diagonal))
        variance = torch.maximum(prior, problem.residual_variance())
        self.axes = Floored([*self._others, *self._mean.axes(variance)], self._full)
        if self._noises:
            precision = objective.precision().unsqueeze(-1)
            left_out = torch.where(precision > 0, 1 / precision, 0.0)
            self.axes.read()  # sets the lifts
            for noise in self._noises:
                level = noise.parameters[0].conform(left_out) / 2
                noise.offset = np.maximum(level - noise.value, 0.0)

    @property
    def is_mean(self) -> Mask:
        """Which coordinates belong to the mean."""
        return np.arange(self.axes.size) >= sum(len(axes.read()) for axes in self._others)

    @torch.no_grad()
    def mean_curvature(self, objective: FitObjective) -> Floats:
        """`Jᵀ A⁻¹ J` per point, for the mean's Jacobian `J`: one factor, and a solve for each."""
        point = self.axes.read()
        here = objective.problem().residuals()
        columns = []
        for step in PROBE * np.eye(len(point))[self.is_mean]:
            self.axes.write(point + step)
            columns.append((objective.problem().residuals() - here) / PROBE)
        self.axes.write(point)
        jacobian = torch.stack(columns, dim=-1)
        del columns
        solve = objective.problem().covariance.solve
        blocks = [jacobian.mT @ working(solve(part)) for part in jacobian.split(_SOLVES, dim=-1)]
        size = jacobian.size(-1)
        return as_array(torch.cat(blocks, dim=-1).sum_to_size(size, size)) / objective.count
