"""Which axes each of a model's trainable parameters gets."""

import numpy as np
import torch
from torch import Tensor, nn

from .._gp.fields.smooth import SmoothField
from .._gp.tensors import as_array, working
from .._native.types import Floats, Mask
from .axes import Axes, Logarithmic, Scaled
from .fields import FieldAxes
from .floor import Floored, NoiseAxes, for_noise, gaussian_noises, is_student_noise
from .mean import PriorMean
from .objective import FitObjective
from .optimizers import PROBE
from .parameters import Parameter, trainable
from .structure import ModelStructure, redundant_noises
from .tables import TableAxes, is_free_table, table_variances

_SOLVES = 8  # columns at a time, which bounds the memory


class Coordinates:
    """The parameters that require gradients, free of the data's units; redundant ones are held.

    Args:
        variance: `(*batch, T)`, of the targets about their prior mean.
        is_former: Whether the fit goes on from a checkpoint of version 0.2.

    Attributes:
        axes: Of all the parameters. `adapt` replaces them.
    """

    def __init__(
        self,
        model: nn.Module,
        full: FitObjective,
        mean: PriorMean,
        structure: ModelStructure,
        variance: Tensor,
        is_former: bool,
    ) -> None:
        self._full = full
        self._mean = mean
        self._noises: list[NoiseAxes] = []
        self._outputs = structure.outputs
        self._tables = [TableAxes(table) for table, _ in structure.tables if is_free_table(table)]
        taken = [*structure.redundant_scales(), *redundant_noises(model)]
        taken += [parameter for axes in self._tables for parameter in axes.parameters]
        special: dict[int, Axes] = {}
        for parameter in trainable(model).values():
            is_noise = is_student_noise(parameter) or parameter.is_among(gaussian_noises(model))
            if is_noise and _is_positive(parameter):
                self._noises.append(NoiseAxes(parameter, variance, is_former))
                special[id(parameter.raw)] = self._noises[-1]
            elif isinstance(parameter.module, SmoothField):
                special[id(parameter.raw)] = FieldAxes(parameter, full.count)
        for table, _ in structure.tables:
            if "covar_factor" in table._parameters:
                factor = Parameter(table, "covar_factor")
                units = table_variances(table).sqrt().unsqueeze(-1).expand_as(factor.raw)
                special[id(factor.raw)] = Scaled(factor, as_array(units).ravel())
        self._others = [
            special.get(id(parameter.raw)) or _plain_axes(parameter)
            for parameter in trainable(model).values()
            if not (mean.owns(parameter) or parameter.is_among(taken))
        ]
        self._others += self._tables
        self.axes = Floored([*self._others, *mean.axes(variance)], full, self._outputs)
        self.axes.read()  # sets the lifts
        for noise in self._noises:  # so that the floor is a bound at a finite distance
            noise.offset = noise.lift

    def adapt(self, objective: FitObjective) -> None:
        """Choose the units again, for parameters that are near the maximum.

        The mean is measured against the prior's variance, which a long range makes far larger
        than the targets'. The noise is measured against the leave-one-out variance. Noise far
        below that hardly matters, so its logarithm would creep towards the bound, and could not
        come back. With the offset, the loss is about as curved at any noise.
        """
        with torch.no_grad():
            problem = self._mean.problem()
            prior = self._outputs.average(problem, working(problem.covariance.diagonal()))
        variance = torch.maximum(prior, self._outputs.residual_variance(problem))
        for table in self._tables:
            table.adapt()
        self.axes = Floored([*self._others, *self._mean.axes(variance)], self._full, self._outputs)
        if self._noises:
            precision = objective.precision(self._outputs)
            precision = precision.unsqueeze(-1) if self._outputs.size == 1 else precision
            left_out = torch.where(precision > 0, 1 / precision, 0.0)
            self.axes.read()  # sets the lifts
            for noise in self._noises:
                (parameter,) = noise.parameters
                level = parameter.conform(for_noise(parameter, left_out)) / 2
                noise.offset = np.maximum(level - noise.value, 0.0)

    @property
    def in_tables(self) -> int:
        """How many coordinates belong to the covariances between outputs."""
        return sum(len(table.read()) for table in self._tables)

    @property
    def is_field(self) -> Mask:
        """Which coordinates belong to a smooth field."""
        own = [isinstance(axes, FieldAxes) for axes in self._others for _ in axes.read()]
        return np.array(own + [False] * (self.axes.size - len(own)))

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


def _is_positive(parameter: Parameter) -> bool:
    constraint = parameter.constraint
    return constraint is not None and not bool((constraint.lower_bound < 0).any())


def _plain_axes(parameter: Parameter) -> Axes:
    return Logarithmic(parameter) if _is_positive(parameter) else Scaled(parameter)
