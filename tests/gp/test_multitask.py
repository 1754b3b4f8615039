"""Several outputs through GPyTorch's own classes, against a dense reference."""

import io
import warnings

import linear_operator
import pytest
import torch
from gp.helpers import COMPRESSED, PlainGP, assert_compressed, host_settings, matern, no_factor
from gp.multitask import (
    OUTPUTS,
    DenseOutputs,
    Hadamard,
    Independent,
    Kronecker,
    coregionalised,
    ready,
    shared,
    table,
    wrapped,
)
from gpytorch import kernels, likelihoods, means, settings
from gpytorch.distributions import MultitaskMultivariateNormal
from gpytorch.mlls import ExactMarginalLogLikelihood
from linear_operator.utils.warnings import PerformanceWarning
from reference import (
    Prediction,
    assert_covariance_promise,
    assert_prediction_promise,
    flat_gradient,
)

from sampletgp_torch import (
    SampletGP,
    SampletLaplaceGP,
    SampletMarginalLogLikelihood,
    aggregate,
    cross_validate,
    fit,
    leave_one_out,
    load_posterior,
    save_posterior,
)
from sampletgp_torch._gp.operators import samplet
from sampletgp_torch.kernels import SphereKernel

X, Y = table()
GAPS = table(gaps=True)[1]
TEST = table(7, seed=1)[0]


@pytest.fixture(autouse=True)
def tripwires(monkeypatch):
    """A dense training matrix or an iterative solver fails the test."""

    def refuse(*args, **kwargs):
        raise AssertionError("An iterative solver was called.")

    monkeypatch.setattr(samplet, "_SMALL", 40)
    monkeypatch.setattr(linear_operator.utils, "linear_cg", refuse)
    monkeypatch.setattr(linear_operator.utils.lanczos, "lanczos_tridiag", refuse)
    with (
        warnings.catch_warnings(action="error", category=PerformanceWarning),
        host_settings(botorch=False),
        settings.max_cholesky_size(40),
    ):
        yield


def on_sphere():
    return kernels.ScaleKernel(kernels.MultitaskKernel(SphereKernel(matern()), OUTPUTS))


def with_one_column():
    return shared() + kernels.MultitaskKernel(matern(2.5), OUTPUTS, active_dims=[1])


def with_a_season():
    season = kernels.PeriodicKernel(active_dims=[1]).initialize(period_length=0.4)
    return kernels.MultitaskKernel(matern() * season, OUTPUTS)


def global_noise():
    return likelihoods.MultitaskGaussianLikelihood(OUTPUTS, has_task_noise=False)


TABLES = {
    "Kronecker": lambda y: Kronecker(X, y, wrapped(shared())),
    "independent": lambda y: Independent(X, y),
    "ready": lambda y: ready(X, y),
}
MORE = {
    "LCM": lambda y: Kronecker(X, y, wrapped(coregionalised()), global_noise()),
    "scale outside": lambda y: Kronecker(X, y, kernels.ScaleKernel(wrapped(shared()))),
    "sphere": lambda y: ready(X, y, on_sphere()),
    "season": lambda y: ready(X, y, with_a_season()),
    "sum": lambda y: ready(X, y, with_one_column()),
}
RECIPES = {**TABLES, "Hadamard": lambda y: Hadamard(X, y)}


def each(models):
    return pytest.mark.parametrize("build", models.values(), ids=models)


def arguments(model, x):
    """Those that ask the model for all outputs at the points."""
    if not isinstance(model, Hadamard):
        return (x,)
    return torch.arange(OUTPUTS).repeat(len(x))[:, None], x.repeat_interleave(OUTPUTS, dim=0)


def assert_trains_like(model, dense, loss):
    inputs, targets = model.train().train_inputs, model.train_targets
    value = loss(model.likelihood, model)(model(*inputs), targets, *inputs)
    expected = dense.log_density() / targets.numel()
    assert abs(value - expected) <= 1e-4
    gradient, exact = flat_gradient(value, model), flat_gradient(expected, model)
    assert (gradient - exact).norm() <= 0.01 * exact.norm()
    assert_compressed(model)


@torch.no_grad()
def assert_predicts_like(model, dense):
    inputs = arguments(model, TEST)
    posterior, expected = model.eval()(*inputs), dense.predict(TEST)
    shape = (-1,) if isinstance(model, Hadamard) else (-1, OUTPUTS)
    expected = Prediction(*(values.reshape(shape) for values in expected))
    assert posterior.mean.shape == posterior.variance.shape == expected.mean.shape
    assert_prediction_promise(posterior.mean, posterior.variance, expected)
    assert_covariance_promise(posterior.covariance_matrix, dense.posterior(TEST)[1])
    noise = model.likelihood(posterior, *inputs).variance - posterior.variance
    torch.testing.assert_close(noise.reshape(-1, OUTPUTS), dense.noise.expand(len(TEST), -1))


@each(RECIPES | MORE)
def test_trains_and_predicts(build):
    model = build(Y)
    assert_trains_like(model, DenseOutputs(model, X, Y), ExactMarginalLogLikelihood)
    with host_settings(botorch=True), settings.fast_pred_var():
        assert_trains_like(model, DenseOutputs(model, X, Y), SampletMarginalLogLikelihood)
        assert_predicts_like(model, DenseOutputs(model, X, Y))


@each(RECIPES)
def test_stock_loss_after_importing_botorch_is_compressed_or_says_so(build):
    model = build(Y)
    with host_settings(botorch=True):
        if isinstance(model, SampletGP):
            assert_trains_like(model, DenseOutputs(model, X, Y), ExactMarginalLogLikelihood)
            return
        with pytest.raises(PerformanceWarning, match="use SampletMarginalLogLikelihood"):
            assert_trains_like(model, None, ExactMarginalLogLikelihood)


@each(TABLES)
@pytest.mark.parametrize("policy", ["ignore", "mask", "fill"])
def test_each_output_keeps_its_own_rows(build, policy):
    model = build(GAPS)
    with settings.observation_nan_policy(policy):
        loss = ExactMarginalLogLikelihood if policy == "mask" else SampletMarginalLogLikelihood
        assert_trains_like(model, DenseOutputs(model, X, GAPS), loss)
        assert_predicts_like(model, DenseOutputs(model, X, GAPS))


@each(TABLES)
@torch.no_grad()
def test_samples_slices_and_held_out_density(build):
    model = build(GAPS).eval()
    posterior, dense = model(TEST), DenseOutputs(model, X, GAPS)
    mean, covariance = dense.posterior(TEST)
    draws = posterior.sample(torch.Size([4000]))
    assert draws.shape == (4000, len(TEST), OUTPUTS)
    white = torch.linalg.solve(torch.linalg.cholesky(covariance), (draws.flatten(1) - mean).T)
    assert (white @ white.T / 4000 - torch.eye(len(mean))).abs().max() < 0.1
    second = posterior[:, 1]
    torch.testing.assert_close(second.variance, posterior.variance[:, 1])

    targets = table(7, seed=1)[1]
    noisy = torch.distributions.MultivariateNormal(
        mean, covariance + torch.diag(dense.noise.repeat(len(TEST)))
    )
    value = SampletMarginalLogLikelihood(model.likelihood, model)(posterior, targets)
    assert abs(value - noisy.log_prob(targets.flatten()) / targets.numel()) < 1e-3


@torch.no_grad()
def test_ready_model_takes_a_generator_and_gaps_in_held_out_targets():
    model = ready(X, GAPS).eval()
    posterior = model(TEST)
    first, second = (posterior.sample(generator=torch.Generator().manual_seed(1)) for _ in "ab")
    assert first.shape == posterior.mean.shape and first.equal(second)
    targets = table(7, seed=1, gaps=True)[1]
    mean, covariance = DenseOutputs(model, X, GAPS).posterior(TEST)
    kept = ~targets.isnan().flatten()
    dense = torch.distributions.MultivariateNormal(mean[kept], covariance[kept][:, kept])
    assert abs(posterior.log_prob(targets) - dense.log_prob(targets.flatten()[kept])) < 0.01


@each(RECIPES)
def test_fantasies(build):
    model = build(GAPS).eval()
    model(*arguments(model, TEST))
    x, y = X, GAPS
    for seed in (2, 3):
        new_x, new_y = table(6, seed=seed, gaps=not isinstance(model, Hadamard | Independent))
        targets = new_y.flatten() if isinstance(model, Hadamard) else new_y
        model = model.get_fantasy_model(list(arguments(model, new_x)), targets)
        x, y = torch.cat([x, new_x]), torch.cat([y, new_y])
        assert_predicts_like(model, DenseOutputs(model, x, y))
    assert_trains_like(model, DenseOutputs(model, x, y), SampletMarginalLogLikelihood)


def test_batches_of_targets_and_of_test_points():
    targets = torch.stack([Y, GAPS])
    model = ready(X, targets[1])
    both = SampletGP(
        X, targets, model.likelihood, mean_module=model.mean_module, covar_module=model.covar_module
    )
    with torch.no_grad():
        posterior = both.eval()(torch.stack([TEST, TEST / 2])[:, None])
        assert posterior.mean.shape == (2, 2, len(TEST), OUTPUTS)
        for number, y in enumerate(targets):
            expected = DenseOutputs(model, X, y).predict(TEST / 2)
            found = posterior.mean[1, number], posterior.variance[1, number]
            assert_prediction_promise(*found, expected)


def test_ready_model_shares_a_plain_kernel_between_the_outputs():
    likelihood = likelihoods.MultitaskGaussianLikelihood(OUTPUTS)
    modules = {"mean_module": means.LinearMean(2), "covar_module": matern(active_dims=[1])}
    model = SampletGP(X.numpy(), GAPS.numpy(), likelihood, **modules, compression=COMPRESSED)
    assert len(model.mean_module.base_means) == OUTPUTS
    assert isinstance(model(X), MultitaskMultivariateNormal)
    with torch.no_grad():
        prior = model(X).lazy_covariance_matrix[:3, 3:6].to_dense()
        between = model.covar_module.task_covar_module.covar_matrix.to_dense()
        torch.testing.assert_close(prior, between * modules["covar_module"](X[:2]).to_dense()[0, 1])


@each(RECIPES)
@torch.no_grad()
def test_leave_one_out(build):
    model = build(GAPS)
    dense, found = DenseOutputs(model, X, GAPS), leave_one_out(model)
    assert found.mean.isnan().equal(model.train_targets.isnan())
    precision = torch.linalg.inv(dense.matrix)
    errors = precision @ dense.residuals / precision.diagonal()
    expected = Prediction(GAPS[~GAPS.isnan()] - errors, 1 / precision.diagonal())
    assert_prediction_promise(*(values[~values.isnan()] for values in found), expected)


@each(TABLES)
@torch.no_grad()
def test_cross_validation_holds_out_points_and_scores_each_output(build):
    model = build(GAPS)
    found = cross_validate(model, [list(range(10))])
    dense = DenseOutputs(model, X[10:], GAPS[10:])
    mean, variance = dense.predict(X[:10])
    expected = Prediction(mean, variance + dense.noise)
    assert_prediction_promise(found.mean[:10], found.variance[:10], expected)
    rmse = (mean - GAPS[:10]).square().nanmean(dim=0).sqrt()
    torch.testing.assert_close(found.rmse, rmse, rtol=0.02, atol=0)
    assert "10 of 60 rows" in repr(found) and "output [2]" in repr(found)


def test_blocks_of_the_hadamard_recipe_hold_out_places():
    model = Hadamard(X, Y)
    for rows in cross_validate(model, 2, blocks=2).folds:
        assert model.train_inputs[0][rows].flatten().bincount().tolist() == [30] * OUTPUTS


def assert_sums(found, shares, dense):
    """`shares` has a row for each of the flattened sums."""
    mean, covariance = dense.posterior(TEST)
    covariance = shares @ covariance @ shares.T
    expected = Prediction(shares @ mean, covariance.diagonal())
    assert_prediction_promise(found.mean.flatten(), found.variance.flatten(), expected)
    assert_covariance_promise(found.covariance_matrix, covariance)


@each(RECIPES)
@torch.no_grad()
def test_aggregate_within_and_across_outputs(build):
    model = build(GAPS).eval()
    dense, is_stacked = DenseOutputs(model, X, GAPS), isinstance(model, Hadamard)
    groups, weights = torch.arange(len(TEST)) % 2, 1 + TEST[:, 0]
    if not is_stacked:
        found = aggregate(model, TEST, groups=groups, weights=weights)
        assert found.mean.shape == (2, OUTPUTS)
        shares = torch.nn.functional.normalize((groups == torch.arange(2)[:, None]) * weights, p=1)
        assert_sums(found, torch.kron(shares, torch.eye(OUTPUTS)), dense)

    groups = torch.tensor([0, 1, 0]).expand(len(TEST), -1)
    if isinstance(model, Independent):
        with pytest.raises(ValueError, match="add their means"):
            aggregate(model, TEST, groups=groups)
        return
    x = arguments(model, TEST) if is_stacked else TEST
    found = aggregate(model, x, groups=groups.flatten() if is_stacked else groups)
    members = (groups.flatten() == torch.arange(2)[:, None]).double()
    assert_sums(found, torch.nn.functional.normalize(members, p=1), dense)


@each({name: RECIPES[name] for name in ("independent", "Hadamard")})
def test_fit_ends_at_a_maximum_of_the_dense_likelihood(build):
    targets = GAPS + 0.1 * torch.randn_like(GAPS)
    model = build(targets)
    report = fit(model, progress=False)
    density = DenseOutputs(model, X, targets).log_density() / (~targets.isnan()).sum()
    assert report.converged
    assert flat_gradient(density, model).abs().max() < 0.02


@each(RECIPES)
def test_posterior_state_dict_and_pickle(build, tmp_path):
    model, other = build(GAPS), build(GAPS)
    dense = DenseOutputs(model, X, GAPS)
    save_posterior(model, tmp_path / "posterior")
    with pytest.raises(ValueError, match="other hyperparameters"):
        other.covar_module.requires_grad_(False)
        next(other.covar_module.parameters()).add_(0.1)
        load_posterior(other, tmp_path / "posterior")
    other.load_state_dict(model.state_dict())
    load_posterior(other, tmp_path / "posterior")
    with no_factor(), torch.no_grad():
        inputs = arguments(model, TEST)
        torch.testing.assert_close(other(*inputs).mean, model(*inputs).mean)
    file = io.BytesIO()
    torch.save(model, file)
    assert_predicts_like(torch.load(io.BytesIO(file.getvalue()), weights_only=False), dense)


@pytest.mark.parametrize("kind", [Independent, Hadamard])
def test_state_dict_is_that_of_the_unwrapped_recipe(kind):
    kind(X, Y, wrap=lambda kernel: kernel).load_state_dict(kind(X, Y).state_dict())


def empty_output():
    return Y.index_fill(1, torch.tensor([1]), torch.nan)


def correlated_noise():
    return likelihoods.MultitaskGaussianLikelihood(OUTPUTS, rank=1)


def laplace(kernel):
    return SampletLaplaceGP(
        X, X[:, 0].round(), likelihoods.BernoulliLikelihood(), covar_module=kernel
    )


def loss_of(model):
    return SampletMarginalLogLikelihood(model.likelihood, model)(model(X), model.train_targets)


@pytest.mark.parametrize(
    ("run", "message"),
    [
        (lambda: ready(X, empty_output()), "Output 1 has no rows"),
        (lambda: loss_of(Independent(X, empty_output())), "Output 1 has no rows"),
        (lambda: TABLES["Kronecker"](empty_output()).eval()(TEST), "Output 1 has no rows"),
        (lambda: ready(X, Y.T), r"shape \(60, 3\), but has shape \(3, 60\)"),
        (lambda: ready(X, Y).set_train_data(targets=Y[:, :2]), "a column for each output"),
        (lambda: loss_of(TABLES["Kronecker"](Y.flatten())), "a column for each output"),
        (lambda: ready(X, Y / 0), "must be finite"),
        (lambda: PlainGP(X, Y[:, 0], wrapped(shared())).eval()(TEST), "kernel has 3 outputs"),
        (lambda: laplace(shared())(X), "kernel has 3 outputs"),
        (lambda: Hadamard(X, Y).eval()(torch.tensor([3]), TEST[:1]), "from 0 to 2, not 3"),
        (lambda: SampletGP(X, Y), "need a MultitaskKernel"),
        (lambda: ready(X, Y).eval()(TEST[:, :1]), "1 columns, but the training inputs have 2"),
        (lambda: ready(X, Y, shared() + kernels.MultitaskKernel(matern(), 2)), "disagree"),
        (lambda: loss_of(ready(X, Y, matern() + shared())), "Put it inside"),
        (lambda: loss_of(ready(X, Y, SphereKernel(shared()))), "Put it inside"),
        (lambda: SampletGP(X, Y, correlated_noise()), "Use rank=0"),
        (lambda: loss_of(Kronecker(X, Y, wrapped(shared()), correlated_noise())), "Use rank=0"),
        (
            lambda: SampletGP(X, Y, likelihoods.GaussianLikelihood(), covar_module=shared()),
            "needs a MultitaskGaussianLikelihood",
        ),
    ],
)
def test_bad_input_is_named(run, message):
    with pytest.raises((ValueError, TypeError, NotImplementedError), match=message):
        run()


def test_a_held_out_point_without_values_has_no_weight():
    model = ready(X, Y).eval()
    assert model.likelihood(model(TEST[:1])).log_prob(torch.full((1, OUTPUTS), torch.nan)) == 0


def test_a_fold_that_takes_a_whole_output_is_named():
    targets = Y.clone()
    targets[2:, 1] = torch.nan
    with pytest.raises(ValueError, match="holds out every value of output 1"):
        cross_validate(ready(X, targets), [[0, 1]])


def test_points_and_output_numbers_of_different_lengths_are_named():
    with pytest.raises(ValueError, match="equally many rows"):
        Hadamard(X, Y).forward(torch.zeros(5, 1).long(), TEST)


def test_active_dims_that_gpytorch_ignores_are_announced():
    kernel = kernels.MultitaskKernel(matern(active_dims=[1]), OUTPUTS).double()
    with pytest.warns(UserWarning, match="ignore the active_dims"):
        found = wrapped(kernel)(TEST).to_dense()
    torch.testing.assert_close(found, kernel(TEST).to_dense())
