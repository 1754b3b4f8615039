"""A dense float64 Gaussian process, written from the formulas, with distances by differences.

It reads hyperparameters from GPyTorch's modules and uses none of their numerics, nor ours.
Everything is unbatched and differentiable in the raw parameters and the points.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np
import torch
from gpytorch import kernels
from gpytorch.models import ExactGP
from scipy import special
from torch import Tensor

from sampletgp_torch import SampletKernel
from sampletgp_torch.kernels import (
    GeneralMaternKernel,
    NonstationaryKernel,
    RotatedKernel,
    SphereKernel,
)


def kernel_matrix(kernel: kernels.Kernel, x1: Tensor, x2: Tensor) -> Tensor:
    """`(n, k)` values at `(n, d)` and `(k, d)` points."""
    return _values(kernel, x1.double()[:, None], x2.double()[None])


def kernel_diagonal(kernel: kernels.Kernel, x: Tensor) -> Tensor:
    return _values(kernel, x.double(), x.double())


def _values(kernel: kernels.Kernel, a: Tensor, b: Tensor) -> Tensor:
    if kernel.active_dims is not None:
        a, b = a[..., kernel.active_dims], b[..., kernel.active_dims]
    return _selected(kernel, a, b)


def _selected(kernel: kernels.Kernel, a: Tensor, b: Tensor) -> Tensor:
    """The values at the active columns, which a wrapper selects for its base kernel."""
    if isinstance(kernel, SampletKernel):
        return _selected(kernel.base_kernel, a, b)
    if isinstance(kernel, kernels.ScaleKernel):
        return kernel.outputscale.double() * _selected(kernel.base_kernel, a, b)
    if isinstance(kernel, SphereKernel):
        return _selected(kernel.base_kernel, _in_space(a), _in_space(b))
    if isinstance(kernel, NonstationaryKernel):
        warp, log_amplitude = kernel.warp or (lambda x: x), kernel.log_amplitude
        values = _values(kernel.base_kernel, warp(a), warp(b))
        for side in (a, b) if log_amplitude else ():
            values = values * log_amplitude(side).reshape(side.shape[:-1]).exp()
        return values
    if isinstance(kernel, RotatedKernel):
        turned = _turned(a - b, kernel.angles.double())
        return _selected(kernel.base_kernel, turned, torch.zeros_like(turned))
    if isinstance(kernel, kernels.AdditiveKernel):
        return sum(_values(part, a, b) for part in kernel.kernels)
    if isinstance(kernel, kernels.ProductKernel):
        return math.prod(_values(part, a, b) for part in kernel.kernels)
    if isinstance(kernel, kernels.LinearKernel):
        return (a * b * kernel.variance.double()[0]).sum(-1)
    if isinstance(kernel, kernels.IndexKernel):
        factor = kernel.covar_factor.double()
        return (factor @ factor.T + kernel.var.diag())[a[..., 0].long(), b[..., 0].long()]
    if isinstance(kernel, kernels.PolynomialKernel):
        return ((a * b).sum(-1) + kernel.offset.double()) ** kernel.power
    if isinstance(kernel, kernels.CosineKernel):
        return torch.cos(math.pi * (a - b).squeeze(-1) / kernel.period_length.double()[0])
    lengthscale = kernel.lengthscale.double()[0]
    if isinstance(kernel, kernels.PeriodicKernel):
        sines = torch.sin(math.pi * (a - b) / kernel.period_length.double()[0])
        return torch.exp(-2 * (sines**2 / lengthscale).sum(-1))
    if 1 < len(lengthscale) == a.size(-1) - 2:  # on a sphere, the first serves x, y and z
        lengthscale = torch.cat([lengthscale[:1], lengthscale[:1], lengthscale])
    squares = [(u - v) ** 2 for u, v in zip(a.unbind(-1), b.unbind(-1), strict=True)]
    if len(lengthscale) == 1:
        squares = [sum(squares[1:], squares[0])]
    parts = [square * scale**-2 for square, scale in zip(squares, lengthscale, strict=True)]
    squared = sum(parts[1:], parts[0])
    if isinstance(kernel, kernels.RBFKernel):
        return torch.exp(-squared / 2)
    if isinstance(kernel, kernels.RQKernel):
        alpha = kernel.alpha.double()
        return (1 + squared / (2 * alpha)) ** -alpha
    if isinstance(kernel, kernels.MaternKernel):
        r = torch.sqrt(2 * kernel.nu * squared.clamp_min(1e-200))
        if kernel.nu == 0.5:
            return torch.exp(-r)
        return torch.exp(-r) * (1 + r if kernel.nu == 1.5 else 1 + r + r**2 / 3)
    if isinstance(kernel, GeneralMaternKernel):
        return _BesselMatern.apply(squared, kernel.nu.double())
    raise NotImplementedError(type(kernel).__name__)


def _in_space(points: Tensor) -> Tensor:
    east, north = points[..., :1] * math.pi / 180, points[..., 1:2] * math.pi / 180
    unit = torch.cat([north.cos() * east.cos(), north.cos() * east.sin(), north.sin()], -1)
    return torch.cat([unit * 180 / math.pi, points[..., 2:]], -1)


def _turned(steps: Tensor, angles: Tensor) -> Tensor:
    size = steps.size(-1)
    for angle, (i, j) in zip(angles, itertools.combinations(range(size), 2), strict=True):
        generator = torch.zeros(size, size, dtype=torch.float64)
        generator[j, i], generator[i, j] = 1, -1
        steps = steps @ torch.linalg.matrix_exp(angle * generator)
    return steps


def bessel_matern(nu: float, squared: np.ndarray, slope: bool = False) -> np.ndarray:
    """By SciPy's `K_ν`; or its derivative in the squared distance, taken as zero at zero."""
    z = np.sqrt(2 * nu * np.where(squared > 0, squared, 1.0))
    order = nu - slope
    values = 2 ** (1 - nu) / special.gamma(nu) * z**order * special.kv(order, z)
    return np.where(squared > 0, -nu * values if slope else values, float(not slope))


def bessel_matern_in_nu(nu: float, squared: np.ndarray) -> np.ndarray:
    """By differences of fourth order."""
    step = 1e-3 * nu
    near, far = (
        bessel_matern(nu + k * step, squared) - bessel_matern(nu - k * step, squared)
        for k in (1, 2)
    )
    return (8 * near - far) / (12 * step)


class _BesselMatern(torch.autograd.Function):
    @staticmethod
    def forward(ctx, squared, nu):
        distinct, ctx.places = np.unique(squared.detach().numpy(), return_inverse=True)
        ctx.arguments = nu.item(), distinct
        return torch.tensor(bessel_matern(*ctx.arguments)[ctx.places])

    @staticmethod
    def backward(ctx, cotangent):
        slope = torch.tensor(bessel_matern(*ctx.arguments, slope=True)[ctx.places])
        in_nu = torch.tensor(bessel_matern_in_nu(*ctx.arguments)[ctx.places])
        return cotangent * slope, (cotangent * in_nu).sum()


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
        self._centred = y.double() - self._mean(self._x).double()
        self._white = self._whiten(self._centred[:, None])[:, 0]

    def _whiten(self, columns: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self._lower, columns, upper=False)

    def log_likelihood(self) -> Tensor:
        """Per point, without priors."""
        terms = self._white**2 + 2 * self._lower.diagonal().log() + math.log(2 * math.pi)
        return -terms.mean() / 2

    def linearised_log_likelihood(self) -> Tensor:
        """Has its gradient, `tr((α αᵀ − A⁻¹) dA) / 2 − αᵀ dy` per point, at a third of the cost."""
        with torch.no_grad():
            alpha = torch.cholesky_solve(self._centred[:, None], self._lower)[:, 0]
            weights = torch.cholesky_inverse(self._lower).mT.addr_(alpha, alpha, beta=-1)
        trace = weights.flatten() @ self.matrix.flatten()
        return (trace / 2 - alpha @ self._centred) / len(alpha)

    def draw(self) -> Tensor:
        """`(N,)` targets from the prior, less its mean."""
        return self._lower @ torch.randn(len(self._lower), dtype=torch.float64)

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
    dense = DenseGP(model)
    assert abs(value.item() - dense.log_likelihood().item()) <= 1e-4
    gradient = flat_gradient(value, model)
    exact = flat_gradient(dense.linearised_log_likelihood(), model)
    assert (gradient - exact).norm() <= max(0.01 * exact.norm(), 1e-4)


def assert_covariance_promise(found: Tensor, expected: Tensor) -> None:
    deviations = expected.diagonal(dim1=-2, dim2=-1).sqrt()
    assert (
        (found - expected) / deviations[..., None] / deviations[..., None, :]
    ).abs().max() <= 0.02


def assert_prediction_promise(mean: Tensor, variance: Tensor, expected: Prediction) -> None:
    assert ((mean - expected.mean).abs() / expected.variance.sqrt()).max() <= 0.1
    assert (variance / expected.variance - 1).abs().max() <= 0.02
