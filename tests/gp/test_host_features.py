"""Members and features of GPyTorch and BoTorch that must work through the wrapper."""

import warnings

import pytest
import torch
from botorch import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.optim.fit import fit_gpytorch_mll_scipy
from gp.helpers import (
    COMPRESSED,
    LOSSLESS,
    PlainGP,
    assert_compressed,
    data,
    log_likelihood,
    matern,
    samplet_gp,
)
from gpytorch import kernels, settings
from gpytorch.constraints import GreaterThan
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.priors import GammaPrior
from linear_operator.utils.errors import NotPSDError
from linear_operator.utils.warnings import NumericalWarning, PerformanceWarning
from reference import DenseGP, assert_prediction_promise, flat_gradient

from sampletgp_torch import SampletGP, SampletKernel, SampletMarginalLogLikelihood

X, Y = data(200)
TEST = data(9, seed=1)[0]


def with_gaps():
    targets = torch.stack([Y, Y.square(), -Y])
    targets[0, X[:, 0] < 0.5] = targets[1, :20] = torch.nan
    return targets


def test_each_output_keeps_its_own_rows_under_fill():
    targets = with_gaps()
    with settings.observation_nan_policy("fill"):
        model = samplet_gp(X, targets, likelihood=GaussianLikelihood().initialize(noise=0.02))
        model.mean_module = samplet_gp(X, Y).mean_module
        values, posterior = log_likelihood(model), model.eval()(TEST)
    assert_compressed(model)
    total = 0
    for output, kept in enumerate(~targets.isnan()):
        dense = DenseGP(model, X[kept], targets[output, kept])
        expected = dense.log_likelihood() * kept.double().mean()
        total = total + expected
        assert abs(values[output] - expected) < 1e-4
        mean, variance = posterior.mean[output], posterior.variance[output]
        assert_prediction_promise(mean, variance, dense.predict(TEST))
    assert torch.equal(model.prediction_strategy.mean_cache.isnan(), targets.isnan())
    gradient, exact = flat_gradient(values.sum(), model), flat_gradient(total, model)
    assert (gradient - exact).norm() < 0.01 * exact.norm()


def test_gaps_that_cover_every_row_are_named():
    targets = torch.stack([Y.where(X[:, 0] < 0.5, torch.nan), Y.where(X[:, 0] >= 0.5, torch.nan)])
    with settings.observation_nan_policy("mask"), pytest.raises(ValueError, match='"fill"'):
        log_likelihood(samplet_gp(X, targets))


def tiny_modules(scale):
    likelihood = GaussianLikelihood(noise_constraint=GreaterThan(0.0)).double()
    return matern(outputscale=1.3 * scale**2), likelihood.initialize(noise=0.02 * scale**2)


@pytest.mark.parametrize(("dtype", "scale"), [(torch.float64, 1e-6), (torch.float32, 1e-4)])
def test_variances_scale_with_tiny_targets(dtype, scale):
    kernel, likelihood = tiny_modules(scale)
    model = samplet_gp(X.to(dtype), scale * Y.to(dtype), kernel, likelihood=likelihood).eval()
    expected = DenseGP(model).predict(TEST)
    with warnings.catch_warnings(action="error"):
        posterior = model(TEST.to(dtype))
        assert_prediction_promise(posterior.mean, posterior.variance, expected)
        noisy = likelihood(posterior).variance
        assert_prediction_promise(posterior.mean, noisy - likelihood.noise, expected)
    assert_compressed(model)


def test_the_floor_on_variances_is_named_where_it_binds():
    kernel, likelihood = tiny_modules(1e-6)
    plain = PlainGP(X, 1e-6 * Y, SampletKernel(kernel, COMPRESSED), likelihood).eval()
    with pytest.warns(NumericalWarning) as told:
        assert plain(TEST).variance.min() == 1e-10
    assert "settings.min_variance (1e-10)" in str(told[0].message)
    with settings.min_variance(double_value=0.5), pytest.warns(match=r"min_variance \(0.5\)"):
        assert samplet_gp(X, Y).eval()(TEST).variance.max() == 0.5


def periodic(period):
    return kernels.PeriodicKernel().initialize(period_length=period)


def mixture(scale):
    means, scales = torch.tensor([[[0.14]], [[1.0]]]), torch.full((2, 1, 1), scale)
    return kernels.SpectralMixtureKernel(2).initialize(mixture_means=means, mixture_scales=scales)


def smooth(lengthscale):
    return kernels.MaternKernel(active_dims=[0]).initialize(lengthscale=lengthscale)


def groups(count):
    return kernels.IndexKernel(count, active_dims=[1])


def on_days(kernel):
    days, y = data(1200, dim=1)
    if any(isinstance(part, kernels.IndexKernel) for part in kernel.modules()):
        return samplet_gp(torch.cat([700 * days, torch.randint(8, (1200, 1))], dim=1), y, kernel)
    return samplet_gp(700 * days, y, kernel)


@pytest.mark.parametrize(
    ("kernel", "cause"),
    [
        (periodic(7.0) * smooth(700.0) + kernels.LinearKernel(), "many periods"),
        (mixture(1e-3), "many periods"),
        (smooth(700.0) * groups(100), "IndexKernel"),
    ],
)
def test_a_dense_factor_is_announced_before_it_is_built(kernel, cause):
    model = on_days(kernel)
    with warnings.catch_warnings(action="error"), pytest.raises(PerformanceWarning, match=cause):
        model.eval()(model.train_inputs[0][:1])
    assert model.diagnostics is None


@pytest.mark.parametrize(
    "kernel",
    [
        periodic(7.0) + matern(),
        periodic(365.0) * smooth(700.0),
        periodic(7.0) * matern(2.5, 7.0),
        mixture(0.1),
        smooth(1.0) + groups(8),
    ],
)
def test_kernels_of_those_kinds_that_compress_are_not_warned_about(kernel):
    model = on_days(kernel)
    with warnings.catch_warnings(action="error", category=PerformanceWarning), torch.no_grad():
        log_likelihood(model)
    assert model.diagnostics.factor_entries_per_row < 300


def test_a_product_with_a_few_groups_has_a_factor_of_linear_size():
    entries = []
    for size in (1200, 4800):
        days, y = data(size, dim=1)
        x = torch.cat([700 * days, torch.arange(size)[:, None] % 7], dim=1)
        model = samplet_gp(x, y, smooth(700.0) * groups(8))
        with warnings.catch_warnings(action="error", category=PerformanceWarning), torch.no_grad():
            log_likelihood(model)
        entries.append(model.diagnostics.factor_entries_per_row)
    assert entries[1] < 1.5 * entries[0]  # a dense factor's would be four times as many


@pytest.mark.parametrize("fantasies", [0, 5])
def test_the_strategy_has_the_members_of_gpytorchs(fantasies):
    known = len(X) - fantasies
    model = samplet_gp(X[:known], Y[:known], compression=LOSSLESS).eval()
    model.mean_module.constant = 0.3
    model(TEST)
    if fantasies:
        model = model.get_fantasy_model(X[known:], Y[known:])
    strategy, matrix = model.prediction_strategy, DenseGP(model).matrix
    torch.testing.assert_close(strategy.mean_cache, torch.linalg.solve(matrix, Y - 0.3))
    torch.testing.assert_close(strategy.covar_cache @ strategy.covar_cache.mT, matrix.inverse())
    torch.testing.assert_close(strategy.lik_train_train_covar.to_dense(), matrix)
    torch.testing.assert_close((*strategy.train_inputs, strategy.train_labels), (X, Y))
    assert strategy.train_prior_dist.event_shape == strategy.train_shape


def test_members_of_the_wrapped_kernel_are_read_and_set_through_the_wrapper():
    plain, wrapper = kernels.SpectralMixtureKernel(2), SampletKernel(mixture(1.0))
    for kernel in (plain, wrapper):
        torch.manual_seed(0)
        kernel.initialize_from_data(X[:, 0].float(), Y.float())
        kernel.mixture_weights = torch.tensor([0.2, 0.7])
        kernel.initialize(raw_mixture_scales=torch.tensor(0.4))
        kernel.register_constraint("raw_mixture_means", GreaterThan(0.1))
    torch.testing.assert_close(wrapper.state_dict(), plain.state_dict())
    assert wrapper.num_mixtures == 2
    assert SampletKernel(kernels.RBFKernel()).has_lengthscale
    with pytest.raises(AttributeError, match="period_length"):
        wrapper.period_length.item()


@pytest.mark.parametrize("own_class", [False, True])
@pytest.mark.parametrize("kind", [kernels.MaternKernel, kernels.RQKernel])
def test_posterior_samples_load_as_a_batch_of_models(kind, own_class):
    def build(**prior):
        kernel = SampletKernel(kernels.ScaleKernel(kind(**prior)), COMPRESSED)
        return PlainGP(X, Y, kernel) if own_class else SampletGP(X, Y, covar_module=kernel)

    model, lengthscales = build(lengthscale_prior=GammaPrior(2.0, 2.0)), [0.2, 0.3, 0.5]
    ((name, *_),) = model.named_priors()
    model.pyro_load_from_samples({name: torch.tensor(lengthscales).double().view(3, 1, 1)})
    posterior = model.eval()(TEST.expand(3, -1, -1))
    assert_compressed(model)
    for index, lengthscale in enumerate(lengthscales):
        single = build()
        single.covar_module.base_kernel.base_kernel.lengthscale = lengthscale
        expected = DenseGP(single).predict(TEST)
        assert_prediction_promise(posterior.mean[index], posterior.variance[index], expected)


def test_gradients_reach_the_samples_in_a_random_module():
    """Pyro's samplers run on such a copy, whose parameters are replaced by plain tensors."""
    model = PlainGP(X, Y, SampletKernel(matern(), COMPRESSED)).to_random_module()
    sample = torch.tensor([[0.25]], dtype=torch.float64, requires_grad=True)
    model.covar_module.base_kernel.base_kernel.lengthscale = sample
    (gradient,) = torch.autograd.grad(log_likelihood(model), sample, retain_graph=True)
    (exact,) = torch.autograd.grad(DenseGP(model).log_likelihood(), sample)
    assert abs(gradient / exact - 1) < 0.01
    assert_compressed(model)


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore::DeprecationWarning")
@pytest.mark.parametrize("own_class", [False, True])
def test_tracing_is_refused_by_name(own_class):
    kernel = kernels.ScaleKernel(SampletKernel(kernels.MaternKernel()))
    model = PlainGP(X, Y, kernel) if own_class else SampletGP(X, Y, covar_module=kernel)
    model.eval().requires_grad_(False)(TEST)
    with settings.trace_mode(), pytest.raises(RuntimeError, match=r"torch\.jit\.trace cannot"):
        torch.jit.trace(lambda x: model(x).mean, TEST)


def test_botorch_retries_a_stock_model_with_a_frozen_parameter():
    kernel = matern(lengthscale_prior=GammaPrior(3.0, 6.0), outputscale=2.0)
    kernel.base_kernel.raw_lengthscale.requires_grad_(False)
    model = SingleTaskGP(X, Y[:, None], covar_module=SampletKernel(kernel, COMPRESSED))
    attempts = []

    def fails_once(mll, **options):
        attempts.append(set(model.covar_module.state_dict()))
        if len(attempts) == 1:
            raise NotPSDError
        return fit_gpytorch_mll_scipy(mll, **options, options={"maxiter": 2})

    fit_gpytorch_mll(SampletMarginalLogLikelihood(model.likelihood, model), optimizer=fails_once)
    assert attempts == [set(kernel.state_dict())] * 2
    assert kernel.base_kernel.lengthscale.item() == pytest.approx(0.3)
    assert kernel.outputscale.item() != pytest.approx(2.0)
    assert_compressed(model)
