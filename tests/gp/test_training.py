"""The marginal likelihood and its gradients."""

import gc
import weakref

import pytest
import torch
from gp.helpers import (
    COMPRESSED,
    LOSSLESS,
    PlainGP,
    assert_compressed,
    assert_matches_dense,
    data,
    host_settings,
    log_likelihood,
    matern,
    samplet_gp,
)
from gpytorch import settings
from gpytorch.kernels import MaternKernel, RQKernel, ScaleKernel
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood
from gpytorch.means import LinearMean
from gpytorch.mlls import ExactMarginalLogLikelihood
from gpytorch.priors import GammaPrior
from linear_operator.operators import DiagLinearOperator
from reference import DenseGP, assert_likelihood_promise, flat_gradient, kernel_matrix

from sampletgp_torch import (
    Compression,
    SampletGP,
    SampletKernel,
    SampletLinearOperator,
    SampletMarginalLogLikelihood,
)
from sampletgp_torch._system import Cache


@pytest.fixture
def systems(monkeypatch):
    """Weak references to every factored system; at most one may be alive when the next is built."""
    built, factorize = [], Cache.factor

    def spy(*args, **kwargs):
        assert not any(reference() for reference in built)
        system = factorize(*args, **kwargs)
        built.append(weakref.ref(system))
        return system

    monkeypatch.setattr(Cache, "factor", spy)
    gc.disable()
    yield built
    gc.enable()


@pytest.mark.parametrize("noise_size", [1, 40])
@pytest.mark.parametrize("kind", [MaternKernel, RQKernel])
def test_gradcheck_of_the_exact_trace(kind, noise_size):
    x, y = data(40)
    kernel = SampletKernel(ScaleKernel(kind(ard_num_dims=2)).double(), LOSSLESS)
    template = kernel(x).evaluate_kernel()

    def terms(theta, noise, rhs):
        operator = SampletLinearOperator(x, x, theta, noise, **template._kwargs)
        return *operator.inv_quad_logdet(rhs[:, None], logdet=True), operator.solve(rhs)[:2]

    noise = 0.1 + torch.rand(noise_size, dtype=torch.float64)
    inputs = [tensor.detach().requires_grad_() for tensor in (template.theta, noise, y)]
    assert torch.autograd.gradcheck(terms, inputs, fast_mode=True)
    assert kernel.diagnostics.method == "samplet"


@pytest.mark.parametrize("compression", [Compression(), LOSSLESS])
def test_without_loss_it_equals_dense_to_rounding(compression):
    x, y = data(300)
    y.requires_grad_()
    model = samplet_gp(x, y, compression=compression, mean_module=LinearMean(2))
    actual, expected = log_likelihood(model), DenseGP(model).log_likelihood()
    variables = [y, *model.parameters()]
    torch.testing.assert_close(
        (actual, torch.autograd.grad(actual, variables)),
        (expected, torch.autograd.grad(expected, variables)),
        rtol=1e-8,
        atol=1e-10,
    )


def test_the_stochastic_trace_is_unbiased_and_seeded():
    model = samplet_gp(*data(150))
    exact = flat_gradient(log_likelihood(model), model)

    def estimate(seed):
        value = log_likelihood(model, trace="stochastic", num_probes=4, seed=seed)
        return flat_gradient(value, model)

    estimates = torch.stack([estimate(seed) for seed in range(100)])
    error, spread = estimates.mean(0) - exact, estimates.std(0)
    assert (error.abs() <= 3.5 * spread / 10 + 1e-12).all()
    assert 0 < spread.norm() / 10 < 0.05 * exact.norm()
    assert torch.equal(estimate(3), estimates[3])
    assert_compressed(model)


@pytest.mark.parametrize("trace", ["exact", "stochastic"])
def test_the_global_seed_changes_nothing(trace):
    model, results = samplet_gp(*data()), []
    for seed in range(5):
        torch.manual_seed(seed)
        value = log_likelihood(model, trace=trace)
        results.append(torch.cat([value.detach()[None], flat_gradient(value, model)]))
    assert all(torch.equal(result, results[0]) for result in results)


@pytest.mark.parametrize("scale_outside", [False, True])
def test_an_unchanged_adam_loop_follows_the_dense_model(scale_outside):
    x, y = data(300)
    wrapped = (
        ScaleKernel(SampletKernel(MaternKernel(), COMPRESSED))
        if scale_outside
        else SampletKernel(ScaleKernel(MaternKernel()), COMPRESSED)
    )
    ours, dense = PlainGP(x, y, wrapped), PlainGP(x, y, ScaleKernel(MaternKernel()))
    for model in (ours, dense):
        mll = ExactMarginalLogLikelihood(model.likelihood, model)
        optimizer = torch.optim.Adam(model.parameters(), lr=0.1)
        for _ in range(4):
            optimizer.zero_grad()
            with host_settings(botorch=False):
                (-mll(model(x), y)).backward()
            optimizer.step()
    torch.testing.assert_close(ours.state_dict(), dense.state_dict(), rtol=0, atol=5e-3)
    assert_matches_dense(ours, data(30, seed=1)[0])


@pytest.mark.parametrize("botorch", [False, True])
def test_the_stock_likelihood_of_a_samplet_gp_stays_compressed(botorch):
    x, y = data()
    model = samplet_gp(x, y)
    with host_settings(botorch=botorch):
        value = ExactMarginalLogLikelihood(model.likelihood, model)(model(x), y)
    assert_compressed(model)
    assert_likelihood_promise(model, value)


def test_priors_are_included():
    prior = GammaPrior(3.0, 6.0)
    model = samplet_gp(*data(200), matern(lengthscale_prior=prior), compression=LOSSLESS)
    log_prior = prior.log_prob(model.covar_module.base_kernel.base_kernel.lengthscale).sum()
    actual, expected = log_likelihood(model), DenseGP(model).log_likelihood() + log_prior / 200
    torch.testing.assert_close(actual, expected)
    torch.testing.assert_close(flat_gradient(actual, model), flat_gradient(expected, model))


@pytest.mark.parametrize("fast_pred_var", [False, True])
@pytest.mark.parametrize("learned", [False, True])
def test_per_point_noise(learned, fast_pred_var):
    x, y = data()
    noise = 10 ** (-4 * torch.rand(400, dtype=torch.float64))
    likelihood = FixedNoiseGaussianLikelihood(noise, learn_additional_noise=learned)
    if learned:
        likelihood.second_noise = 1e-3
    model = samplet_gp(x, y, likelihood=likelihood)
    with settings.fast_pred_var(fast_pred_var):
        assert_matches_dense(model, data(50, seed=1)[0])


def test_each_output_of_a_batch_has_its_own_factor():
    x, y = data(200)
    model = SampletGP(x, torch.stack([y, y.square()]), compression=COMPRESSED)
    model.covar_module.base_kernel.base_kernel.lengthscale = torch.tensor([[[0.2]], [[0.5]]])
    test = data(20, seed=1)[0]
    values, posterior = log_likelihood(model), model.eval()(test)
    for index, lengthscale in enumerate([0.2, 0.5]):
        single = SampletGP(x, model.train_targets[index])
        single.covar_module.base_kernel.base_kernel.lengthscale = lengthscale
        dense = DenseGP(single)
        assert values[index].item() == pytest.approx(dense.log_likelihood().item(), abs=1e-4)
        torch.testing.assert_close(
            (posterior.mean[index], posterior.lazy_covariance_matrix[index].to_dense()),
            (dense.predict(test).mean, dense.covariance(test)),
            rtol=0.02,
            atol=1e-3,
        )


def test_masked_targets_are_left_out():
    x, y = data(200)
    holes, test = y.clone().index_fill_(0, torch.arange(0, 200, 4), torch.nan), data(9, seed=1)[0]
    with settings.observation_nan_policy("mask"):
        model = samplet_gp(x, holes, compression=LOSSLESS)
        value, mean = log_likelihood(model), model.eval()(test).mean
    dense = DenseGP(model, x[~holes.isnan()], y[~holes.isnan()])
    torch.testing.assert_close(value, dense.log_likelihood() * 150 / 200)
    torch.testing.assert_close(mean, dense.predict(test).mean)


def test_a_factor_is_never_stale_in_training():
    x, y = data(300)
    model = samplet_gp(x, y)
    changes = [
        lambda: model.covar_module.base_kernel.base_kernel.initialize(lengthscale=0.28),
        lambda: model.likelihood.initialize(noise=0.05),
        lambda: x.mul_(1.5),
        lambda: x.data[:100].add_(0.2),
        lambda: y.add_(x[:, 0]),
        lambda: model.set_train_data(*data(300, seed=2)),
        lambda: model.set_train_data(*data(350, seed=3), strict=False),
        lambda: model.load_state_dict(samplet_gp(x, y, matern(lengthscale=0.1)).state_dict()),
    ]
    log_likelihood(model)
    for change in changes:
        change()
        assert_likelihood_promise(model, log_likelihood(model))
    assert_compressed(model)


def test_one_operator_factors_once_until_its_tensors_change(systems):
    x, y = data(100)
    kernel = matern()
    with torch.no_grad():
        operator = SampletKernel(kernel, LOSSLESS)(x) + DiagLinearOperator(torch.full_like(y, 0.1))
        operator.solve(y), operator.logdet(), operator.inv_quad(y)
        assert len(systems) == 1
        x.mul_(2)
        matrix = kernel_matrix(kernel, x, x) + 0.1 * torch.eye(100, dtype=torch.float64)
        torch.testing.assert_close(operator.solve(y), torch.linalg.solve(matrix, y))


def test_no_factor_outlives_its_step(systems):
    x, y = data(200)
    model = samplet_gp(x, y)
    mll = ExactMarginalLogLikelihood(model.likelihood, model)
    for _ in range(3):
        output = model.train()(x)
        loss = -mll(output, y)
        loss.backward()
    assert model.eval()(x[:5]).variance.min() > 0
    model.train()
    assert len(systems) == 4
    assert not any(reference() for reference in systems)


def test_a_retained_graph_can_be_differentiated_again():
    model = samplet_gp(*data(200))
    value, parameters = log_likelihood(model), list(model.parameters())
    first = torch.autograd.grad(value, parameters, retain_graph=True)
    torch.testing.assert_close(torch.autograd.grad(value, parameters), first)


def test_input_gradients_are_right_or_refused():
    x, y = data(100)
    x.requires_grad_()
    model = samplet_gp(x, y, compression=Compression())
    torch.testing.assert_close(
        torch.autograd.grad(log_likelihood(model), x),
        torch.autograd.grad(DenseGP(model).log_likelihood(), x),
    )
    sparse = Compression(dense_below=0, solver="supernodal")
    with pytest.raises(NotImplementedError, match="no gradient in the training inputs"):
        log_likelihood(samplet_gp(x, y, compression=sparse)).backward()


def test_a_kernel_outside_the_wrapper_is_refused():
    model = PlainGP(*data(50), SampletKernel(matern()) + RQKernel())
    with pytest.raises(TypeError, match=r"SampletKernel\(k1 \+ k2\)"):
        log_likelihood(model)


@pytest.mark.parametrize("options", [{"trace": "hutchinson"}, {"num_probes": 0}])
def test_bad_options_are_named(options):
    model = samplet_gp(*data(10))
    with pytest.raises(ValueError, match=next(iter(options))):
        SampletMarginalLogLikelihood(model.likelihood, model, **options)


def test_the_compressed_matrix_is_the_kernel_matrix_in_the_basis():
    x, kernel = data(300, dim=1)[0], matern()
    operator = SampletKernel(kernel, COMPRESSED)(x).add_jitter(0.5)
    matrix, basis = operator.compressed_matrix()
    rotated = basis.transform(basis.transform(operator.to_dense().detach()).mT)
    torch.testing.assert_close(torch.from_numpy(matrix.toarray()), rotated, rtol=0, atol=5e-3)
    assert matrix.nnz < 300**2 / 2
