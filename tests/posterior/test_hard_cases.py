"""Test points and noise levels at which an approximate posterior is easily wrong."""

from unittest.mock import patch

import pytest
import torch
from gp.helpers import matern, samplet_gp
from gpytorch.constraints import Positive
from gpytorch.kernels import MaternKernel, PeriodicKernel, RQKernel
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, GaussianLikelihood
from gpytorch.settings import min_fixed_noise, min_variance
from prediction_routes import local_route, solved_route
from reference import DenseGP, assert_covariance_promise, assert_prediction_promise

from sampletgp_torch import Compression
from sampletgp_torch._posterior.sets import SetFactory
from sampletgp_torch.kernels import RotatedKernel

pytestmark = pytest.mark.filterwarnings("error::linear_operator.utils.warnings.NumericalWarning")
both_routes = pytest.mark.parametrize("route", [local_route, solved_route])


@pytest.fixture(autouse=True)
def no_floor_and_no_gradients():
    with min_variance(double_value=0), torch.no_grad():
        yield


@pytest.fixture(params=["supernodal", "multilevel"])
def drawn_model(request):
    """Makes a model whose targets are a draw from it."""
    made = []

    def make(x, kernel, noise):
        likelihood = GaussianLikelihood(noise_constraint=Positive()).double()
        likelihood.noise = torch.tensor(noise, dtype=torch.float64)
        options = Compression(dense_below=0, solver=request.param)
        made.append(samplet_gp(x, 0 * x[:, 0], kernel, likelihood=likelihood, compression=options))
        made[0].set_train_data(targets=DenseGP(made[0]).draw())
        return made[0].eval()

    yield make
    assert made[0].diagnostics.solver == request.param


def box(count, *sides):
    return torch.rand(count, len(sides), dtype=torch.float64) * torch.tensor(sides)


def assert_marginals(model, test, dense=None):
    posterior = model(test)
    expected = (dense or DenseGP(model)).predict(test)
    assert_prediction_promise(posterior.mean, posterior.variance, expected)


@local_route()
def test_a_forecast_into_the_next_season(drawn_model):
    """The data span a quarter of the period, so covariances rise again far outside them."""
    season = PeriodicKernel(active_dims=[1]).double().initialize(period_length=1.0, lengthscale=0.3)
    model = drawn_model(box(1000, 1, 0.25), season * matern(0.5, 0.1, active_dims=[0]), 1e-3)
    assert_marginals(model, box(300, 1, 2.5))


@local_route()
def test_points_beside_a_strip_that_a_ridge_crosses(drawn_model):
    ridge = RotatedKernel(MaternKernel(1.5, ard_num_dims=2)).double()
    ridge.base_kernel.lengthscale, ridge.angles = torch.tensor([1.5, 0.012]), torch.tensor([0.9])
    model = drawn_model(box(1000, 1, 0.015), ridge + matern(1.5, 0.003), 1e-4)
    assert_marginals(model, box(300, 1.5, 1.5) - 0.4)


@both_routes
@pytest.mark.parametrize("noise", [1e-3, 1e-6])
def test_variances_at_added_observations(drawn_model, route, noise):
    """There the new data leave a tiny share of the old variance, and so of its allowed error."""
    x, new = box(900, 1, 1), box(5, 1.4, 1.4)
    model = drawn_model(x, matern(0.5, 0.3), noise)
    mean, variance = DenseGP(model).predict(new)
    y = mean + variance.sqrt() * torch.randn_like(mean)
    dense = DenseGP(model, torch.cat([x, new]), torch.cat([model.train_targets, y]))
    with route():
        model(new)
        test = torch.cat([new, new + 1e-3, box(20, 1, 1)])
        assert_marginals(model.get_fantasy_model(new, y), test, dense)


@both_routes
def test_few_variances_far_below_the_noise(drawn_model, route):
    x = torch.randn(1500, 1, dtype=torch.float64) ** 3
    model = drawn_model(x, matern(1.5, 0.5), 1e-6)
    dense, heap = DenseGP(model), x[x[:, 0].abs().argsort()[:480:10]]
    assert dense.predict(heap).variance.min() < 1e-8
    with route():
        for test in heap.split([1, 7, 16, 24]):
            assert_marginals(model, test, dense)


@both_routes
def test_covariances_with_nearly_exact_observations(drawn_model, route):
    x = box(1000, 1, 1, 1e-4)
    model, test = drawn_model(x, matern(0.5, 0.3), 1e-8), torch.cat([x[:12], box(12, 1, 1, 1e-4)])
    with route():
        assert_covariance_promise(model(test).covariance_matrix, DenseGP(model).covariance(test))


@local_route()
def test_a_huge_test_point_gets_the_prior_or_is_refused(drawn_model):
    model, test = drawn_model(box(500, 1, 1), matern(), 1e-3), box(300, 1, 1)
    test[:3, 0] = torch.tensor([1e17, -1e50, 1e100], dtype=torch.float64)
    assert_marginals(model, test)
    assert_covariance_promise(
        model(test[:6]).covariance_matrix, DenseGP(model).covariance(test[:6])
    )
    test[0, 0] = 1e200
    with pytest.raises(ValueError, match="overflow"):
        model(test)


@local_route()
def test_an_interrupted_query_spoils_no_later_one(drawn_model):
    model = drawn_model(box(300, 1, 1), matern() * RQKernel(active_dims=[1]).double(), 1e-2)
    test = box(10, 1, 1)
    model(test)
    interrupted = patch.object(RQKernel, "forward", side_effect=KeyboardInterrupt)
    with interrupted, pytest.raises(KeyboardInterrupt):
        model(test)
    assert_marginals(model, test)


@local_route()
@pytest.mark.parametrize("copies", [1, 8])
def test_a_narrow_set_takes_in_a_cluster_without_extent(drawn_model, monkeypatch, copies):
    """A leaf of one point, or of ties, lies in the corner."""
    corner = torch.full((copies, 2), 1.01, dtype=torch.float64)
    model = drawn_model(torch.cat([box(1600, 1, 1), corner]), matern(0.5, 0.3), 1e-3)
    widths, factor = [], SetFactory.factor

    def recorded(factory, boxes, nearest, wanted, *rest):
        widths.extend(wanted)
        return factor(factory, boxes, nearest, wanted, *rest)

    monkeypatch.setattr(SetFactory, "factor", recorded)
    assert_marginals(model, corner[:1] + 0.002)
    assert max(widths) <= 50  # of 201 leaves


@pytest.mark.parametrize(("shift", "noise"), [(100.0, 1e-2), (0.0, 1e-10)])
def test_means_beside_surprising_or_exact_added_targets(shift, noise):
    """The query is large, so its sums are coarser than those for the added points."""
    x, new = box(1500, 1, 1), box(6, 1, 1)
    y = torch.sin(6 * x).sum(-1) + 0.1 * torch.randn(1500)
    noises = torch.full((1500,), 1e-2).double(), torch.full((6,), noise).double()
    options = Compression(dense_below=0, solver="multilevel")
    likelihood = FixedNoiseGaussianLikelihood(noises[0])
    model = samplet_gp(x, y, matern(1.5, 0.2), likelihood=likelihood, compression=options).eval()
    added = model(new).mean + shift
    dense = DenseGP(model, torch.cat([x, new]), torch.cat([y, added]), torch.cat(noises))
    test = torch.cat([new, new.repeat(50, 1) + 0.02 * torch.randn(300, 2)])
    mean, variance = dense.predict(test)
    with min_fixed_noise(double_value=0.0), local_route():
        fantasy = model.get_fantasy_model(new, added, noise=noises[1])
        assert ((fantasy(test).mean - mean).abs() <= 0.1 * variance.sqrt()).all()
    assert model.diagnostics.solver == "multilevel"
