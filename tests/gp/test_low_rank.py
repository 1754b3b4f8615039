"""Periodic, linear, index and constant terms beside the factor."""

import math
import pickle

import pytest
import reference
import torch
from gp.helpers import COMPRESSED, assert_matches_dense, log_likelihood, matern, samplet_gp
from gpytorch import kernels
from gpytorch.kernels import ConstantKernel, LinearKernel, RQKernel, ScaleKernel
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood
from linear_operator.operators import DiagLinearOperator
from linear_operator.utils.warnings import NumericalWarning, PerformanceWarning
from reference import (
    DenseGP,
    assert_prediction_promise,
    flat_gradient,
    kernel_matrix,
)

from sampletgp_torch import Compression, SampletKernel
from sampletgp_torch._gp.kernels.form import RadialForm
from sampletgp_torch._system import TRAINING

pytestmark = pytest.mark.filterwarnings(
    "error::linear_operator.utils.warnings.NumericalWarning",
    "error::linear_operator.utils.warnings.PerformanceWarning",
)
SOLVERS = pytest.mark.parametrize("solver", ["supernodal", "multilevel"])
DAY, GROUP, COVARIATES = 2, 3, range(4, 9)  # after two columns of space


@pytest.fixture(autouse=True)
def more_formulas(monkeypatch):
    """Teach the dense reference the constant kernel."""
    others = reference._values

    def values(kernel, a, b):
        if isinstance(kernel, ConstantKernel):
            return kernel.constant.expand((a[..., 0] - b[..., 0]).shape)
        return others(kernel, a, b)

    monkeypatch.setattr(reference, "_values", values)


def table(size=500, seed=0, effect=1.0):
    generator = torch.Generator().manual_seed(seed)
    x = torch.rand(size, 9, generator=generator, dtype=torch.float64)
    x[:, DAY] *= 700
    x[:, GROUP] = (5 * x[:, GROUP]).floor()
    season = torch.sin(2 * math.pi * x[:, DAY] / 7).exp()
    effects = season + x[:, GROUP].cos() + x[:, COVARIATES].sum(-1)
    noise = 0.1 * torch.randn(size, generator=generator, dtype=torch.float64)
    return x, torch.sin(6 * x[:, :2]).sum(-1) + effect * effects + noise


X, Y = table()
TEST = table(300, seed=1)[0]  # so many take the system's own routes, and a few take solves


def weekly(lengthscale=0.7, **options):
    kernel = kernels.PeriodicKernel(active_dims=[DAY], **options).double()
    return kernel.initialize(period_length=7.0, lengthscale=lengthscale)


def linear(**options):
    return LinearKernel(ard_num_dims=5, active_dims=COVARIATES, **options)


def groups(rank=1):
    return kernels.IndexKernel(6, rank=rank, active_dims=[GROUP])  # the last has no data


def space():
    return matern(ard_num_dims=2, active_dims=[1, 0])


def low_rank():
    return ScaleKernel(weekly()) + linear() + groups() + ConstantKernel()


def model_of(kernel, solver="auto", x=X, y=Y, **options):
    return samplet_gp(
        x, y, kernel, compression=Compression(dense_below=0, solver=solver), **options
    )


def noisy_matrix(kernel, solver, noise):
    wrapped = SampletKernel(kernel.double(), Compression(dense_below=0, solver=solver))
    return wrapped(X) + DiagLinearOperator(noise)


KERNELS = {
    "all": lambda: low_rank() + space(),
    "alone": low_rank,
    "nested": lambda: ScaleKernel(space() + ScaleKernel(linear() + weekly())) + groups(0),
    "products": lambda: (weekly(3.0) + linear()) * (groups(2) + ConstantKernel()) + space(),
    "general rest": lambda: low_rank() + RQKernel(active_dims=[1]) * matern(active_dims=[0]),
    "shared column": lambda: low_rank() + matern(lengthscale=90.0, active_dims=[DAY]),
}


@pytest.mark.parametrize("name", KERNELS)
def test_entries_and_their_gradients_match_the_formulas(name):
    kernel = KERNELS[name]().double()
    left, right = X[:20].clone().requires_grad_(), TEST[:15].clone().requires_grad_()
    actual = (SampletKernel(kernel)(left, right).evaluate_kernel() * 3.0).to_dense()
    expected = 3 * kernel_matrix(kernel, left, right)
    torch.testing.assert_close(actual, expected)
    variables, cotangent = [left, right, *kernel.parameters()], torch.randn_like(actual)
    torch.testing.assert_close(
        torch.autograd.grad(actual, variables, cotangent),
        torch.autograd.grad(expected, variables, cotangent),
    )


@pytest.mark.parametrize("name", list(KERNELS)[1:])
def test_sums_train_and_predict_like_dense(name):
    model = model_of(KERNELS[name](), "supernodal")
    assert_matches_dense(model, TEST)
    assert model.diagnostics.solver == ("diagonal" if name == "alone" else "supernodal")


@SOLVERS
def test_every_solver_keeps_the_promise_in_each_parameter(solver):
    model = model_of(KERNELS["all"](), solver)
    assert_matches_dense(model, TEST)
    assert model.diagnostics.solver == solver
    assert isinstance(model.covar_module(X).evaluate_kernel().form.rest, RadialForm)
    dense = DenseGP(model)
    with torch.no_grad():
        few = model(TEST[:8]).covariance_matrix
        expected = dense.covariance(TEST[:8])
        assert (few - expected).abs().max() <= 0.02 * expected.diagonal().min()
    # The period's derivative dominates the norm that the promise is in.
    gradient = flat_gradient(log_likelihood(model), model)
    exact = flat_gradient(dense.log_likelihood(), model)
    torch.testing.assert_close(gradient, exact, rtol=0.01, atol=2e-4)


@SOLVERS
def test_huge_collinear_priors_and_effects_cancel(solver):
    x, y = table(effect=1e3)
    vague = ScaleKernel(low_rank()).double().initialize(outputscale=1e7)
    model = model_of(vague + space(), solver, x, y)
    with torch.no_grad():
        dense = DenseGP(model)
        assert abs(log_likelihood(model) - dense.log_likelihood()) <= 1e-4
        for test in (TEST, TEST[:8]):
            posterior = model.eval()(test)
            assert_prediction_promise(posterior.mean, posterior.variance, dense.predict(test))
    alone = model_of(space(), solver, *table(effect=0.0))
    alone.eval()(TEST[:1])
    assert model.diagnostics.entries_per_row <= 1.1 * alone.diagnostics.entries_per_row


def test_a_prior_beyond_float64_is_announced():
    vague = ScaleKernel(linear()).double().initialize(outputscale=1e12)
    with pytest.warns(NumericalWarning, match="Centre and scale"):
        model_of(vague + space()).eval()(TEST[:1])


@SOLVERS
def test_the_gradient_in_per_point_noise_is_the_inverses_diagonal(solver):
    kernel = KERNELS["all"]()
    noise = (0.01 + 0.1 * X[:, 0]).requires_grad_()
    (diagonal,) = torch.autograd.grad(noisy_matrix(kernel, solver, noise).logdet(), noise)
    expected = (kernel_matrix(kernel, X, X) + noise.diag()).inverse().diagonal()
    torch.testing.assert_close(diagonal, expected, rtol=0.02, atol=0)


@SOLVERS
def test_the_roots_are_those_of_the_whole_matrix(solver):
    kernel, noise = KERNELS["all"](), torch.full((len(X),), 0.02, dtype=torch.float64)
    system = noisy_matrix(kernel, solver, noise).system(0, TRAINING).lazy.system
    matrix = (kernel_matrix(kernel, X, X) + noise.diag()).detach()
    identity = torch.eye(len(X), dtype=torch.float64)
    root, inverse, transposed = (
        torch.from_numpy(apply(identity.numpy()))
        for apply in (system.color, system.whiten, system.whiten_transposed)
    )
    torch.testing.assert_close(inverse @ root, identity)
    torch.testing.assert_close(transposed, inverse.T)
    assert (inverse @ matrix @ transposed - identity).square().sum() / 4 <= 1e-4 * len(X)  # nats


def test_the_stochastic_trace_approaches_the_exact_one():
    model = model_of(KERNELS["all"]())
    model.covar_module.base_kernel.kernels[0].base_kernel.raw_period_length.requires_grad_(False)
    exact = flat_gradient(DenseGP(model).log_likelihood(), model)
    estimate = flat_gradient(log_likelihood(model, trace="stochastic", num_probes=400), model)
    torch.testing.assert_close(estimate, exact, rtol=0.05, atol=2e-3)


def test_harmonics_follow_the_lengthscale_and_keep_within_the_error():
    days = X[:, [DAY]].numpy()
    ranks = []
    for lengthscale, error in [(5.0, 1e-4), (5.0, 1e-10), (0.01, 1e-10)]:
        matrix = SampletKernel(weekly(lengthscale))(X).evaluate_kernel()
        features = matrix.form.bind(matrix.theta).low_rank.features(days, error)
        values = torch.from_numpy(features(days))
        assert (values @ values.T - kernel_matrix(weekly(lengthscale), X, X)).abs().max() <= error
        ranks.append(features.rank)
    assert ranks[0] < ranks[1] < 20 < ranks[2] < 160


def test_fantasies_with_fixed_noise():
    noise = 0.01 + 0.05 * X[:, 0]
    likelihood = FixedNoiseGaussianLikelihood(noise[:-5])
    model = model_of(KERNELS["all"](), "multilevel", X[:-5], Y[:-5], likelihood=likelihood).eval()
    with torch.no_grad():
        model(TEST[:1])
        posterior = model.get_fantasy_model(X[-5:], Y[-5:], noise=noise[-5:])(X[-10:])
        expected = DenseGP(model, X, Y, noise).predict(X[-10:])
    assert_prediction_promise(posterior.mean, posterior.variance, expected)


def test_each_batch_element_has_its_own_terms():
    batch_shape = torch.Size([2])
    season = weekly(torch.tensor([[[0.3]], [[4.0]]]), batch_shape=batch_shape)
    model = model_of(season + linear() + space(), y=torch.stack([Y, -Y]))
    for index, value in enumerate(log_likelihood(model)):
        alone = model_of(weekly(season.lengthscale[index].detach()) + linear() + space())
        assert abs(value - DenseGP(alone).log_likelihood()) <= 1e-4


def test_second_derivatives_in_the_test_point():
    model = model_of(low_rank() + matern(2.5, active_dims=[0, 1])).eval()
    dense = DenseGP(model)
    found, expected = (
        torch.autograd.functional.hessian(lambda x, of=of: of(x[None]).variance[0], TEST[0])
        for of in (model, dense.predict)
    )
    assert (found - expected).norm() <= 0.02 * expected.norm()


def test_joint_samples_at_many_points_carry_the_low_rank_uncertainty():
    model = model_of(KERNELS["all"]()).eval()
    test = table(4200, seed=2)[0]
    test[:4, GROUP] = 5
    test[4:8, COVARIATES] += 10
    with torch.no_grad():
        samples = model(test).sample(torch.Size([300]))[:, :12]
        expected = DenseGP(model).predict(test[:12])
    error = 300**-0.5
    assert ((samples.mean(0) - expected.mean).abs() / expected.variance.sqrt()).max() <= 4 * error
    assert (samples.var(0) / expected.variance - 1).abs().max() <= 4 * 2**0.5 * error


def test_the_compressed_matrix_and_a_pickle_hold_all_terms():
    kernel = (LinearKernel(active_dims=[0]) + matern(active_dims=[1])).double()
    noisy = SampletKernel(kernel, COMPRESSED)(X).add_diagonal(torch.tensor([0.02]).double())
    matrix, basis = pickle.loads(pickle.dumps(noisy.detach())).compressed_matrix()
    product = basis.inverse_transform(torch.from_numpy(matrix @ basis.transform(Y).numpy()))
    expected = kernel_matrix(kernel, X, X) @ Y + 0.02 * Y
    torch.testing.assert_close(product, expected, rtol=0, atol=1e-3)


def test_what_cannot_be_joined_is_named():
    with pytest.raises(ValueError, match=r"from 0 to 2, not [34]"):
        log_likelihood(model_of(kernels.IndexKernel(3, active_dims=[GROUP]) + space()))
    with pytest.raises(RuntimeError, match="ard_num_dims=2, but is given 9"):
        log_likelihood(model_of(LinearKernel(ard_num_dims=2) + weekly()))
    with pytest.raises(MemoryError, match="low-rank features"):
        log_likelihood(
            samplet_gp(X, Y, weekly(), compression=Compression(dense_below=0, max_memory=1e5))
        )
    with pytest.raises(PerformanceWarning, match="features for 1,100 points"):
        log_likelihood(model_of(weekly(1e-5), "auto", *table(1100)))
