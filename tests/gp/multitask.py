"""GPyTorch's recipes for several outputs, and a dense twin of each on stacked rows."""

import math

import gpytorch
import torch
from gp.helpers import COMPRESSED, data, matern
from gpytorch import kernels, likelihoods, means
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from reference import Prediction, kernel_matrix

from sampletgp_torch import SampletGP, SampletKernel

OUTPUTS = 3
NOISES = torch.tensor([0.02, 0.05, 0.01], dtype=torch.float64)


def wrapped(kernel):
    return SampletKernel(kernel, COMPRESSED)


def table(size=60, seed=0, gaps=False):
    x, y = data(size, seed=seed)
    targets = torch.stack([y, 2 - y + x[:, 0], 0.5 * y * x[:, 1]], dim=-1)
    if gaps:
        targets[::3, 0] = targets[1::4, 2] = targets[5] = torch.nan
    return x, targets


class Kronecker(gpytorch.models.ExactGP):
    def __init__(self, x, y, kernel, likelihood=None):
        super().__init__(x, y, likelihood or likelihoods.MultitaskGaussianLikelihood(OUTPUTS))
        self.mean_module = means.MultitaskMean(means.ConstantMean(), OUTPUTS)
        self.covar_module = kernel
        _set_values(self.double())

    def forward(self, x):
        return MultitaskMultivariateNormal(self.mean_module(x), self.covar_module(x))


class Independent(Kronecker):
    def __init__(self, x, y, wrap=wrapped):
        kernel = kernels.MaternKernel(nu=1.5, batch_shape=torch.Size([OUTPUTS]))
        kernel.lengthscale = torch.tensor([0.3, 0.5, 0.2])
        super().__init__(x, y, wrap(kernel))

    def forward(self, x):
        batch = MultivariateNormal(self.mean_module(x).mT, self.covar_module(x))
        return MultitaskMultivariateNormal.from_batch_mvn(batch)


class Hadamard(gpytorch.models.ExactGP):
    """On the observed entries of a table. The likelihood reads the outputs from the first input."""

    def __init__(self, x, y, wrap=wrapped):
        points, outputs = (~y.isnan()).nonzero(as_tuple=True)
        likelihood = likelihoods.HadamardGaussianLikelihood(OUTPUTS)
        super().__init__((outputs[:, None], x[points]), y[points, outputs], likelihood)
        self.mean_module = means.ConstantMean()
        self.covar_module = wrap(matern(ard_num_dims=x.size(-1)))
        self.task_covar_module = kernels.IndexKernel(OUTPUTS, rank=1)
        self.double().likelihood.noise = NOISES

    def forward(self, i, x):
        covariance = self.covar_module(x).mul(self.task_covar_module(i))
        return MultivariateNormal(self.mean_module(x), covariance)


def _set_values(model):
    for number, mean in enumerate(model.mean_module.base_means):
        mean.constant = 0.3 * number
    if model.likelihood.has_global_noise:
        model.likelihood.noise = 0.01
    if model.likelihood.has_task_noise and not model.likelihood.rank:
        model.likelihood.task_noises = NOISES
    return model


def shared():
    return kernels.MultitaskKernel(matern(), OUTPUTS, rank=2)


def coregionalised():
    return kernels.LCMKernel([matern(), matern(0.5, 1.0, 0.2)], OUTPUTS)


def ready(x, y, kernel=None):
    return _set_values(SampletGP(x, y, covar_module=kernel or shared(), compression=COMPRESSED))


def _between(index):
    return index.covar_factor @ index.covar_factor.T + torch.diag(index.var)


def _matrix(kernel, a, b):
    """`(n T, k T)` covariances, with the outputs of a point together."""
    if isinstance(kernel, kernels.AdditiveKernel):
        return sum(_matrix(part, a, b) for part in kernel.kernels)
    if isinstance(kernel, kernels.LCMKernel):
        return sum(_matrix(part, a, b) for part in kernel.covar_module_list)
    if isinstance(kernel, SampletKernel):
        return _matrix(kernel.base_kernel, a, b)
    if isinstance(kernel, kernels.ScaleKernel):
        return kernel.outputscale * _matrix(kernel.base_kernel, a, b)
    if isinstance(kernel, kernels.MultitaskKernel):
        if kernel.active_dims is not None:
            a, b = a[:, kernel.active_dims], b[:, kernel.active_dims]
        values = kernel_matrix(kernel.data_covar_module, a, b)
        return torch.kron(values, _between(kernel.task_covar_module))
    distances = math.sqrt(3) * (a[:, None] - b).norm(dim=-1)  # a batch of Matérn 3/2 kernels
    scaled = distances / kernel.lengthscale
    parts = zip((1 + scaled) * torch.exp(-scaled), torch.eye(OUTPUTS).double(), strict=True)
    return sum(torch.kron(values, torch.diag(own)) for values, own in parts)


class DenseOutputs:
    """The dense twin of one of these models, given `(N, T)` targets with NaN in the gaps."""

    def __init__(self, model, x, y):
        self._model, self._x = model, x
        self.observed = ~y.flatten().isnan()
        matrix = self._kernel(x, x) + torch.diag(self.noise.repeat(len(x)))
        self.matrix = matrix[self.observed][:, self.observed]
        self.residuals = (y - self._mean(x)).flatten()[self.observed]

    @property
    def noise(self):
        likelihood = self._model.likelihood
        if isinstance(self._model, Hadamard):
            return likelihood.noise
        common = likelihood.noise if likelihood.has_global_noise else 0
        return common + (likelihood.task_noises if likelihood.has_task_noise else 0 * NOISES)

    def _mean(self, x):
        return self._model.mean_module(x).view(len(x), -1).expand(-1, OUTPUTS)

    def _kernel(self, a, b):
        model = self._model
        if not isinstance(model, Hadamard):
            return _matrix(model.covar_module, a, b)
        values = kernel_matrix(model.covar_module, a, b)
        return torch.kron(values, _between(model.task_covar_module))

    def log_density(self):
        form = self.residuals @ torch.linalg.solve(self.matrix, self.residuals)
        return -(form + self.matrix.logdet() + len(self.matrix) * math.log(2 * math.pi)) / 2

    def posterior(self, test):
        """The `(M T,)` mean and the covariance."""
        cross = self._kernel(self._x, test)[self.observed]
        gain = torch.linalg.solve(self.matrix, cross).T
        mean = self._mean(test).flatten() + gain @ self.residuals
        return mean, self._kernel(test, test) - gain @ cross

    def predict(self, test):
        mean, covariance = self.posterior(test)
        return Prediction(mean.view(-1, OUTPUTS), covariance.diagonal().view(-1, OUTPUTS))
