"""Standard errors, and the report that holds them."""

import copy
import dataclasses
import pickle
import threading
from operator import attrgetter

import pytest
import torch
from gp.helpers import COMPRESSED, assert_compressed, data, matern
from gpytorch import settings
from gpytorch.constraints import Interval
from gpytorch.kernels import MaternKernel, ScaleKernel
from gpytorch.means import LinearMean
from linear_operator.utils.warnings import NumericalWarning
from reference import DenseGP, kernel_matrix

from sampletgp_torch import FitReport, SampletGP, fit
from sampletgp_torch._fit.objective import Objective

NOISE = "likelihood.noise_covar.noise"
VARIANCE = "covar_module.base_kernel.outputscale"
LENGTHSCALE = "covar_module.base_kernel.base_kernel.lengthscale"


def draws(x, kernel, noise, count=1):
    with torch.no_grad():
        lower = torch.linalg.cholesky(kernel_matrix(kernel, x, x) + noise * torch.eye(len(x)))
    return torch.randn(count, len(x), dtype=torch.float64) @ lower.T


def dense_standard_errors(model, names):
    """From autograd's Hessian of the dense likelihood, after Newton steps to its maximum."""
    parameters = list(model.parameters())

    def jacobian(values, **options):
        rows = [
            torch.autograd.grad(v, parameters, retain_graph=True, materialize_grads=True, **options)
            for v in values
        ]
        return torch.stack([torch.cat([part.flatten() for part in row]) for row in rows])

    for _ in range(2):
        loss = -len(model.train_targets) * DenseGP(model).log_likelihood()
        (gradient,) = jacobian([loss], create_graph=True)
        covariance = jacobian(gradient).inverse()
        moved = torch.nn.utils.parameters_to_vector(parameters) - covariance @ gradient
        torch.nn.utils.vector_to_parameters(moved.detach(), parameters)
    slopes = {name: jacobian(attrgetter(name)(model).flatten()) for name in names}
    return {name: (rows @ covariance @ rows.T).diagonal().sqrt() for name, rows in slopes.items()}


def quick_fit(**options):
    model = SampletGP(*data(60), **options)
    return model, fit(model, progress=False)


@pytest.mark.parametrize("nu", [0.5, 2.5])
def test_errors_agree_with_the_dense_observed_information(nu):
    x = data(250)[0]
    y = 30 * (draws(x, matern(nu), 0.1)[0] + 2 * x[:, 0])
    kernel = ScaleKernel(MaternKernel(nu=nu, ard_num_dims=2))
    options = {"mean_module": LinearMean(2), "covar_module": kernel, "compression": COMPRESSED}
    model = SampletGP(5e4 + 1e3 * x, y, **options)
    errors = fit(model, progress=False).standard_errors
    assert_compressed(model)
    assert set(errors) == {NOISE, VARIANCE, LENGTHSCALE, "mean_module.weights", "mean_module.bias"}
    for name, expected in dense_standard_errors(model, errors).items():
        assert errors[name].shape == attrgetter(name)(model).shape
        torch.testing.assert_close(errors[name].flatten(), expected, rtol=0.05, atol=0)


def test_intervals_cover_the_truth():
    x = data(150, 1)[0]
    truth = {NOISE: 0.05, VARIANCE: 1.3, LENGTHSCALE: 0.03, "mean_module.constant": 0.0}
    scores = []
    for y in draws(x, matern(lengthscale=0.03), 0.05, count=25):
        model = SampletGP(x, y, covar_module=matern(lengthscale=0.03))
        model.likelihood.noise = 0.05
        errors = fit(model, warm_start=True, progress=False).standard_errors
        scores += [((attrgetter(n)(model) - v) / errors[n]).item() for n, v in truth.items()]
    scores = torch.tensor(scores).abs()
    # Three standard deviations of a share of 100 about 0.95 and 0.68.
    assert (scores < 1.96).double().mean() >= 0.88
    assert 0.54 <= (scores < 1).double().mean() <= 0.82


def test_each_output_of_a_batch_has_the_errors_that_it_has_alone():
    x, y = data(60)
    alone = fit(SampletGP(x, y), progress=False).standard_errors
    both = fit(SampletGP(x, torch.stack([y, 10 * y])), progress=False).standard_errors
    expected = alone[NOISE] * torch.tensor([[1.0], [100.0]])
    torch.testing.assert_close(both[NOISE], expected, rtol=0.05, atol=0)


def test_errors_are_computed_once_when_read_and_ignore_later_changes(monkeypatch):
    x, y = data(60)
    y[:5] = torch.nan
    with settings.observation_nan_policy("mask"):
        expected = fit(SampletGP(x, y), progress=False).standard_errors
        model = SampletGP(x, y)
        report = fit(model, progress=False)
    calls, evaluate = [], Objective.__call__
    monkeypatch.setattr(Objective, "__call__", lambda self: calls.append(1) or evaluate(self))
    model.likelihood.noise = 3.0
    model.train_targets.mul_(7)
    model.set_train_data(*data(20), strict=False)
    repr(report), hash(report), pickle.dumps(report)
    assert not calls
    with torch.inference_mode():
        torch.testing.assert_close(copy.deepcopy(report).standard_errors, expected)
    torch.testing.assert_close(report.standard_errors, expected)
    assert len(calls) == 1 + 2 * 4
    assert model.likelihood.noise.item() == pytest.approx(3.0) and not model.training


def test_a_parameter_at_a_bound_is_named():
    kernel = ScaleKernel(MaternKernel(lengthscale_constraint=Interval(0.01, 0.2)))
    report = quick_fit(covar_module=kernel)[1]
    lines = {line.split()[0]: line for line in str(report).splitlines()}
    assert lines[LENGTHSCALE].split()[1:] == ["0.199905", "at", "a", "bound"]
    assert report.standard_errors[LENGTHSCALE].isnan()
    assert lines[VARIANCE].endswith(f"{report.standard_errors[VARIANCE]:.3g}")
    assert report.standard_errors[VARIANCE].isfinite()


def test_noise_free_data_put_the_noise_at_its_bound():
    x = data(60)[0]
    errors = fit(SampletGP(x, torch.sin(3 * x).sum(-1)), progress=False).standard_errors
    assert [name for name, error in errors.items() if error.isnan()] == [NOISE]


def test_parameters_that_the_data_do_not_identify_are_named():
    x, y = data(60)
    covariates = torch.cat([x, 1e3 * x[:, :1]], dim=1)  # the first again, in other units
    kernel = ScaleKernel(ScaleKernel(MaternKernel(active_dims=[0, 1])))
    model = SampletGP(covariates, y, mean_module=LinearMean(3), covar_module=kernel)
    report = fit(model, progress=False)
    rows = [line.split()[0] for line in str(report).splitlines() if "not identified" in line]
    inner = "covar_module.base_kernel.base_kernel.outputscale"
    assert rows == ["mean_module.weights[0]", "mean_module.weights[2]", VARIANCE, inner]
    plain = fit(SampletGP(x, y, mean_module=LinearMean(2)), progress=False).standard_errors
    slope = report.standard_errors["mean_module.weights"][1]
    torch.testing.assert_close(slope, plain["mean_module.weights"][1], rtol=0.05, atol=0)


def test_a_report_is_a_record_of_its_fields_and_pickles_the_errors_once_read():
    report = quick_fit()[1]
    assert vars(report) == dataclasses.asdict(report)
    built, unread = FitReport(**vars(report)), pickle.loads(pickle.dumps(report))
    assert built == unread == report
    for other in (built, unread):
        assert str(other).startswith("fit converged")
        with pytest.raises(RuntimeError, match="warm_start=True"):
            other.standard_errors  # noqa: B018
    errors = report.standard_errors
    loaded = pickle.loads(pickle.dumps(report))
    torch.testing.assert_close(loaded.standard_errors, errors)
    assert str(loaded) == str(report)


def test_errors_away_from_the_maximum_come_with_a_warning():
    report = fit(SampletGP(*data(60)), max_iterations=1, progress=False)
    assert "standard error" not in str(report)
    with pytest.warns(NumericalWarning, match="reached max_iterations"):
        assert NOISE in report.standard_errors


def test_a_model_that_cannot_be_copied_is_still_fitted():
    model = SampletGP(*data(60))
    model.guard = threading.Lock()
    report = fit(model, progress=False)
    assert report.converged
    with pytest.raises(RuntimeError, match="deepcopy"):
        report.standard_errors  # noqa: B018
