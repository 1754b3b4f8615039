"""Models with the kernels of `sampletgp_torch.kernels`: the promise, paths and `fit`."""

import math

import pytest
import torch
from gp.helpers import (
    PlainGP,
    assert_matches_dense,
    assert_predicts_like_dense,
    data,
    log_likelihood,
    samplet_gp,
)
from gp.spatial import KERNELS, example, general, on_globe, rotated, with_lengthscale
from gpytorch.constraints import GreaterThan
from gpytorch.kernels import LinearKernel, MaternKernel, PeriodicKernel, ScaleKernel
from gpytorch.likelihoods import GaussianLikelihood
from reference import DenseGP, assert_prediction_promise, kernel_matrix

from sampletgp_torch import Compression, SampletGP, fit
from sampletgp_torch._fit.directions import principal_axes
from sampletgp_torch._gp.kernels.rotated import angles_of, rotation
from sampletgp_torch._gp.prediction.paths import PosteriorPaths
from sampletgp_torch._kernel import products
from sampletgp_torch.kernels import GeneralMaternKernel, RotatedKernel, SphereKernel

either_solver = pytest.mark.parametrize("solver", ["supernodal", "multilevel"])


def assert_promise(kernel, x, y, solver, noise=0.02):
    """Twenty of the points are held out."""
    options = Compression(dense_below=0, solver=solver)
    model = samplet_gp(x[20:], y[20:], kernel, noise=noise, compression=options)
    assert_matches_dense(model, x[:20])
    assert model.covar_module.diagnostics.solver == solver


def draw(kernel, x, noise):
    matrix = kernel_matrix(kernel, x, x).detach() + noise * torch.eye(len(x))
    return torch.linalg.cholesky(matrix) @ torch.randn(len(x), dtype=torch.float64)


@either_solver
@pytest.mark.parametrize("name", KERNELS)
def test_each_kernel_trains_and_predicts_like_dense(name, solver):
    assert_promise(*example(name, 260), solver)


@either_solver
def test_the_table_is_accurate_enough_for_almost_no_noise(solver):
    kernel, x = general(3.3, 0.4, 0.4).double(), data(260)[0]
    likelihood = GaussianLikelihood(noise_constraint=GreaterThan(1e-9)).double()
    likelihood.noise = torch.tensor(1e-6)
    options = Compression(dense_below=0, solver=solver)
    model = samplet_gp(x, draw(kernel, x, 1e-6), kernel, likelihood=likelihood, compression=options)
    assert_matches_dense(model, data(20, seed=1)[0])
    assert model.covar_module.diagnostics.solver == solver


@pytest.mark.parametrize("name", ["rotated", "sphere"])
def test_low_rank_terms_go_beside_them(name):
    kernel, x, y = example(name, 200)
    kernel = ScaleKernel(kernel) + PeriodicKernel(active_dims=[0]) + LinearKernel(active_dims=[1])
    assert_promise(kernel.double(), x, y, "supernodal")


@torch.no_grad()
def test_oblique_axes_cost_no_more_than_the_inputs_own_and_may_drift():
    x, y = data(1200)
    kernel = rotated(general(1.5, 0.8, 0.05), math.pi / 4).double()

    def diagnostics(model):
        log_likelihood(model)
        return model.covar_module.diagnostics

    model = samplet_gp(x, y, kernel)
    straight = diagnostics(samplet_gp(x @ kernel.axes.mT, y, kernel.base_kernel))
    assert diagnostics(model).entries_per_row < 1.2 * straight.entries_per_row
    kernel.angles = kernel.angles + 1e-3
    assert diagnostics(model).reused_pattern


@torch.no_grad()
def test_terms_of_different_shapes_share_clusters_that_suit_both(monkeypatch):
    ridge = rotated(with_lengthscale(MaternKernel(0.5, ard_num_dims=2), 8.0, 0.4), 0.7)
    kernel = (ridge + ScaleKernel(with_lengthscale(MaternKernel(1.5), 0.02))).double()

    def entries():
        options = Compression(dense_below=0, solver="multilevel")
        model = samplet_gp(*data(5000), kernel, noise=1e-3, compression=options)
        log_likelihood(model)
        return model.covar_module.diagnostics.entries_per_row

    shared = entries()
    monkeypatch.setattr(products, "shared_metric", lambda metrics, _: metrics.sum(axis=0))
    assert shared < 0.7 * entries()


@torch.no_grad()
@pytest.mark.parametrize("name", ["plane times time", "sphere with time"])
def test_plain_gpytorch_predicts_like_dense(name):
    kernel, x, y = example(name, 100)
    model = PlainGP(x[20:], y[20:], kernel).eval()
    posterior = model(x[:20])
    assert_prediction_promise(posterior.mean, posterior.variance, DenseGP(model).predict(x[:20]))


@either_solver
def test_many_test_points_are_turned_like_the_training_points(solver):
    kernel, x, y = example("rotated", 500)
    options = Compression(dense_below=0, solver=solver)
    assert_predicts_like_dense(samplet_gp(x[300:], y[300:], kernel, compression=options), x[:300])


def test_the_gradient_of_a_prediction_is_in_degrees():
    kernel, x, y = example("sphere with time", 110)
    model, test = samplet_gp(x[10:], y[10:], kernel).eval(), x[:10].clone().requires_grad_()
    found, expected = (
        torch.autograd.grad((each.mean + each.variance).sum(), test)[0]
        for each in (model(test), DenseGP(model).predict(test))
    )
    assert ((found - expected).norm(dim=0) < 0.01 * expected.norm(dim=0)).all()


@torch.no_grad()
@pytest.mark.parametrize(
    "name", ["general", "rotated in space", "sphere", "sphere with time", "sphere times time"]
)
def test_paths_have_the_posterior_covariance(name):
    kernel, x, y = example(name, 210)
    model = samplet_gp(x[10:], y[10:], kernel, noise=1e-3).eval()
    paths = PosteriorPaths(model.samplet_strategy().posterior.covariance, 2000)
    draws = paths(model.covar_module(x[:10]).evaluate_kernel().x1)
    expected = DenseGP(model).covariance(x[:10])
    scale = expected.diagonal().sqrt()
    assert ((draws.mT @ draws / len(draws) - expected) / scale / scale[:, None]).abs().max() < 0.15


@torch.no_grad()
@pytest.mark.parametrize("size", [2, 3, 4])
def test_angles_are_recovered_from_axes(size):
    axes = torch.linalg.qr(torch.randn(size, size, dtype=torch.float64)).Q
    overlaps = rotation(angles_of(axes), size) @ axes.mT
    torch.testing.assert_close(overlaps.abs(), torch.eye(size, dtype=torch.float64))


def test_the_first_axis_starts_along_the_ridges():
    x = data(500)[0]
    y = torch.sin(9 * (x[:, 0] - x[:, 1]))
    y[::7] = math.nan
    assert principal_axes(x, y)[0].sum().abs() > 0.99 * math.sqrt(2)


def test_fit_finds_axes_on_the_diagonal_and_the_smoothness():
    x = 1000 * data(350)[0]
    y = draw(rotated(general(0.9, 600.0, 100.0), -math.pi / 4), x, 1e-3)
    kernel = RotatedKernel(GeneralMaternKernel(ard_num_dims=2))
    assert fit(SampletGP(x, y, covar_module=ScaleKernel(kernel)), progress=False).converged
    short, long = kernel.base_kernel.lengthscale[0].sort().values
    along = kernel.axes[kernel.base_kernel.lengthscale.argmax()]
    assert along.sum().abs() < 0.15 and 4 < long / short < 9
    assert 0.65 < kernel.base_kernel.nu < 1.25


def test_fit_on_the_sphere_with_seconds_leaves_a_frozen_smoothness():
    x = on_globe(300, further=1) * torch.tensor([1, 1, 1e6])
    y = draw(SphereKernel(general(1.5, 50.0, 8e5)), x, 1e-2)
    base = GeneralMaternKernel(ard_num_dims=2)
    base.raw_nu.requires_grad_(False)
    model = SampletGP(x, y, covar_module=ScaleKernel(SphereKernel(base)))
    assert fit(model, progress=False).converged
    assert base.lengthscale[0].tolist() == pytest.approx([50, 8e5], rel=0.4)
    assert base.nu.item() == pytest.approx(1.5)


def test_fit_keeps_the_smoothness_of_an_analytic_function_in_range():
    x = data(60, dim=1)[0]
    kernel = GeneralMaternKernel()
    model = SampletGP(x, torch.sin(9 * x[:, 0]), covar_module=ScaleKernel(kernel))
    assert fit(model, progress=False).converged
    assert 10 < kernel.nu <= 25
