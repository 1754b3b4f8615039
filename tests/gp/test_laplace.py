"""The Laplace approximation against its dense twin."""

import copy
import io
import math

import pytest
import torch
from gp.helpers import COMPRESSED, data, log_likelihood, matern, samplet_gp
from gp.spatial import example
from gpytorch import likelihoods as stock
from gpytorch import settings
from gpytorch.kernels import LinearKernel, MaternKernel, PeriodicKernel, ScaleKernel
from gpytorch.means import LinearMean
from gpytorch.priors import GammaPrior
from laplace_reference import DenseLaplace
from linear_operator.utils.warnings import NumericalWarning
from reference import assert_prediction_promise, flat_gradient

from sampletgp_torch import Compression, SampletLaplaceGP, cross_validate, fit
from sampletgp_torch._system import Cache
from sampletgp_torch.likelihoods import (
    BinomialLikelihood,
    LogitLikelihood,
    NegativeBinomialLikelihood,
    PoissonLikelihood,
)


def problem(name, size=500):
    """Points, targets, a likelihood, and a kernel and a constant mean that roughly suit them."""
    x, field = data(size)
    sizes = torch.randint(1, 50, (size,)).double()
    noise = torch.randn(size)
    return (
        x,
        *{
            "saturated": (
                3 * field + noise > 0,
                stock.BernoulliLikelihood(),
                matern(0.5, 0.3, 20),
                0,
            ),
            "rare": (noise + field / 2 > 2.6, LogitLikelihood(), matern(), -5),
            "binomial": (
                torch.binomial(sizes, field.sigmoid()),
                BinomialLikelihood(sizes),
                matern(),
                0,
            ),
            "large": (
                torch.poisson((6 + 3 * field).exp()),
                PoissonLikelihood(),
                matern(1.5, 0.3, 9),
                4,
            ),
            "dispersed": (
                torch.poisson(sizes * (field + noise / 2).exp()),
                NegativeBinomialLikelihood(sizes),
                matern(2.5),
                0,
            ),
            "autograd": (torch.poisson(field.exp()), stock.PoissonLikelihood(), matern(), 1),
        }[name],
    )


def laplace_gp(name, size=500, compression=COMPRESSED):
    x, y, likelihood, kernel, constant = problem(name, size)
    model = SampletLaplaceGP(x, y, likelihood, covar_module=kernel, compression=compression)
    model.mean_module.constant = constant
    return model


def assert_keeps_the_promise(model, solver, test=None):
    dense = DenseLaplace(model)
    value = log_likelihood(model)
    expected = dense.log_likelihood()
    assert model.diagnostics.solver == solver
    assert abs(value.item() - expected.item()) <= 1e-4
    exact = flat_gradient(expected, model)
    assert (flat_gradient(value, model) - exact).norm() <= max(0.01 * exact.norm(), 1e-4)
    test = torch.cat([data(250, seed=1)[0] if test is None else test, model.train_inputs[0][:50]])
    with torch.no_grad():
        posterior = model.eval()(test)
        assert_prediction_promise(posterior.mean, posterior.variance, dense.predict(test))
    assert model.diagnostics.solver == solver


@pytest.mark.parametrize(
    ("name", "solver"),
    [
        ("saturated", "multilevel"),
        ("rare", "multilevel"),
        ("rare", "supernodal"),
        ("binomial", "supernodal"),
        ("large", "multilevel"),
        ("large", "supernodal"),
        ("dispersed", "multilevel"),
        ("autograd", "supernodal"),
    ],
)
def test_value_gradient_and_posterior_match_dense(name, solver):
    model = laplace_gp(name, compression=Compression(dense_below=0, solver=solver))
    assert_keeps_the_promise(model, solver)


@pytest.mark.parametrize(
    ("name", "solver"), [("rotated", "multilevel"), ("sphere with time", "supernodal")]
)
def test_spatial_kernels_keep_the_promise(name, solver):
    """The second has a learned smoothness."""
    kernel, x, field = example(name, 300)
    labels = 3 * field + torch.randn(len(x)) > 0
    options = Compression(dense_below=0, solver=solver)
    kernel = ScaleKernel(kernel).initialize(outputscale=5.0)
    model = SampletLaplaceGP(x, labels, LogitLikelihood(), covar_module=kernel, compression=options)
    assert_keeps_the_promise(model, solver, example(name, 250, seed=1)[1])


@pytest.mark.parametrize("solver", ["supernodal", "multilevel"])
def test_low_rank_terms_and_covariates_keep_the_promise(solver):
    x, field = data(400, 4)
    model = SampletLaplaceGP(
        x,
        torch.poisson((3 + field).exp()),
        PoissonLikelihood(),
        mean_module=LinearMean(4),
        covar_module=matern(active_dims=[0, 1]) + PeriodicKernel(active_dims=[2]) + LinearKernel(),
        compression=Compression(dense_below=0, solver=solver),
    )
    assert_keeps_the_promise(model, solver, data(250, 4, seed=1)[0])


@pytest.mark.parametrize("solver", ["supernodal", "multilevel"])
def test_a_huge_variance_of_linear_terms_only_shifts_the_evidence(solver):
    """Once the prior is flat, each coefficient costs half the logarithm of its variance."""
    x, field = data(400)
    linear = LinearKernel()
    model = SampletLaplaceGP(
        x,
        torch.poisson((3 + field).exp()),
        PoissonLikelihood(),
        covar_module=matern() + linear,
        compression=Compression(dense_below=0, solver=solver),
    )
    linear.variance = 1e4
    expected = DenseLaplace(model).log_likelihood().item() - math.log(1e10) / len(x)
    linear.variance = 1e14
    assert abs(log_likelihood(model).item() - expected) <= 1e-4
    assert model.diagnostics.solver == solver


def test_the_gradient_is_exact_in_covariates_likelihood_and_points():
    x, y, likelihood, kernel, _ = problem("dispersed", 100)
    x.requires_grad_()
    model = SampletLaplaceGP(x, y, likelihood, mean_module=LinearMean(2), covar_module=kernel)
    inputs = [x, *model.parameters()]
    found = torch.autograd.grad(log_likelihood(model), inputs)
    exact = torch.autograd.grad(DenseLaplace(model).log_likelihood(), inputs)
    torch.testing.assert_close(found, exact, atol=1e-6, rtol=1e-5)


def test_a_gaussian_likelihood_gives_the_exact_model():
    x, y = data(100)
    exact = samplet_gp(x, y, compression=Compression())
    model = SampletLaplaceGP(x, y, copy.deepcopy(exact.likelihood), covar_module=matern())
    value, expected = log_likelihood(model), log_likelihood(exact)
    torch.testing.assert_close(value, expected, atol=1e-6, rtol=0)
    gradients = flat_gradient(value, model), flat_gradient(expected, exact)
    torch.testing.assert_close(*gradients, atol=1e-6, rtol=0)


def test_a_small_step_starts_from_the_last_mode_and_factors_twice(monkeypatch):
    model = laplace_gp("saturated", 200)
    calls = []
    factor = Cache.factor
    monkeypatch.setattr(Cache, "factor", lambda *args: calls.append(1) or factor(*args))
    log_likelihood(model)
    assert len(calls) > 2
    calls.clear()
    model.covar_module.outputscale = 21.0
    log_likelihood(model)
    assert len(calls) == 2


@pytest.mark.parametrize("name", ["large", "saturated"])
def test_a_remembered_mode_far_away_does_no_harm(name):
    model = laplace_gp(name, 200)
    for outputscale in (1e-6, 300.0):
        model.covar_module.outputscale = outputscale
        log_likelihood(model)
    model.covar_module.outputscale = 5.0
    assert_keeps_the_promise(model, model.diagnostics.solver)


def test_priors_count_and_second_derivatives_are_refused():
    model = laplace_gp("binomial", 100)
    plain = log_likelihood(model)
    kernel = model.covar_module.base_kernel
    prior = GammaPrior(2.0, 1.0)
    kernel.register_prior("outputscale_prior", prior, "outputscale")
    value = log_likelihood(model)
    assert value.item() == pytest.approx((plain + prior.log_prob(kernel.outputscale) / 100).item())
    (gradient,) = torch.autograd.grad(value, model.mean_module.raw_constant, create_graph=True)
    with pytest.raises(NotImplementedError, match="only a gradient"):
        gradient.backward()
    with settings.detach_test_caches(False), pytest.raises(NotImplementedError, match="the mode"):
        model.eval()(model.train_inputs[0])


def test_fit_finds_the_dense_maximum_and_its_standard_errors():
    x = torch.rand(300, 3, dtype=torch.float64) * torch.tensor([1.0, 1.0, 1000.0])
    exposure = 1 + 9 * torch.rand(300)
    y = torch.poisson(exposure * (torch.sin(6 * x[:, :2]).sum(-1) + x[:, 2] / 1000).exp())
    kernel = ScaleKernel(MaternKernel(nu=1.5, active_dims=[0, 1]))
    likelihood = PoissonLikelihood(exposure)
    model = SampletLaplaceGP(x, y, likelihood, mean_module=LinearMean(3), covar_module=kernel)
    report = fit(model, progress=False)
    assert report.converged
    assert report.loss == pytest.approx(-DenseLaplace(model).log_likelihood().item(), abs=1e-4)
    errors = report.standard_errors

    def gradient(at):
        torch.nn.utils.vector_to_parameters(at, model.parameters())
        return 300 * flat_gradient(DenseLaplace(model).log_likelihood(), model)

    best = torch.nn.utils.parameters_to_vector(model.parameters()).detach()
    slope = gradient(best)
    steps = 1e-6 * torch.eye(len(best), dtype=torch.float64)
    covariance = torch.stack([(slope - gradient(best + step)) / 1e-6 for step in steps]).inverse()
    assert slope @ covariance @ slope / 2 < 0.05
    expected = covariance.diagonal()[:3].sqrt()
    torch.testing.assert_close(errors["mean_module.weights"][:, 0], expected, rtol=0.05, atol=0)
    assert abs(best[2] - 1e-3) < 3 * expected[2]


def test_subsamples_keep_enough_rare_events_and_estimate_the_loss():
    with torch.no_grad():
        rare = laplace_gp("rare", 1500)._fit_objective()
        assert rare.subsample(500) is rare
        common = laplace_gp("binomial", 1000)._fit_objective()
        part = common.subsample(500)
        assert part.size < 600
        assert part().item() == pytest.approx(common().item(), rel=0.05)


def test_adam_raises_the_likelihood_in_float32():
    x, y, likelihood, *_ = problem("saturated", 150)
    model = SampletLaplaceGP(x.float(), y.float(), likelihood)
    optimizer = torch.optim.Adam(model.parameters(), lr=0.2)
    losses = []
    for _ in range(8):
        optimizer.zero_grad()
        loss = -log_likelihood(model)
        loss.backward()
        optimizer.step()
        losses.append(loss.item())
    assert losses[-1] < losses[0] - 0.05
    with torch.inference_mode():
        probabilities = likelihood(model.eval()(x.float())).probs
    assert probabilities.dtype == torch.float32
    assert ((probabilities > 0.5) == y).float().mean() > 0.8


@pytest.mark.parametrize("name", ["saturated", "dispersed"])
def test_cross_validation_scores_a_model_of_the_other_rows(name):
    model = laplace_gp(name, 200)
    (x,), y = model.train_inputs, model.train_targets
    result = cross_validate(model, [torch.arange(150, 200)])
    likelihood, given = model.likelihood, {}
    if name == "dispersed":
        given = {"exposure": likelihood.sizes[150:]}
        likelihood = NegativeBinomialLikelihood(likelihood.sizes[:150])
    rest = SampletLaplaceGP(x[:150], y[:150], likelihood, covar_module=model.covar_module)
    with torch.no_grad():
        predictive = likelihood(rest.eval()(x[150:]), **given)
    log_score = -predictive.log_prob(y[150:]).mean().item()
    assert float(result.log_score) == pytest.approx(log_score, rel=1e-3)
    if name == "saturated":
        brier = (predictive.probs - y[150:]).square().mean().item()
        assert float(result.brier) == pytest.approx(brier, rel=1e-3)


def test_pickles_and_state_dicts_predict_the_same():
    model = laplace_gp("dispersed", 200, Compression())
    model.likelihood.dispersion = 0.3
    test = data(5, seed=1)[0]
    expected = model.eval()(test).mean
    stored = io.BytesIO()
    torch.save(model, stored)
    assert b"_gp.laplace.model" not in stored.getvalue()
    stored.seek(0)
    likelihood = NegativeBinomialLikelihood(model.likelihood.sizes)
    fresh = SampletLaplaceGP(*model.train_inputs, model.train_targets, likelihood).eval()
    assert not torch.allclose(fresh(test).mean, expected, atol=1e-2)
    fresh.load_state_dict(model.state_dict())
    for twin in (torch.load(stored, weights_only=False), copy.deepcopy(model), fresh):
        torch.testing.assert_close(twin(test).mean, expected)


def test_masked_targets_are_left_out():
    x, y, likelihood, kernel, _ = problem("binomial", 100)
    rest = BinomialLikelihood(likelihood.sizes[10:])
    expected = SampletLaplaceGP(x[10:], y[10:], rest, covar_module=kernel)
    y = y.index_fill(0, torch.arange(10), torch.nan)
    with settings.observation_nan_policy("mask"):
        model = SampletLaplaceGP(x, y, likelihood, covar_module=kernel)
        found = log_likelihood(model), model.eval()(x).mean
    torch.testing.assert_close(found, (log_likelihood(expected), expected.eval()(x).mean))


@pytest.mark.parametrize(
    ("likelihood", "threshold", "message"),
    [(LogitLikelihood, 2.0, "one class"), (stock.BernoulliLikelihood, 0.5, "separated")],
)
def test_degenerate_labels_end_with_a_message_and_finite_numbers(likelihood, threshold, message):
    x = data(40)[0]
    labels = x[:, 0] > threshold
    model = SampletLaplaceGP(x, labels, likelihood())
    with pytest.warns(NumericalWarning, match=message):
        report = fit(model, progress=False)
    with pytest.warns(NumericalWarning, match=message):
        posterior = model(x)
    assert report.loss < 0.4
    assert posterior.mean.isfinite().all() and posterior.variance.isfinite().all()
    assert torch.equal(model.likelihood(posterior).probs > 0.5, labels)
