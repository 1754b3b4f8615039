"""The accuracy promise, on the compressed path at default tolerance, against dense Cholesky."""

import math
import warnings
from contextlib import nullcontext
from functools import partial

import numpy as np
import pytest
import torch
from gpytorch import kernels
from gpytorch.constraints import GreaterThan
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, GaussianLikelihood
from gpytorch.mlls import ExactMarginalLogLikelihood
from linear_operator.utils.errors import NotPSDError
from linear_operator.utils.warnings import NumericalWarning
from point_sets import POINT_SETS, point_set
from prediction_routes import local_route, solved_route
from reference import (
    DenseGP,
    Prediction,
    assert_likelihood_promise,
    assert_prediction_promise,
    flat_gradient,
)

from sampletgp_torch import Compression, SampletGP

pytestmark = pytest.mark.filterwarnings("error::linear_operator.utils.warnings.NumericalWarning")
SMOOTHNESS = [0.5, 1.5, 2.5, math.inf]


@pytest.fixture(params=["supernodal", "multilevel"])
def make_model(request):
    return partial(model_with, solver=request.param)


def model_with(points, nu=1.5, lengthscale=0.3, noise=0.01, *, targets=None, **options):
    """Unless given, the targets are a draw from the model, where the gradient is smallest."""
    x, ard = torch.from_numpy(points), {"ard_num_dims": np.size(lengthscale)}
    if np.size(lengthscale) == 1:
        ard = {}
    base = kernels.RBFKernel(**ard) if nu == math.inf else kernels.MaternKernel(nu, **ard)
    if np.ndim(noise):
        likelihood = FixedNoiseGaussianLikelihood(torch.from_numpy(noise), True).double()
        likelihood.second_noise = 2e-4
    else:
        likelihood = GaussianLikelihood(noise_constraint=GreaterThan(0.0)).double()
        likelihood.noise = torch.tensor(noise, dtype=torch.float64)
    model = SampletGP(
        x,
        torch.zeros(len(x), dtype=torch.float64),
        likelihood,
        covar_module=kernels.ScaleKernel(base).double(),
        compression=Compression(dense_below=0, **options),
    )
    base.lengthscale = torch.as_tensor(lengthscale, dtype=torch.float64)
    if targets is None:
        with torch.no_grad():
            targets = DenseGP(model).draw()
    model.set_train_data(targets=torch.as_tensor(targets))
    return model


def log_likelihood(model):
    model.train()
    mll = ExactMarginalLogLikelihood(model.likelihood, model)
    return mll(model(*model.train_inputs), model.train_targets)


def probe_points(model):
    """Training points, points beside and between them, and points outside.

    They are more than the 256 up to which no point's cell depends on the others.
    """
    x = model.train_inputs[0]
    some, others = (x[torch.randint(len(x), (65,))] for _ in range(2))
    spread = torch.randn(some.shape, dtype=torch.float64)
    return torch.cat([some, some + 1e-3 * spread, (some + others) / 2, some + 0.3 * spread])


@torch.no_grad()
def predict_by(route, model, test):
    with route():
        posterior = model.eval()(test)
        return posterior.mean, posterior.lazy_covariance_matrix.diagonal()


@torch.no_grad()
def assert_predictions(model):
    """At many points by conditioning sets, and at few also by solves."""
    test = probe_points(model)
    expected = DenseGP(model).predict(test)
    for route, step in ((local_route, 1), (local_route, 25), (solved_route, 5)):
        found = predict_by(route, model, test[::step])
        assert_prediction_promise(*found, Prediction(*(e[::step] for e in expected)))


def assert_promise(model):
    assert_likelihood_promise(model, log_likelihood(model))
    solver = model.covar_module.compression.solver
    assert model.diagnostics.method == "samplet" and model.diagnostics.solver == solver
    trained = model.diagnostics
    assert_predictions(model)
    assert model.diagnostics.solver == solver and model.diagnostics.jitter == 0
    return trained


@pytest.mark.parametrize("noise", [1e-4, 1e-2, 1.0])
@pytest.mark.parametrize("nu", SMOOTHNESS)
@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_kernels_and_noise_levels(make_model, dimension, nu, noise):
    size, lengthscale = 1000, 0.3 * dimension
    done = assert_promise(make_model(point_set("uniform", size, dimension), nu, lengthscale, noise))
    assert done.estimated_error > 0
    if done.solver == "supernodal":
        assert done.entries_per_row < size / 2
    elif dimension < 3:  # in three, a conditioning set may take in all 1,000 points
        assert done.factor_entries_per_row < size / 2


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("kind", POINT_SETS)
def test_point_sets(make_model, kind, seed):
    rng = np.random.default_rng([seed, list(POINT_SETS).index(kind)])
    points = point_set(kind, int(rng.integers(500, 900)), 2 + seed, seed)
    lengthscale, noise = 10 ** rng.uniform(-1.3, 0.3), 10 ** rng.uniform(-4, 0)
    assert_promise(make_model(points, SMOOTHNESS[rng.integers(4)], lengthscale, noise))


def test_900_copies_of_one_point(make_model):
    assert_promise(make_model(np.r_[np.full((900, 2), 0.5), point_set("uniform", 100, 2)]))


@pytest.mark.parametrize("size", [1, 2, 3, 27, 28, 29, 65, 66, 67, 132, 133, 211, 265])
def test_sizes_around_the_leaf_and_level_switches(make_model, size):
    assert_promise(make_model(point_set("uniform", size, 2)))


@pytest.mark.parametrize("nu", [0.5, math.inf])
@pytest.mark.parametrize("lengthscale", [1e-4, 0.01, 1e3, [0.02, 2.0]])
def test_extreme_lengthscales(make_model, nu, lengthscale):
    assert_promise(make_model(point_set("uniform", 900, 2), nu, lengthscale))


@pytest.mark.parametrize(("offset", "unit"), [(5e6, 1e3), (1.7e9, 86400.0), (-95.0, 1e-3)])
def test_inputs_far_from_the_origin(make_model, offset, unit):
    assert_promise(make_model(offset + unit * point_set("uniform", 600, 2), 0.5, 0.3 * unit))


@pytest.mark.parametrize("nu", [0.5, 2.5])
def test_per_point_noise(make_model, nu):
    noise = 10 ** np.random.default_rng(0).uniform(-4, 0, 900)
    assert_promise(make_model(point_set("uniform", 900, 2), nu, noise=noise))


@pytest.mark.parametrize("nu", SMOOTHNESS)
def test_data_far_noisier_than_the_model(make_model, nu):
    targets = np.random.default_rng(1).normal(size=900)
    assert_promise(make_model(point_set("uniform", 900, 2), nu, noise=1e-3, targets=targets))


@pytest.mark.parametrize(
    ("kind", "nu"), [("lattice", 0.5), ("lattice", 2.5), ("uniform", math.inf)]
)
@pytest.mark.parametrize("noise", [1e-6, 1e-8])
def test_noise_free_data(make_model, kind, nu, noise):
    points = point_set(kind, 900, 2)
    assert_promise(make_model(points, nu, noise=noise, targets=np.sin(4 * points).sum(axis=1)))


def test_noise_below_rounding_says_so(make_model):
    points = point_set("uniform", 600, 2)
    model = make_model(points, math.inf, noise=1e-15, targets=np.sin(4 * points).sum(axis=1))
    with pytest.raises((NumericalWarning, NotPSDError), match="noise is too small"):
        log_likelihood(model)


def test_an_optimisers_wanderings_keep_the_promise(make_model):
    model = make_model(point_set("uniform", 700, 2), 2.5)
    matern, rng, reused = model.covar_module.base_kernel.base_kernel, np.random.default_rng(0), []
    for _ in range(7):
        lengthscale, noise = 10 ** rng.uniform(-2.5, 1.5), 10 ** rng.uniform(-4, 0.5)
        for nudge in (1.0, 1.02, 1.04):
            matern.lengthscale, model.likelihood.noise = lengthscale * nudge, noise * nudge
            assert_likelihood_promise(model, log_likelihood(model))
            reused.append(model.diagnostics.reused_pattern)
    # The second step after a jump may still drop a pattern that turned out needlessly fine.
    assert all(reused[2::3]) and not all(reused[3::3])


def test_auto_keeps_the_promise_when_it_changes_the_solver():
    model = model_with(point_set("uniform", 1500, 3), solver="auto")
    assert_likelihood_promise(model, log_likelihood(model))
    assert model.diagnostics.solver == "multilevel"
    assert_predictions(model)
    model.covar_module.base_kernel.base_kernel.lengthscale = 10.0
    model.likelihood.noise = 1.0
    assert_likelihood_promise(model, log_likelihood(model))
    assert model.diagnostics.solver == "supernodal"
    assert_predictions(model)


def errors(model, test):
    dense, value = DenseGP(model), log_likelihood(model)
    exact = dense.log_likelihood()
    slope = flat_gradient(dense.linearised_log_likelihood(), model)
    gradient = (flat_gradient(value, model) - slope).norm()
    with torch.no_grad():
        route = local_route if model.covar_module.compression.tolerance else nullcontext
        posterior, expected = Prediction(*predict_by(route, model, test)), dense.predict(test)
        mean = ((posterior.mean - expected.mean) / expected.variance.sqrt()).abs().max()
        variance = (posterior.variance / expected.variance - 1).abs().max()
        return torch.stack([(value - exact).abs(), gradient, mean, variance])


def test_errors_shrink_with_the_tolerance_to_rounding(make_model):
    points, found = point_set("uniform", 900, 2), []
    first = make_model(points)
    test = probe_points(first)
    for tolerance in (1e-1, 1e-3, 1e-5, 0):
        model = make_model(points, targets=first.train_targets, tolerance=tolerance)
        found.append(errors(model, test))
        assert model.diagnostics.method == "samplet"
    assert (torch.stack(found).diff(dim=0) < 0).all() and found[-1].max() < 1e-9


def test_cholmod_keeps_the_promise():
    pytest.importorskip("sksparse.cholmod", reason="needs SuiteSparse and the cholmod extra")
    assert (
        assert_promise(model_with(point_set("uniform", 900, 2), solver="cholmod")).solver
        == "cholmod"
    )


def test_a_fine_fixed_rule_keeps_the_promise():
    model = model_with(
        point_set("uniform", 1500, 2),
        noise=0.1,
        solver="supernodal",
        degree=5,
        eta=1.0,
        threshold=1e-5,
    )
    done = assert_promise(model)
    assert done.degree == 5 and done.entries_per_row < 400


def test_a_coarse_fixed_rule_is_announced():
    points = point_set("uniform", 900, 2)
    with pytest.raises(NumericalWarning, match=r"errs by .* lower the threshold"):
        log_likelihood(
            model_with(points, noise=1.0, solver="supernodal", degree=2, eta=1.0, threshold=1e-2)
        )
    broken = model_with(points, noise=1e-4, solver="supernodal", degree=2, eta=1.0, threshold=1e-2)
    with warnings.catch_warnings(), pytest.warns(NumericalWarning, match="added jitter"):
        assert log_likelihood(broken).isfinite()
    assert broken.diagnostics.jitter > 0


def kalman_log_likelihood(times, y, lengthscale, variance, noise):
    """Exact for Matérn 1/2, which is a Markov process."""
    mean, spread, total = 0.0, variance, 0.0
    decays = np.exp(-np.diff(times, prepend=times[0]) / lengthscale)
    for decay, observed in zip(decays.tolist(), y.tolist(), strict=True):
        mean, spread = decay * mean, decay**2 * spread + (1 - decay**2) * variance
        width, surprise = spread + noise, observed - mean
        total -= (math.log(2 * math.pi * width) + surprise**2 / width) / 2
        mean, spread = mean + spread / width * surprise, spread * noise / width
    return total / len(y)


def test_300_000_points_match_a_kalman_filter(make_model):
    rng = np.random.default_rng(0)
    times = rng.uniform(0, 100, 300_000)
    y, order = np.sin(times) + 0.1 * rng.normal(size=len(times)), np.argsort(times)
    model = make_model(times[:, None], 0.5, 2.0, 0.01, targets=y)
    with torch.no_grad():
        value = log_likelihood(model).item()
    expected = kalman_log_likelihood(times[order], y[order], 2.0, math.log(2), 0.01)
    assert model.diagnostics.method == "samplet" and abs(value - expected) <= 1e-4
