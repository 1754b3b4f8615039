"""Saved, pickled and copied models."""

import copy
import importlib.util
import io
import pickle
from pathlib import Path

import pytest
import torch
from gp.helpers import (
    COMPRESSED,
    PlainGP,
    assert_predicts_like_dense,
    data,
    log_likelihood,
    matern,
    samplet_gp,
)
from gpytorch.kernels import MaternKernel, RQKernel, ScaleKernel
from gpytorch.priors import GammaPrior
from reference import Prediction, assert_prediction_promise

import sampletgp_torch
from sampletgp_torch import Compression, SampletBasis, SampletGP, SampletKernel, fit

FIXTURE = Path(__file__).with_name("saved_model_0.1.pt")
TEST = data(20, seed=1)[0]
needs_cholmod = pytest.mark.skipif(
    importlib.util.find_spec("sksparse") is None, reason="scikit-sparse is not installed"
)


def saved_and_loaded(value, **options):
    buffer = io.BytesIO()
    torch.save(value, buffer)
    return torch.load(io.BytesIO(buffer.getvalue()), **options)


def by_state_dict(model):
    twin = SampletGP(
        *model.train_inputs,
        model.train_targets,
        covar_module=ScaleKernel(MaternKernel(nu=1.5)),
        compression=model.covar_module.compression,
    )
    twin.load_state_dict(saved_and_loaded(model.state_dict(), weights_only=True))
    return twin


COPIES = {
    "state_dict": by_state_dict,
    "torch.save": lambda model: saved_and_loaded(model, weights_only=False),
    "pickle": lambda model: pickle.loads(pickle.dumps(model)),
    "deepcopy": copy.deepcopy,
}


@pytest.mark.parametrize("solver", ["supernodal", pytest.param("cholmod", marks=needs_cholmod)])
@pytest.mark.parametrize("how", COPIES)
def test_a_round_trip_predicts_the_same(how, solver):
    model = samplet_gp(*data(300), compression=Compression(dense_below=0, solver=solver))
    log_likelihood(model).backward()
    before = COPIES[how](model)
    expected = model.eval()(TEST)
    for twin in (before, COPIES[how](model)):
        assert twin.prediction_strategy is None
        actual = twin.eval()(TEST)
        assert twin.diagnostics.solver == solver
        torch.testing.assert_close(
            (actual.mean, actual.variance), (expected.mean, expected.variance), rtol=1e-12, atol=0
        )


@pytest.mark.parametrize("own_class", [False, True])
def test_no_factor_is_stored(own_class):
    x, y = data(600)
    kernel = SampletKernel(ScaleKernel(RQKernel()), COMPRESSED)
    model = PlainGP(x, y, kernel) if own_class else SampletGP(x, y, covar_module=kernel)
    fresh = len(pickle.dumps(model))
    log_likelihood(model)
    model.eval()(TEST)
    assert len(pickle.dumps(model)) < fresh + 500
    assert_predicts_like_dense(pickle.loads(pickle.dumps(model)), TEST)


def test_pickles_name_no_private_module():
    x, y = data(200)
    model = samplet_gp(x, y)
    report = fit(model, max_iterations=1, progress=False)
    classes = [getattr(sampletgp_torch, name) for name in sampletgp_torch.__all__]
    stored = pickle.dumps([model, report, model.diagnostics, SampletBasis(x), classes])
    assert b"sampletgp_torch" in stored
    assert b"sampletgp_torch._" not in stored


def test_a_copy_is_independent():
    model = samplet_gp(*data(200))
    before = log_likelihood(model)
    twin = copy.deepcopy(model)
    twin.covar_module.outputscale = 5.0
    twin.set_train_data(*data(250, seed=2), strict=False)
    log_likelihood(twin)
    assert (model.diagnostics.num_points, twin.diagnostics.num_points) == (200, 250)
    assert torch.equal(log_likelihood(model), before)


def test_a_fantasy_model_and_a_posterior_can_be_pickled():
    x, y = data(210)
    fantasy = samplet_gp(x[:200], y[:200]).eval().get_fantasy_model(x[200:], y[200:])
    assert_predicts_like_dense(pickle.loads(pickle.dumps(fantasy)), TEST)
    with torch.no_grad():
        posterior = fantasy(TEST)
        torch.testing.assert_close(
            pickle.loads(pickle.dumps(posterior)).variance, posterior.variance
        )


@pytest.mark.parametrize("scale_outside", [False, True])
def test_hyperparameters_load_from_the_dense_model_and_back(scale_outside):
    def base():
        return MaternKernel(active_dims=[1], lengthscale_prior=GammaPrior(2.0, 3.0))

    x, y = data(200)
    dense, blank = (PlainGP(x, y, ScaleKernel(base())) for _ in range(2))
    for parameter in dense.parameters():
        parameter.data.normal_()
    if scale_outside:
        ours = PlainGP(x, y, ScaleKernel(SampletKernel(base(), COMPRESSED)))
    else:
        ours = samplet_gp(x, y, ScaleKernel(base()))
    ours.load_state_dict(dense.state_dict())
    blank.load_state_dict(ours.state_dict())
    torch.testing.assert_close(blank.state_dict(), dense.state_dict(), rtol=0, atol=0)
    actual, expected = ours.eval()(TEST), dense.eval()(TEST)
    assert_prediction_promise(
        actual.mean, actual.variance, Prediction(expected.mean, expected.variance)
    )


def test_a_model_saved_by_the_first_release_opens():
    """The file is never regenerated. Its predictions are the dense reference's."""
    saved = torch.load(FIXTURE, weights_only=False)
    whole = saved["model"]
    rebuilt = samplet_gp(*whole.train_inputs, whole.train_targets, matern(ard_num_dims=2))
    rebuilt.load_state_dict(saved["state_dict"])
    for model in (whole, rebuilt):
        posterior = model.eval()(saved["test"])
        expected = Prediction(saved["mean"], saved["variance"])
        assert_prediction_promise(posterior.mean, posterior.variance, expected)
        assert model.diagnostics.method == "samplet"
