"""Starting values from the data, for the parameters that are still at GPyTorch's defaults."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from gpytorch import kernels
from gpytorch.kernels import Kernel
from gpytorch.likelihoods import StudentTLikelihood
from torch import Tensor, nn

from .._gp.fields.kernel import NonstationaryKernel, base_inputs
from .._gp.kernels.mapped import MappedKernel
from .._gp.kernels.rotated import RotatedKernel, angles_of
from .._gp.kernels.sphere import SphereKernel, cartesian, shares_lengthscale
from .._gp.kernels.summands import is_table
from .._gp.kernels.tree import active_columns, leaves
from .._gp.tensors import working
from .._native.types import Floats
from .directions import principal_axes
from .floor import for_noise, gaussian_noises
from .parameters import Parameter, read_raw, trainable
from .problem import Problem
from .structure import ModelStructure, redundant_noises
from .tables import is_stock_table, start_table, table_variances

_INNER_PRODUCTS = (kernels.LinearKernel, kernels.PolynomialKernel)
# The noise starts at this share of the residual variance: low, so that signal is not taken for
# noise.
_NOISE_SHARE = 0.05
# The terms of a sum start with lengthscales this factor apart, since equal terms would stay equal.
_SCALE_RATIO = 8.0
_NEGLIGIBLE = 1e-20  # share of a starting noise, which is far below any floor


class StartingValue(NamedTuple):
    parameter: Parameter
    value: Floats


class Candidates(NamedTuple):
    """What is still to be tried.

    Attributes:
        lengthscales: The least certain of the starting values.
        replaced: The raw values that the `IndexKernel`s had. GPyTorch's defaults for them are
            random, so only the likelihood can tell whether somebody chose these.
    """

    lengthscales: Sequence[StartingValue] = ()
    replaced: Sequence[tuple[Parameter, Floats]] = ()


@torch.no_grad()
def set_starting_values(
    model: nn.Module, problem: Problem, structure: ModelStructure, is_former: bool
) -> Candidates:
    """Set variances, noise, the covariances between outputs, axes and lengthscales.

    Args:
        is_former: Start as version 0.2 did, whose checkpoint the fit goes on from.
    """
    kernel, outputs = structure.kernel, structure.outputs
    points = working(problem.covariance.x1)[..., : structure.width]
    variances = outputs.residual_variance(problem)
    left = torch.ones_like(variances)
    if not is_former:
        left = torch.stack([_left_by_trend(kernel, points, p) for p in outputs.apart(problem)], -1)
    students = (module for module in model.modules() if isinstance(module, StudentTLikelihood))
    # Random features explain little. With a low noise, the shortest lengthscale would win, at which
    # the network has no gradient.
    share = 1.0 if structure.has_network else _NOISE_SHARE
    for noise in [*gaussian_noises(model), *(Parameter(each, "raw_noise") for each in students)]:
        _set_default(noise.module, noise.name, for_noise(noise, share * left * variances))
    for scale in structure.redundant_scales():
        _set_default(scale.module, scale.name, torch.ones(()))
    tables = [table for table, _ in structure.tables if is_stock_table(table)]
    given = [parameter for table in tables for parameter in trainable(table).values()]
    replaced = [(parameter, read_raw([parameter])) for parameter in given]
    # A term that all outputs share must suit the one that varies least.
    least = variances.amin(dim=-1)
    between = outputs.correlations(problem, structure.columns) if outputs.size > 1 else None
    shares = _Shares(structure, variances / least.unsqueeze(-1), between)
    shares.give(least, left.mean(dim=-1), kernel, points, list(range(structure.width)))
    residuals = (problem.targets - problem.mean) / outputs.per_row(problem, shares.ratios.sqrt())
    lengthscales = list(_lengthscales(kernel, points, residuals))
    for parameter, value in lengthscales:
        parameter.assign(value)
    return Candidates(lengthscales, replaced)


def hold_redundant_noises(model: nn.Module) -> None:
    """Move the noise that all outputs share into each one's own, so that it need not be fitted."""
    for shared in redundant_noises(model):
        own = Parameter(shared.module, "raw_task_noises")
        least = np.maximum(shared.bounds()[0], _NEGLIGIBLE * own.value().min())
        if not shared.is_unset:
            own.assign(own.value() + (shared.value() - least).repeat(own.raw.size(-1)))
        shared.assign(least)


def _set_default(module: nn.Module, name: str, values: Tensor) -> None:
    parameter = Parameter(module, name)
    if parameter.is_unset:
        parameter.assign(parameter.conform(values))


def _trend_columns(kernel: Kernel, columns: list[int]) -> list[int]:
    """Those of the columns that a linear or polynomial part of the kernel sees."""
    found = (own for leaf, own in leaves(kernel, columns) if isinstance(leaf, _INNER_PRODUCTS))
    return sorted({column for own in found for column in own})


def _left_by_trend(kernel: Kernel, points: Tensor, problem: Problem) -> Tensor:
    """`(*batch,)` shares of the residuals' variance that the kernel's linear trend leaves."""
    variance = problem.residual_variance()
    columns = _trend_columns(kernel, list(range(points.size(-1))))
    if not columns or points.size(-2) < 2 * (len(columns) + 1):
        return torch.ones_like(variance)
    design = points[..., columns] - points[..., columns].mean(dim=-2, keepdim=True)
    design = torch.nn.functional.pad(design, (0, 1), value=1.0)
    design = torch.nn.functional.normalize(design * ~problem.targets.isnan().unsqueeze(-1), dim=-2)
    trend = design @ (torch.linalg.pinv(design) @ problem.residuals().unsqueeze(-1))
    left = problem._replace(mean=problem.mean + trend.squeeze(-1)).residual_variance()
    return (left / variance).clamp_max(1.0)


class _Shares(NamedTuple):
    """Divides a variance among the parts of a kernel.

    Attributes:
        ratios: `(*batch, T)`, of each output's variance to the one that is divided.
        correlations: `(T, T)`, if there are several outputs.
    """

    structure: ModelStructure
    ratios: Tensor
    correlations: Tensor | None

    def give(
        self, variance: Tensor, left: Tensor, kernel: Kernel, points: Tensor, columns: list[int]
    ) -> Tensor:
        """Give the kernel about these `(*batch,)` variances if it is free to; returns what it has.

        Terms that are added to a trend share only what is `left` by it.
        """

        def of_part(share: Tensor, part: Kernel) -> Tensor:
            own = active_columns(part, columns)
            if is_beside_trend and not _trend_columns(part, own):
                return self.give(share * left, one, part, points, own)
            return self.give(share, left, part, points, own)

        one = variance.new_ones(())
        is_beside_trend = isinstance(kernel, kernels.AdditiveKernel) and _trend_columns(
            kernel, columns
        )
        if self.structure.terms and is_table(kernel, columns):
            return self._give_table(variance, kernel, columns[0])
        if isinstance(kernel, kernels.ScaleKernel):
            is_free = Parameter(kernel, "raw_outputscale").is_unset
            share = one if is_free else variance / working(kernel.outputscale)
            inner = self.give(share, left, kernel.base_kernel, points, columns)
            _set_default(kernel, "raw_outputscale", variance / inner)
            return inner * working(kernel.outputscale)
        if isinstance(kernel, kernels.AdditiveKernel):
            return sum(
                (of_part(variance / len(kernel.kernels), k) for k in kernel.kernels), 0 * one
            )
        if isinstance(kernel, kernels.ProductKernel):
            product = one
            for part in kernel.kernels:
                product = product * of_part(variance / product, part)
            return product
        if isinstance(kernel, kernels.ConstantKernel):
            _set_default(kernel, "raw_constant", variance.unsqueeze(-1))
            return working(kernel.constant).squeeze(-1)
        if isinstance(kernel, _INNER_PRODUCTS):
            return _share_out_to_inner_product(variance, kernel, points[..., columns])
        if isinstance(kernel, SphereKernel | NonstationaryKernel):
            points = _images(kernel, points[..., columns])
            columns = list(range(points.size(-1)))
        for part in kernel.children():
            if isinstance(part, Kernel):
                return self.give(variance, left, part, points, columns)
        return one

    def _give_table(self, variance: Tensor, table: Kernel, column: int) -> Tensor:
        size = table.raw_var.size(-1)
        is_of_outputs = (column, size) == self.structure.outputs
        ratios = self.ratios if is_of_outputs else self.ratios.new_ones(size)
        if is_stock_table(table):
            between = self.correlations if is_of_outputs else None
            start_table(table, variance.unsqueeze(-1) * ratios, between)
        return (table_variances(table) / ratios).amax(dim=-1)


def _share_out_to_inner_product(variance: Tensor, kernel: Kernel, points: Tensor) -> Tensor:
    squares = points.square().mean(dim=-2, keepdim=True)  # (*batch, 1, d)
    squares = torch.where(squares > 0, squares, 1.0)
    if isinstance(kernel, kernels.PolynomialKernel):
        _set_default(kernel, "raw_offset", squares.sum(dim=-1))
        return (squares.sum(dim=-1) + working(kernel.offset)).squeeze(-1) ** kernel.power
    if kernel.raw_variance.size(-1) == 1:
        squares = squares.sum(dim=-1, keepdim=True)
    _set_default(kernel, "raw_variance", variance[..., None, None] / (squares * squares.size(-1)))
    return (working(kernel.variance) * squares).sum(dim=(-2, -1))


def _lengthscales(
    kernel: Kernel, points: Tensor, residuals: Tensor, ratio: float = 1.0
) -> Iterator[StartingValue]:
    """The spread of what each part sees, over `ratio`. Turns a `RotatedKernel` on the way."""
    spread = points.std(dim=-2, keepdim=True, correction=0)
    seen: list[list[int]] = []
    for leaf, columns in leaves(kernel, list(range(points.size(-1)))):
        own_ratio = ratio * _SCALE_RATIO ** seen.count(columns)
        parameter = Parameter(leaf, "raw_lengthscale")
        if isinstance(leaf, MappedKernel):
            inner = _coordinates(leaf, points[..., columns], residuals)
            yield from _lengthscales(leaf.base_kernel, inner, residuals, own_ratio)
        elif parameter.is_unset and not isinstance(leaf, kernels.PeriodicKernel):
            value = spread[..., columns]
            if leaf.raw_lengthscale.size(-1) == 1:
                value = _root_mean_square(value)
            elif shares_lengthscale(leaf, columns):
                value = torch.cat([_root_mean_square(value[..., :3]), value[..., 3:]], dim=-1)
            value = torch.where(value > 0, value, 1.0) / own_ratio
            yield StartingValue(parameter, parameter.conform(value))
        else:
            continue
        seen.append(columns)


def _root_mean_square(values: Tensor) -> Tensor:
    return values.square().mean(dim=-1, keepdim=True).sqrt()


def _images(kernel: Kernel, points: Tensor) -> Tensor:
    """What the base of a `SphereKernel` or a `NonstationaryKernel` sees."""
    is_warp = isinstance(kernel, NonstationaryKernel)
    return base_inputs(kernel, points) if is_warp else cartesian(points)


def _coordinates(kernel: MappedKernel, points: Tensor, residuals: Tensor) -> Tensor:
    """What its base kernel sees.

    Axes start from the data. Otherwise, where the true ones lie on the diagonals, the start would
    be a saddle at which neither the angle nor the ratio of the lengthscales has a slope.
    """
    if not isinstance(kernel, RotatedKernel):
        return _images(kernel, points)
    if Parameter(kernel, "raw_angles").is_unset:
        first = points.reshape(-1, *points.shape[-2:])[0]
        axes = principal_axes(first, residuals.reshape(-1, residuals.size(-1))[0])
        _set_default(kernel, "raw_angles", angles_of(axes))
    return points @ working(kernel.axes).mT
