"""Each method computes the model that the config describes, so that comparisons are fair."""

import gpytorch
import numpy as np
import pytest
import torch
from pydantic import TypeAdapter

from experiments.config.methods import RegressionMethod
from experiments.config.model import Model, Term, Training
from experiments.errors import InputError, Unavailable
from experiments.methods.dense import dense_posterior
from experiments.methods.interface import Hyperparameters
from experiments.methods.modules import build_modules
from experiments.methods.registry import build
from experiments.methods.thesis_step import ThesisStep

SIZE = 80
ADAM = Training(protocol="adam", steps=2)
CONVERGE = Training(steps=10)


def problem(dimension):
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, (SIZE + 20, dimension))
    y = 3 + np.sin(4 * x).sum(axis=1) + rng.normal(0, 0.2, len(x))
    return x[:SIZE], y[:SIZE], x[SIZE:] * 0.9


def model(kernel="matern32", mean="constant", ard=False):
    return Model(terms=[Term(kernel=kernel, ard=ard, lengthscale=0.6)], mean=mean, noise=0.1)


def trained(options, spec, training, x, y, **attributes):
    try:
        regressor = build(TypeAdapter(RegressionMethod).validate_python(options), spec, training, 0)
        vars(regressor).update(attributes)
        regressor.fit(x, y)
    except Unavailable as error:
        pytest.skip(f"optional peer: {error}")
    if options is COMPRESSED:
        assert regressor.details()["path"] == "samplet"
    return regressor


TWO_SCALES = Model(terms=[Term(kernel="rbf"), Term(kernel="matern12", ard=True)], mean="linear")
EVERY_NEIGHBOR = {"type": "vecchia", "neighbors": SIZE}
FULL_SCALE = {"gp_approx": "full_scale_vecchia", "num_ind_points": 10}
COMPRESSED = {"type": "samplets", "compression": {"dense_below": 0}}


@pytest.mark.parametrize(
    ("options", "spec", "training", "dimension", "tolerance"),
    [
        (COMPRESSED, TWO_SCALES, CONVERGE, 2, 0.02),
        ({"type": "cholesky"}, TWO_SCALES, CONVERGE, 2, 1e-4),
        ({"type": "cg"}, model(), ADAM, 1, 0.1),
        ({"type": "kiss"}, model("rbf"), ADAM, 1, 0.1),
        ({"type": "sgpr", "inducing": SIZE}, model(), Training(protocol="fixed"), 2, 0.1),
        ({"type": "svgp", "inducing": SIZE}, model(), Training(protocol="fixed", steps=1), 2, 1e-3),
        (EVERY_NEIGHBOR, model(mean="linear", ard=True), ADAM, 2, 1e-5),
        (EVERY_NEIGHBOR, model("matern52", mean=3.0), ADAM, 2, 1e-5),
        (EVERY_NEIGHBOR, model("matern12"), Training(protocol="fixed"), 2, 1e-5),
        (EVERY_NEIGHBOR | FULL_SCALE, model(), Training(protocol="fixed"), 2, 1e-4),
        ({"type": "celerite"}, model("matern12"), CONVERGE, 1, 1e-5),
        ({"type": "celerite"}, model("matern32"), ADAM, 1, 1e-5),
        ({"type": "fmca", "threshold": 0}, model("matern52", mean=3.0), ADAM, 2, 1e-3),
    ],
    ids=lambda value: value["type"] if isinstance(value, dict) else "",
)
def test_prediction_is_that_of_the_reported_hyperparameters(
    options, spec, training, dimension, tolerance
):
    x, y, test_x = problem(dimension)
    regressor = trained(options, spec, training, x, y)
    mean, variance = regressor.predict(test_x, variances=True)
    values = regressor.hyperparameters()
    exact_mean, exact_variance = dense_posterior(spec, values, x, y, test_x)
    assert np.abs((mean - exact_mean) / np.sqrt(exact_variance)).max() < 5 * tolerance
    if variance is not None:
        np.testing.assert_allclose(variance, exact_variance + values.noise, rtol=tolerance)


@pytest.mark.parametrize(
    "options", [{"type": "samplets"}, COMPRESSED, {"type": "celerite"}, EVERY_NEIGHBOR]
)
def test_convergence_reaches_the_dense_optimum(options):
    x, y, _ = problem(1)
    ours, dense = (
        trained(method, model(), Training(), x, y).hyperparameters()
        for method in (options, {"type": "cholesky"})
    )
    assert ours.noise == pytest.approx(dense.noise, rel=0.05)
    assert ours.lengthscales[0] == pytest.approx(dense.lengthscales[0], rel=0.15)


@pytest.mark.parametrize("options", [COMPRESSED, EVERY_NEIGHBOR], ids=["samplets", "vecchia"])
def test_borrowed_values_replace_those_of_the_model(options):
    x, y, test_x = problem(2)
    spec = model(mean="linear", ard=True).model_copy(update={"noise_bounds": (0.05, 1)})
    values = Hyperparameters([[0.3, 0.9]], [2.0], 0.01, 2.5, [0.5, -1.0])
    regressor = trained(dict(options), spec, Training(protocol="fixed"), x, y, borrowed=values)
    mean, variance = regressor.predict(test_x, variances=True)
    assert regressor.details().get("path") != "dense"
    exact_mean, exact_variance = dense_posterior(spec, values, x, y, test_x)
    assert np.abs((mean - exact_mean) / np.sqrt(exact_variance)).max() < 0.1
    np.testing.assert_allclose(variance - values.noise, exact_variance, rtol=0.02)


def test_gpboost_predicts_as_its_options_say():
    x, y, test_x = problem(2)

    def mean(**options):
        options |= {"type": "vecchia", "neighbors": 2}
        regressor = trained(options, model(), Training(protocol="fixed"), x, y)
        exact = dense_posterior(model(), regressor.hyperparameters(), x, y, test_x)[0]
        return regressor.predict(test_x, variances=False)[0] - exact

    default = mean()
    assert np.abs(default).max() > 0.05 > 1e-6 > np.abs(mean(num_neighbors_pred=SIZE)).max()
    assert np.abs(mean(vecchia_pred_type="order_obs_first_cond_all") - default).max() > 0.05
    assert np.abs(mean(**FULL_SCALE) - default).max() > 0.05


def test_kiss_covers_the_test_points_and_has_no_preconditioner(monkeypatch):
    monkeypatch.setattr("linear_operator.LinearOperator.pivoted_cholesky", None)
    x, y, _ = problem(1)
    box = np.array([[-1.3], [1.3]])
    with gpytorch.settings.min_preconditioning_size(0):
        regressor = trained({"type": "kiss"}, model("rbf"), ADAM, x, y, box=box)
        mean, _ = regressor.predict(box, variances=False)
    assert not regressor.model.covar_module.base_kernel.grid_is_dynamic
    exact, variance = dense_posterior(model("rbf"), regressor.hyperparameters(), x, y, box)
    assert np.abs((mean - exact) / np.sqrt(variance)).max() < 0.1


def test_bounds_and_fixed_noise_hold():
    x, y, _ = problem(1)
    terms = [Term(lengthscale=3.0)]
    spec = Model(terms=terms, lengthscale_bounds=(2, 4), noise=0.3, learn_noise=False)
    for kind in ("samplets", "cholesky"):
        values = trained({"type": kind}, spec, CONVERGE, x, y).hyperparameters()
        assert 2 <= values.lengthscales[0][0] < 3
        assert values.noise == pytest.approx(0.3)


def test_model_that_a_method_lacks_is_refused():
    with pytest.raises(InputError, match="celerite2 needs one term of matern12, matern32"):
        trained({"type": "celerite"}, model("matern52"), ADAM, *problem(1)[:2])


def test_thesis_step_gives_the_dense_value_and_gradient():
    x, y, _ = problem(2)
    try:
        step = ThesisStep(x, y, threshold=0)
    except Unavailable as error:
        pytest.skip(f"optional peer: {error}")
    results = [step(1.0, 2.0, 0.1) for _ in range(20)]

    point = torch.tensor([1.0, 2.0, 0.1], dtype=torch.float64, requires_grad=True)
    unit = build_modules(Model(terms=[Term(lengthscale=1, outputscale=1)]), x, y).kernel
    matrix = point[1] * unit(torch.tensor(x) / point[0]).to_dense() + point[2] * torch.eye(SIZE)
    normal = torch.distributions.MultivariateNormal(torch.zeros(SIZE).double(), matrix)
    value = normal.log_prob(torch.tensor(y))
    assert results[0][0] == pytest.approx(value.item(), abs=1e-3)
    gradient = np.mean([result[1] for result in results], axis=0)
    np.testing.assert_allclose(gradient, torch.autograd.grad(value, point)[0], rtol=0.05, atol=0.3)
