"""The noise goes where the data put it, down to what float64 needs or the user allows."""

import copy
import io
import math

import numpy as np
import pytest
import torch
from gp.helpers import COMPRESSED, assert_compressed, data, log_likelihood
from gpytorch.constraints import GreaterThan
from gpytorch.kernels import LinearKernel, MaternKernel, ScaleKernel
from gpytorch.likelihoods import GaussianLikelihood
from reference import kernel_matrix

from sampletgp_torch import SampletGP, fit
from sampletgp_torch.sklearn import SampletRegressor


def field(size, deviation):
    x = data(size)[0]
    errors = torch.randn(size, generator=torch.Generator().manual_seed(1), dtype=torch.float64)
    return x, torch.sin(6 * x).sum(-1) + deviation * errors


def bound_of(model):
    return model.likelihood.noise_covar.raw_noise_constraint.lower_bound.item()


@torch.no_grad()
def dense_loss(model):
    (x,), y = model.train_inputs, model.train_targets
    matrix = kernel_matrix(model.covar_module.base_kernel, x, x)
    matrix = matrix + model.likelihood.noise * torch.eye(len(y))
    normal = torch.distributions.MultivariateNormal(model.mean_module(x), matrix)
    return -normal.log_prob(y).item() / len(y)


@pytest.mark.parametrize("likelihood", [lambda: None, GaussianLikelihood])
def test_a_steep_trend_does_not_raise_the_noise(likelihood):
    x, y = field(300, 0.1)
    kernel = ScaleKernel(MaternKernel()) + LinearKernel()
    model = SampletGP(x, y + 5000 * x[:, 0], likelihood(), covar_module=kernel)
    assert fit(model, progress=False).message == "converged"
    assert model.likelihood.noise.item() == pytest.approx(0.01, rel=0.25)


def test_wild_rows_with_a_huge_alpha_count_for_nothing():
    x, y = (tensor.numpy() for tensor in field(200, 0.1))
    alpha = np.where(np.arange(200) % 40, 0.0, 1e16)
    wild = SampletRegressor(nu=2.5, alpha=alpha).fit(x, y + np.sqrt(alpha))
    tame = SampletRegressor(nu=2.5).fit(x[alpha == 0], y[alpha == 0])
    assert wild.noise_level_ == pytest.approx(tame.noise_level_, rel=0.02)
    np.testing.assert_allclose(wild.predict(x), tame.predict(x), atol=0.01)


def test_a_tiny_noise_is_found():
    x, y = field(250, 1e-4)
    regressor = SampletRegressor(nu=np.inf).fit(x.numpy(), y.numpy())
    assert regressor.report_.message == "converged"
    assert regressor.noise_level_ == pytest.approx(1e-8, rel=0.3)


@pytest.mark.filterwarnings("error::linear_operator.utils.warnings.NumericalWarning")
@pytest.mark.filterwarnings("error::linear_operator.utils.warnings.PerformanceWarning")
def test_noise_free_data_end_on_the_floor_soon_and_say_so():
    model = SampletGP(*field(300, 0.0), compression=COMPRESSED)
    report = fit(model, progress=False)
    assert_compressed(model)
    assert report.message == "converged" and report.noise_at_floor
    assert "noise is at its floor" in str(report)
    assert report.evaluations < 60 and not model.diagnostics.jitter
    floor = 1e-11 * math.sqrt(300) * model.covar_module.outputscale.item()
    assert model.likelihood.noise.item() == pytest.approx(floor, rel=0.01)
    assert report.loss == pytest.approx(dense_loss(model), abs=1e-4)
    for factor in (0.9, 1.1):  # along the floor, on which the noise follows the variance
        moved = copy.deepcopy(model)
        moved.likelihood.noise = factor * model.likelihood.noise
        moved.covar_module.base_kernel.outputscale = factor * model.covar_module.outputscale
        assert dense_loss(moved) > dense_loss(model)


def test_a_flat_likelihood_is_not_followed_down_to_the_floor():
    model = SampletGP(*field(300, 0.0), covar_module=ScaleKernel(MaternKernel(0.5)))
    report = fit(model, progress=False)
    assert report.converged and report.evaluations < 50
    reached = dense_loss(model)
    model.likelihood.noise_covar.register_constraint("raw_noise", GreaterThan(0.0))
    model.likelihood.noise = torch.tensor(1e-14, dtype=torch.float64)
    assert 300 * (reached - dense_loss(model)) < 0.05


def given_a_constraint(x, y):
    return SampletGP(x, y, GaussianLikelihood(noise_constraint=GreaterThan(2**-10)))


def given_a_state_dict(x, y):
    model = SampletGP(x, y)
    model.load_state_dict(given_a_constraint(x, y).state_dict())
    return model


def changed_in_place(x, y):
    model = SampletGP(x, y)
    model.likelihood.noise_covar.raw_noise_constraint.lower_bound.fill_(2**-10)
    return model


@pytest.mark.parametrize("make", [given_a_constraint, given_a_state_dict, changed_in_place])
def test_a_users_bound_is_kept(make):
    model = make(*field(80, 0.0))
    report = fit(model, progress=False)
    assert report.message == "converged" and not report.noise_at_floor
    assert bound_of(model) == 2**-10
    assert model.likelihood.noise.item() == pytest.approx(2**-10, rel=0.01)


def test_gpytorchs_bound_is_kept_and_named():
    model = SampletGP(*field(80, 0.0), GaussianLikelihood())
    report = fit(model, progress=False)
    assert report.message == "converged" and report.noise_at_floor
    assert model.likelihood.noise.item() == pytest.approx(1e-4, rel=0.01)


def test_the_default_stays_a_default_through_a_state_dict():
    x, y = field(80, 0.0)
    file, direct, loaded = io.BytesIO(), SampletGP(x, y), SampletGP(x, y)
    torch.save(direct.state_dict(), file)
    file.seek(0)
    loaded.load_state_dict(torch.load(file))
    assert fit(loaded, progress=False).loss == fit(direct, progress=False).loss
    fresh = SampletGP(x, y)
    fresh.load_state_dict(direct.state_dict())
    assert fresh.likelihood.noise.item() == direct.likelihood.noise.item()


def test_adam_on_noise_free_data_stays_above_rounding():
    model = SampletGP(*field(100, 0.0))
    optimizer = torch.optim.Adam(model.parameters(), lr=0.5)
    for _ in range(150):
        optimizer.zero_grad()
        (-log_likelihood(model)).backward()
        optimizer.step()
    assert 1e-10 * model.covar_module.outputscale.item() < model.likelihood.noise.item() < 1e-6
    assert -log_likelihood(model).item() == pytest.approx(dense_loss(model), abs=1e-4)
