"""What release 0.2.0 stored still opens, and gives its answers within the accuracy promise."""

import json
import shutil

import joblib
import pandas as pd
import pytest
import torch
from reference import Prediction, assert_prediction_promise
from release import programs
from release.programs_0_2 import KERNELS, MODELS, STORED, checkpointed_gp, load
from sklearn.base import clone

import sampletgp_torch
from experiments.cli import main
from experiments.config.load import load_config
from sampletgp_torch import cross_validate, fit, leave_one_out
from sampletgp_torch.distributed import RankError

NATS_PER_POINT = 1e-4


def assert_moments(found, expected):
    assert_prediction_promise(
        found.mean, found.variance, Prediction(expected.mean, expected.variance)
    )


def assert_predicts_as_stored(model, stored):
    mean, variance = programs.prediction(model, stored["test"])
    assert_prediction_promise(mean, variance, Prediction(stored["mean"], stored["variance"]))
    assert programs.diagnostics(model).method == "samplet"


@pytest.mark.parametrize("form", ["whole", "state_dict"])
@pytest.mark.parametrize("name", MODELS)
def test_model(name, form):
    stored = load(name)
    model = stored["whole"]
    if form == "state_dict":
        model = MODELS[name](stored["x"], stored["y"])
        model.load_state_dict(torch.load(STORED / f"{name}.state_dict.pt", weights_only=True))
    assert_predicts_as_stored(model, stored)
    value = programs.log_likelihood(model)
    assert value.item() == pytest.approx(stored["log_likelihood"], abs=NATS_PER_POINT)
    value.backward()
    assert all(parameter.grad.isfinite().all() for parameter in model.parameters())
    if name == "distributed":
        assert model.diagnostics.solver == "multilevel"


@pytest.mark.parametrize("name", ["negative_binomial", "general_matern", "low_rank", "distributed"])
def test_a_stored_model_can_be_fitted_further(name):
    stored = load(name)
    report = fit(stored["whole"], max_iterations=1, warm_start=True, progress=False)
    assert -report.loss >= stored["log_likelihood"] - NATS_PER_POINT


@pytest.mark.parametrize(
    ("name", "prior", "parameter"),
    [("general_matern", "nu_prior", "nu"), ("negative_binomial", "dispersion_prior", "dispersion")],
)
def test_a_stored_prior_still_sets_its_parameter(name, prior, parameter):
    (owner,) = (part for part in load(name)["whole"].modules() if hasattr(part, prior))
    torch.manual_seed(0)
    expected = getattr(owner, prior).sample().item()
    torch.manual_seed(0)
    owner.sample_from_prior(prior)
    assert getattr(owner, parameter).item() == pytest.approx(expected)


@pytest.mark.parametrize("name", ["samplet_gp", "users_gp", "single_task_gp", "low_rank"])
def test_fantasy_model(name):
    stored = load(f"{name}.fantasy")
    assert_predicts_as_stored(stored["whole"], stored)
    assert len(stored["whole"].train_targets) == len(stored["y"])


@pytest.mark.parametrize("name", ["samplet_gp", "poisson"])
def test_marginal_likelihood(name):
    stored = load(f"{name}.mll")
    mll = stored["whole"].train()
    value = mll(mll.model(*mll.model.train_inputs), mll.model.train_targets)
    assert value.item() == pytest.approx(stored["log_likelihood"], abs=NATS_PER_POINT)
    value.backward()
    assert all(parameter.grad.isfinite().all() for parameter in mll.parameters())


@pytest.mark.parametrize("name", ["matern", *KERNELS, "distributed"])
@torch.no_grad()
def test_operator(name):
    stored = load(f"operator.{name}")
    operator, y = stored["whole"], stored["y"]
    matrix = operator.to_dense()
    torch.testing.assert_close(matrix[:10, :10], stored["corner"])
    form, logdet = operator.inv_quad_logdet(y[:, None], logdet=True)
    error = form + logdet - y @ torch.linalg.solve(matrix, y) - matrix.logdet()
    assert abs(error) / 2 <= NATS_PER_POINT * len(y)


def test_roots():
    root = load("root")["whole"].root
    # White noise through the root has the kernel's prior variance of 1, plus the noise.
    rows = root.matmul(torch.eye(root.size(-1), dtype=torch.float64))
    assert (rows.square().sum(1) / 1.05 - 1).abs().max() <= 0.02
    stored = load("cholesky")
    lower = stored["whole"].to_dense()
    torch.testing.assert_close(lower @ lower.T, stored["covariance"])


@pytest.mark.parametrize("name", ["posterior", "noisy", "prior", "counts", "outputs"])
def test_distribution(name):
    stored = load(f"distribution.{name}")
    distribution, mean, variance = stored["whole"], stored["mean"], stored["variance"]
    assert_moments(distribution, Prediction(mean, variance))
    draws = distribution.sample(torch.Size([2000]))
    assert ((draws.mean(0) - mean).abs() <= 0.15 * variance.sqrt()).all()  # 6.7 standard errors


@torch.no_grad()
def test_acquisition_function():
    stored = load("acquisition")
    values = stored["whole"](stored["candidates"])
    spread = stored["whole"].model.posterior(stored["candidates"]).variance.sqrt().flatten()
    assert ((values.exp() - stored["values"].exp()).abs() <= 0.1 * spread).all()
    assert (stored["values"].exp() > 0.1 * spread).any()


def test_optimizer_resumes_with_its_pending_points():
    stored = load("optimizer")
    optimizer = stored["whole"]
    assert_predicts_as_stored(optimizer.model, stored)
    result = optimizer.run(programs.objective, 201, progress=False)
    assert torch.equal(result.x[:200], torch.cat([stored["x"], stored["pending"]]))
    assert torch.equal(result.y[:150], stored["y"])
    assert result.y[-1] > 1.95  # the maximum is 2


def test_result_of_maximize():
    stored = load("result")
    result = stored["whole"]
    assert torch.equal(result.best_x, stored["best_x"])
    assert result.best_y == stored["best_y"]
    assert torch.equal(result.optimizer.x, result.x)


@pytest.mark.parametrize("name", ["default", "known_noise"])
def test_regressor(name):
    stored = joblib.load(STORED / f"regressor.{name}.joblib")
    regressor = stored["whole"]
    test = pd.DataFrame(stored["test"]) if name == "default" else stored["test"]
    mean, std = map(torch.tensor, regressor.predict(test, return_std=True))
    expected = Prediction(torch.tensor(stored["mean"]), torch.tensor(stored["std"]) ** 2)
    assert_prediction_promise(mean, std**2, expected)
    assert regressor.model_.diagnostics.method == "samplet"
    assert (regressor.nu_, regressor.noise_level_) == (stored["nu"], stored["noise"])
    assert clone(regressor).get_params().keys() == type(regressor)().get_params().keys()


def fields_of(record, stored):
    return {field: getattr(record, field) for field in stored}


def test_reports():
    stored = load("report")
    report = stored["whole"]
    assert fields_of(report, stored["fields"]) == stored["fields"]
    torch.testing.assert_close(report.standard_errors, stored["errors"], rtol=0, atol=0)
    assert all(errors.isfinite().all() for errors in stored["errors"].values())
    assert "noise" in str(report)
    unread = load("report.unread")["whole"]
    assert unread == report
    with pytest.raises(RuntimeError, match="standard errors"):
        unread.standard_errors  # noqa: B018


@pytest.mark.parametrize("name", ["Compression", "Diagnostics"])
def test_record(name):
    stored = load("records")
    record, fields = stored["whole"][name], stored["fields"][name]
    assert fields_of(record, fields) == fields
    rebuilt = getattr(sampletgp_torch, name)(**fields)
    assert record == rebuilt
    assert repr(record) == repr(rebuilt)  # reads the fields that were added since, too


def test_leave_one_out():
    stored = load("leave_one_out")
    found = leave_one_out(stored["model"])
    assert type(stored["whole"]) is type(found)
    assert_moments(found, stored["whole"])


@pytest.mark.parametrize("name", ["gaussian", "logit"])
def test_cross_validation(name):
    stored = load(f"cross_validate.{name}")
    result, found = stored["whole"], cross_validate(stored["model"], 3)
    assert type(result) is type(found)
    assert all(map(torch.equal, found.folds, result.folds))
    assert_moments(found, result)
    errors = result.mean - stored["model"].train_targets
    torch.testing.assert_close(result.rmse, errors.square().mean().sqrt())
    assert f"{result.rmse:.4g}" in repr(result) and f"{result.rmse:.4g}" in stored["text"]


def test_basis():
    stored = load("basis")
    basis = stored["whole"]
    torch.testing.assert_close(basis.transform(stored["values"]), stored["coefficients"])
    torch.testing.assert_close(basis.inverse_transform(stored["coefficients"]), stored["values"])


def test_rank_error():
    error = load("rank_error")["whole"]
    assert isinstance(error, RankError) and str(error) == "Rank 1 is silent."


def test_an_interrupted_fit_resumes(tmp_path):
    stored, path = load("checkpoint"), tmp_path / "fit.jsonl"
    shutil.copy(STORED / "checkpoint.jsonl", path)
    *recorded, _ = path.read_text(encoding="utf-8").splitlines()  # the last was cut short
    report = fit(checkpointed_gp(stored["x"], stored["y"]), checkpoint=path, progress=False)
    assert report.converged and report.loss == pytest.approx(stored["loss"], abs=NATS_PER_POINT)
    lines = path.read_text(encoding="utf-8").splitlines()
    assert lines[: len(recorded)] == recorded
    assert len(lines) - len(recorded) < len(recorded) / 2  # it did not start again


def test_configs():
    titles = {load_config(path).title for path in STORED.glob("configs/*.toml")}
    assert len(titles) == 16


@pytest.mark.parametrize("name", ["regression", "compression", "optimization"])
def test_results_are_reported_without_running_again(name, tmp_path):
    shutil.copytree(STORED / "results" / name, tmp_path / name)
    stored, copy = STORED / "results" / name / "results.json", tmp_path / name / "results.json"
    config = STORED / f"{name}.toml"
    assert main([str(config), "--results", str(tmp_path), "--stop-after", "0"]) == 0
    rows = json.loads(stored.read_text(encoding="utf-8"))
    assert json.loads(copy.read_text(encoding="utf-8")) == rows
    assert {row["status"] for row in rows} == {"ok"}
    assert f"A stored {name} study" in (tmp_path / name / f"{name}.md").read_text(encoding="utf-8")
