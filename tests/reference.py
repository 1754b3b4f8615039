"""A dense float64 Gaussian process, written from the formulas, with distances by differences.

It reads hyperparameters from GPyTorch's modules and uses none of their numerics, nor ours.
Everything is unbatched and differentiable in the raw parameters and the points.
"""

import math
from typing import NamedTuple

import torch
from gpytorch import kernels
from gpytorch.models import ExactGP
from torch import Tensor

from sampletgp_torch import SampletKernel


def kernel_matrix(kernel: kernels.Kernel, x1: Tensor, x2: Tensor) -> Tensor:
    """`(n, k)` values at `(n, d)` and `(k, d)` points."""
    return _values(kernel, x1.double()[:, None], x2.double()[None])


def kernel_diagonal(kernel: kernels.Kernel, x: Tensor) -> Tensor:
    return _values(kernel, x.double(), x.double())


def _values(kernel: kernels.Kernel, a: Tensor, b: Tensor) -> Tensor:
    if isinstance(kernel, SampletKernel):
        return _values(kernel.base_kernel, a, b)
    if isinstance(kernel, kernels.ScaleKernel):
        return kernel.outputscale.double() * _values(kernel.base_kernel, a, b)
    if kernel.active_dims is not None:
        a, b = a[..., kernel.active_dims], b[..., kernel.active_dims]
    if isinstance(kernel, kernels.AdditiveKernel):
        return sum(_values(part, a, b) for part in kernel.kernels)
    if isinstance(kernel, kernels.ProductKernel):
        return math.prod(_values(part, a, b) for part in kernel.kernels)
    if isinstance(kernel, kernels.LinearKernel):
        return (a * b * kernel.variance.double()[0]).sum(-1)
    if isinstance(kernel, kernels.PolynomialKernel):
        return ((a * b).sum(-1) + kernel.offset.double()) ** kernel.power
    lengthscale = kernel.lengthscale.double()[0]
    if isinstance(kernel, kernels.PeriodicKernel):
        sines = torch.sin(math.pi * (a - b) / kernel.period_length.double()[0])
        return torch.exp(-2 * (sines**2 / lengthscale).sum(-1))
    squared = sum(part**2 for part in ((a - b) / lengthscale).unbind(-1))
    if isinstance(kernel, kernels.RBFKernel):
        return torch.exp(-squared / 2)
    if isinstance(kernel, kernels.RQKernel):
        alpha = kernel.alpha.double()
        return (1 + squared / (2 * alpha)) ** -alpha
    if isinstance(kernel, kernels.MaternKernel):
        r = torch.sqrt(2 * kernel.nu * squared.clamp_min(1e-200))
        return torch.exp(-r) * (1 if kernel.nu == 0.5 else 1 + r + (kernel.nu == 2.5) * r**2 / 3)
    raise NotImplementedError(type(kernel).__name__)


class Prediction(NamedTuple):
    mean: Tensor
    variance: Tensor


class DenseGP:
    """The dense twin of a model with `mean_module`, `covar_module` and a Gaussian likelihood.

    `x`, `y` and `noise` replace the model's own, for one element of a batch or a fantasy.
    """

    def __init__(
        self,
        model: ExactGP,
        x: Tensor | None = None,
        y: Tensor | None = None,
        noise: Tensor | None = None,
    ) -> None:
        self._kernel, self._mean = model.covar_module, model.mean_module
        self._x = model.train_inputs[0] if x is None else x
        y = model.train_targets if y is None else y
        noise = (model.likelihood.noise if noise is None else noise).double().expand(len(y))
        self.matrix = kernel_matrix(self._kernel, self._x, self._x) + torch.diag(noise)
        self._lower = torch.linalg.cholesky(self.matrix)
        self._white = self._whiten((y.double() - self._mean(self._x).double())[:, None])[:, 0]

    def _whiten(self, columns: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self._lower, columns, upper=False)

    def log_likelihood(self) -> Tensor:
        """Per point, without priors."""
        terms = self._white**2 + 2 * self._lower.diagonal().log() + math.log(2 * math.pi)
        return -terms.mean() / 2

    def predict(self, test: Tensor) -> Prediction:
        """Mean and variance of the latent function at `(M, d)` points."""
        cross = self._whiten(kernel_matrix(self._kernel, self._x, test))
        return Prediction(
            self._mean(test).double() + self._white @ cross,
            kernel_diagonal(self._kernel, test) - (cross**2).sum(0),
        )

    def covariance(self, test: Tensor) -> Tensor:
        cross = self._whiten(kernel_matrix(self._kernel, self._x, test))
        return kernel_matrix(self._kernel, test, test) - cross.T @ cross


def flat_gradient(value: Tensor, model: torch.nn.Module) -> Tensor:
    """The gradient in all of the model's trainable raw parameters, as one float64 vector."""
    parameters = [parameter for parameter in model.parameters() if parameter.requires_grad]
    return torch.cat([part.double().flatten() for part in torch.autograd.grad(value, parameters)])


def assert_likelihood_promise(model: ExactGP, value: Tensor) -> None:
    """`value`, a differentiable log likelihood per point, and its gradient match dense."""
    expected = DenseGP(model).log_likelihood()
    assert abs(value.item() - expected.item()) <= 1e-4
    gradient, exact = flat_gradient(value, model), flat_gradient(expected, model)
    assert (gradient - exact).norm() <= max(0.01 * exact.norm(), 1e-4)


def assert_prediction_promise(mean: Tensor, variance: Tensor, expected: Prediction) -> None:
    assert ((mean - expected.mean).abs() / expected.variance.sqrt()).max() <= 0.1
    assert (variance / expected.variance - 1).abs().max() <= 0.02
