"""Each target given all the others, from one factor.

With `α = A⁻¹ (y − mean)` and the precisions `p = diag(A⁻¹)`, target `i` has the variance `1 / pᵢ`
and the mean `yᵢ − αᵢ / pᵢ` (Rasmussen and Williams 2006, equation 5.12).
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from gpytorch import Module
from gpytorch.models import ExactGP
from torch import Tensor

from .._gp.missing import on_shared_rows
from .._gp.model import require_exact_gp
from .._gp.operators.samplet import SampletLinearOperator
from .._gp.prediction.observations import Observations
from .._gp.tensors import as_array, broadcast, map_groups, numbered, with_batch, working
from .._laplace.model import SampletLaplaceGP
from .._laplace.student import Forecast, StudentT
from .._system import PREDICTION, System
from .._system.leave_one_out import weights_and_precisions
from .units import Units

# Up to this multiple of the least pseudo-noise, a precision's error is small against any variance.
_ORDINARY_NOISE = 1.5


class LeaveOneOut(NamedTuple):
    """Of each target given the others, noise included; `(*batch, N)`, NaN where it is missing."""

    mean: Tensor
    variance: Tensor


def leave_one_out(model: ExactGP | SampletLaplaceGP) -> LeaveOneOut:
    """Predict each training target from all the others, for the cost of a training step or two.

    The hyperparameters stay as they are, and the results have no gradient. With several outputs,
    a target's prediction uses the other outputs at its point.

    Args:
        model: Any `ExactGP` whose covariance comes from a `SampletKernel`, in either mode. A
            BoTorch model's outcome transform is undone. Or a `SampletLaplaceGP` with a
            `StudentTLikelihood`, whose other targets keep the weights that they have.

    Returns:
        `.mean` and `.variance`, noise included, each shaped like `model.train_targets`.
    """
    if isinstance(model, SampletLaplaceGP):
        forecast, like = left_out_forecast(model), model.train_targets
        return LeaveOneOut(forecast.mean.to(like), forecast.variance.to(like))
    require_exact_gp("leave_one_out", model)
    # A general kernel's factor is differentiated by autograd, which inference mode would stop.
    with torch.inference_mode(False), torch.no_grad():
        inputs = list(model.train_inputs)
        prior = Module.__call__(model, *inputs)
        data = Observations.of(inputs, prior, model.train_targets, model.likelihood)
        errors, variance = _on_observed(data.covariance, data.residuals, data.observed)
        mean = working(data.targets) - errors
        shaped = (data.layout.shaped(each).to(data.covariance.x1) for each in (mean, variance))
        moments = Units(model, inputs[0]).moments(*shaped)
    return LeaveOneOut(*moments)


@torch.inference_mode(False)
@torch.no_grad()
def left_out_forecast(model: SampletLaplaceGP) -> Forecast:
    """`(N,)`, from the regression at the mode; NaN where the target is missing.

    The latent variance is `1 / pᵢ` less the pseudo-noise, which for an outlier leaves no digit.
    But such a row hardly moves the posterior at its point, so it is taken out of that instead.
    """
    if (student := StudentT.of(model.likelihood)) is None:
        raise TypeError(
            "leave_one_out needs a Gaussian likelihood or a StudentTLikelihood, not a "
            f"{type(model.likelihood).__name__} in a SampletLaplaceGP. Use cross_validate(model)."
        )
    pseudo = model._pseudo_data()
    targets, noise = torch.from_numpy(pseudo["targets"]), torch.from_numpy(pseudo["noise"])
    location, covariance = model._prior()
    errors, total = _on_observed(covariance.add_diagonal(noise), targets - location, None)
    mean, variance = targets - errors, (total - noise).clamp_min(0)
    least = 1 / (student.efficiency * student.precision(0.0))
    is_weak = (variance < noise) & (noise > _ORDINARY_NOISE * least)
    given = working(model.train_targets)
    observed = ~given.isnan()
    if is_weak.any():
        points = model.train_inputs[0][observed][is_weak]
        posterior = model._posterior(Module.__call__(model, points))
        centre, spread = working(posterior.mean), working(posterior.variance)
        gain = spread / (noise[is_weak] - spread)
        mean[is_weak] = centre - gain * (targets[is_weak] - centre)
        variance[is_weak] = gain * noise[is_weak]
    mean, variance = (given.masked_scatter(observed, each) for each in (mean, variance))
    return Forecast(student, given, mean, variance)


def _on_observed(
    operator: SampletLinearOperator, residuals: Tensor, observed: Tensor | None
) -> Tensor:
    """`(2, *batch, N)` errors `y − mean` and variances; NaN off the `observed_mask`."""
    batch_shape = broadcast(operator.batch_shape, residuals.shape[:-1])
    residuals = with_batch(residuals, batch_shape, 1)
    out = residuals.new_full((2, *residuals.shape), torch.nan)
    if observed is not None and observed.dim() > 1:
        operator = operator._expand_batch(batch_shape)
        observed = with_batch(observed, batch_shape, 1)
        for place in np.ndindex(*batch_shape):
            out[:, *place] = _on_observed(operator[place], residuals[place], observed[place])
        return out
    operator, residuals = on_shared_rows(operator, residuals, observed)

    def solve(element: int, rows: Tensor) -> Tensor:
        return _errors_and_variances(operator, element, rows[..., 0].mT)

    found = map_groups(solve, numbered(operator.batch_shape), residuals.unsqueeze(-1))
    out[..., slice(None) if observed is None else observed] = found.movedim(-2, 0)
    return out


def _errors_and_variances(operator: SampletLinearOperator, element: int, columns: Tensor) -> Tensor:
    """`(k, 2, N)`, for the `(N, k)` residuals that share one batch element's matrix."""
    options = operator.workspace.prediction_compression
    noise = operator.noise if operator.has_noise else operator.noise.new_zeros(1)
    # A noise that asks for a gradient stays per point, even if its values are equal.
    noise = noise.expand(operator.shape[:-1]).clone().requires_grad_()

    @torch.enable_grad()
    def factor(tolerance: float) -> System:
        workspace = replace(operator.workspace, compression=replace(options, tolerance=tolerance))
        matrix = operator._in_workspace(workspace)._rebuild(operator.x1, operator.x2, noise)
        return matrix.system(element, PREDICTION, columns).lazy.system

    weights, precisions = weights_and_precisions(factor, as_array(columns), options.tolerance)
    return torch.from_numpy(np.stack([weights.T, np.ones(weights.T.shape)], axis=1) / precisions)
