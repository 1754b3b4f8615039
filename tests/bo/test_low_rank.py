"""BoTorch on a kernel with low-rank terms."""

import torch
from bo.twins import assert_compressed, assert_same_posterior, assert_sample_moments, points, twins
from botorch.acquisition import qLogExpectedImprovement
from botorch.sampling import SobolQMCNormalSampler
from botorch.sampling.pathwise import draw_matheron_paths
from gpytorch.kernels import LinearKernel, MaternKernel, PeriodicKernel, ScaleKernel


def kernel():
    return (
        ScaleKernel(MaternKernel(active_dims=[0]))
        + PeriodicKernel(active_dims=[1])
        + LinearKernel()
    )


def test_posterior_paths_and_acquisition_match_the_stock_model():
    ours, stock = twins(kernel=kernel)
    test = points(6)
    assert_same_posterior(ours.posterior(test), stock.posterior(test))
    paths = draw_matheron_paths(ours, torch.Size([500]))
    assert_sample_moments(paths(test), stock.posterior(test))
    assert_compressed(ours)

    candidates = points(3, 2).requires_grad_()
    sampler = SobolQMCNormalSampler(torch.Size([32]), seed=0)
    values = [qLogExpectedImprovement(m, 10.0, sampler)(candidates) for m in (ours, stock)]
    found, expected = (torch.autograd.grad(value.sum(), candidates)[0] for value in values)
    assert (found - expected).norm() <= 0.01 * expected.norm()
