"""All that a package on top of the GP layer, such as `bo`, may use besides the public names.

- To build a model class: `SampletModelMixin`, `SampletMultivariateNormal`,
  `SampletMultitaskNormal`, `wrapped`, `samplet_kernels`, `default_constraint` for the noise, and
  `RescaledOperator` for the outputs' units.
- To take data: `as_floating`, the one conversion of arrays and tables, `columns_of`,
  `holds_times` and `require_finite`.
- To work in bounded memory and on batches: `chunks` and `concatenate`.
- To get functions out of a model's factor: `has_wave_prior`, `posterior_paths` and `smoother`.
- To check a model against its targets: `pair_differences`, `left_out_forecast` and `StudentT`.
- To tell its outputs apart: `has_columns`, `by_output` and `output_numbers`.
- To keep a posterior as named arrays: `take_snapshot` and `restore_snapshot`.
- To fit smooth fields: `fine_field`, `Residuals`, `VarianceRegression`, `VaryingNoise`, `fit_warp`,
  and `until` for a time limit.
- To put a model on several processes: `Ranks`, `ALONE`, `share_work` and `OutOfTime`.

Operators, factors and the float64 working precision stay behind it.
"""

from collections.abc import Callable
from typing import cast

import torch
from gpytorch.kernels import Kernel
from gpytorch.models import ExactGP
from linear_operator.operators import LinearOperator
from torch import Tensor

from ._fit.structure import output_numbers
from ._gp.fields.grid import fine_field
from ._gp.fields.noise import VaryingNoise
from ._gp.fields.ranges import fit_warp
from ._gp.fields.variances import Residuals, VarianceRegression
from ._gp.kernel import samplet_kernels
from ._gp.layout import by_output, has_columns
from ._gp.likelihood import SampletMultitaskNormal, SampletMultivariateNormal
from ._gp.mixin import SampletModelMixin
from ._gp.model import wrapped
from ._gp.noise import default_constraint
from ._gp.operators.samplet import as_samplet_operator
from ._gp.prediction.paths import PosteriorPaths
from ._gp.prediction.posterior import Posterior, TrainedPosterior
from ._gp.prediction.rescaled import RescaledOperator
from ._gp.prediction.strategy import SampletPredictionStrategy
from ._gp.serving import restore_snapshot, take_snapshot
from ._gp.sharing import share_work
from ._gp.tensors import chunks, concatenate, numbered, working
from ._gp.validation import as_floating, require_finite
from ._holdout.loo import left_out_forecast
from ._holdout.pairs import pair_differences
from ._laplace.student import StudentT
from ._native.deadline import OutOfTime, until
from ._native.inputs import columns_of, holds_times
from ._native.ranks import ALONE, Ranks

__all__ = [
    "ALONE",
    "OutOfTime",
    "Ranks",
    "RescaledOperator",
    "Residuals",
    "SampletModelMixin",
    "SampletMultitaskNormal",
    "SampletMultivariateNormal",
    "StudentT",
    "VarianceRegression",
    "VaryingNoise",
    "as_floating",
    "by_output",
    "chunks",
    "columns_of",
    "concatenate",
    "default_constraint",
    "fine_field",
    "fit_warp",
    "has_columns",
    "has_wave_prior",
    "holds_times",
    "left_out_forecast",
    "output_numbers",
    "pair_differences",
    "posterior_paths",
    "require_finite",
    "restore_snapshot",
    "samplet_kernels",
    "share_work",
    "smoother",
    "take_snapshot",
    "until",
    "wrapped",
]

_Function = Callable[[Tensor], Tensor]
"""Maps `(*batch, n, d)` inputs of the kernel to `(*batch, n)` values, differentiably."""


def has_wave_prior(model: ExactGP) -> bool:
    """Whether the kernel is made of Matérn, RBF and periodic kernels, plus any low-rank terms."""
    return _posterior(model).covariance.form.has_prior_paths


def posterior_paths(model: ExactGP, sample_shape: torch.Size) -> _Function:
    """Draws from the posterior, less the prior mean, of a model that `has_wave_prior`.

    Their batch shape is `(*sample_shape, *model's batch)`, and broadcasts with the inputs'.
    """
    posterior = _posterior(model)
    paths = PosteriorPaths(posterior.covariance, sample_shape.numel())
    which = numbered((*sample_shape, *[1] * len(posterior.batch_shape)))

    def evaluate(points: Tensor) -> Tensor:
        every = paths(points)
        batch_shape = every.shape[1:-1]
        flat = every.reshape(len(every), batch_shape.numel(), every.size(-1))
        return posterior.mean(points) + flat[which, numbered(batch_shape)]

    return _on_inputs(model.covar_module, evaluate)


def smoother(kernel: Kernel, points: Tensor, noise: LinearOperator, values: Tensor) -> _Function:
    """`k(·, X) (K + noise)⁻¹ values`, for `(*batch, N)` values at `(*batch, N, d)` points X."""
    with torch.no_grad():
        matrix = as_samplet_operator(as_samplet_operator(kernel(points)) + noise)
        posterior = TrainedPosterior(matrix, working(values)).detached
    return _on_inputs(kernel, posterior.mean)


def _posterior(model: ExactGP) -> Posterior:
    """That of the model's own factor, less the prior mean. Puts the model in eval mode."""
    model.eval()
    with torch.no_grad():
        if isinstance(model, SampletModelMixin):
            return model.samplet_strategy().posterior
        model(model.train_inputs[0][..., :1, :])
        return cast(SampletPredictionStrategy, model.prediction_strategy).posterior


def _on_inputs(kernel: Kernel, function: _Function) -> _Function:
    """Adapt a function of float64 points after `active_dims` to the kernel's own inputs."""

    def evaluate(inputs: Tensor) -> Tensor:
        points = as_samplet_operator(kernel(inputs)).x1
        return function(working(points)).to(points)

    return evaluate
