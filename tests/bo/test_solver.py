"""A BoTorch model's factor and posterior depend on its kernel, and not on its class."""

import pytest
import torch
from bo.twins import assert_same_posterior
from botorch.models import SingleTaskGP
from gpytorch.kernels import MaternKernel
from gpytorch.likelihoods import GaussianLikelihood

from sampletgp_torch import Compression, SampletKernel
from sampletgp_torch.bo import SampletSingleTaskGP


def models(size, dimension, nu, compression):
    """Ours, the stock model with our kernel, and the dense one; and some candidates."""
    generator = torch.Generator().manual_seed(0)
    x = torch.rand(size + 8, dimension, generator=generator, dtype=torch.float64)
    x, candidates = x[8:], x[:8]
    y = (6 * x).sin().sum(-1, keepdim=True)

    def build(kind, wrap=lambda kernel: kernel, **options):
        kernel = wrap(MaternKernel(nu=nu).initialize(lengthscale=0.3))
        likelihood = GaussianLikelihood().initialize(noise=0.003)
        return kind(x, y, likelihood=likelihood, covar_module=kernel, **options)

    ours = build(SampletSingleTaskGP, compression=compression)
    plain = build(SingleTaskGP, lambda kernel: SampletKernel(kernel, compression))
    return ours, plain, build(SingleTaskGP), candidates


@pytest.mark.parametrize(
    ("size", "dimension", "solver"), [(4000, 3, "multilevel"), (2500, 1, "supernodal")]
)
@torch.no_grad()
def test_a_stock_model_gets_the_same_solver_and_posterior(size, dimension, solver):
    ours, plain, dense, candidates = models(size, dimension, 0.5, Compression())
    found, same = (model.posterior(candidates) for model in (ours, plain))
    assert_same_posterior(found, dense.posterior(candidates))
    torch.testing.assert_close(same.mean, found.mean)
    torch.testing.assert_close(same.covariance_matrix, found.covariance_matrix)
    assert ours.diagnostics.solver == plain.covar_module.diagnostics.solver == solver
