"""The test suites that linear_operator and GPyTorch ship for plug-ins."""

import unittest
from typing import ClassVar

import pytest
import torch
from gp.helpers import COMPRESSED, host_settings, matern
from gpytorch.kernels import MaternKernel, RQKernel, ScaleKernel
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.test.base_kernel_test_case import BaseKernelTestCase
from gpytorch.test.model_test_case import BaseModelTestCase
from linear_operator.test import linear_operator_test_case as operator_suites

from sampletgp_torch import Compression, SampletGP, SampletKernel, SampletLinearOperator
from sampletgp_torch._gp.operators import samplet

# The suites also ask for dense matrices and for Lanczos, which are announced.
pytestmark = pytest.mark.filterwarnings("ignore::linear_operator.utils.warnings.PerformanceWarning")


@pytest.fixture(autouse=True)
def default_settings():
    with host_settings(botorch=False):
        yield


def dense_matern(operator):
    """Matérn 3/2 from the operator's own tensors, which the suites differentiate in."""
    x1, x2, theta, noise = operator.representation()
    theta = theta.to(x1)[..., None, None, :]
    squared = ((x1.unsqueeze(-2) - x2.unsqueeze(-3)) * theta[..., 1:]).square().sum(-1)
    r = (3 * squared).clamp_min(1e-30).sqrt()
    matrix = theta[..., 0] * (1 + r) * torch.exp(-r)
    if not noise.numel():
        return matrix
    return matrix + torch.diag_embed(noise.to(x1).expand(matrix.shape[:-1]))


class TestOperator(operator_suites.LinearOperatorTestCase, unittest.TestCase):
    seed = 0
    should_test_sample = True
    should_call_cg = should_call_lanczos = False
    tolerances: ClassVar = {
        **operator_suites.LinearOperatorTestCase.tolerances,
        **{
            name: {"rtol": 1e-3, "atol": 1e-4}
            for name in ("grad", "inv_quad", "logdet", "solve", "root_decomposition")
        },
    }
    batch_shape = torch.Size()
    points_shape = (6, 2)
    noise_size = 1
    compression = Compression()

    def create_linear_op(self):
        generator = torch.Generator().manual_seed(1)
        x = torch.rand(*self.batch_shape, *self.points_shape, generator=generator)
        noise = 1 + torch.rand(*self.batch_shape, self.noise_size, generator=generator)
        kernel = matern(batch_shape=self.batch_shape[-1:]).float()
        kernel.base_kernel.raw_lengthscale.data += torch.rand(
            *self.batch_shape[-1:], 1, 1, generator=generator
        )
        operator = SampletKernel(kernel, self.compression)(x).add_diagonal(noise)
        return operator.detach().float().requires_grad_(True)

    def evaluate_linear_op(self, linear_op):
        return dense_matern(linear_op)


class TestOperatorBatch(TestOperator):
    batch_shape, noise_size = torch.Size([3]), 6


class TestOperatorMultiBatch(TestOperator):
    batch_shape, should_test_sample = torch.Size([2, 3]), False


class FixedPoints(SampletLinearOperator):
    """The suite asks for gradients in every tensor; the compressed path refuses the points'."""

    def _set_requires_grad(self, val):
        self.theta.requires_grad_(val)
        self.noise.requires_grad_(val)


class TestOperatorCompressed(TestOperator):
    """On enough points for entries to be dropped, and with the factor's own square root."""

    points_shape = (128, 1)
    noise_size = 128
    # The suite bounds each entry of a solve, and of sums over it, by `atol`: ten times this.
    compression = Compression(dense_below=0, tolerance=1e-5)
    should_test_sample = False  # its 50,000 draws are too few at this size; see test_sampling.py

    @pytest.fixture(autouse=True)
    def nothing_is_small(self, monkeypatch):
        monkeypatch.setattr(samplet, "_SMALL", 0)

    def create_linear_op(self):
        plain = super().create_linear_op().detach()
        self.cache = plain.workspace.cache
        return FixedPoints(*plain.representation(), **plain._kwargs).requires_grad_(True)

    def assert_entries_were_dropped(self):
        assert self.cache.diagnostics.method == "samplet"
        assert self.cache.diagnostics.entries_per_row < 0.7 * self.points_shape[0] / 2

    def _test_solve(self, *args, **kwargs):
        super()._test_solve(*args, **kwargs)
        self.assert_entries_were_dropped()

    def _test_inv_quad_logdet(self, *args, **kwargs):
        super()._test_inv_quad_logdet(*args, **kwargs)
        self.assert_entries_were_dropped()

    def test_diagonalization(self, symeig=True):
        """GPyTorch's Lanczos, the alternative, stops short of this many rows."""
        super().test_diagonalization(symeig)

    def test_logdet(self):
        super().test_logdet()
        self.assert_entries_were_dropped()

    def test_root_decomposition(self, cholesky=False):
        super().test_root_decomposition(cholesky)
        self.assert_entries_were_dropped()


class TestOperatorCompressedBatch(TestOperatorCompressed):
    batch_shape = torch.Size([2])
    noise_size = 1


class TestRectangularOperator(operator_suites.RectangularLinearOperatorTestCase, unittest.TestCase):
    seed = 0

    def create_linear_op(self):
        generator = torch.Generator().manual_seed(1)
        x1, x2 = (torch.rand(3, size, 2, generator=generator) for size in (5, 7))
        operator = SampletKernel(matern().float())(x1, x2).evaluate_kernel()
        return operator.detach().float().requires_grad_(True)

    def evaluate_linear_op(self, linear_op):
        return dense_matern(linear_op)


class TestKernel(BaseKernelTestCase, unittest.TestCase):
    def create_kernel_no_ard(self, **kwargs):
        return SampletKernel(MaternKernel(nu=1.5, **kwargs), COMPRESSED)

    def create_kernel_ard(self, num_dims, **kwargs):
        return self.create_kernel_no_ard(ard_num_dims=num_dims, **kwargs)


class TestGeneralKernel(TestKernel):
    def create_kernel_no_ard(self, **kwargs):
        return SampletKernel(ScaleKernel(RQKernel(**kwargs)), COMPRESSED)


class TestModel(BaseModelTestCase, unittest.TestCase):
    def create_model(self, train_x, train_y, likelihood):
        return SampletGP(train_x, train_y, likelihood, compression=COMPRESSED)

    def create_test_data(self):
        return torch.randn(50, 1)

    def create_likelihood_and_labels(self):
        return GaussianLikelihood(), torch.randn(50) + 2

    def create_batch_test_data(self, batch_shape=(3,)):
        return torch.randn(*batch_shape, 50, 1)

    def create_batch_likelihood_and_labels(self, batch_shape=(3,)):
        likelihood = GaussianLikelihood(batch_shape=torch.Size(batch_shape))
        return likelihood, torch.randn(*batch_shape, 50) + 2
