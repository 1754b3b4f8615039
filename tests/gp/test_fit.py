"""`fit` reaches the dense optimum in few full evaluations, and fails safely."""

import numpy as np
import pytest
import torch
from gp.helpers import COMPRESSED, PlainGP, assert_compressed, data, log_likelihood
from gpytorch.constraints import GreaterThan, Interval
from gpytorch.kernels import MaternKernel, RBFKernel, ScaleKernel
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, GaussianLikelihood
from gpytorch.means import LinearMean
from gpytorch.priors import LogNormalPrior
from linear_operator.utils.errors import NotPSDError
from linear_operator.utils.warnings import NumericalWarning
from reference import DenseGP, flat_gradient, kernel_matrix
from scipy.optimize import minimize

from sampletgp_torch import SampletGP, SampletKernel, fit
from sampletgp_torch._fit import driver
from sampletgp_torch._fit.objective import Objective
from sampletgp_torch._system import Cache


@pytest.fixture
def small_stages(monkeypatch):
    """The subsample stages, at sizes that the dense reference can afford."""
    for name, size in [("_FIRST_SUBSAMPLE", 150), ("_SUBSAMPLE_FROM", 200), ("_GROWTH", 2)]:
        monkeypatch.setattr(driver, name, size)
    monkeypatch.setattr(driver, "_LEAST_SUBSAMPLE", 200)


def rough_data(size, noise=0.01, dim=2):
    x, kernel = data(size, dim)[0], MaternKernel(nu=0.5).initialize(lengthscale=0.3)
    with torch.no_grad():
        matrix = kernel_matrix(kernel, x, x) + noise * torch.eye(size)
    return x, torch.linalg.cholesky(matrix) @ torch.randn(size, dtype=torch.float64)


def rough_model(x, y, likelihood=None, **options):
    options = {"covar_module": ScaleKernel(MaternKernel(nu=0.5)), **options}
    return SampletGP(x, y, likelihood, compression=COMPRESSED, **options)


def left_to_gain(model):
    """Nats per point that L-BFGS on the dense likelihood still finds from here."""
    parameters = [p for p in model.parameters() if p.requires_grad]

    def loss(vector):
        torch.nn.utils.vector_to_parameters(torch.tensor(vector), parameters)
        dense = DenseGP(model)
        gradient = flat_gradient(dense.linearised_log_likelihood(), model)
        return -dense.log_likelihood().item(), -gradient.numpy()

    start = torch.nn.utils.parameters_to_vector(parameters).detach().numpy()
    return loss(start)[0] - minimize(loss, start, jac=True, options={"maxiter": 20}).fun


def fail_on_call(monkeypatch, number, error):
    calls, factorize = [], Cache.factor

    def failing(*args, **kwargs):
        calls.append(None)
        if len(calls) == number:
            raise error
        return factorize(*args, **kwargs)

    monkeypatch.setattr(Cache, "factor", failing)


@pytest.mark.parametrize("noise", [0.0, 0.1])
def test_stages_reach_the_optimum_in_few_full_evaluations(small_stages, noise):
    model = rough_model(*rough_data(500, noise))
    report = fit(model, progress=False)
    assert report.converged and not model.training
    assert report.evaluations <= 10
    assert report.loss == pytest.approx(-DenseGP(model).log_likelihood().item(), abs=1e-4)
    assert_compressed(model)
    assert fit(model, warm_start=True, progress=False).evaluations <= 2
    assert left_to_gain(model) < 2e-4


def test_a_subsample_estimates_the_full_loss():
    model = rough_model(*rough_data(1500))
    model.likelihood.noise = 0.003
    full, part = Objective(model)(), Objective(model, 600)()
    assert part.item() == pytest.approx(full.item(), abs=0.2)
    exact = flat_gradient(full, model)
    assert (flat_gradient(part, model) - exact).norm() < 0.25 * exact.norm()


def test_a_linear_mean_and_two_scales_in_awkward_units(small_stages):
    x, y = rough_data(300)
    x, y = 5e6 + 1e3 * x, 3e3 + 200 * (y + 3 * x[:, 0])
    kernel = ScaleKernel(MaternKernel(nu=0.5)) + ScaleKernel(RBFKernel())
    model = rough_model(x, y, mean_module=LinearMean(2), covar_module=kernel)
    standard = rough_model((x - 5e6) / 1e3, (y - 3e3) / 200, mean_module=LinearMean(2))
    report = fit(model, progress=False)
    assert report.converged
    assert report.loss - np.log(200) < fit(standard, progress=False).loss + 2e-4


def test_fast_oscillations_are_not_taken_for_noise():
    x = data(300, 1)[0]
    model = SampletGP(x, torch.sin(150 * x[:, 0]) + 0.05 * torch.randn(300))
    fit(model, progress=False)
    assert model.likelihood.noise.item() == pytest.approx(0.05**2, rel=0.4)


def test_a_users_float32_model_with_bounds_a_prior_and_a_frozen_parameter():
    x, y = (tensor.float() for tensor in data(200))
    base = MaternKernel(lengthscale_constraint=Interval(0.01, 0.2))
    kernel = ScaleKernel(SampletKernel(base, COMPRESSED), LogNormalPrior(0.0, 1.0))
    likelihood = GaussianLikelihood(noise_constraint=GreaterThan(1e-3, None, initial_value=0.1))
    model = PlainGP(x, y, kernel, likelihood)
    model.mean_module.raw_constant.requires_grad_(False)
    report = fit(model, progress=False)
    assert 0.199 < base.lengthscale.item() < 0.2
    assert model.mean_module.constant.item() == 0
    assert all(parameter.grad is None for parameter in model.parameters())
    value = log_likelihood(model)
    assert report.loss == pytest.approx(-value.item(), abs=1e-4)
    assert abs(torch.autograd.grad(value, kernel.raw_outputscale)[0]) < 2e-3


def test_fixed_noise_and_several_outputs():
    x, y = data(150)
    both = SampletGP(x, torch.stack([y, 10 * y + 5]))
    fit(both, progress=False)
    scales = both.covar_module.outputscale
    assert (scales[1] / scales[0]).item() == pytest.approx(100, rel=0.2)
    fixed = SampletGP(x, y, FixedNoiseGaussianLikelihood(torch.linspace(0.005, 0.02, 150)))
    fit(fixed, progress=False)
    assert left_to_gain(fixed) < 2e-4


@pytest.mark.parametrize("size", [1, 2, 30])
def test_constant_targets(size):
    x = data(size)[0]
    model = SampletGP(x, torch.full((size,), 7.0, dtype=torch.float64))
    fit(model, progress=False)
    torch.testing.assert_close(model(x / 2).mean, model.train_targets)


def test_tiny_targets():
    x, y = data(150)
    model = SampletGP(x, 1e-4 * y)
    fit(model, progress=False)
    assert model.likelihood.noise.item() == pytest.approx(1e-10, rel=0.4)
    with pytest.warns(NumericalWarning, match="Standardise the targets"):
        fit(SampletGP(x, 1e-4 * y, GaussianLikelihood()), progress=False)


def test_ctrl_c_leaves_the_best_parameters(monkeypatch):
    losses, evaluate = [], Objective.__call__

    def record(objective):
        loss = evaluate(objective)
        losses.append(loss.item())
        return loss

    monkeypatch.setattr(Objective, "__call__", record)
    fail_on_call(monkeypatch, 10, KeyboardInterrupt)
    model = rough_model(*rough_data(200))
    with pytest.raises(KeyboardInterrupt):
        fit(model, progress=False)
    assert model(data(3, seed=1)[0]).variance.min() > 0
    assert -log_likelihood(model).item() == pytest.approx(min(losses), abs=1e-4)


@pytest.mark.parametrize("error", [NotPSDError("indefinite"), MemoryError("too large")])
def test_a_failed_trial_is_stepped_back_from(monkeypatch, error):
    model = rough_model(*rough_data(200))
    fail_on_call(monkeypatch, 8, error)
    report = fit(model, progress=False)
    assert report.converged
    assert left_to_gain(model) < 2e-4


@pytest.mark.parametrize("size", [150, 300], ids=["L-BFGS", "in stages"])
def test_an_optimum_behind_failures_is_warned_about(monkeypatch, small_stages, size):
    factorize = Cache.factor

    def needs_noise(self, request, *args, **kwargs):
        if request.noise.variances[0] < 0.02:
            raise NotPSDError("too little noise")
        return factorize(self, request, *args, **kwargs)

    monkeypatch.setattr(Cache, "factor", needs_noise)
    model = rough_model(*data(size))
    with pytest.warns(NumericalWarning, match="stopped short.*too little noise"):
        report = fit(model, progress=False)
    assert not report.converged
    assert 0.02 <= model.likelihood.noise.item() < 0.025


def test_a_failure_at_the_start_is_raised(monkeypatch):
    fail_on_call(monkeypatch, 1, MemoryError("too large"))
    with pytest.raises(MemoryError, match="too large"):
        fit(rough_model(*data(50)), warm_start=True, progress=False)


def test_limits_and_the_progress_bar(capsys):
    report = fit(rough_model(*data(100)), max_iterations=2)
    assert (report.converged, report.iterations) == (False, 2)
    assert "fit on 100 points" in capsys.readouterr().err
    model = rough_model(*data(100))
    report = fit(model, max_seconds=1e-9, progress=False)
    assert (report.message, report.loss) == ("reached max_seconds", None)
    assert model.mean_module.constant.item() == pytest.approx(model.train_targets.mean().item())
    assert not capsys.readouterr().err


def test_bad_arguments_are_named():
    with pytest.raises(TypeError, match="wrapped in a SampletKernel"):
        fit(PlainGP(*data(10), MaternKernel()))
    for name in ("max_iterations", "max_seconds", "tolerance"):
        with pytest.raises(ValueError, match=name):
            fit(SampletGP(*data(10)), **{name: 0})


def test_too_many_inputs_are_refused_before_any_subsample_is_fitted():
    x = torch.rand(50_000, 8, dtype=torch.float64)
    model = SampletGP(x, x.sum(-1))
    before = model.covar_module.base_kernel.base_kernel.lengthscale.clone()
    with pytest.raises(ValueError, match=r"8 inputs.*20 GB for 50000 points"):
        fit(model, progress=False)
    assert torch.equal(model.covar_module.base_kernel.base_kernel.lengthscale, before)
