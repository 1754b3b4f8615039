"""GPyTorch kernels as the numerical layers see them."""

import numpy as np
import pytest
import torch
from gp.helpers import assert_matches_dense, data, matern, samplet_gp
from gpytorch import kernels
from gpytorch.kernels import MaternKernel, RBFKernel, RQKernel, ScaleKernel
from gpytorch.priors import GammaPrior
from reference import flat_gradient, kernel_matrix

from sampletgp_torch import SampletKernel
from sampletgp_torch._gp.kernels.evaluation import kernel_blocks
from sampletgp_torch._gp.kernels.form import RadialForm, split
from sampletgp_torch._gp.kernels.general import GeneralForm

RADIAL = {
    "matern12": lambda: MaternKernel(nu=0.5),
    "matern52 ard": lambda: ScaleKernel(MaternKernel(nu=2.5, ard_num_dims=2)),
    "rbf prior": lambda: ScaleKernel(RBFKernel(lengthscale_prior=GammaPrior(2.0, 3.0))),
    "sum": lambda: ScaleKernel(matern(0.5, active_dims=[1]) + RBFKernel(ard_num_dims=2)),
    "reordered": lambda: matern(ard_num_dims=2, active_dims=[1, 0]) + RBFKernel(),
}
GENERAL = {
    "rq": lambda: ScaleKernel(RQKernel(ard_num_dims=2)),
    "periodic": lambda: ScaleKernel(kernels.PeriodicKernel()),
    "product": lambda: matern(active_dims=[0]) * RBFKernel(active_dims=[1]),
    "polynomial": lambda: kernels.PolynomialKernel(2) + matern(),
    "linear": lambda: kernels.LinearKernel() * kernels.LinearKernel() + matern(0.5),
    "one column": lambda: ScaleKernel(RQKernel(active_dims=[1])),
}
KERNELS = RADIAL | GENERAL


def perturbed(name):
    kernel = KERNELS[name]().double()
    for parameter in kernel.parameters():
        parameter.data += 0.3 * torch.randn_like(parameter)
    return kernel


@pytest.mark.parametrize("same_points", [False, True])
@pytest.mark.parametrize("name", KERNELS)
def test_entries_and_all_gradients_match_the_formulas(name, same_points):
    kernel, x1 = perturbed(name), data(30)[0].requires_grad_()
    x2 = x1 if same_points else data(20, seed=1)[0].requires_grad_()
    actual, expected = SampletKernel(kernel)(x1, x2).to_dense(), kernel_matrix(kernel, x1, x2)
    torch.testing.assert_close(actual, expected, rtol=1e-12, atol=1e-13)
    variables, cotangent = [x1, x2, *kernel.parameters()], torch.randn_like(actual)
    torch.testing.assert_close(
        torch.autograd.grad(actual, variables, cotangent),
        torch.autograd.grad(expected, variables, cotangent),
        rtol=1e-9,
        atol=1e-10,
    )


@pytest.mark.parametrize("name", RADIAL)
def test_the_fused_path_is_taken_and_equals_the_general_one(name):
    kernel, x = perturbed(name), data(40)[0]
    (fused, theta), general = split(kernel, 2), GeneralForm(kernel, 2)
    assert isinstance(fused, RadialForm)
    raw = torch.cat(general.flatten(kernel))
    fast, slow = kernel_blocks(fused, theta, x, x), kernel_blocks(general, raw, x, x)
    torch.testing.assert_close(fast, slow, rtol=1e-12, atol=1e-13)
    torch.testing.assert_close(flat_gradient(fast.sum(), kernel), flat_gradient(slow.sum(), kernel))
    np.testing.assert_allclose(fused.bind(theta).axis_scales, general.bind(raw).axis_scales)


@pytest.mark.parametrize("name", [name for name in KERNELS if "prior" not in name])
def test_any_kernel_trains_and_predicts_like_dense(name):
    assert_matches_dense(samplet_gp(*data(300), perturbed(name)), data(30, seed=1)[0])


def test_a_subclass_keeps_its_own_forward():
    class Doubled(MaternKernel):
        def forward(self, *args, **kwargs):
            return 2 * super().forward(*args, **kwargs)

    x = data(10)[0]
    expected = 2 * kernel_matrix(MaternKernel().double(), x, x)
    torch.testing.assert_close(SampletKernel(Doubled().double())(x).to_dense(), expected)


def test_unused_columns_have_no_scale():
    form, theta = split(kernels.LinearKernel(active_dims=[0]) + RQKernel(active_dims=[2]), 4)
    points = np.array([[0.0, 0, 0, 0], [5, 1, 1, 1]])
    scales = form.bind(theta, points).axis_scales
    np.testing.assert_allclose(scales, [1 / 5, 0, 1 / np.log(2), 0], rtol=1e-6)


def test_two_active_columns_of_eleven_are_fused():
    x, y = data(300, dim=11)
    model = samplet_gp(x, y, matern(active_dims=[7, 2]))
    assert isinstance(model.covar_module(x).evaluate_kernel().form, RadialForm)
    assert_matches_dense(model, data(20, dim=11, seed=1)[0])


@pytest.mark.parametrize("kind", [MaternKernel, RQKernel])
def test_each_batch_element_has_its_own_hyperparameters(kind):
    kernel = ScaleKernel(kind(batch_shape=torch.Size([3]))).double()
    for parameter in kernel.parameters():
        parameter.data.normal_()
    x = torch.rand(2, 1, 8, 2, dtype=torch.float64)
    lazy, expected = SampletKernel(kernel)(x), kernel(x).to_dense()
    torch.testing.assert_close(lazy.to_dense(), expected)
    torch.testing.assert_close(lazy[1, 2].to_dense(), expected[1, 2])
    torch.testing.assert_close(
        flat_gradient(lazy[:, 1].to_dense().sum(), kernel),
        flat_gradient(expected[:, 1].sum(), kernel),
    )


def test_scale_and_lengthscale_reach_the_wrapped_kernel():
    scaled, plain = SampletKernel(matern()), SampletKernel(MaternKernel())
    scaled.outputscale, plain.lengthscale = 2.5, 0.25
    assert scaled.base_kernel.outputscale.item() == pytest.approx(2.5)
    assert plain.base_kernel.lengthscale.item() == pytest.approx(0.25)
    with pytest.raises(AttributeError, match="outputscale"):
        plain.outputscale = 2.5


def test_unsupported_uses_are_named():
    x = data(5)[0]
    with pytest.raises(TypeError, match="must be a GPyTorch kernel"):
        SampletKernel(MaternKernel)
    with pytest.raises(TypeError, match="must be a Compression"):
        SampletKernel(MaternKernel(), 1e-3)
    with pytest.raises(ValueError, match="wrap the kernel once"):
        SampletKernel(ScaleKernel(SampletKernel(MaternKernel())))
    with pytest.raises(RuntimeError, match="ard_num_dims=3, but is given 2"):
        SampletKernel(ScaleKernel(MaternKernel(ard_num_dims=3)))(x).to_dense()
    with pytest.raises(NotImplementedError, match="one output per input"):
        SampletKernel(kernels.RBFKernelGrad())(x).to_dense()
