"""`stationary=False`: from the stationary fit to one whose variances and range vary.

One field `f` gives the noise the deviation `σ exp(f)` and the kernel the amplitude `exp(β f)`.
Smoothing the leave-one-out residuals gives `f`, and `fit` then finds `β` with the other parameters.
The field is not itself fitted by the likelihood, under which a fine amplitude can mimic the signal.
A coarse warp comes last.
"""

import contextlib
import copy
import math
import time
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from gpytorch import Module
from gpytorch.constraints import Interval
from gpytorch.likelihoods import Likelihood
from sklearn.exceptions import ConvergenceWarning
from torch import Tensor, nn

from .. import Compression, FitReport, SampletGP, SampletMarginalLogLikelihood, fit
from .._extension import (
    OutOfTime,
    VarianceRegression,
    VaryingNoise,
    default_constraint,
    fine_field,
    fit_warp,
    until,
)
from ..kernels import NonstationaryKernel, SmoothField, SmoothWarp
from ..likelihoods import VaryingNoiseLikelihood
from ._data import Floats
from ._model import learned_noise, make_likelihood
from ._penalty import Choice, choose_field, widening

_LEAST_ROWS = 50  # fewer leave a fold nothing to judge by
_TOLERANCE = 5e-4  # of `fit`, in nats per point; far below what the choice of a field moves
# With a lower `β`, the field weighs the rows anew. That changes the residuals, which are then
# smoothed a second time.
_COMMON_POWER = 0.9
_WARP_CELLS = (16, 8, 4, 2)  # by the number of columns
_ROWS_PER_CELL = 20  # of the warp, at least


class Fitted(NamedTuple):
    """The model, the report of its last `fit`, and its log likelihood, NaN if time ran out."""

    model: SampletGP
    report: FitReport
    log_likelihood: float


class _Power(Module):
    """`β f`. A long trend needs `β` near zero, as any amplitude would bend it."""

    def __init__(self, field: SmoothField) -> None:
        super().__init__()
        self.field = field
        self.register_parameter("power", nn.Parameter(field.values.new_zeros(())))
        self.register_constraint("power", Interval(-1.0, 1.0, transform=None))

    def forward(self, x: Tensor) -> Tensor:
        return self.power * self.field(x)


def fit_fields(
    plain: SampletGP,
    report: FitReport,
    known: Floats,
    is_default_kernel: bool,
    *,
    deadline: float,
    **options: Any,
) -> Fitted:
    """A model with frozen fields, which are zero unless they beat the fitted `plain` model.

    Args:
        known: `()` or `(N,)` noise variances.
        is_default_kernel: Only that gets a warp, which could spoil a period or a group label.
        deadline: On the clock of `time.perf_counter`.
        options: For `fit`.
    """
    x = plain.train_inputs[0]
    field = fine_field(x, plain.covar_module.base_kernel).requires_grad_(False)
    model, choice, widened = _with_field(plain, field, known), None, 0.0
    known = np.broadcast_to(known, len(x))
    try:
        with until(deadline):
            for step in _rounds(plain, model, report, known, deadline, options):
                model, report, choice = step
            if is_default_kernel and _has_input_gradient(plain.covar_module.compression):
                _add_warp(model, field._columns.tolist())
            widened = widening(model, choice, known) if choice else 0.0
            _seconds_left(deadline)
    except OutOfTime:
        message = "The fit reached max_seconds before its fields were done and calibrated."
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    _settle(model, widened)
    value = math.nan
    with contextlib.suppress(OutOfTime), until(deadline), torch.no_grad():
        value = _log_likelihood(model).item()
    return Fitted(model.eval(), report, value)


def _rounds(
    plain: SampletGP,
    model: SampletGP,
    first: FitReport,
    known: Floats,
    deadline: float,
    options: dict[str, Any],
) -> Iterator[tuple[SampletGP, FitReport, Choice]]:
    """Copies of the model with a field, each fitted and more likely than the plain one."""
    if first.loss is None:
        raise OutOfTime
    if len(known) < _LEAST_ROWS:
        return
    regression = VarianceRegression(model.covar_module.log_amplitude.field, plain.train_inputs[0])
    for is_first in (True, False):
        _seconds_left(deadline)
        model = copy.deepcopy(model)
        amplitude = model.covar_module.log_amplitude
        values = amplitude.field.values
        choice = choose_field(plain if is_first else model, regression, values.numpy(), known)
        if choice is None:
            return
        values.copy_(torch.from_numpy(choice.values))
        if is_first:
            _start_power(model)
        seconds = _seconds_left(deadline)
        report = fit(model, max_seconds=seconds, tolerance=_TOLERANCE, warm_start=True, **options)
        if report.loss is None or not report.loss < first.loss - _TOLERANCE:
            return
        yield model, report, choice
        if amplitude.power > _COMMON_POWER:
            return


@torch.no_grad()
def _start_power(model: SampletGP) -> None:
    """From the likelier of 0 and 1, as there can be a maximum near each.

    Where the amplitude is low, the targets must be near the mean. So 1 goes with a weighted mean.
    """
    amplitude, mean = model.covar_module.log_amplitude, model.mean_module.constant
    weights = (-2 * amplitude.field(model.train_inputs[0])).softmax(dim=0)
    starts = [(0.0, mean.item()), (1.0, (weights @ model.train_targets).item())]

    def assign(start: tuple[float, float]) -> None:
        amplitude.power.fill_(start[0])
        mean.fill_(start[1])

    def log_likelihood(start: tuple[float, float]) -> float:
        assign(start)
        return _log_likelihood(model).item()

    assign(max(starts, key=log_likelihood))


def noise_factors(model: SampletGP, points: Floats) -> Tensor | None:
    """`(M,)` factors on the learned noise variance at `(M, d)` points, if it varies."""
    for part in model.likelihood.modules():
        if isinstance(part, VaryingNoise):
            return (2 * part.log_scale(torch.tensor(points))).exp()
    return None


def _with_field(plain: SampletGP, field: SmoothField, known: Floats) -> SampletGP:
    """The same model while the field is zero."""
    x, y, wrapper = plain.train_inputs[0], plain.train_targets, plain.covar_module
    return SampletGP(
        x,
        y,
        _likelihood(y, field, known, max(learned_noise(plain, known), 0.0)),
        mean_module=copy.deepcopy(plain.mean_module),
        covar_module=NonstationaryKernel(copy.deepcopy(wrapper.base_kernel), _Power(field)),
        compression=wrapper.compression,
    )


def _likelihood(y: Tensor, field: SmoothField, known: Floats, level: float) -> Likelihood:
    bound = default_constraint(y)
    bound.default_bound = min(bound.default_bound, level / 2)  # `fit` may have gone below it
    bound.lower_bound.fill_(bound.default_bound)
    likelihood: Likelihood = VaryingNoiseLikelihood(field, noise_constraint=bound).double()
    noise = likelihood.noise_covar
    if level:
        noise.noise = y.new_tensor(level)
    if known.any():
        likelihood = make_likelihood(y.numpy(), np.broadcast_to(known, len(y)), learn_noise=False)
        likelihood.second_noise_covar = noise if level else None
    return likelihood


def _seconds_left(deadline: float) -> float:
    if (seconds := deadline - time.perf_counter()) <= 0:
        raise OutOfTime
    return seconds


def _has_input_gradient(options: Compression) -> bool:
    return options.solver in ("auto", "multilevel") and not options._needs_sparse_cholesky


def _add_warp(model: SampletGP, columns: list[int]) -> None:
    x, kernel = model.train_inputs[0], model.covar_module.base_kernel
    cells = min(_WARP_CELLS[len(columns) - 1], int((len(x) / _ROWS_PER_CELL) ** (1 / len(columns))))
    if cells < 2:
        return
    kernel.warp = warp = SmoothWarp(x, cells, scale=math.inf, active_dims=columns)
    try:
        with warnings.catch_warnings(), torch.enable_grad():
            # A warp is kept for its likelihood, so a poor gradient can only cost a gain.
            warnings.filterwarnings("ignore", "The gradient in the training inputs")
            fit_warp(warp, x, lambda: _log_likelihood(model))
    finally:
        kernel.warp = warp.requires_grad_(False) if warp.values.any() else None


def _settle(model: SampletGP, shift: float) -> None:
    """Give the amplitude a field of its own, and add the shift to both."""
    kernel = model.covar_module.base_kernel
    field, power = kernel.log_amplitude.field, kernel.log_amplitude.power.detach()
    kernel.log_amplitude = copy.deepcopy(field)
    kernel.log_amplitude.values.mul_(power).add_(shift)
    field.values.add_(shift)


def _log_likelihood(model: SampletGP) -> Tensor:
    x, y = model.train_inputs[0], model.train_targets
    return len(y) * SampletMarginalLogLikelihood(model.likelihood, model)(model.train()(x), y, x)
