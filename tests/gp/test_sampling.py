"""Joint samples: by a dense root, by sample paths, and by the sparse factor."""

import math
import warnings
from unittest.mock import patch

import pytest
import torch
from gp.helpers import COMPRESSED, LOSSLESS, assert_compressed, data, matern, samplet_gp
from gpytorch import settings
from gpytorch.constraints import Positive
from gpytorch.kernels import RBFKernel, RQKernel, ScaleKernel
from gpytorch.likelihoods import GaussianLikelihood
from linear_operator.utils.warnings import NumericalWarning, PerformanceWarning
from prediction_routes import local_route
from reference import DenseGP, kernel_matrix

from sampletgp_torch import SampletKernel
from sampletgp_torch._gp.prediction import operator
from sampletgp_torch._gp.prediction.paths import PosteriorPaths
from sampletgp_torch._kernel.waves import sum_waves
from sampletgp_torch._posterior.prepared import PreparedPosterior


def assert_covariance(draws, expected, within):
    """Zero-mean `(S, M)` draws, each entry in units of its two standard deviations."""
    scale = expected.diagonal().sqrt()
    error = (draws.mT @ draws / len(draws) - expected) / scale / scale[:, None]
    assert error.abs().max() < within


def paths_of(model, count):
    return PosteriorPaths(model.eval().samplet_strategy().posterior.covariance, count)


def kernel_of(smoothness):
    if math.isfinite(smoothness):
        return matern(smoothness, lengthscale=1.0)
    return ScaleKernel(RBFKernel())


@torch.no_grad()
def test_few_points_are_sampled_exactly():
    model, test = samplet_gp(*data(200)).eval(), data(8, seed=1)[0]
    posterior = model(test)
    draws = posterior.sample(torch.Size([20_000])) - posterior.mean
    assert_covariance(draws, DenseGP(model).covariance(test), 0.04)


@torch.no_grad()
@pytest.mark.parametrize(
    ("smoothness", "dim"), [(0.5, 1), (2.5, 1), (0.5, 2), (1.5, 2), (math.inf, 2), (2.5, 3)]
)
def test_paths_have_the_posterior_covariance_on_dense_data(smoothness, dim):
    model = samplet_gp(*data(500, dim), kernel_of(smoothness), noise=2e-4)
    test = torch.cat([data(10, dim, seed=1)[0], torch.full((1, dim), 3.0)])
    expected = DenseGP(model).covariance(test)
    assert expected.diagonal().median() < 0.05
    assert_covariance(paths_of(model, 2000)(test), expected, 0.15)
    assert_compressed(model)


@torch.no_grad()
def test_paths_of_a_fantasy_with_a_sum_of_kernels():
    (x, y), test = data(200), 1.5 * data(8, seed=1)[0]
    kernel = matern(0.5, active_dims=[1]) + matern(2.5, ard_num_dims=2)
    model = samplet_gp(x, y, kernel).eval()
    fantasy = model.get_fantasy_model(test[:4] + 0.02, y[:4])
    assert_covariance(paths_of(fantasy, 2000)(test), DenseGP(fantasy).covariance(test), 0.15)


def test_sums_of_waves_are_exact_to_rounding():
    points, frequencies = data(600, 3)[0], torch.randn(37, 3, dtype=torch.float64)
    frequencies *= torch.logspace(-2, 3, 37)[:, None]
    weights, phases = torch.randn(2, 37, 5, dtype=torch.float64), points @ frequencies.T
    found = torch.from_numpy(sum_waves(points.numpy(), frequencies.numpy(), weights.numpy()))
    expected = phases.cos() @ weights[0] + phases.sin() @ weights[1]
    torch.testing.assert_close(found, expected, rtol=0, atol=1e-10)


PRODUCTS = {
    "space and time": lambda: matern(1.5, active_dims=[0, 1]) * matern(0.5, 1.0, active_dims=[2]),
    "same inputs": lambda: matern(0.5, 2.0, active_dims=[0]) * RBFKernel(active_dims=[0, 1]),
    "three factors": lambda: math.prod(
        (matern(2.5, 0.5, active_dims=[axis]) for axis in (1, 2)), start=matern(active_dims=[0])
    ),
}


@torch.no_grad()
@pytest.mark.parametrize("name", PRODUCTS)
def test_paths_of_a_product_of_kernels(name):
    model, inside = samplet_gp(*data(500, 3), PRODUCTS[name](), noise=1e-3), data(8, 3, seed=1)[0]
    test = torch.cat([inside, inside[:2] + 0.03, inside[:3] + 3])
    assert_covariance(paths_of(model, 2000)(test), DenseGP(model).covariance(test), 0.15)
    assert_compressed(model)


def test_many_samples_of_a_product_have_gradients_in_the_points():
    kernel = matern(2.5, active_dims=[0]) * RBFKernel(active_dims=[1])
    model, test = samplet_gp(*data(300), kernel).eval(), data(8200, seed=1)[0].requires_grad_()

    def draw(points):
        return model(points).rsample(generator=torch.Generator().manual_seed(1))

    (slopes,) = torch.autograd.grad(draw(test).sum(), test)
    step = torch.tensor([1e-6, 0.0])
    differences = (draw(test.detach() + step) - draw(test.detach() - step)) / 2e-6
    assert (slopes[:, 0] - differences).abs().median() < 0.01 * differences.abs().median()


@torch.no_grad()
@pytest.mark.parametrize(
    ("size", "count", "by_paths"), [(10, 20, False), (200, 20, True), (200, 1000, False)]
)
def test_the_cheaper_way_to_sample_is_taken(size, count, by_paths):
    """At the price of a solve with 32,000 points in three inputs."""
    normal = samplet_gp(*data(300, 3)).eval()(data(size, 3, seed=1)[0])
    with (
        patch.object(PreparedPosterior, "solve_seconds", lambda _: (1.0, 0.15)),
        patch.object(operator, "PosteriorPaths", wraps=PosteriorPaths) as paths,
    ):
        normal.sample(torch.Size([count]))
    assert paths.called == by_paths


@pytest.mark.filterwarnings("error::linear_operator.utils.warnings.NumericalWarning")
@pytest.mark.parametrize("outputscale", [1e-12, 1e6])
def test_roots_at_repeated_and_close_points_add_no_jitter(outputscale):
    x, y = data(600)
    kernel = matern(2.5, outputscale=outputscale)
    likelihood = GaussianLikelihood(noise_constraint=Positive())
    likelihood.double().noise = torch.tensor(1e-3 * outputscale, dtype=torch.float64)
    model = samplet_gp(x, y * outputscale**0.5, kernel, likelihood=likelihood).eval()
    line = torch.linspace(0.3, 0.5, 60, dtype=torch.float64)[:, None].repeat(1, 2)
    test = torch.cat([line, line[:5], line[:5] + 1e-9]).requires_grad_()
    with local_route():
        normal = model(test)
        root = normal.lazy_covariance_matrix.root_decomposition().root.to_dense()
        assert torch.autograd.grad(root.sum(), test)[0].isfinite().all()
    expected = DenseGP(model).covariance(test)
    deviation = expected.diagonal().sqrt()
    assert ((root @ root.T - expected).abs() < 0.02 * deviation.outer(deviation)).all()
    assert ((root[:5] - root[60:65]).norm(dim=1) < 1e-4 * deviation[:5]).all()
    with pytest.warns(NumericalWarning, match="singular"):
        normal.lazy_covariance_matrix.solve(test[:, 0])


def test_paths_are_functions_with_gradients():
    paths = paths_of(samplet_gp(*data(100), kernel_of(math.inf), compression=LOSSLESS), 3)
    test = torch.rand(2, 3, 2, dtype=torch.float64, requires_grad=True)
    torch.testing.assert_close(paths(test)[:, 1], paths(test[1]))
    assert torch.autograd.gradcheck(paths, test)


@torch.no_grad()
def test_many_points_are_sampled_by_paths_with_noise_and_seed():
    model, test = samplet_gp(*data(300), noise=0.01).eval(), data(9000, seed=1)[0]
    posterior = model.likelihood(model(test))
    torch.manual_seed(1)
    draws = posterior.sample(torch.Size([50]))
    scores = (draws - posterior.mean) / posterior.stddev
    assert scores.square().mean().item() == pytest.approx(1, abs=0.05)
    torch.manual_seed(1)
    assert torch.equal(posterior.sample(torch.Size([50])), draws)


@pytest.mark.parametrize(
    ("kind", "size"),
    [
        ("posterior", 1),
        ("posterior", 8),
        ("posterior", 4100),
        ("prior", 8),
        ("prior", 1100),
        ("noisy prior", 1100),
        ("sum", 8),
    ],
)
def test_a_generator_takes_the_place_of_the_global_one(kind, size):
    x, y = data(50, dim=1)
    model = samplet_gp(x, y).eval().get_fantasy_model(x[:2] + 0.1, y[:2])
    with settings.prior_mode("prior" in kind):
        normal = model(data(size, dim=1, seed=1)[0])
    normal = normal if kind == "prior" else model.likelihood(normal)
    normal = normal + normal if kind == "sum" else normal
    state = torch.get_rng_state()
    draws = normal.sample(torch.Size([3, 2]), generator=torch.Generator().manual_seed(5))
    assert torch.equal(torch.get_rng_state(), state)
    torch.manual_seed(5)
    torch.testing.assert_close(draws, normal.sample(torch.Size([3, 2])))


def test_a_generator_is_checked():
    normal = samplet_gp(*data(50)).eval()(data(3, seed=1)[0])
    with pytest.raises(TypeError, match="generator must be"):
        normal.rsample(generator=0)
    with pytest.raises(ValueError, match="base_samples"):
        normal.rsample(base_samples=torch.zeros(3), generator=torch.Generator())


def test_a_slow_root_for_want_of_paths_is_announced():
    normal = samplet_gp(*data(50), RQKernel()).eval()(data(4000)[0])
    with (
        warnings.catch_warnings(action="error"),
        pytest.raises(PerformanceWarning, match="no sample"),
    ):
        normal.sample()


def test_many_points_with_an_unknown_spectrum_are_refused():
    model = samplet_gp(*data(50), RQKernel()).eval()
    with pytest.raises(NotImplementedError, match="at most 8,192 points"):
        model(data(9000)[0]).sample()


@torch.no_grad()
@pytest.mark.parametrize("noise", [0.0, 0.1])
def test_large_priors_are_sampled_without_a_dense_root(noise):
    x, kernel = data(1100)[0], matern()
    lazy = SampletKernel(kernel, COMPRESSED)(x)
    draws = (lazy.add_jitter(noise) if noise else lazy).zero_mean_mvn_samples(2000)
    expected = kernel_matrix(kernel, x[:8], x[:8]) + noise * torch.eye(8)
    assert_covariance(draws[:, :8], expected, 0.15)


def test_the_implicit_roots_multiply_back_and_refuse_gradients():
    x, y = data(1100)
    matrix = SampletKernel(matern(), COMPRESSED)(x).add_jitter(0.1)
    with torch.no_grad():
        torch.testing.assert_close(matrix.root_decomposition() @ y, matrix @ y)
        torch.testing.assert_close(matrix.root_inv_decomposition() @ y, matrix.solve(y))
    with pytest.raises(NotImplementedError, match="no gradient"):
        matrix.zero_mean_mvn_samples(1).sum().backward()
