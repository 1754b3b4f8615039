"""Our multitask models against BoTorch's dense ones, with the same hyperparameters."""

import warnings

import pytest
import torch
from bo.twins import BOUNDS, COMPRESSED, data, matern, points, value_and_gradient
from botorch.acquisition import (
    LogExpectedImprovement,
    qKnowledgeGradient,
    qLogNoisyExpectedImprovement,
)
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.fit import fit_gpytorch_mll
from botorch.models import KroneckerMultiTaskGP, MultiTaskGP
from botorch.models.gpytorch import GPyTorchModel
from botorch.models.transforms import Normalize, Standardize
from botorch.models.transforms.outcome import StratifiedStandardize
from botorch.sampling import SobolQMCNormalSampler
from gp.helpers import assert_compressed, host_settings
from gpytorch.mlls import ExactMarginalLogLikelihood
from gpytorch.settings import observation_nan_policy
from linear_operator.utils.warnings import PerformanceWarning
from reference import assert_covariance_promise, assert_prediction_promise, flat_gradient

from sampletgp_torch import SampletKernel, aggregate, cross_validate, leave_one_out
from sampletgp_torch._gp.operators import samplet
from sampletgp_torch.bo import SampletKroneckerMultiTaskGP, SampletMultiTaskGP, select_baseline

X, Y = data(70, outputs=2)
TASKS = (torch.arange(len(X)) % 2)[:, None]
ROWS, VALUES = torch.cat([X, TASKS], dim=1), Y.gather(1, TASKS)
SUM = ScalarizedPosteriorTransform(torch.tensor([1.0, 0.5], dtype=torch.float64))


@pytest.fixture(autouse=True)
def never_dense(monkeypatch):
    monkeypatch.setattr(samplet, "_SMALL", 50)
    with (
        warnings.catch_warnings(action="error", category=PerformanceWarning),
        host_settings(botorch=True),
    ):
        yield


class DenseKronecker(KroneckerMultiTaskGP):
    """With GPyTorch's prediction, as BoTorch's own gives no covariances."""

    posterior = GPyTorchModel.posterior


def stacked(ours, stratified=False, **options):
    options |= {"compression": COMPRESSED} if ours else {}
    if stratified:
        options["outcome_transform"] = StratifiedStandardize(2, TASKS.unique())
    transform = Normalize(3, indices=[0, 1], bounds=BOUNDS)
    kind = SampletMultiTaskGP if ours else MultiTaskGP
    return kind(ROWS, VALUES, -1, input_transform=transform, **options)


def kronecker(ours):
    options = {"compression": COMPRESSED} if ours else {}
    transforms = {
        "input_transform": Normalize(2, bounds=BOUNDS),
        "outcome_transform": Standardize(2),
    }
    kind = SampletKroneckerMultiTaskGP if ours else DenseKronecker
    return kind(X, Y, data_covar_module=matern(), **transforms, **options)


def twins(build, **options):
    ours, stock = build(True, **options), build(False, **options)
    ours.load_state_dict(stock.state_dict())
    return ours, stock


def assert_same_posterior(ours, stock, x, **options):
    found, expected = ours.posterior(x, **options), stock.posterior(x, **options)
    assert found.mean.shape == found.variance.shape == expected.mean.shape
    assert_prediction_promise(found.mean, found.variance, expected)
    assert_covariance_promise(*(each.distribution.covariance_matrix for each in (found, expected)))


MODELS = pytest.mark.parametrize(
    "build", [stacked, kronecker], ids=["MultiTaskGP", "KroneckerMultiTaskGP"]
)


@MODELS
def test_loss_and_posterior(build):
    ours, stock = twins(build)
    found, expected = (
        ExactMarginalLogLikelihood(m.likelihood, m)(
            m(*m.train_inputs), m.train_targets, *m.train_inputs
        )
        for m in (ours, stock)
    )
    assert abs(found - expected) < 1e-4
    exact = flat_gradient(expected, stock)
    assert (flat_gradient(found, ours) - exact).norm() < 0.01 * exact.norm()
    assert_compressed(ours)
    assert_same_posterior(ours, stock, points(3, 4))
    assert_same_posterior(ours, stock, points(5), observation_noise=True)
    assert ours.state_dict().keys() == stock.state_dict().keys()


@pytest.mark.parametrize(
    "options", [{"train_Yvar": 0.3 + X[:, :1] / 5}, {"stratified": True}, {"all_tasks": [0, 1, 2]}]
)
def test_options_of_multi_task_gp(options):
    ours, stock = twins(stacked, **options)
    assert_same_posterior(
        ours, stock, ROWS[:6] + torch.tensor([0.1, 0.1, 0]), observation_noise=True
    )
    if "stratified" not in options:
        assert_same_posterior(ours, stock, points(2, 3), output_indices=[1])
        assert_same_posterior(ours, stock, points(3))


def test_gaps_of_the_kronecker_model_are_left_out():
    targets = Y.where(torch.arange(2) == TASKS, torch.nan)
    ours = SampletKroneckerMultiTaskGP(X, targets, compression=COMPRESSED)
    found, stock = ours.posterior(points(5)), DenseKronecker(X, targets)
    stock.load_state_dict(ours.state_dict())
    with observation_nan_policy("mask"):  # under which only GPyTorch's means are right
        expected = stock.posterior(points(5)).mean
    assert ((found.mean - expected).abs() < 0.1 * found.variance.sqrt()).all()


def test_chosen_outputs_and_given_noise_of_the_kronecker_model():
    model, x = kronecker(True), points(4)
    whole, second = model.posterior(x), model.posterior(x, output_indices=[1])
    torch.testing.assert_close(second.mean, whole.mean[:, 1:])
    torch.testing.assert_close(second.variance, whole.variance[:, 1:])
    noisy = model.posterior(x, observation_noise=torch.full((4, 2), 0.5).double())
    added = 0.5 * model.outcome_transform.stdvs.square()
    torch.testing.assert_close(noisy.variance, whole.variance + added)


@MODELS
def test_acquisition_functions(build):
    def functions(model):
        sampler = SobolQMCNormalSampler(torch.Size([32]), seed=0)
        options = {"sampler": sampler, "prune_baseline": False, "posterior_transform": SUM}
        yield LogExpectedImprovement(model, 30.0, posterior_transform=SUM), points(3, 1)
        yield qLogNoisyExpectedImprovement(model, X[:5], **options), points(3, 2)

    for (found, x), (expected, _) in zip(*map(functions, twins(build)), strict=True):
        for a, b in zip(value_and_gradient(found, x), value_and_gradient(expected, x), strict=True):
            assert (a - b).norm() < 0.02 * b.norm()


@MODELS
def test_conditioning_and_fantasies(build):
    ours, stock = twins(build)
    x, y = (
        (ROWS[:3] + torch.tensor([0.2, 0.1, 0]), VALUES[:3])
        if build is stacked
        else (X[:3] / 1.1, Y[:3])
    )
    ours.posterior(points(2))
    more = ours.condition_on_observations(x, y)
    stock.eval()
    joined = torch.cat([stock.train_inputs[0], stock.transform_inputs(x)])
    new = stock.outcome_transform(y)[0].squeeze(-1)
    stock.set_train_data(joined, torch.cat([stock.train_targets, new]), strict=False)
    assert_same_posterior(more, stock, points(4))

    fantasy = ours.fantasize(x.expand(5, -1, -1), SobolQMCNormalSampler(torch.Size([4])))
    assert fantasy.batch_shape == (4, 5)
    assert fantasy.posterior(points(5, 2)).mean.shape == (4, 5, 2, 2)
    if build is kronecker:
        gradient = qKnowledgeGradient(ours, num_fantasies=3, posterior_transform=SUM)
        assert value_and_gradient(gradient, points(2, 4))[1].abs().min() > 0


def test_fantasies_without_a_task_column_and_with_known_noise():
    known = torch.where(TASKS == 0, 0.2, 3.0).double()
    ours, stock = twins(stacked, train_Yvar=known)
    x, sampler = points(3), SobolQMCNormalSampler(torch.Size([1]), seed=0)
    fantasy = ours.fantasize(x, sampler)
    drawn = sampler(ours.posterior(x, observation_noise=True))[0]
    rows = torch.cat([x.repeat(2, 1), torch.arange(6)[:, None] // 3], dim=1)
    noise = stock.likelihood.noise[:2].repeat_interleave(3)[:, None]
    stock.posterior(x)
    more = stock.condition_on_observations(rows, drawn.T.reshape(6, 1), noise=noise)
    found, expected = fantasy.posterior(x), more.posterior(x)
    assert_prediction_promise(found.mean[0], found.variance[0], expected)

    gain = qKnowledgeGradient(stacked(True, train_Yvar=known, output_tasks=[0]), num_fantasies=3)
    assert value_and_gradient(gain, points(2, 4))[1].abs().min() > 0


def test_blocks_hold_out_places_and_not_tasks():
    model = SampletMultiTaskGP(ROWS * torch.tensor([0.01, 0.01, 1]), VALUES, -1)
    found, expected = (cross_validate(model, 2, blocks=2, columns=each) for each in (None, [0, 1]))
    assert all(map(torch.equal, found.folds, expected.folds))


@MODELS
def test_fit_gpytorch_mll_reaches_the_dense_optimum(build):
    def fitted(model):
        mll = fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model)).train()
        return mll(model(*model.train_inputs), model.train_targets, *model.train_inputs)

    ours, stock = twins(build)
    assert fitted(ours) > fitted(stock) - 0.005
    assert_compressed(ours)
    assert len(select_baseline(ours, X, 5, posterior_transform=SUM)) <= 5


@MODELS
@torch.no_grad()
def test_validation_and_averages_are_in_the_targets_units(build):
    ours, stock = twins(build)
    x, targets = (ROWS, VALUES[:, 0]) if build is stacked else (X, Y)
    held_out = cross_validate(ours, [[0, 1]])
    stock.eval().set_train_data(stock.train_inputs[0][2:], stock.train_targets[2:], strict=False)
    expected = stock.posterior(x[:2], observation_noise=True)
    found = (values[:2].view(2, -1) for values in (held_out.mean, held_out.variance))
    assert_prediction_promise(*found, expected)
    each = leave_one_out(ours)
    assert each.mean.shape == targets.shape
    assert (each.mean - targets).square().mean() < targets.var(dim=0).mean()

    posterior = ours.posterior(x[:4])
    groups = torch.zeros(posterior.mean.shape).squeeze(-1)
    average = aggregate(ours, x[:4], groups=groups)
    torch.testing.assert_close(average.mean[0], posterior.mean.mean(), rtol=1e-3, atol=0)
    variance = posterior.distribution.covariance_matrix.mean()
    torch.testing.assert_close(average.variance[0], variance, rtol=0.02, atol=0)


@pytest.mark.parametrize(
    ("run", "message"),
    [
        (lambda: SampletMultiTaskGP(ROWS, Y, -1), "one value per row"),
        (lambda: SampletMultiTaskGP(ROWS * 2, VALUES, -1), "Number the tasks from 0"),
        (lambda: stacked(True, covar_module=SampletKernel(matern())), "Pass the plain kernel"),
        (lambda: stacked(True).posterior(X, output_indices=[2]), "task"),
        (lambda: stacked(True).posterior(X[:, :1]), "one more column"),
        (lambda: stacked(True).posterior(X, output_indices=[]), "at least one task"),
        (lambda: stacked(True).posterior(ROWS / 2), "whole numbers, not 0.5"),
        (lambda: stacked(True).condition_on_observations(X, VALUES), r"70, 2\), not"),
    ],
)
def test_bad_input_is_named(run, message):
    with pytest.raises(ValueError, match=message):
        run()
