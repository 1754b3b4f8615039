"""Student-t noise, against the same approximation computed densely."""

import copy
import math
import pickle

import numpy as np
import pytest
import torch
from gp.helpers import COMPRESSED, assert_compressed, data, log_likelihood, matern, no_factor
from gpytorch import settings
from gpytorch.kernels import LinearKernel
from gpytorch.likelihoods import StudentTLikelihood
from laplace_reference import DenseStudent
from linear_operator.utils.errors import NanError
from reference import Prediction, assert_prediction_promise, flat_gradient
from scipy import integrate, special, stats

from sampletgp_torch import (
    Compression,
    SampletGP,
    SampletLaplaceGP,
    aggregate,
    cross_validate,
    fit,
    leave_one_out,
    load_posterior,
    save_posterior,
)
from sampletgp_torch._laplace.student import Forecast, StudentT


def spoiled(y, sizes=(5.0, -8.0, 12.0, -6.0, 30.0)):
    """With 2% of gross outliers."""
    wild = torch.zeros_like(y)
    wild[::50] = torch.tensor(sizes).repeat(len(y))[: len(wild[::50])]
    return y + wild


def student_gp(x, y, kernel=None, noise=0.01, compression=COMPRESSED):
    likelihood = StudentTLikelihood().double().initialize(noise=noise, deg_free=3.0)
    kernel = matern() if kernel is None else kernel
    return SampletLaplaceGP(x, y, likelihood, covar_module=kernel, compression=compression)


@pytest.mark.parametrize(
    ("solver", "kernel", "noise", "sizes"),
    [
        ("multilevel", matern, 0.01, (5.0, -8.0, 1e6)),
        ("supernodal", lambda: matern(2.5) + LinearKernel(), 0.01, (3.0, -30.0)),
        # The function could pass through the outliers, and that is a mode too.
        ("multilevel", lambda: matern(0.5), 1e-5, (9.0, -9.97e36)),
    ],
)
def test_value_gradient_posterior_and_leave_one_out_match_dense(solver, kernel, noise, sizes):
    x, y = data(400)
    options = Compression(dense_below=0, solver=solver)
    model = student_gp(x, spoiled(y, sizes), kernel(), noise, options)
    dense = DenseStudent(model)
    value, expected = log_likelihood(model), dense.log_likelihood()
    assert model.diagnostics.solver == solver
    assert abs(value.item() - expected.item()) <= 1e-4
    exact = flat_gradient(expected, model)
    assert (flat_gradient(value, model) - exact).norm() <= max(0.01 * exact.norm(), 1e-4)
    with torch.no_grad():
        left_out = dense.leave_one_out()
        found = leave_one_out(model)
        assert model.training
        assert_prediction_promise(*found, Prediction(left_out.mean, left_out.variance + 3 * noise))
        test = torch.cat([data(250, seed=1)[0], x[:101]])
        posterior = model.eval()(test)
        assert_prediction_promise(posterior.mean, posterior.variance, dense.predict(test))
    assert model.diagnostics.solver == solver


def test_the_gradient_is_exact_in_the_likelihood_and_the_points():
    x, y = data(100)
    model = student_gp(x.requires_grad_(), spoiled(y), compression=Compression())
    inputs = [x, *model.parameters()]
    found = torch.autograd.grad(log_likelihood(model), inputs)
    exact = torch.autograd.grad(DenseStudent(model).log_likelihood(), inputs)
    torch.testing.assert_close(found, exact, atol=1e-5, rtol=1e-4)


def test_a_mode_that_followed_the_outliers_is_not_kept():
    x, y = data(150)
    model = student_gp(x, spoiled(y), matern(0.5, 0.01, 200.0), 1e-5, Compression())
    log_likelihood(model)
    with torch.no_grad():
        assert model.eval()(x[:1]).mean.item() == pytest.approx(y[0].item() + 5, abs=0.01)
    model.covar_module.outputscale = 0.5
    model.covar_module.base_kernel.base_kernel.lengthscale = 0.6
    expected = DenseStudent(model).log_likelihood().item()
    assert log_likelihood(model).item() == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("unit", [1.0, 1e-4])
def test_fit_recovers_the_rmse_of_clean_data(unit):
    (x, y), (test, held_out) = data(400), data(1000, seed=1)

    def rmse(model):
        assert fit(model, progress=False).converged
        with torch.no_grad():
            return (model(test).mean / unit - held_out).square().mean().sqrt()

    clean = rmse(SampletGP(x, unit * y))
    assert rmse(SampletGP(x, unit * spoiled(y))) > 3 * clean
    assert rmse(SampletLaplaceGP(x, unit * spoiled(y), StudentTLikelihood())) < 1.1 * clean


def test_fit_finds_the_dense_maximum_and_its_standard_errors():
    x = data(250, dim=1)[0]
    y = torch.sin(6 * x[:, 0]) + 0.1 * torch.tensor(np.random.default_rng(0).standard_t(3.5, 250))
    model = SampletLaplaceGP(x, y, StudentTLikelihood())
    report = fit(model, progress=False)
    errors, likelihood = report.standard_errors, model.likelihood
    assert abs(likelihood.deg_free - 3.5) < 2 * errors["likelihood.deg_free"]
    assert abs(likelihood.noise - 0.01) < 2 * errors["likelihood.noise"]

    def gradient(at):
        torch.nn.utils.vector_to_parameters(at, model.parameters())
        return 250 * flat_gradient(DenseStudent(model).log_likelihood(), model)

    best = torch.nn.utils.parameters_to_vector(model.parameters()).detach()
    slope, steps = gradient(best), 1e-5 * torch.eye(len(best), dtype=torch.float64)
    covariance = torch.stack([(slope - gradient(best + step)) / 1e-5 for step in steps]).inverse()
    assert report.converged and slope @ covariance @ slope / 2 < 0.05
    expected = (covariance.diagonal().sqrt() * best.sigmoid())[:2]  # the slope of the softplus
    found = torch.cat([errors["likelihood.deg_free"], errors["likelihood.noise"]])
    torch.testing.assert_close(found, expected, rtol=0.05, atol=0)


def test_adam_learns_the_scale_and_the_tails_in_float32():
    x, y = data(150)
    model = SampletLaplaceGP(x.float(), spoiled(y).float(), StudentTLikelihood())
    optimizer = torch.optim.Adam(model.parameters(), lr=0.3)
    for _ in range(20):
        optimizer.zero_grad()
        (-log_likelihood(model)).backward()
        optimizer.step()
    assert model.likelihood.noise < 0.03 and model.likelihood.deg_free < 4
    with torch.inference_mode():
        posterior = model.eval()(x.float())
        assert leave_one_out(model).mean.dtype == posterior.mean.dtype == torch.float32
    assert (posterior.mean - y).abs().max() < 0.5


def test_samples_averages_and_saved_posteriors(tmp_path):
    (x, y), test = data(300), data(12, seed=1)[0]
    model = student_gp(x, spoiled(y)).eval()
    with torch.no_grad():
        dense = DenseStudent(model)
        exact, covariance = dense.predict(test), dense.covariance(test)
        draws = model(test).sample(torch.Size([4000]))
        torch.testing.assert_close(draws.var(0), exact.variance, rtol=0.15, atol=0)
        total = aggregate(model, test, groups=torch.zeros(12, dtype=torch.long))
        expected = Prediction(exact.mean.mean()[None], covariance.mean()[None])
        assert_prediction_promise(total.mean, total.variance, expected)
        save_posterior(model, tmp_path / "posterior")
        twin = pickle.loads(pickle.dumps(model))
        with no_factor():
            load_posterior(twin, tmp_path / "posterior")
            assert_prediction_promise(twin(test).mean, twin(test).variance, exact)
    assert_compressed(model)


@pytest.mark.parametrize("deg_free", [2.002, 6.0, 1e5])
def test_predictive_scores_match_quadrature(deg_free):
    noise = stats.t(deg_free, scale=0.5)
    values, variances = [0.1, -2.0, 3.0, 4.0], [1e-4, 0.3, 9.0, 0.01]
    student = StudentT(*torch.tensor([deg_free, 0.25], dtype=torch.float64))
    forecast = Forecast(student, *torch.tensor([values, [0.0] * 4, variances], dtype=torch.float64))
    nodes = np.linspace(-9, 9, 601)
    weights = special.softmax(-(nodes**2) / 2)
    reach = np.sinh(np.linspace(0, 9, 401))
    found = zip(forecast.log_density(), forecast.z_scores(), forecast.crps(), strict=True)
    for value, variance, (log_density, z, crps) in zip(values, variances, found, strict=True):
        latent = math.sqrt(variance) * nodes
        assert log_density == pytest.approx(np.log(noise.pdf(value - latent) @ weights), abs=1e-3)
        assert z == pytest.approx(stats.norm.isf(noise.sf(value - latent) @ weights), abs=1e-3)
        below = noise.cdf(value - reach[:, None] - latent) @ weights
        above = noise.sf(value + reach[:, None] - latent) @ weights
        assert crps == pytest.approx(integrate.simpson(below**2 + above**2, x=reach), rel=1e-3)
    expected = torch.tensor(noise.logpdf(values))
    torch.testing.assert_close(student.log_density(forecast.targets), expected)


def test_validation_agrees_with_a_model_of_the_other_rows():
    x, y = data(200)
    y = spoiled(y).index_fill(0, torch.tensor([7]), torch.nan)
    with settings.observation_nan_policy("mask"), torch.no_grad():
        model = student_gp(x, y, compression=Compression())
        result = cross_validate(model, [torch.arange(5, 55)])
        others = torch.cat([torch.arange(5), torch.arange(55, 200)])
        latent = DenseStudent(student_gp(x[others], y[others])).predict(x[5:55])
        assert_prediction_promise(
            result.mean[5:55], result.variance[5:55], latent._replace(variance=latent[1] + 0.03)
        )
        draws = latent.mean + latent.variance.sqrt() * torch.randn(20_000, 1)
        log_score = -model.likelihood(draws).log_prob(y[5:55].nan_to_num()).exp().mean(0).log()
        assert abs(result.log_score - log_score[~y[5:55].isnan()].mean()) < 0.01
        assert result.coverage.item() == pytest.approx(48 / 49)  # all but the outlier
        loo, alone = leave_one_out(model), cross_validate(model, [torch.tensor([50])])
        assert loo.mean.isnan().nonzero().tolist() == [[7]]
        assert abs(loo.mean[50] - alone.mean[50]) < 0.01


@pytest.mark.parametrize("share", [0.0, 0.02])
def test_targets_without_noise_end_with_finite_numbers(share):
    x = data(100, dim=1)[0]
    y = 3 + 10.0 * (torch.arange(100) < 100 * share)
    model = SampletLaplaceGP(x, y, StudentTLikelihood())
    fit(model, progress=False)
    with torch.no_grad():
        assert (model(x).mean - 3).abs().max() < 1e-3


def test_bad_input_is_named():
    x, y = data(20)
    with pytest.raises(TypeError, match=r"StudentTLikelihood, use SampletLaplaceGP\(train_x"):
        SampletGP(x, y, StudentTLikelihood())
    model = student_gp(x, y)
    for name in ("raw_noise", "raw_deg_free"):
        broken = copy.deepcopy(model)
        getattr(broken.likelihood, name).data.fill_(math.nan)
        with pytest.raises(NanError, match="noise or deg_free is not a positive number"):
            log_likelihood(broken)
