"""From the estimator's parameters to a `SampletGP`, in the data's own units."""

import copy
import math
from numbers import Real
from typing import Any

import numpy as np
import torch
from gpytorch.constraints import Interval, Positive
from gpytorch.kernels import Kernel, MaternKernel, MultitaskKernel, RBFKernel, ScaleKernel
from gpytorch.lazy import LazyEvaluatedKernelTensor
from gpytorch.likelihoods import (
    FixedNoiseGaussianLikelihood,
    GaussianLikelihood,
    Likelihood,
    MultitaskGaussianLikelihood,
)
from linear_operator.operators import DiagLinearOperator

from .. import SampletGP
from .._extension import default_constraint
from ..kernels import GeneralMaternKernel
from ._data import Floats

# Smooth data push ν to any upper bound, with ever less effect on the predictions.
_SMOOTHNESS_RANGE = (0.25, 5.0)
# Of the targets' variance. A noiseless trend would raise it without end, and the noise's floor too.
_MOST_OUTPUTSCALE = 1e3
_RAW_ZERO = -1e3  # Its softplus is exactly zero.


class TableLikelihood(MultitaskGaussianLikelihood):
    """A learned noise for each output, on top of `(1, T)` or `(N, T)` known variances."""

    _known: torch.Tensor

    def __init__(self, known: torch.Tensor, constraint: Interval) -> None:
        super().__init__(known.size(-1), noise_constraint=constraint, has_global_noise=False)
        self.register_buffer("_known", known)

    def marginal(self, function_dist: Any, *params: Any, **kwargs: Any) -> Any:
        """A prior must be at the rows whose variances are known, or it would lose them."""
        is_prior = isinstance(function_dist.lazy_covariance_matrix, LazyEvaluatedKernelTensor)
        if is_prior and len(self._known) not in (1, count := function_dist.event_shape[0]):
            raise ValueError(
                f"alpha gave the noise of {len(self._known)} rows, so this model cannot take "
                f"{count} others. Fit the estimator to the new data, with their alpha."
            )
        return super().marginal(function_dist, *params, **kwargs)

    def _select_rows(self, whole: "TableLikelihood", rows: torch.Tensor) -> None:
        """Take the known variances that `whole` has at these rows, for cross-validation."""
        self._known = whole._known[rows] if len(whole._known) > 1 else whole._known

    def _shaped_noise_covar(self, shape: torch.Size, *args: Any, **kwargs: Any) -> Any:
        """The variances of the training rows do not apply to another number of rows."""
        known = self._known if len(self._known) in (1, shape[-2]) else 0.0
        return DiagLinearOperator((self.task_noises + known).expand(shape).flatten(-2))


def make_kernel(kernel: Any, nu: Any, width: int, y: Floats) -> Kernel:
    """A copy of the user's kernel, or else a scaled Matérn kernel with `width` lengthscales.

    For `(N, T)` targets the scale is a covariance between the outputs. `SampletGP` gives one to
    a user's kernel that has none.
    """
    is_auto = isinstance(nu, str) and nu == "auto"
    if not (is_auto or (isinstance(nu, Real) and float(nu) > 0)):
        raise ValueError(f'nu must be "auto" or a positive number, not {nu!r}.')
    if kernel is not None:
        if not isinstance(kernel, Kernel):
            raise TypeError(
                "kernel must be a GPyTorch kernel, such as ScaleKernel(MaternKernel(nu=1.5)), not "
                f"{kernel!r}. For scikit-learn's Matern or RBF plus WhiteKernel, leave kernel "
                "unset and pass nu=1.5 or nu=np.inf."
            )
        if not is_auto:
            raise ValueError("nu is the smoothness of the default kernel: give nu or kernel.")
        counts = {part.num_tasks for part in kernel.modules() if isinstance(part, MultitaskKernel)}
        if counts - {y[0].size}:
            raise ValueError(
                f"kernel has {max(counts - {y[0].size})} outputs, but y has shape {y.shape}. Give "
                "y a column for each output."
            )
        return copy.deepcopy(kernel)
    if is_auto:
        base = GeneralMaternKernel(nu_constraint=Interval(*_SMOOTHNESS_RANGE), ard_num_dims=width)
    elif nu == math.inf:
        base = RBFKernel(ard_num_dims=width)
    elif nu in (0.5, 1.5, 2.5):
        base = MaternKernel(nu, ard_num_dims=width)
    else:
        base = GeneralMaternKernel(float(nu), ard_num_dims=width).double()
        base.nu = float(nu)  # again, without float32's rounding
        base.raw_nu.requires_grad_(False)
    if y.ndim > 1:
        return MultitaskKernel(base, y.shape[1], rank=y.shape[1] - 1)
    bounds = Interval(0.0, 1.0)
    bounds.upper_bound = _exactly(_MOST_OUTPUTSCALE * _variance(y))
    return ScaleKernel(base, outputscale_constraint=bounds)


def shape_of(default_kernel: Kernel) -> tuple[float, Floats]:
    """Its smoothness and its `(d,)` lengthscales."""
    is_table = isinstance(default_kernel, MultitaskKernel)
    base = default_kernel.data_covar_module if is_table else default_kernel.base_kernel
    with torch.no_grad():
        return float(getattr(base, "nu", math.inf)), base.lengthscale[0].numpy()


def make_likelihood(y: Floats, alpha: Floats, learn_noise: bool) -> Likelihood:
    """Noise of the `known_noise` `alpha`, and of a learned one on top."""
    if learn_noise and not alpha.ndim:  # constant noise compresses better
        return GaussianLikelihood(
            noise_constraint=default_constraint(torch.tensor(y), float(alpha))
        )
    if not (learn_noise or alpha.all()):
        hints = ", ".join(f"{1e-6 * _variance(own):.1g}" for own in y.reshape(len(y), -1).T)
        raise ValueError(
            "With learn_noise=False, alpha is all the noise and must be positive. For exact data, "
            f"try alpha={f'[{hints}]' if y.ndim > 1 else hints}, a millionth of the variance of y."
        )
    if y.ndim > 1:
        return _table_likelihood(y, alpha, learn_noise)
    bound = default_constraint(torch.tensor(y))
    likelihood = FixedNoiseGaussianLikelihood(
        torch.ones(len(y)), learn_additional_noise=learn_noise, noise_constraint=bound
    )
    # The constructor would round variances up to 1e-6.
    likelihood.noise_covar.noise = torch.tensor(np.broadcast_to(alpha, y.shape))
    return likelihood


def _table_likelihood(y: Floats, alpha: Floats, learn_noise: bool) -> Likelihood:
    if not learn_noise:
        fixed = TableLikelihood(torch.tensor(alpha), Positive()).requires_grad_(False)
        fixed.raw_task_noises.fill_(_RAW_ZERO)
        return fixed
    bound = min(map(default_constraint, torch.tensor(y).T), key=lambda each: each.default_bound)
    if alpha.any(where=~np.isnan(y) if len(alpha) > 1 else True):
        return TableLikelihood(torch.tensor(alpha), bound)
    return MultitaskGaussianLikelihood(y.shape[1], noise_constraint=bound, has_global_noise=False)


def learned_noise(model: SampletGP, alpha: Floats) -> Any:
    """The variance that `make_likelihood` adds to `alpha`: a number, or `(T,)`."""
    likelihood = model.likelihood
    with torch.no_grad():
        if isinstance(likelihood, MultitaskGaussianLikelihood):
            return likelihood.task_noises.numpy()
        if isinstance(likelihood, GaussianLikelihood):
            return float(likelihood.noise) - float(alpha)
        return float(likelihood.second_noise)


def _variance(y: Floats) -> float:
    y = y[~np.isnan(y)]
    return float(y.var()) if np.ptp(y) else 1.0


def _exactly(bound: float) -> torch.Tensor:
    """A constraint's constructor would round it to float32, whose range some units exceed."""
    return torch.tensor(bound, dtype=torch.float64)
