"""A ready-made regression model."""

from typing import Any

import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import Kernel, MaternKernel, ScaleKernel
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, GaussianLikelihood, Likelihood
from gpytorch.likelihoods.likelihood import _OneDimensionalLikelihood
from gpytorch.means import ConstantMean, Mean
from gpytorch.models import ExactGP
from torch import Tensor

from .._system import Compression
from .cokriging import count_outputs, output_modules
from .kernel import SampletKernel, samplet_kernels
from .layout import has_columns
from .likelihood import SampletMultitaskNormal, SampletMultivariateNormal
from .mixin import SampletModelMixin
from .noise import default_constraint
from .validation import (
    as_floating,
    as_points,
    as_table,
    as_targets,
    require_every_output,
    warn_if_collapsed,
)


class SampletGP(SampletModelMixin):
    """An `ExactGP` for many points in few dimensions.

    The modules take the dtype and device of the data. Arrays, masked arrays, pandas and xarray
    objects and integers are converted.

    With a `MultitaskKernel`, an `LCMKernel` or a `MultitaskGaussianLikelihood`, it models `T`
    correlated outputs, and returns a `MultitaskMultivariateNormal`. Each output has its own mean
    and noise. A plain kernel is then shared, times a learned covariance between the outputs.

    Args:
        train_x: `(*batch, N, d)` or `(N,)`.
        train_y: `(*batch, N)` or `(N, 1)`. For correlated outputs `(*batch, N, T)`, NaN in gaps.
        likelihood: Gaussian, with learned or fixed noise. By default a `GaussianLikelihood` whose
            noise may go about as low as float64 allows.
        mean_module: `ConstantMean()` by default.
        covar_module: A plain GPyTorch kernel, which the model wraps in a `SampletKernel`;
            `ScaleKernel(MaternKernel(nu=2.5))` by default.
        compression: Accuracy and resource options; `Compression()` by default.
        prediction_compression: Other options for the factor that predictions use.
    """

    def __init__(
        self,
        train_x: Tensor,
        train_y: Tensor,
        likelihood: Likelihood | None = None,
        *,
        mean_module: Mean | None = None,
        covar_module: Kernel | None = None,
        compression: Compression | None = None,
        prediction_compression: Compression | None = None,
    ) -> None:
        count = count_outputs(covar_module, likelihood)
        x, y = training_data(train_x, train_y, count)
        batch_shape = torch.broadcast_shapes(x.shape[:-2], y.shape[: -2 if count else -1])
        if count:
            likelihood, mean_module, covar_module = output_modules(
                x, y, likelihood, mean_module, covar_module
            )
        if likelihood is None:
            likelihood = GaussianLikelihood(
                noise_constraint=default_constraint(y), batch_shape=batch_shape
            )
        if isinstance(likelihood, _OneDimensionalLikelihood):
            raise TypeError(
                f"SampletGP needs Gaussian noise. For a {type(likelihood).__name__}, use "
                "SampletLaplaceGP(train_x, train_y, likelihood)."
            )
        if isinstance(likelihood, FixedNoiseGaussianLikelihood):
            noise = as_floating("The likelihood's noise", likelihood.noise_covar.noise)
            likelihood.noise_covar.noise = noise
            if noise.shape[-1:] != y.shape[-1:]:
                raise ValueError(
                    f"The likelihood's noise must have one value per row of train_x, shape "
                    f"({y.size(-1)},), but has shape {tuple(noise.shape)}."
                )
        if covar_module is None:
            covar_module = ScaleKernel(MaternKernel(nu=2.5, batch_shape=batch_shape))
        super().__init__(x, y, likelihood)
        self.mean_module = mean_module or ConstantMean(batch_shape=batch_shape)
        self.covar_module = wrapped(covar_module, compression, prediction_compression)
        self.to(x)

    def forward(self, x: Tensor) -> MultivariateNormal:
        """The prior at `(*batch, n, d)` points."""
        kind = SampletMultitaskNormal if has_columns(self.likelihood) else SampletMultivariateNormal
        return kind(self.mean_module(x), self.covar_module(x))

    def __call__(self, x: Tensor, **kwargs: Any) -> MultivariateNormal:
        """The prior at the training inputs in train mode; the posterior at `x` in eval mode."""
        x = as_floating("The inputs", x)
        if self._train_inputs is not None:
            x = x.to(torch.promote_types(x.dtype, self._train_inputs[0].dtype))
        return super().__call__(x, **kwargs)

    def set_train_data(self, inputs: Any = None, targets: Any = None, strict: bool = True) -> None:
        """As in `ExactGP`, with the constructor's checks and conversions."""
        new_x = inputs[0] if isinstance(inputs, list | tuple) and len(inputs) == 1 else inputs
        x = self.train_inputs[0] if new_x is None else as_points("inputs", new_x)
        count = count_outputs(None, self.likelihood)
        y = None if targets is None else _as_targets("targets", targets, x, count)
        super().set_train_data(None if new_x is None else x, y, strict)


def require_exact_gp(caller: str, model: ExactGP) -> None:
    """Raise unless the model is an `ExactGP` with a `SampletKernel` and with data."""
    if not isinstance(model, ExactGP) or not samplet_kernels(model):
        raise TypeError(
            f"{caller} needs a SampletGP, or an ExactGP whose kernel is wrapped in a "
            f"SampletKernel, but got a {type(model).__name__} without one."
        )
    if model.train_inputs is None or model.train_targets is None:
        raise ValueError("The model has no training data: call model.set_train_data first.")


def wrapped(
    kernel: Kernel, compression: Compression | None, prediction_compression: Compression | None
) -> Kernel:
    """The kernel inside a `SampletKernel`, unless the user has wrapped it already."""
    if not (isinstance(kernel, Kernel) and samplet_kernels(kernel)):
        return SampletKernel(kernel, compression, prediction_compression=prediction_compression)
    if compression is not None or prediction_compression is not None:
        raise ValueError(
            "covar_module already holds a SampletKernel, with its own options. Pass the plain "
            "kernel, or give the Compression to that SampletKernel."
        )
    return kernel


def _as_targets(name: str, values: Any, x: Tensor, num_outputs: int) -> Tensor:
    if not num_outputs:
        return as_targets(name, values, x.shape[:-1])
    table = as_table(name, values, x.size(-2), num_outputs)
    require_every_output(name, table)
    return table


def training_data(train_x: Any, train_y: Any, num_outputs: int = 0) -> tuple[Tensor, Tensor]:
    """Checked points and targets, in a common dtype. Any `num_outputs` are columns."""
    x = as_points("train_x", train_x)
    if not x.size(-2):
        raise ValueError(f"train_x has no rows: its shape is {tuple(x.shape)}.")
    y = _as_targets("train_y", train_y, x, num_outputs)
    dtype = torch.promote_types(torch.promote_types(x.dtype, y.dtype), torch.float32)
    if dtype != x.dtype:  # otherwise the factorisation checks this
        warn_if_collapsed(x.reshape(-1, *x.shape[-2:])[0])
    return x.to(dtype), y.to(x.device, dtype)
