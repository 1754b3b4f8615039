"""A BoTorch model's factor is chosen, and made, for the many solves of an acquisition."""

from unittest.mock import patch

import torch
from bo.twins import assert_same_posterior
from botorch.models import SingleTaskGP
from gpytorch.kernels import MaternKernel
from gpytorch.likelihoods import GaussianLikelihood

from sampletgp_torch import Compression, SampletKernel
from sampletgp_torch._system.multilevel.matrix import NoisyMatrix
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


@torch.no_grad()
def test_sparse_cholesky_is_taken_where_plain_predictions_would_iterate():
    ours, plain, dense, candidates = models(4000, 3, 0.5, Compression())
    assert_same_posterior(ours.posterior(candidates), dense.posterior(candidates))
    plain.posterior(candidates)
    assert ours.diagnostics.solver == "supernodal"
    assert plain.covar_module.diagnostics.solver == "multilevel"


@torch.no_grad()
def test_multilevel_solves_take_fewer_products():
    ours, plain, dense, candidates = models(2500, 3, 2.5, Compression(solver="multilevel"))
    products = []
    for model in (ours, plain):
        model.posterior(candidates[:1])  # factors
        with patch.object(
            NoisyMatrix, "multiply", autospec=True, side_effect=NoisyMatrix.multiply
        ) as multiply:
            assert_same_posterior(model.posterior(candidates), dense.posterior(candidates))
        assert model.covar_module.diagnostics.solver == "multilevel"
        products.append(multiply.call_count)
    assert 0 < products[0] < products[1]
