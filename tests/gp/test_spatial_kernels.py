"""The kernels of `sampletgp_torch.kernels` as GPyTorch kernels: values, derivatives, bad input."""

import math
import pickle
import unittest

import numpy as np
import pytest
import torch
from gp.spatial import FUSED, KERNELS, example, on_globe
from gpytorch.constraints import Interval
from gpytorch.kernels import MaternKernel, RBFKernel, ScaleKernel
from gpytorch.priors import GammaPrior
from gpytorch.test.base_kernel_test_case import BaseKernelTestCase
from reference import bessel_matern, bessel_matern_in_nu, flat_gradient, kernel_matrix
from torch.autograd import gradcheck, gradgradcheck

from sampletgp_torch import SampletKernel
from sampletgp_torch._gp.kernels.form import ProductForm, RadialForm
from sampletgp_torch._kernel.bessel import matern_values
from sampletgp_torch.kernels import GeneralMaternKernel, RotatedKernel, SphereKernel


def plain(kernel):
    return kernel


either_path = pytest.mark.parametrize("wrap", [plain, SampletKernel])


class TestGeneralMatern(unittest.TestCase, BaseKernelTestCase):
    def create_kernel_no_ard(self, **kwargs):
        return GeneralMaternKernel(0.9, **kwargs)

    def create_kernel_ard(self, num_dims, **kwargs):
        return GeneralMaternKernel(0.9, ard_num_dims=num_dims, **kwargs)


class TestSphere(unittest.TestCase, BaseKernelTestCase):
    def create_kernel_no_ard(self, **kwargs):
        return SphereKernel(GeneralMaternKernel(**kwargs))

    def create_kernel_ard(self, num_dims, **kwargs):
        return SphereKernel(GeneralMaternKernel(ard_num_dims=num_dims + 1, **kwargs))


class TestRotated(unittest.TestCase, BaseKernelTestCase):
    def create_kernel_no_ard(self, **kwargs):
        size = len(kwargs.get("active_dims", range(getattr(self, "size", 2))))
        self.size = size  # the suite next asks for the same kernel on the selected columns
        kernel = RotatedKernel(MaternKernel(ard_num_dims=size, **kwargs))
        kernel.angles = 0.4
        kernel.base_kernel.lengthscale = 1.0 + torch.arange(size)
        return kernel


@pytest.mark.parametrize("nu", [0.05, 0.3, 0.5, 1.0, 1.0001, 2.0, 3.7, 12.0, 25.0])
def test_the_table_matches_scipy_in_value_slope_and_smoothness(nu):
    squares = np.append(0, np.geomspace(1e-30 if nu < 5 else 1e-12, 1e7, 2000))
    assert np.abs(matern_values(nu, squares) - bessel_matern(nu, squares)).max() < 1e-13
    in_nu = matern_values(nu, squares, in_nu=1)
    assert np.abs(in_nu - bessel_matern_in_nu(nu, squares)).max() < 1e-9
    slopes = matern_values(nu, squares[1:], in_square=1)
    expected = bessel_matern(nu, squares[1:], slope=True)
    np.testing.assert_allclose(slopes, expected, rtol=1e-12, atol=1e-14)


@pytest.mark.parametrize(
    ("nu", "stock", "error"),
    [*((nu, MaternKernel(nu), 1e-13) for nu in (0.5, 1.5, 2.5)), (400.0, RBFKernel(), 1e-3)],
)
def test_general_matern_has_the_stock_kernels_as_cases(nu, stock, error):
    kernel, x = GeneralMaternKernel(nu).double(), torch.randn(30, 2, dtype=torch.float64)
    kernel.nu = nu
    assert (kernel(x).to_dense() - kernel_matrix(stock.double(), x, x)).abs().max() < error


@pytest.mark.parametrize("same_points", [False, True])
@pytest.mark.parametrize("name", KERNELS)
def test_entries_and_all_gradients_match_the_formulas(name, same_points):
    kernel, x, _ = example(name, 55)
    x1 = x[:31].requires_grad_()
    x2 = x1 if same_points else x[31:].requires_grad_()
    expected = kernel_matrix(kernel, x1, x2)
    variables, cotangent = [x1, x2, *kernel.parameters()], torch.randn_like(expected)
    gradients = torch.autograd.grad(expected, variables, cotangent)
    fused = SampletKernel(kernel)(x1, x2).evaluate_kernel()
    assert isinstance(fused.form, ProductForm | RadialForm) == (name in FUSED)
    # GPyTorch's own distances lose half their digits near zero.
    for actual, error in (fused.to_dense(), 1e-12), (kernel(x1, x2).to_dense(), 1e-6):
        torch.testing.assert_close(actual, expected, rtol=0, atol=error)
        found = torch.autograd.grad(actual, variables, cotangent)
        torch.testing.assert_close(found, gradients, rtol=1e3 * error, atol=1e3 * error)
    torch.testing.assert_close((fused * 3.0).to_dense(), 3 * expected)


@pytest.mark.parametrize("name", FUSED)
def test_tiles_equal_blocks(name):
    kernel, x, _ = example(name, 40)
    operator = SampletKernel(kernel)(x).evaluate_kernel()
    function, points = operator.form.bind(operator.theta), operator.x1.numpy().reshape(5, 8, -1)
    generator = np.random.default_rng(0)
    rows, columns = generator.integers(5, size=(2, 17))
    groups, out = np.ascontiguousarray(points.mT), np.zeros((18, 8, 8))
    function.tiles(groups, rows, columns, out)
    np.testing.assert_allclose(out[:17], function.blocks(points[rows], points[columns]))
    assert not out[17].any()
    weights = generator.normal(size=(18, 8, 8))
    expected = function.pull_back(points[rows], points[columns], weights[:17])
    np.testing.assert_allclose(function.pull_back_tiles(groups, rows, columns, weights), expected)


@pytest.mark.parametrize(
    ("name", "wrap"),
    [
        ("rotated in space", plain),
        ("sphere with time", plain),
        ("sphere with time", SampletKernel),
        ("plane times time", SampletKernel),
    ],
)
def test_second_derivatives_in_the_points_match_differences(name, wrap):
    kernel, x, _ = example(name, 5)

    def values(points):
        return wrap(kernel)(points, x[2:]).to_dense()

    points = x[:2].clone().requires_grad_()
    assert gradgradcheck(values, points, fast_mode=True)
    assert gradcheck(values, points, check_forward_ad=True, fast_mode=True)


@either_path
def test_the_curvature_at_a_shared_point_is_exact(wrap):
    kernel, x = GeneralMaternKernel().double(), torch.zeros(1, 1, dtype=torch.float64)
    kernel.nu, kernel.lengthscale = 1.8, 0.5
    curvature = torch.autograd.functional.hessian(lambda p: wrap(kernel)(p, x).to_dense().sum(), x)
    assert curvature.item() == pytest.approx(-1.8 / 0.8 / 0.5**2)


def test_second_derivatives_in_the_hyperparameters_match_differences():
    kernel, x = GeneralMaternKernel(0.8).double(), torch.rand(4, 2, dtype=torch.float64)
    parameters = tuple(kernel.parameters())  # the check changes them in place
    assert gradgradcheck(lambda *_: kernel.forward(x, x), parameters)


def test_a_rough_kernel_has_finite_gradients_in_float32():
    kernel, x = GeneralMaternKernel(0.06), torch.rand(5, 2, requires_grad=True)
    (1e3 * kernel(x).to_dense()).sum().backward()
    assert x.grad.isfinite().all() and kernel.raw_lengthscale.grad.isfinite().all()


@pytest.mark.parametrize("around", [SphereKernel, RotatedKernel])
def test_each_batch_element_has_its_own_hyperparameters(around):
    size = 2 if around is SphereKernel else 3
    kernel = around(GeneralMaternKernel(ard_num_dims=size, batch_shape=torch.Size([3]))).double()
    for parameter in kernel.parameters():
        parameter.data.normal_()
    x = torch.rand(2, 1, 8, 3, dtype=torch.float64)
    fused, stock = SampletKernel(kernel)(x).to_dense(), kernel(x).to_dense()
    torch.testing.assert_close(fused[1, 2], kernel_matrix(kernel[2], x[1, 0], x[1, 0]))
    torch.testing.assert_close(fused, stock)
    torch.testing.assert_close(*(flat_gradient(each.sum(), kernel) for each in (fused, stock)))


@either_path
def test_the_sphere_has_no_seam_and_measures_chords_in_degrees(wrap):
    base = GeneralMaternKernel().double()
    base.nu, base.lengthscale = 0.5, 30.0
    kernel = wrap(SphereKernel(base))

    def distance(first, second):
        points = (torch.tensor([point], dtype=torch.float64) for point in (first, second))
        return -30 * kernel(*points).to_dense().log().item()

    assert distance((-170, 20), (190, 20)) == distance((0, 90), (123, 90)) == 0
    assert distance((179.95, 0), (-179.95, 0)) == pytest.approx(0.1)
    assert distance((359.95, 0), (0.05, 0)) == pytest.approx(0.1)
    assert distance((10, -89.95), (190, -89.95)) == pytest.approx(0.1)
    assert distance((0, 0), (90, 45)) == pytest.approx(math.sqrt(2) * 180 / math.pi)


def test_clusters_see_the_positions_and_the_time():
    kernel = SphereKernel(MaternKernel(ard_num_dims=2)) + SphereKernel(RBFKernel(), [0, 1])
    kernel.kernels[0].base_kernel.lengthscale = torch.tensor([0.25, 2.0])
    operator = SampletKernel(kernel)(on_globe(5, further=1)).evaluate_kernel()
    scales = operator.form.bind(operator.theta).axis_scales
    np.testing.assert_allclose(scales, [0, 0, 0.5, 4, 4, 4], rtol=1e-6)


def test_a_shared_lengthscale_keeps_bounds_for_each_column():
    bounds = Interval(torch.tensor([10.0, 0.1]), torch.tensor([50.0, 0.3]))
    kernel = SphereKernel(RBFKernel(ard_num_dims=2, lengthscale_constraint=bounds)).double()
    x = on_globe(20, further=1)
    torch.testing.assert_close(kernel(x).to_dense(), kernel_matrix(kernel, x, x))


def test_the_first_lengthscale_lies_anticlockwise_by_the_angle():
    kernel = RotatedKernel(RBFKernel(ard_num_dims=2))
    kernel.angles, kernel.base_kernel.lengthscale = math.pi / 6, torch.tensor([2.0, 0.5])
    axes = torch.tensor([[math.sqrt(3), 1], [-1, math.sqrt(3)]]) / 2
    torch.testing.assert_close(kernel.axes, axes)
    values = kernel(axes * torch.tensor([[2.0], [0.5]]), torch.zeros(1, 2)).to_dense()
    torch.testing.assert_close(values, torch.full((2, 1), math.exp(-0.5)))


def test_pickles_name_the_public_module_and_keep_a_prior():
    kernel = SphereKernel(GeneralMaternKernel(0.7, nu_prior=GammaPrior(2.0, 2.0)))
    stored = pickle.dumps(kernel)
    assert b"sampletgp_torch.kernels" in stored
    ((_, module, _, read, _),) = pickle.loads(stored).named_priors()
    assert read(module).item() == pytest.approx(0.7)


@either_path
def test_bad_inputs_are_named(wrap):
    x = on_globe(50, further=1)
    with pytest.raises(ValueError, match=r"latitude of .* swapped"):
        wrap(SphereKernel(MaternKernel()))(x[:, [1, 0]]).to_dense()
    with pytest.raises(ValueError, match="needs two input columns"):
        wrap(SphereKernel(MaternKernel()))(x[:, 0]).to_dense()
    with pytest.raises(ValueError, match="one lengthscale for the sphere"):
        wrap(SphereKernel(ScaleKernel(MaternKernel(ard_num_dims=3))))(x).to_dense()
    with pytest.raises(RuntimeError, match="ard_num_dims"):
        wrap(ScaleKernel(RotatedKernel(MaternKernel(ard_num_dims=2))))(x).to_dense()


def test_bad_arguments_are_named():
    for nu in (0, -1.0, math.inf, math.nan, "1.5"):
        with pytest.raises(ValueError, match="positive, finite"):
            GeneralMaternKernel(nu)
    with pytest.raises(ValueError, match="wider nu_constraint"):
        GeneralMaternKernel().nu = 30
    with pytest.raises(TypeError, match="must be a GPyTorch kernel"):
        SphereKernel(MaternKernel)
    with pytest.raises(ValueError, match="not to both"):
        SphereKernel(MaternKernel(active_dims=[0, 1]), active_dims=[1, 0])
    with pytest.raises(ValueError, match="goes around the SphereKernel"):
        SphereKernel(SampletKernel(MaternKernel()))
    with pytest.raises(ValueError, match="ard_num_dims=2"):
        RotatedKernel(MaternKernel())
    with pytest.raises(ValueError, match="cannot be rotated"):
        RotatedKernel(SphereKernel(MaternKernel(ard_num_dims=2)))
