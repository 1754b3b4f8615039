"""Small models on the compressed path, and checks against their dense twins."""

import contextlib
from unittest.mock import patch

import gpytorch
import torch
from gpytorch.kernels import MaternKernel, ScaleKernel
from reference import DenseGP, assert_likelihood_promise, assert_prediction_promise

from sampletgp_torch import Compression, SampletGP, SampletMarginalLogLikelihood
from sampletgp_torch._system import Cache

COMPRESSED = Compression(dense_below=0)
LOSSLESS = Compression(dense_below=0, tolerance=0)


def data(size=400, dim=2, seed=0):
    generator = torch.Generator().manual_seed(seed)
    x = torch.rand(size, dim, generator=generator, dtype=torch.float64)
    noise = torch.randn(size, generator=generator, dtype=torch.float64)
    return x, torch.sin(6 * x).sum(-1) + 0.1 * noise


def matern(nu=1.5, lengthscale=0.3, outputscale=1.3, **kwargs):
    kernel = ScaleKernel(MaternKernel(nu=nu, **kwargs)).double()
    kernel.base_kernel.lengthscale, kernel.outputscale = lengthscale, outputscale
    return kernel


def samplet_gp(x, y, kernel=None, *, noise=0.02, likelihood=None, compression=COMPRESSED, **kwargs):
    kernel = matern() if kernel is None else kernel
    model = SampletGP(x, y, likelihood, covar_module=kernel, compression=compression, **kwargs)
    if likelihood is None:
        model.likelihood.noise = noise
    return model


class PlainGP(gpytorch.models.ExactGP):
    """The model of GPyTorch's regression tutorial."""

    def __init__(self, x, y, kernel, likelihood=None):
        super().__init__(x, y, likelihood or gpytorch.likelihoods.GaussianLikelihood())
        self.mean_module = gpytorch.means.ConstantMean()
        self.covar_module = kernel
        self.to(x)
        if likelihood is None:
            self.likelihood.noise = 0.02

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(self.mean_module(x), self.covar_module(x))


def log_likelihood(model, **options):
    model.train()
    mll = SampletMarginalLogLikelihood(model.likelihood, model, **options)
    return mll(model(*model.train_inputs), model.train_targets)


def no_factor():
    """A block in which factoring fails. So does solving, if nothing has been factored before."""
    return patch.object(Cache, "_factor", side_effect=AssertionError("It factored."))


def assert_compressed(model):
    kernel = next(part for part in model.covar_module.modules() if hasattr(part, "diagnostics"))
    assert kernel.diagnostics.method == "samplet"


def assert_predicts_like_dense(model, test, dense=None):
    with torch.no_grad():
        posterior = model.eval()(test)
        expected = (dense or DenseGP(model)).predict(test)
        assert_prediction_promise(posterior.mean, posterior.variance, expected)
    assert_compressed(model)


def assert_matches_dense(model, test):
    assert_likelihood_promise(model, log_likelihood(model))
    assert_compressed(model)
    assert_predicts_like_dense(model, test)


@contextlib.contextmanager
def host_settings(*, botorch):
    """GPyTorch's global settings as they are with or without `import botorch`."""
    settings, fast = gpytorch.settings, not botorch
    with (
        settings.fast_computations(fast, fast, fast),
        settings.max_cholesky_size(4096 if botorch else 800),
        settings.max_eager_kernel_size(4096 if botorch else 512),
    ):
        yield
