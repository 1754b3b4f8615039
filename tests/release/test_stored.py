"""What release 0.1.0 stored still opens, and gives its answers within the accuracy promise."""

import json
import shutil

import pytest
import torch
from reference import Prediction, assert_prediction_promise
from release import programs
from release.programs import FANTASIES, MODELS, STORED

import sampletgp_torch
from experiments.cli import main
from experiments.config.load import load_config

WITH_FANTASIES = ["samplet_gp", "users_gp", "single_task_gp"]
NATS_PER_POINT = 1e-4


def load(name):
    return torch.load(STORED / f"{name}.pt", weights_only=False)


def load_state(model, name):
    model.load_state_dict(torch.load(STORED / f"{name}.state_dict.pt", weights_only=True))
    return model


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
        model = load_state(MODELS[name](stored["x"], stored["y"]), name)
    assert_predicts_as_stored(model, stored)
    value = programs.log_likelihood(model)
    assert value.item() == pytest.approx(stored["log_likelihood"], abs=NATS_PER_POINT)
    value.backward()
    assert all(parameter.grad.isfinite().all() for parameter in model.parameters())


@pytest.mark.parametrize("name", MODELS)
def test_a_stored_model_can_be_fitted_further(name):
    stored = load(name)
    report = sampletgp_torch.fit(stored["whole"], max_iterations=1, warm_start=True, progress=False)
    assert -report.loss >= stored["log_likelihood"] - NATS_PER_POINT


@pytest.mark.parametrize("form", ["whole", "state_dict"])
@pytest.mark.parametrize("name", WITH_FANTASIES)
def test_fantasy_model(name, form):
    stored = load(f"{name}.fantasy")
    fantasy = stored["whole"]
    if form == "state_dict":
        x, y = stored["x"], stored["y"]
        model = load_state(MODELS[name](x[:-FANTASIES], y[:-FANTASIES]), f"{name}.fantasy")
        programs.prediction(model, stored["test"])
        fantasy = programs.with_fantasies(model, x[-FANTASIES:], y[-FANTASIES:])
    assert_predicts_as_stored(fantasy, stored)
    assert len(fantasy.train_targets) == len(stored["y"])


def test_marginal_likelihood():
    stored = load("mll")
    mll = stored["whole"].train()
    mll.load_state_dict(stored["state_dict"])
    value = mll(mll.model(*mll.model.train_inputs), mll.model.train_targets)
    assert value.item() == pytest.approx(stored["log_likelihood"], abs=NATS_PER_POINT)
    value.backward()
    assert mll.likelihood.raw_noise.grad.isfinite().all()
    assert mll.model.diagnostics.method == "samplet"


@pytest.mark.parametrize("kernel", ["matern", "rq"])
def test_operator(kernel):
    stored = load(f"operator.{kernel}")
    y = stored["y"]
    form, logdet = stored["whole"].inv_quad_logdet(y[:, None], logdet=True)
    change = form + logdet - stored["form"] - stored["logdet"]
    assert abs(change) / 2 <= NATS_PER_POINT * len(y)


@pytest.mark.parametrize("name", ["Compression", "Diagnostics", "FitReport"])
def test_record(name):
    stored = load("records")
    record, fields = stored["whole"][name], stored["fields"][name]
    assert {field: getattr(record, field) for field in fields} == fields
    rebuilt = getattr(sampletgp_torch, name)(**fields)
    assert record == rebuilt
    assert repr(record) == repr(rebuilt)  # reads the fields that were added since, too


def test_basis():
    stored = load("basis")
    basis = stored["whole"]
    torch.testing.assert_close(basis.transform(stored["values"]), stored["coefficients"])
    torch.testing.assert_close(basis.inverse_transform(stored["coefficients"]), stored["values"])
    basis.insert(torch.rand(3, 2))
    assert (len(basis), basis.degree) == (113, 2)


def test_optimizer_resumes_with_its_pending_points():
    stored = load("optimizer")
    optimizer = stored["whole"]
    assert_predicts_as_stored(optimizer.model, stored)
    assert_predicts_as_stored(load_state(optimizer.model, "optimizer"), stored)
    result = optimizer.run(programs.objective, 201, progress=False)
    assert torch.equal(result.x[:200], torch.cat([stored["x"], stored["pending"]]))
    assert torch.equal(result.y[:150], stored["y"])
    assert result.y[-1] > 1.95  # the maximum is 2


def test_optimizer_keeps_its_seed_and_options():
    """An error within the promise can swap two candidates whose samples nearly tie."""
    optimizer = load("optimizer")["whole"]
    assert optimizer._gamma == 0.1  # the release's default
    is_same = (optimizer.ask(20) == load("optimizer.proposals")).all(dim=1)
    assert is_same.sum() >= 18


def test_result_of_maximize():
    stored = load("result")
    result = stored["whole"]
    assert torch.equal(result.best_x, stored["best_x"])
    assert result.best_y == stored["best_y"]
    assert torch.equal(result.optimizer.x, result.x)


def test_configs():
    titles = {load_config(path).title for path in STORED.glob("configs/*.toml")}
    assert len(titles) == 16


def test_results_are_reported_without_running_again(tmp_path):
    (tmp_path / "study").mkdir()
    shutil.copy(STORED / "results.json", tmp_path / "study")
    assert main([str(STORED / "study.toml"), "--results", str(tmp_path), "--stop-after", "0"]) == 0
    kept = json.loads((tmp_path / "study/results.json").read_text(encoding="utf-8"))
    assert kept == json.loads((STORED / "results.json").read_text(encoding="utf-8"))
    assert "A stored study" in (tmp_path / "study/study.md").read_text(encoding="utf-8")
