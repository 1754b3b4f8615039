"""From the estimator's parameters to a `SampletGP`, in the data's own units."""

import copy
import math
from numbers import Real
from typing import Any

import numpy as np
import torch
from gpytorch.constraints import Interval
from gpytorch.kernels import Kernel, MaternKernel, RBFKernel, ScaleKernel
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, GaussianLikelihood, Likelihood

from .. import SampletGP
from .._extension import default_constraint
from ..kernels import GeneralMaternKernel
from ._data import Floats

# Smooth data push ν to any upper bound, with ever less effect on the predictions.
_SMOOTHNESS_RANGE = (0.25, 5.0)
# Of the targets' variance. A noiseless trend would raise it without end, and the noise's floor too.
_MOST_OUTPUTSCALE = 1e3


def make_kernel(kernel: Any, nu: Any, width: int, y: Floats) -> Kernel:
    """A copy of the user's kernel, or else a scaled Matérn kernel with `width` lengthscales."""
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
    bounds = Interval(0.0, 1.0)
    bounds.upper_bound = _exactly(_MOST_OUTPUTSCALE * _variance(y))
    return ScaleKernel(base, outputscale_constraint=bounds)


def shape_of(default_kernel: ScaleKernel) -> tuple[float, Floats]:
    """Its smoothness and its `(d,)` lengthscales."""
    base = default_kernel.base_kernel
    with torch.no_grad():
        return float(getattr(base, "nu", math.inf)), base.lengthscale[0].numpy()


def make_likelihood(y: Floats, alpha: Floats, learn_noise: bool) -> Likelihood:
    """Noise of the `()` or `(N,)` known variances `alpha`, and of a learned one on top."""
    if learn_noise and not alpha.ndim:  # constant noise compresses better
        return GaussianLikelihood(
            noise_constraint=default_constraint(torch.tensor(y), float(alpha))
        )
    if not (learn_noise or alpha.all()):
        raise ValueError(
            "With learn_noise=False, alpha is all the noise and must be positive. For exact "
            f"data, try alpha={1e-6 * _variance(y):.1g}, a millionth of the variance of y."
        )
    bound = default_constraint(torch.tensor(y))
    likelihood = FixedNoiseGaussianLikelihood(
        torch.ones(len(y)), learn_additional_noise=learn_noise, noise_constraint=bound
    )
    # The constructor would round variances up to 1e-6.
    likelihood.noise_covar.noise = torch.tensor(np.broadcast_to(alpha, y.shape))
    return likelihood


def learned_noise(model: SampletGP, alpha: Floats) -> float:
    """The variance that `make_likelihood` adds to `alpha`."""
    likelihood = model.likelihood
    with torch.no_grad():
        if isinstance(likelihood, GaussianLikelihood):
            return float(likelihood.noise) - float(alpha)
        return float(likelihood.second_noise)


def _variance(y: Floats) -> float:
    return float(y.var()) if np.ptp(y) else 1.0


def _exactly(bound: float) -> torch.Tensor:
    """A constraint's constructor would round it to float32, whose range some units exceed."""
    return torch.tensor(bound, dtype=torch.float64)
