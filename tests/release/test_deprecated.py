"""Deprecated methods warn, and what they return works as it did in its release."""

import numpy as np
import pytest
import torch
from gpytorch.kernels import MaternKernel
from reference import kernel_matrix
from release.programs import COMPRESSED, objective

from sampletgp_torch import SampletKernel

SIZE, NOISE = 300, 0.05


def factored(operator, **options):
    with pytest.warns(DeprecationWarning, match="factored is deprecated") as caught:
        matrices = operator.factored(**options)
    assert caught[0].filename == __file__
    return matrices


@pytest.mark.parametrize("predicting", [False, True])
def test_factored_gives_each_batch_elements_matrix(predicting):
    x = torch.rand(2, SIZE, 2, dtype=torch.float64)
    kernel = SampletKernel(MaternKernel(nu=1.5), COMPRESSED).double()
    matrices = factored(kernel(x).add_jitter(NOISE), predicting=predicting)
    assert kernel.diagnostics is None  # nothing is factored until it is used
    for matrix, points in zip(matrices, x, strict=True):
        y = objective(points)[:, None]
        dense = kernel_matrix(kernel, points, points) + NOISE * torch.eye(SIZE)
        exact = (y * torch.linalg.solve(dense, y)).sum() + dense.logdet()
        found = matrix.inv_quad_logdet(y, None).sum()
        assert kernel.diagnostics.method == "samplet"
        assert abs(found - exact) / 2 <= 1e-4 * SIZE
        raw = kernel.base_kernel.raw_lengthscale
        slope, exact_slope = (
            torch.autograd.grad(value, raw, retain_graph=True)[0] for value in (found, exact)
        )
        torch.testing.assert_close(slope, exact_slope, rtol=0.01, atol=0)
        assert matrix.requires_grad and not matrix.detach().requires_grad
        assert (dense @ matrix.detach().solve(y) - y).norm() <= 1e-3 * y.norm()


@torch.no_grad()
def test_a_factorization_has_its_old_members_and_is_kept():
    x, test = torch.rand(SIZE + 20, 2, dtype=torch.float64).split(SIZE)
    kernel = SampletKernel(MaternKernel(nu=1.5), COMPRESSED).double()
    operator = kernel(x).add_jitter(NOISE)
    (matrix,) = factored(operator, predicting=True)
    factorization, points, _, noise = matrix
    assert factorization is matrix.factorization
    assert np.array_equal(factorization.points, points) and noise.item() == pytest.approx(NOISE)

    factorization.expect(objective(x)[:, None])
    dense = kernel_matrix(kernel, x, x) + NOISE * torch.eye(SIZE)
    cross = kernel_matrix(kernel, x, test)
    variance = 1 - (cross * torch.linalg.solve(dense, cross)).sum(0)
    system = factorization.system
    np.testing.assert_allclose(1 - system.explained_variance(test.numpy()), variance, rtol=0.02)
    assert system.logdet == pytest.approx(dense.logdet().item(), abs=2e-4 * SIZE)

    done = kernel.diagnostics
    factored(operator, predicting=True)[0].solve(cross)
    assert kernel.diagnostics is done
    factorization.release()
    matrix.solve(cross)
    assert kernel.diagnostics is not done
