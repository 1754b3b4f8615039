"""Amplitude, range and noise that vary: the fields, and models with them against dense."""

import copy
import io
import math

import numpy as np
import pytest
import torch
from gp.helpers import (
    COMPRESSED,
    assert_compressed,
    assert_predicts_like_dense,
    data,
    matern,
    no_factor,
    samplet_gp,
)
from gpytorch.kernels import LinearKernel, MaternKernel, ScaleKernel
from gpytorch.mlls import ExactMarginalLogLikelihood
from reference import (
    DenseGP,
    Prediction,
    assert_covariance_promise,
    assert_prediction_promise,
    flat_gradient,
    kernel_matrix,
)
from scipy import fft
from scipy.interpolate import NdBSpline
from torch import nn

from sampletgp_torch import (
    Compression,
    SampletGP,
    SampletMarginalLogLikelihood,
    aggregate,
    cross_validate,
    fit,
    leave_one_out,
    load_posterior,
    save_posterior,
)
from sampletgp_torch._fit import driver
from sampletgp_torch._fit.fields import FieldAxes
from sampletgp_torch._fit.parameters import Parameter
from sampletgp_torch._gp.fields.smooth import spectrum
from sampletgp_torch._gp.kernels.general import GeneralForm
from sampletgp_torch.kernels import NonstationaryKernel, SmoothField, SmoothWarp, SphereKernel
from sampletgp_torch.likelihoods import VaryingNoiseLikelihood


def moved(field, size=0.5):
    field.values.data.normal_(0, size)
    return field


def network(outputs):
    return nn.Sequential(nn.Linear(2, 6), nn.Tanh(), nn.Linear(6, outputs)).double()


def varying_model(x, y, kernel, log_scale=None, compression=COMPRESSED):
    likelihood = VaryingNoiseLikelihood(log_scale or moved(SmoothField(x))).double()
    likelihood.noise = 0.02
    return samplet_gp(x, y, kernel, likelihood=likelihood, compression=compression)


def noise_at(model, x):
    return model.likelihood.noise * (2 * model.likelihood.log_scale(x).flatten()).exp()


def dense_twin(model, rows=slice(None)):
    x, y = model.train_inputs[0][rows], model.train_targets[rows]
    return DenseGP(model, x, y, noise_at(model, x))


KERNELS = {
    "amplitude": lambda x: NonstationaryKernel(matern(), moved(SmoothField(x))),
    "both": lambda x: NonstationaryKernel(
        matern(0.5), moved(SmoothField(x)), moved(SmoothWarp(x, active_dims=[1]))
    ),
    "networks": lambda x: ScaleKernel(NonstationaryKernel(matern(), network(1), network(2))),
    "beside a trend": lambda x: (
        NonstationaryKernel(matern(active_dims=[0]), network(1), active_dims=[1, 0])
        + LinearKernel(active_dims=[0])
    ),
    "in a sum": lambda x: NonstationaryKernel(matern(0.5, 0.1), moved(SmoothField(x))) + matern(),
    "on a sphere": lambda x: NonstationaryKernel(SphereKernel(matern()), moved(SmoothField(x))),
}


@pytest.mark.parametrize(
    ("name", "solver"), [*((name, "multilevel") for name in KERNELS), ("amplitude", "supernodal")]
)
def test_fields_train_and_predict_like_dense_on_the_fused_path(name, solver):
    x, y = data(300)
    options = Compression(dense_below=0, solver=solver)
    model = varying_model(x, y, KERNELS[name](x).double(), compression=options)
    value = SampletMarginalLogLikelihood(model.likelihood, model)(model(x), y, x)
    value = value - sum(field.loss() for field in model.added_loss_terms()) / len(x)
    dense = dense_twin(model)
    assert value.item() == pytest.approx(dense.log_likelihood().item(), abs=1e-4)
    exact = flat_gradient(dense.log_likelihood(), model)
    assert (flat_gradient(value, model) - exact).norm() <= 0.01 * exact.norm()
    assert model.diagnostics.solver == solver
    assert GeneralForm.__name__ not in repr(model.covar_module(x).evaluate_kernel().form)
    assert_predicts_like_dense(model, 1.2 * data(20, seed=1)[0] - 0.1, dense)


@pytest.mark.parametrize("name", KERNELS)
def test_the_kernel_is_an_ordinary_one_too(name):
    x = data(20)[0]
    kernel = KERNELS[name](x).double()
    torch.testing.assert_close(kernel(x, x[:7]).to_dense(), kernel_matrix(kernel, x, x[:7]))
    torch.testing.assert_close(kernel(x, diag=True), kernel_matrix(kernel, x, x).diagonal())


def test_only_a_learned_warp_asks_for_the_gradient_in_the_coordinates():
    x, y = data(50)
    kernel = KERNELS["both"](x)
    model = samplet_gp(x, y, kernel)
    assert model.covar_module(x).evaluate_kernel().form.moves
    kernel.warp.requires_grad_(False)
    assert not model.covar_module(x).evaluate_kernel().form.moves


@pytest.fixture
def model():
    x, y = data(300)
    return varying_model(x, y, KERNELS["both"](x)).eval()


@torch.no_grad()
def test_validation_matches_dense(model):
    x, y = model.train_inputs[0], model.train_targets
    precision = dense_twin(model).matrix.inverse()
    variance = 1 / precision.diagonal()
    expected = y - variance * (precision @ y), variance
    assert_prediction_promise(*leave_one_out(model), Prediction(*expected))
    is_test = torch.arange(len(x)) < 40
    found = cross_validate(model, is_test)
    mean, variance = dense_twin(model, ~is_test).predict(x[is_test])
    expected = Prediction(mean, variance + noise_at(model, x[is_test]))
    assert_prediction_promise(found.mean[is_test], found.variance[is_test], expected)


@torch.no_grad()
def test_covariances_samples_averages_and_fantasies_match_dense(model):
    test, targets = data(12, seed=1)
    dense = dense_twin(model)
    mean, covariance = dense.predict(test).mean, dense.covariance(test)
    noisy = model.likelihood(model(test), test).covariance_matrix
    assert_covariance_promise(noisy, covariance + noise_at(model, test).diag())
    draws = (model(test).sample(torch.Size([4000])) - mean) / covariance.diagonal().sqrt()
    assert draws.mean(0).abs().max() < 0.1 and (draws.std(0) - 1).abs().max() < 0.06
    average = aggregate(model, test)
    expected = Prediction(mean.mean()[None], covariance.mean()[None])
    assert_prediction_promise(average.mean, average.variance, expected)
    fantasy = model.get_fantasy_model(test[:6], targets[:6])
    posterior = fantasy(test)
    assert_prediction_promise(posterior.mean, posterior.variance, dense_twin(fantasy).predict(test))


@pytest.mark.parametrize("name", ["networks", "in a sum"])
def test_predictions_are_differentiable_through_the_fields(name):
    x, y = data(300)
    model = varying_model(x, y, KERNELS[name](x).double()).eval()
    test = data(8, seed=1)[0].requires_grad_()
    posterior = model(test)
    moments = posterior.mean, posterior.variance
    for found, exact in zip(moments, dense_twin(model).predict(test), strict=True):
        ours, theirs = (
            torch.autograd.grad(f.sum(), test, retain_graph=True) for f in (found, exact)
        )
        assert (ours[0] - theirs[0]).norm() <= 0.05 * theirs[0].norm()


@torch.no_grad()
def test_pickles_state_dicts_and_posteriors_restore_the_model(model, tmp_path):
    test, dense = data(10, seed=1)[0], dense_twin(model)
    torch.save(model, stored := io.BytesIO())
    assert b"sampletgp_torch._gp.fields" not in stored.getvalue()
    stored.seek(0)
    assert_predicts_like_dense(torch.load(stored, weights_only=False), test, dense)
    x, y = model.train_inputs[0], model.train_targets
    fresh = varying_model(x, y, KERNELS["both"](x[:50])).eval()  # with other grid lines
    fresh.load_state_dict(model.state_dict())
    save_posterior(model, tmp_path / "posterior.npz")
    load_posterior(fresh, tmp_path / "posterior.npz")
    with no_factor():
        posterior = fresh(test)
        assert_prediction_promise(posterior.mean, posterior.variance, dense.predict(test))


def uneven_data(size):
    """In units far from one. The signal and the noise both grow from left to right."""
    x = data(size)[0]
    truth = 1.5 * (x[:, 0] - 0.5)
    matrix = kernel_matrix(matern(1.5, 0.1), x, x).detach() + 0.05 * torch.eye(size)
    y = truth.exp() * (torch.linalg.cholesky(matrix) @ torch.randn(size, dtype=torch.float64))
    return 1e3 * x, 50 * y, truth


def test_fit_finds_a_shared_field_within_its_standard_errors():
    x, y, truth = uneven_data(300)
    field = SmoothField(x, 1, active_dims=[0])
    kernel = ScaleKernel(NonstationaryKernel(MaternKernel(nu=1.5), field))
    model = SampletGP(x, y, VaryingNoiseLikelihood(field), covar_module=kernel)
    report = fit(model, progress=False)
    assert report.converged
    errors = report.standard_errors["likelihood.noise_covar.log_scale.values"]
    assert 0.03 < errors.min() < errors.max() < 0.5
    difference = field(x).detach() - truth
    assert difference.std() < errors.max() < truth.std()
    assert kernel.base_kernel.base_kernel.lengthscale.item() == pytest.approx(100, rel=0.3)


@pytest.mark.parametrize("kind", [SmoothField, SmoothWarp])
def test_fits_axes_for_a_field_are_a_change_of_variables(kind):
    field = moved(kind(data(30)[0], [2, 3]))
    axes, values = FieldAxes(Parameter(field, "values"), 500), field.values.detach().clone()
    start, step = axes.read(), np.random.default_rng(0).normal(size=values.numel())
    axes.write(start + step)
    change = (values * (field.values - values)).sum().item()  # of a linear function
    assert axes.pull_back(values.numpy().ravel()) @ step == pytest.approx(change)


def test_fit_holds_a_field_on_the_subsample_and_learns_it_on_all_rows(monkeypatch):
    monkeypatch.setattr(driver, "_subsample_sizes", lambda *_: [100])
    x, y, truth = uneven_data(300)
    field = SmoothField(x, 1, active_dims=[0])
    model = SampletGP(x, y, covar_module=NonstationaryKernel(ScaleKernel(MaternKernel()), field))
    assert fit(model, progress=False).converged
    assert (field(x) - truth).std() < truth.std() / 2


def test_adam_learns_a_plain_module_for_the_noise_under_gpytorchs_own_loss():
    x, y = data(300)
    y = y + 0.5 * (x[:, 0] > 0.5) * torch.randn(len(y))
    model = varying_model(x, y, matern(), nn.Linear(2, 1))
    mll = ExactMarginalLogLikelihood(model.likelihood, model)
    optimizer = torch.optim.Adam(model.parameters(), lr=0.2)
    for _ in range(40):
        optimizer.zero_grad()
        (-mll(model(x), y, x)).backward()
        optimizer.step()
    assert_compressed(model)
    quiet, loud = noise_at(model, x.new_tensor([[0.1, 0.5], [0.9, 0.5]]))
    assert loud > 5 * quiet


def test_the_field_is_scipys_spline_and_level_beyond_the_data():
    x = torch.tensor(np.indices((21, 21)).reshape(2, -1).T / 20)
    field = moved(SmoothField(x, [4, 7]))
    knots = tuple((np.arange(cells + 5) - 2) / cells for cells in (4, 7))
    spline = NdBSpline(knots, field.values.detach().numpy(), 2)
    test = 0.1 + 0.8 * data(50)[0]
    np.testing.assert_allclose(field(test).detach(), spline(test.numpy()), atol=1e-12)
    torch.testing.assert_close(field(9 * x - 4), field((9 * x - 4).clamp(0, 1)))


def test_the_grid_follows_skewed_and_tied_columns_smoothly():
    x = torch.randn(2000, 3, dtype=torch.float64).mul(2).exp()
    x[:, 1], x[:, 2] = x[:, 1].round(), 7.0
    field = moved(SmoothField(x, 4))
    assert torch.histc(field._places(x)[:, 0], 4, 0, 1).max() < 0.35 * len(x)
    on_knots = field._knots.T[1:-1:8].clone().requires_grad_()
    assert torch.autograd.gradcheck(field, on_knots, eps=1e-9, atol=1e-4)


def test_the_prior_is_gaussian_in_the_cosine_basis_and_counts_once_if_shared():
    x, y = data(30)
    field = moved(SmoothField(x, [2, 5], scale=0.7, smoothness=0.5))
    waves = fft.dctn(field.values.detach().numpy(), norm="ortho")
    expected = -np.sum(waves**2 / spectrum(waves.shape, 0.5)) / (2 * 0.7**2)
    model = copy.deepcopy(varying_model(x, y, NonstationaryKernel(matern(), field), field))
    value = SampletMarginalLogLikelihood(model.likelihood, model)(model(x), y, x)
    prior = len(x) * (value - dense_twin(model).log_likelihood()).item()
    assert prior == pytest.approx(expected, abs=0.01)
    assert moved(SmoothField(x, scale=math.inf)).loss() == 0


class Constant(nn.Module):
    def __init__(self, value, *shape):
        super().__init__()
        self.value, self.shape = value, shape

    def forward(self, x):
        return x.new_full(self.shape or x.shape[:-1], self.value)


X, Y = data(30)


def evaluate(log_amplitude=None, warp=None, x=X):
    return samplet_gp(X, Y, NonstationaryKernel(matern(), log_amplitude, warp)).eval()(x)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: evaluate(torch.sin), TypeError, "log_amplitude must be a torch.nn.Module"),
        (lambda: evaluate(network(2)), ValueError, "one value for each point"),
        (lambda: evaluate(Constant(math.nan)), ValueError, "log_amplitude must be finite"),
        (lambda: evaluate(Constant(400.0)), ValueError, "log_amplitude must be finite"),
        (lambda: evaluate(warp=Constant(0.0)), ValueError, "a row for each point"),
        (lambda: evaluate(warp=Constant(math.inf, 30, 2)), ValueError, "warp must be finite"),
        (lambda: evaluate(SmoothField(X), x=X * math.nan), ValueError, "inputs must be finite"),
        (lambda: evaluate(SmoothField(X[:, 0])), ValueError, "made for 1 input columns"),
        (lambda: SmoothField(X, [2, 3, 4]), ValueError, "cells must be"),
        (lambda: SmoothField(X, scale=0), ValueError, "scale must be"),
        (lambda: SmoothField(X, active_dims=[2]), ValueError, "some of the 2 columns"),
        (lambda: SmoothField(X.repeat(1, 3)), ValueError, "at most 4 columns"),
        (lambda: VaryingNoiseLikelihood(network(1))(evaluate()), ValueError, "pass them too"),
        (lambda: VaryingNoiseLikelihood(network(1))(evaluate(), X[:3]), ValueError, "3 inputs"),
    ],
)
def test_bad_input_is_named(call, error, message):
    with pytest.raises(error, match=message):
        call()
