"""`leave_one_out` against the dense inverse, at every point."""

import math
import warnings

import pytest
import torch
from botorch.cross_validation import loo_cv
from botorch.models import SingleTaskGP
from botorch.models.transforms import Log, Normalize
from gp.helpers import COMPRESSED, LOSSLESS, PlainGP, assert_compressed, data, matern, samplet_gp
from gpytorch import kernels, settings
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood
from gpytorch.mlls import LeaveOneOutPseudoLikelihood
from linear_operator.utils.warnings import PerformanceWarning
from point_sets import point_set
from reference import DenseGP, Prediction, assert_prediction_promise

from sampletgp_torch import Compression, SampletGP, SampletKernel, leave_one_out
from sampletgp_torch._system import effort
from sampletgp_torch._system.multilevel import precisions
from sampletgp_torch._system.multilevel import system as systems
from sampletgp_torch._system.options import SOLVERS
from sampletgp_torch.bo import SampletSingleTaskGP


def dense_loo(model, x=None, y=None, noise=None):
    x = model.train_inputs[0] if x is None else x
    y = model.train_targets if y is None else y
    with torch.no_grad():
        inverse = torch.linalg.inv(DenseGP(model, x, y, noise).matrix)
        variance = 1 / inverse.diagonal()
        return Prediction(y - inverse @ (y - model.mean_module(x)) * variance, variance)


def test_a_target_is_predicted_as_if_it_were_not_there():
    x, y = data(60)
    model = samplet_gp(x, y, compression=LOSSLESS)
    model.mean_module.constant = 0.7
    found = leave_one_out(model)
    with torch.no_grad():
        expected = DenseGP(model, x[1:], y[1:]).predict(x[:1])
    torch.testing.assert_close(found.mean[:1], expected.mean)
    torch.testing.assert_close(found.variance[:1], expected.variance + 0.02)


@pytest.mark.parametrize("solver", [name for name in SOLVERS[1:] if name != "cholmod"])
@pytest.mark.parametrize(
    ("kind", "dim", "nu", "decades", "outlier"),
    [
        ("uniform", 2, 0.5, 0, 0),
        ("heavy-tailed", 2, 1.5, 3, 0),
        ("uniform", 1, 2.5, 0, 0),
        ("uniform", 2, 1.5, 0, 1e3),
    ],
)
def test_promise_holds_at_every_point(solver, kind, dim, nu, decades, outlier):
    x = torch.from_numpy(point_set(kind, 900, dim))
    noise = 0.05 * 10 ** (-decades * torch.rand(len(x), dtype=x.dtype))
    y = torch.sin(6 * x).sum(-1) + noise.sqrt() * torch.randn_like(noise)
    y[5] += outlier
    options = Compression(dense_below=0, solver=solver)
    likelihood = FixedNoiseGaussianLikelihood(noise)
    model = samplet_gp(x, y, matern(nu), likelihood=likelihood, compression=options)
    assert_prediction_promise(*leave_one_out(model), dense_loo(model))
    assert model.diagnostics.solver == solver


@pytest.mark.filterwarnings("error::linear_operator.utils.warnings.PerformanceWarning")
@pytest.mark.parametrize("solve_work", [1e-9, 1e9], ids=["solves", "widening"])
def test_long_work_is_announced_before_it_starts(monkeypatch, solve_work):
    options = Compression(dense_below=0, solver="multilevel")
    model = samplet_gp(*data(601), matern(1.5), compression=options)
    leave_one_out(model)
    monkeypatch.setattr(systems, "_SOLVE_WORK", solve_work)
    monkeypatch.setattr(effort.Effort, "expect", lambda *_, **__: None)
    monkeypatch.setattr(effort, "_VALUE_SECONDS", 1e6)
    monkeypatch.setattr(precisions.Precisions, "_measure_batch", None)
    monkeypatch.setattr(systems, "precisions_by_solves", None)
    with pytest.raises(PerformanceWarning, match="Leave-one-out will take far longer"):
        leave_one_out(model)


@pytest.mark.parametrize("solve_work", [0.0, 1e9], ids=["solves", "widening"])
def test_the_points_that_narrow_sets_miss_are_found(monkeypatch, solve_work):
    monkeypatch.setitem(precisions._FIRST_WIDTH, 2, 3)
    monkeypatch.setattr(systems, "_SOLVE_WORK", solve_work)
    options = Compression(dense_below=0, solver="multilevel")
    model = samplet_gp(*data(601), matern(1.5), noise=1e-4, compression=options)
    expected = dense_loo(model)
    assert_prediction_promise(*leave_one_out(model), expected)
    if solve_work:
        monkeypatch.setattr(systems, "_EXCESS", 1e6)  # which accepts any conditioning set
        assert (leave_one_out(model).variance / expected.variance - 1).abs().max() > 0.02


@pytest.mark.parametrize("training", [True, False])
def test_own_model_keeps_its_mode_and_dtype(training):
    x, y = data(300)
    kernel = kernels.ScaleKernel(SampletKernel(kernels.RQKernel(), COMPRESSED))
    model = PlainGP(x.float(), y.float(), kernel).train(training)
    with torch.inference_mode():
        found = leave_one_out(model)
    assert found.mean.dtype == torch.float32 and model.training == training
    assert_compressed(model)
    assert_prediction_promise(*found, dense_loo(model.double()))


def test_small_model_is_dense_and_exact():
    model = samplet_gp(*data(50), compression=Compression())
    torch.testing.assert_close(tuple(leave_one_out(model)), tuple(dense_loo(model)))
    assert model.diagnostics.method == "dense"


@pytest.mark.parametrize("solver", ["supernodal", "multilevel"])
def test_low_rank_terms_count(solver):
    x, y = data(500, 4)
    x[7, 3] = 1000.0  # this row alone settles a coefficient
    low_rank = kernels.PeriodicKernel(active_dims=[2]) + kernels.LinearKernel()
    kernel = matern(active_dims=[0, 1]) + low_rank
    model = samplet_gp(x, y, kernel, compression=Compression(dense_below=0, solver=solver))
    assert_prediction_promise(*leave_one_out(model), dense_loo(model))
    assert model.diagnostics.solver == solver


@pytest.mark.parametrize("policy", ["ignore", "mask", "fill"])
@pytest.mark.parametrize("shared", [True, False])
def test_batches_and_missing_targets(policy, shared):
    x, y = data(200)
    targets = torch.stack([y, y.square()])
    if policy != "ignore":
        targets[0, ::5] = targets[1, ::7] = torch.nan
    noises = [0.02, 0.02 if shared else 0.1]
    with settings.observation_nan_policy(policy):
        if shared:
            model = PlainGP(x, targets, SampletKernel(matern(), COMPRESSED))
        else:
            model = samplet_gp(x, targets, noise=torch.tensor(noises)[:, None])
        found = leave_one_out(model)
    assert_compressed(model)
    for output, noise in enumerate(noises):
        seen = ~(targets.sum(0) if policy == "mask" else targets[output]).isnan()
        expected = dense_loo(samplet_gp(x[seen], targets[output, seen], noise=noise))
        assert_prediction_promise(found.mean[output, seen], found.variance[output, seen], expected)
        assert found.mean[output, ~seen].isnan().all()
        assert found.variance[output, ~seen].isnan().all()


@pytest.mark.parametrize("training", [True, False])
@pytest.mark.parametrize("outputs", [1, 2])
@pytest.mark.parametrize("logarithm", [False, True])
def test_botorch_transforms_are_undone(training, outputs, logarithm):
    x, y = data(150)
    targets = 5 * torch.stack([y, -y], dim=-1)[:, :outputs].exp()

    def build(kind, **options):
        options |= {"outcome_transform": Log()} if logarithm else {}
        return kind(30 * x, targets, input_transform=Normalize(2), **options).train(training)

    model = build(SampletSingleTaskGP, compression=COMPRESSED)
    found = leave_one_out(model)
    assert_compressed(model)
    assert found.mean.shape == model.train_targets.shape
    with torch.no_grad():
        posterior = loo_cv(build(SingleTaskGP)).posterior
        moments = (part[:, 0].T.squeeze(0) for part in (posterior.mean, posterior.variance))
        assert_prediction_promise(*found, Prediction(*moments))


@pytest.mark.parametrize(("size", "told"), [(2500, PerformanceWarning), (9000, RuntimeError)])
def test_the_hosts_routines_point_here(size, told):
    x, y = data(size)
    model = SampletSingleTaskGP(x, y[:, None])
    pseudo_likelihood = LeaveOneOutPseudoLikelihood(model.likelihood, model)
    for run in (lambda: loo_cv(model), lambda: pseudo_likelihood(model(x), y)):
        with (
            warnings.catch_warnings(action="error", category=PerformanceWarning),
            pytest.raises(told, match=r"leave_one_out\(model\)") as caught,
        ):
            run()
        assert "SampletMarginalLogLikelihood" not in str(caught.value)


def test_bad_models_are_refused():
    x, y = data(20)
    with pytest.raises(TypeError, match="wrapped in a SampletKernel"):
        leave_one_out(PlainGP(x, y, matern()))
    with pytest.raises(TypeError, match="Wrap the whole kernel"):
        leave_one_out(PlainGP(x, y, SampletKernel(matern()) + matern()))
    model = SampletGP(x, y)
    model.train_targets[3] = math.nan
    with pytest.raises(ValueError, match="row 3 has NaN"):
        leave_one_out(model)
