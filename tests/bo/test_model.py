"""`SampletSingleTaskGP` against `SingleTaskGP`: fitting, posteriors, fantasies and storage."""

import copy
import inspect
import io
import pickle

import pytest
import torch
from bo.twins import (
    BOUNDS,
    COMPRESSED,
    assert_compressed,
    assert_same_posterior,
    build,
    data,
    matern,
    points,
    twins,
)
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.fit import fit_gpytorch_mll
from botorch.models import ModelListGP, SingleTaskGP
from botorch.models.transforms import ChainedOutcomeTransform, Log, Normalize, Standardize
from botorch.optim.fit import fit_gpytorch_mll_scipy
from botorch.sampling import SobolQMCNormalSampler
from gpytorch.mlls import ExactMarginalLogLikelihood, SumMarginalLogLikelihood
from reference import DenseGP, assert_prediction_promise

from sampletgp_torch import SampletMarginalLogLikelihood
from sampletgp_torch.bo import SampletSingleTaskGP

VARIANTS = {
    "default": {},
    "matern": {"kernel": matern},
    "known noise": {"known_noise": True},
    "two outputs": {"outputs": 2},
    "two outputs, known noise": {"outputs": 2, "known_noise": True},
}
variants = pytest.mark.parametrize("options", VARIANTS.values(), ids=VARIANTS)


def stock_loss(model):
    mll = ExactMarginalLogLikelihood(model.likelihood, model.train())
    return -mll(model(*model.train_inputs), model.train_targets).sum().item()


def test_has_the_arguments_and_defaults_of_single_task_gp():
    ours, stock = (inspect.signature(k).parameters for k in (SampletSingleTaskGP, SingleTaskGP))
    assert list(ours) == [*stock, "compression"]
    assert all(ours[name].default is stock[name].default for name in stock)
    ours, stock = (build(kind).state_dict() for kind in (SampletSingleTaskGP, SingleTaskGP))
    torch.testing.assert_close(ours, stock, rtol=0, atol=0)


@pytest.mark.parametrize(
    ("mll", "variant"),
    [(SampletMarginalLogLikelihood, "default")]
    + [(ExactMarginalLogLikelihood, name) for name in list(VARIANTS)[:4]],
)
def test_fit_gpytorch_mll_reaches_the_stock_optimum_at_the_first_attempt(mll, variant):
    stock = build(SingleTaskGP, **VARIANTS[variant])
    fit_gpytorch_mll(ExactMarginalLogLikelihood(stock.likelihood, stock))
    optimum = stock_loss(stock)
    for optimizer in (None, fit_gpytorch_mll_scipy):  # ours, and BoTorch's
        ours = build(SampletSingleTaskGP, **VARIANTS[variant])
        fitted = fit_gpytorch_mll(mll(ours.likelihood, ours), optimizer=optimizer, max_attempts=1)
        assert not fitted.training
        assert_compressed(ours)
        stock.load_state_dict(ours.state_dict())
        assert stock_loss(stock) <= optimum + 1e-4


@pytest.mark.parametrize("frozen", ["raw_outputscale", "raw_lengthscale"])
def test_second_fitting_attempt_keeps_a_frozen_kernel_parameter(frozen):
    model = build(SampletSingleTaskGP, kernel=matern)
    (parameter,) = (p for name, p in model.named_parameters() if name.endswith(frozen))
    value, keys = parameter.requires_grad_(False).clone(), list(model.state_dict())
    mll = ExactMarginalLogLikelihood(model.likelihood, model)
    fit_gpytorch_mll(mll, max_attempts=2, pick_best_of_all_attempts=True)
    assert_compressed(model)
    assert not mll.training and torch.equal(parameter, value)
    assert list(model.state_dict()) == keys


def test_below_the_compressed_path_the_fit_is_botorchs_own():
    x, y = data(60)
    ours, stock = (k((x - BOUNDS[0]) / 4, y) for k in (SampletSingleTaskGP, SingleTaskGP))
    for model in (ours, stock):
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    assert ours.diagnostics.method == "dense"
    torch.testing.assert_close(ours.state_dict(), stock.state_dict(), rtol=1e-6, atol=1e-6)


@variants
@pytest.mark.parametrize("noise", [False, True, "given"])
def test_posterior(options, noise):
    ours, stock = twins(**options)
    test = points(3, 4)
    if noise == "given":
        noise = torch.rand(4, ours.num_outputs, dtype=torch.float64)
    assert_same_posterior(*(m.posterior(test, observation_noise=noise) for m in (ours, stock)))
    assert_compressed(ours)


def test_posterior_without_transforms_and_with_chained_ones():
    ours, stock = twins(outcome_transform=None, input_transform=None, kernel=matern)
    assert_same_posterior(ours.posterior(points(9)), stock.posterior(points(9)))
    ours, stock = twins(outcome_transform=ChainedOutcomeTransform(a=Log(), b=Standardize(1)))
    assert_same_posterior(ours.posterior(points(9)), stock.posterior(points(9)))
    assert_compressed(ours)


def test_choosing_and_combining_outputs():
    ours, stock = twins(outputs=3)
    test, weights = points(2, 5), torch.tensor([1.0, -2.0, 0.5], dtype=torch.float64)
    for chosen in ([2, 0], [1]):
        expected = stock.subset_output(chosen).posterior(test)
        assert_same_posterior(ours.posterior(test, output_indices=chosen), expected)
        assert_same_posterior(ours.subset_output(chosen).posterior(test), expected)
    summed = ScalarizedPosteriorTransform(weights)
    assert_same_posterior(*(m.posterior(test, posterior_transform=summed) for m in (ours, stock)))
    assert_compressed(ours)


@pytest.mark.parametrize(("outputs", "chosen"), [(1, None), (2, None), (2, [1])])
def test_variances_scale_with_tiny_targets(outputs, chosen):
    (x, y), test = data(150, outputs), points(3, 4)
    unit = Normalize(2, bounds=BOUNDS)
    variances = []
    for scale in (1.0, 1e-6):
        model = SampletSingleTaskGP(x, scale * y, input_transform=unit, compression=COMPRESSED)
        variances.append(model.posterior(test, chosen).variance / scale**2)
        assert_compressed(model)
    torch.testing.assert_close(*variances, rtol=0.02, atol=0)


def test_batch_of_training_sets():
    x, y = (torch.stack(parts) for parts in zip(data(200), data(200, seed=5), strict=True))
    unit = (x - BOUNDS[0]) / (BOUNDS[1] - BOUNDS[0])
    ours, stock = SampletSingleTaskGP(unit, y, compression=COMPRESSED), SingleTaskGP(unit, y)
    test = torch.rand(3, 1, 4, 2, dtype=torch.float64)
    assert_same_posterior(ours.posterior(test), stock.posterior(test))
    assert_compressed(ours)


def test_model_list_fits_and_predicts():
    ours, stock = (
        ModelListGP(build(kind), build(kind, size=250, seed=3, known_noise=True))
        for kind in (SampletSingleTaskGP, SingleTaskGP)
    )
    fit_gpytorch_mll(SumMarginalLogLikelihood(ours.likelihood, ours), max_attempts=1)
    stock.load_state_dict(ours.state_dict())
    assert_same_posterior(ours.posterior(points(2, 5)), stock.posterior(points(2, 5)))
    assert_compressed(ours)


@variants
def test_conditioning_twice_shares_the_factor_and_can_be_trained_again(options):
    ours, stock = twins(**options)
    test = points(6)
    for model in (ours, stock):
        model.posterior(test)
    factored = ours.diagnostics
    for seed in (7, 8):
        x, y = data(3, ours.num_outputs, seed)
        noise = {"noise": torch.full_like(y, 0.05)} if options.get("known_noise") else {}
        ours, stock = (model.condition_on_observations(x, y, **noise) for model in (ours, stock))
        test = torch.cat([test, x + 0.01])
        assert_same_posterior(ours.posterior(test), stock.posterior(test))
    assert ours.diagnostics is factored
    assert stock_loss(ours) == pytest.approx(stock_loss(stock), abs=1e-4)
    assert torch.equal(ours.train_inputs[0], stock.train_inputs[0])
    assert ours.diagnostics.num_points == 306
    assert_compressed(ours)


@variants
@pytest.mark.parametrize("count", [2, 0])
def test_fantasize(options, count):
    ours, stock = twins(**options)
    new, test = points(3, count, seed=2), points(3, 4)
    stock.posterior(test)
    sampler = SobolQMCNormalSampler(torch.Size([4]), seed=0)
    fantasy, expected = (model.fantasize(new, sampler) for model in (ours, stock))
    assert fantasy.batch_shape == expected.batch_shape
    assert_same_posterior(fantasy.posterior(test), expected.posterior(test))
    assert_same_posterior(ours.posterior(test), stock.posterior(test))
    assert_compressed(fantasy)


@pytest.mark.parametrize("known_noise", [False, True])
@pytest.mark.parametrize("fantasies", [1, 4])
def test_fantasize_at_one_point_in_a_batch_of_one(known_noise, fantasies):
    """qKG does so once all but one of its restarts have converged."""
    ours, stock = twins(known_noise=known_noise)
    new, test = points(1, 1, seed=2), points(1, 4)
    stock.posterior(test)
    sampler = SobolQMCNormalSampler(torch.Size([fantasies]), seed=0)
    fantasy, expected = (model.fantasize(new, sampler) for model in (ours, stock))
    assert fantasy.batch_shape == expected.batch_shape == (fantasies, 1)
    assert_same_posterior(fantasy.posterior(test), expected.posterior(test))
    assert_compressed(fantasy)


def test_posterior_keeps_the_promise_against_the_reference():
    ours, _ = twins(outcome_transform=None, kernel=matern)
    test = points(50)
    posterior, expected = ours.posterior(test), DenseGP(ours).predict(ours.transform_inputs(test))
    assert_prediction_promise(posterior.mean[:, 0], posterior.variance[:, 0], expected)
    assert_compressed(ours)


def through_torch_save(model):
    buffer = io.BytesIO()
    torch.save(model, buffer)
    return torch.load(io.BytesIO(buffer.getvalue()), weights_only=False)


@pytest.mark.parametrize(
    "restore", [copy.deepcopy, through_torch_save, lambda m: pickle.loads(pickle.dumps(m))]
)
def test_stored_models_predict_the_same_and_hold_no_factor(restore):
    model, test = twins(known_noise=True)[0], points(5)
    size, early = len(pickle.dumps(model)), restore(model)
    expected = model.posterior(test)
    assert len(pickle.dumps(model)) < size + 200
    for twin in (early, restore(model)):
        torch.testing.assert_close(twin.posterior(test).mean, expected.mean)
        torch.testing.assert_close(twin.posterior(test).variance, expected.variance)
        assert_compressed(twin)
    fantasy = model.condition_on_observations(*data(2, seed=4), noise=torch.ones(2, 1).double())
    assert_same_posterior(restore(fantasy).posterior(test), fantasy.posterior(test))


def test_without_botorch_the_import_gives_the_install_command(run_script):
    code = "import sys; sys.modules['botorch'] = None; import sampletgp_torch.bo"
    run = run_script(code)
    assert 'pip install ".[botorch]"' in run.stderr.splitlines()[-1]
