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
from .._system import PREDICTION, System
from .._system.leave_one_out import weights_and_precisions
from .units import Units


class LeaveOneOut(NamedTuple):
    """Of each target given the others, noise included; `(*batch, N)`, NaN where it is missing."""

    mean: Tensor
    variance: Tensor


def leave_one_out(model: ExactGP) -> LeaveOneOut:
    """Predict each training target from all the others, for the cost of a training step or two.

    The hyperparameters stay as they are, and the results have no gradient. With several outputs,
    a target's prediction uses the other outputs at its point.

    Args:
        model: Any `ExactGP` whose covariance comes from a `SampletKernel`, in either mode. A
            BoTorch model's outcome transform is undone.

    Returns:
        `.mean` and `.variance`, noise included, each shaped like `model.train_targets`.
    """
    if hasattr(model, "_predict_held_out"):
        raise TypeError(
            f"leave_one_out needs a Gaussian likelihood, which a {type(model).__name__} does not "
            "have. Use cross_validate(model)."
        )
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
