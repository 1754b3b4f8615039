"""Several outputs on stacked rows, and terms on stations, days and groups."""

import pickle
from unittest.mock import patch

import pytest
import torch
from gp.helpers import log_likelihood, no_factor, samplet_gp
from gpytorch.kernels import IndexKernel, LinearKernel, MaternKernel, RQKernel, ScaleKernel
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood
from linear_operator.utils.warnings import PerformanceWarning
from prediction_routes import local_route, product_route
from reference import (
    DenseGP,
    assert_covariance_promise,
    assert_likelihood_promise,
    assert_prediction_promise,
)

from sampletgp_torch import (
    Compression,
    aggregate,
    leave_one_out,
    load_posterior,
    save_posterior,
)
from sampletgp_torch._posterior import interpolant, prepared
from sampletgp_torch._system import Cache, grouped
from sampletgp_torch._system.grouped import system as grouped_system
from sampletgp_torch.kernels import NonstationaryKernel, RotatedKernel

pytestmark = pytest.mark.filterwarnings(
    "error::linear_operator.utils.warnings.NumericalWarning",
    "error::linear_operator.utils.warnings.PerformanceWarning",
    "ignore:These predictions take a solve",
)


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture
def factored():
    """The requests that reach a solver."""
    with patch.object(Cache, "_factor", autospec=True, side_effect=Cache._factor) as spy:
        yield lambda: [call.args[1] for call in spy.call_args_list]


def uniform(*shape):
    return torch.rand(*shape, dtype=torch.float64)


def matern(columns, lengthscale, nu=1.5, outputscale=1.0):
    kernel = ScaleKernel(MaternKernel(nu=nu, active_dims=columns)).double()
    kernel.base_kernel.lengthscale, kernel.outputscale = lengthscale, outputscale
    return kernel


def table(units, column, correlation=0.8):
    units = torch.tensor(units, dtype=torch.float64)
    kernel = IndexKernel(len(units), rank=int(correlation > 0), active_dims=[column]).double()
    kernel.covar_factor.data[:] = correlation**0.5 * units[:, None]
    return kernel.initialize(var=(1 - correlation) * units**2)


def numbered(x, count):
    return torch.cat([x, torch.randint(count, (len(x), 1))], dim=1)


def on_shared_points(x, count):
    rows = torch.cat(
        [x.repeat(count, 1), torch.arange(count).repeat_interleave(len(x))[:, None]], 1
    )
    return rows[torch.randperm(len(rows))]


def stations(count, days):
    x = torch.cat(
        [uniform(count, 2).repeat(days, 1), uniform(days, 1).repeat_interleave(count, 0)], 1
    )
    return x[uniform(len(x)) < 0.9]


def drawn(x, kernel, noise=None, solver="multilevel"):
    """A model with targets from its own prior."""
    likelihood = None if noise is None else FixedNoiseGaussianLikelihood(noise)
    options = Compression(dense_below=0, solver=solver)
    model = samplet_gp(x, x[:, 0], kernel, likelihood=likelihood, compression=options)
    with torch.no_grad():
        model.set_train_data(targets=DenseGP(model).draw().to(x.dtype))
    return model


def assert_predicts(model, test):
    """Means, variances, covariances and averages, by tree sums and conditioning sets."""
    with torch.no_grad():
        dense = DenseGP(model)
        expected, covariance = dense.predict(test), dense.covariance(test)
        with local_route():
            found = model.eval()(test)
            assert_prediction_promise(found.mean, found.variance, expected)
            assert_covariance_promise(model(test[:12]).covariance_matrix, covariance[:12, :12])
        groups = torch.arange(len(test)) % 3
        weights = torch.nn.functional.one_hot(groups).double() / torch.bincount(groups)
        with product_route("tree"):
            averages = aggregate(model, test, groups=groups)
        exact = weights.T @ covariance @ weights
        assert_covariance_promise(averages.covariance_matrix, exact)
        assert ((averages.mean - expected.mean @ weights).abs() <= 0.1 * exact.diag().sqrt()).all()


def assert_leaves_one_out(model):
    with torch.no_grad():
        inverse = torch.linalg.inv(DenseGP(model).matrix)
    found, variance = leave_one_out(model), 1 / inverse.diagonal()
    mean = model.train_targets - variance * (inverse @ model.train_targets)
    assert ((found.mean - mean).abs() <= 0.1 * variance.sqrt()).all()
    assert (found.variance / variance - 1).abs().max() <= 0.02


def test_outputs_with_gaps_and_unlike_units_keep_the_promise(factored):
    units = [1.0, 1e4, 0.1]
    x = on_shared_points(uniform(400, 2), 3)[:1003]
    kernel = matern([0, 1], 0.2) * table(units, 2, 0.999)
    kernel += matern([0, 1], 0.05, 0.5, 0.1) * table(units, 2, 0.3)
    model = drawn(x, kernel, 0.01 * torch.tensor(units).double()[x[:, 2].long()] ** 2)
    assert_likelihood_promise(model, log_likelihood(model))
    (request,) = factored()
    assert request.kernel.outputs.size == 3 and request.kernel.releases_gil
    assert request.noise.variances.max() < 100 * request.noise.variances.min()
    assert_predicts(model, on_shared_points(1.2 * uniform(10, 2), 3))
    assert_leaves_one_out(model)


@pytest.mark.parametrize("solver", ["multilevel", "supernodal"])
def test_outputs_on_shared_points_are_independent_systems(factored, solver, tmp_path):
    x = on_shared_points(uniform(300, 2), 3)
    noise = torch.tensor([0.02, 1.0, 0.001]).double()[x[:, 2].long()]
    model = drawn(x, matern([0, 1], 0.2) * table([1.0, -5.0, 0.3], 2, 0.999), noise, solver)
    assert_likelihood_promise(model, log_likelihood(model))
    assert [request.size for request in factored()] == [300] * 3
    assert (model.diagnostics.solver, model.diagnostics.num_points) == (solver, 900)
    test = torch.cat([on_shared_points(uniform(3, 2), 3), numbered(uniform(21, 2), 3)])
    assert_predicts(model, test)
    (training,) = model.prediction_strategy.posterior.covariance.training_sets
    assert [own.code().request.size for own in training.prepared.components()] == [300] * 3
    save_posterior(model, tmp_path / "posterior")
    load_posterior(twin := pickle.loads(pickle.dumps(model)), tmp_path / "posterior")
    with torch.no_grad(), no_factor(), local_route():
        found = twin(test)
        assert_prediction_promise(found.mean, found.variance, DenseGP(model).predict(test))
    assert_leaves_one_out(model)


def test_a_table_times_a_sum_sets_its_low_rank_terms_apart(factored):
    x = numbered(uniform(700, 3), 3)
    x[:-3, 3] = x[:-3, 3] % 2  # the third output has at most three rows
    inner = matern([0, 1], 0.2) + LinearKernel(active_dims=[2]) + RQKernel(active_dims=[0, 1])
    model = drawn(x, inner.double() * table([1.0, 2.0, 0.5, 1.0], 3))
    assert_likelihood_promise(model, log_likelihood(model))
    assert factored()[0].points.shape[1] == 3 and factored()[0].kernel.outputs
    test = numbered(uniform(20, 3), 4)  # the fourth has none
    with torch.no_grad():
        found = model.eval()(test)
        assert_prediction_promise(found.mean, found.variance, DenseGP(model).predict(test))


def test_sparse_cholesky_still_takes_outputs_on_their_own_points():
    model = drawn(
        numbered(uniform(400, 1), 2), matern([0], 0.1) * table([1.0, 2.0], 1), None, "supernodal"
    )
    assert_likelihood_promise(model, log_likelihood(model))
    assert model.diagnostics.solver == "supernodal"


@pytest.mark.parametrize("number", [3.0, -1.0])
def test_an_unknown_output_is_named(number):
    model = drawn(numbered(uniform(300, 2), 3), matern([0, 1], 0.2) * table([1.0] * 3, 2)).eval()
    with pytest.raises(ValueError, match=f"from 0 to 2, not {number:g}"):
        model(torch.tensor([[0.5, 0.5, number]]))


@pytest.mark.parametrize("solver", ["multilevel", "supernodal"])
def test_terms_on_stations_days_and_groups_stay_out_of_the_tree(factored, solver):
    x = numbered(stations(40, 25), 50)
    kernel = matern([0, 1, 2], 0.3) + matern([0, 1], 0.1, 0.5) + matern([2], 0.2, 2.5, 10.0)
    kernel += table([0.5] * 60, 3, 0.0) + LinearKernel(active_dims=[2]).double()
    model = drawn(x, kernel, solver=solver)
    assert_likelihood_promise(model, log_likelihood(model))
    (request,) = factored()
    assert request.kernel.terms == ((1.5,),) and model.diagnostics.solver == solver
    assert_predicts(model, torch.cat([x[:6], numbered(uniform(24, 3), 60)]))
    assert_leaves_one_out(model)


def test_a_poor_guess_of_the_effects_is_factored_again(factored):
    x = stations(30, 20)
    model = drawn(x, matern([0, 1, 2], 0.3) + matern([0, 1], 0.1, 0.5))
    with patch.object(grouped, "guess_effects", lambda rest, *_: rest.targets):
        assert_likelihood_promise(model, log_likelihood(model))
    first, second = factored()
    assert not first.targets.any() and second.targets.any()


def test_many_groups_are_corrected_by_probes():
    x = numbered(uniform(2500, 2), 300)
    model = drawn(x, matern([0, 1], 0.1) + table([0.7] * 300, 2, 0.0))
    with patch.object(grouped_system.AllColumns, "of", side_effect=AssertionError("Every level.")):
        assert_likelihood_promise(model, log_likelihood(model))


def test_probes_mend_a_coarse_factor():
    """The correction, not the factor's own accuracy, is what brings the value near dense."""
    x = stations(120, 12)
    model = drawn(x, matern([0, 1, 2], 0.3) + matern([0, 1], 0.1, 0.5))
    model.covar_module.compression = Compression(dense_below=0, solver="multilevel", tolerance=0.1)
    with torch.no_grad():
        system = model.likelihood(model(x)).lazy_covariance_matrix.system(0).lazy.system
    probed, small = system._correction, system._capacitance
    exact = grouped_system.AllColumns.of(system._request, system._rest, small).correction(small)
    assert probed.in_gram and probed.right.shape[1] < 120
    assert abs(probed.value - exact.value) < 0.5 * abs(exact.value)


def test_terms_that_all_have_few_levels_need_no_tree(factored):
    x = stations(30, 30)
    model = drawn(x, matern([0, 1], 0.2) + matern([2], 0.1, 0.5))
    assert_likelihood_promise(model, log_likelihood(model))
    assert_predicts(model, torch.cat([x[:6], uniform(24, 3)]))
    assert not factored() and model.diagnostics.solver == "diagonal"


def test_outputs_with_a_lasting_term_are_served_and_sampled(tmp_path):
    x = numbered(stations(25, 30), 2)
    weather, lasting = matern([0, 1, 2], 0.3), matern([0, 1], 0.1, 0.5)
    model = drawn(x, weather * table([1.0, 9.0], 3) + lasting * table([1.0, -9.0], 3, 0.5))
    assert_likelihood_promise(model, log_likelihood(model))
    test = on_shared_points(uniform(6, 3), 2)
    save_posterior(model.eval(), tmp_path / "posterior")
    twin = pickle.loads(pickle.dumps(model))
    load_posterior(twin, tmp_path / "posterior")
    with torch.no_grad():
        dense = DenseGP(model)
        with (
            patch.object(Cache, "factor", side_effect=AssertionError("It factored.")),
            local_route(),
        ):
            found = twin(test)
            assert_prediction_promise(found.mean, found.variance, dense.predict(test))
        with patch("sampletgp_torch._gp.prediction.operator.prefers_paths", return_value=True):
            samples = model(test).sample(torch.Size([600]))
        exact = dense.covariance(test)
    scale = exact.diagonal().sqrt()
    assert ((samples.T.cov() - exact) / scale / scale[:, None]).abs().max() < 0.25


@pytest.mark.parametrize("route", ["solved", "streamed"])
def test_very_many_levels_need_not_be_kept(route):
    x, test = stations(50, 16), uniform(10, 3)
    model = drawn(x, matern([0, 1, 2], 0.3) + matern([0, 1], 0.1, 0.5)).eval()
    limit = (prepared, "_MOST_FEATURES") if route == "solved" else (interpolant, "_MEMORY_SHARE")
    with torch.no_grad(), patch.object(*limit, 0):
        found = model(test)
        assert_prediction_promise(found.mean, found.variance, DenseGP(model).predict(test))
        (training,) = model.prediction_strategy.posterior.covariance.training_sets
        assert training.prepared._has_root == (route == "streamed")
        assert route == "solved" or training.prepared.left_over().sums[0].__name__ == "stream"


def test_rows_of_one_station_may_move_apart():
    x = stations(30, 20).requires_grad_()
    model = drawn(x, matern([0, 1, 2], 0.3) + matern([0, 1], 0.1))
    (found,) = torch.autograd.grad(log_likelihood(model), x)
    (exact,) = torch.autograd.grad(DenseGP(model).linearised_log_likelihood(), x)
    assert (found - exact).norm() <= 0.05 * exact.norm()


def test_too_many_groups_are_announced_or_refused():
    x = numbered(uniform(900, 2), 400)
    model = drawn(x, matern([0, 1], 0.2) + table([1.0] * 400, 2, 0.0))
    with patch.object(grouped, "_CUBES", 1e6), pytest.warns(PerformanceWarning, match="groups or"):
        log_likelihood(model)
    model.covar_module.compression = Compression(dense_below=0, max_memory=5e6)
    with pytest.raises(MemoryError, match=r"effects of \d+ groups"):
        log_likelihood(model)


def test_a_float32_table_is_formed_in_float64():
    singular = table([1.1, 2.3, 0.7], 2, 1 - 1e-12)
    kernel = (matern([0, 1], 1.0, 2.5, 100.0) * singular).float()
    model = drawn(numbered(uniform(300, 2), 3).float(), kernel, torch.full((300,), 1e-4))
    with torch.no_grad():
        found = log_likelihood(model).item()
        assert found == pytest.approx(DenseGP(model.double()).log_likelihood().item(), abs=1e-4)


def test_tables_of_two_sizes_may_share_a_column():
    class Subclass(IndexKernel):
        """Is not taken for a low-rank term."""

    effects = Subclass(4, active_dims=[2]) * Subclass(2, active_dims=[3])
    kernel = matern([0, 1], 0.2) * table([1.0] * 3, 2) + effects.double()
    model = drawn(numbered(numbered(uniform(200, 2), 3), 2), kernel)
    assert_likelihood_promise(model, log_likelihood(model))


@pytest.mark.parametrize("by_output", [0.0, 0.5])
def test_the_amplitude_of_outputs_beside_a_lasting_term_is_taken_out(factored, by_output):
    x, field = on_shared_points(stations(10, 10), 2), torch.nn.Linear(4, 1).double()
    field.weight.data[0, 3] = by_output
    weather = matern([0, 1, 2], 0.3) * table([1.0, 2.0], 3)
    model = drawn(x, NonstationaryKernel(weather, log_amplitude=field) + matern([0, 1], 0.1))
    assert_likelihood_promise(model, log_likelihood(model))
    assert all(request.kernel.traits.is_stationary for request in factored())
    assert_predicts(model, numbered(uniform(20, 3), 2))


def test_an_amplitude_inside_a_sum_has_gradients_in_the_test_points():
    varying = NonstationaryKernel(matern([0, 1], 0.2), log_amplitude=torch.nn.Linear(2, 1).double())
    model = drawn(uniform(300, 2), varying + matern([0, 1], 0.5)).requires_grad_(False).eval()
    test = uniform(10, 2).requires_grad_()
    with local_route():
        found = model(test)
        mean, variance = found.mean, found.variance
    expected = DenseGP(model).predict(test)
    assert_prediction_promise(mean, variance, expected)
    slope, exact = (torch.autograd.grad(v.sum(), test)[0] for v in (variance, expected.variance))
    assert (slope - exact).norm() <= 0.02 * exact.norm()


def test_a_term_along_one_learned_axis_is_not_grouped_at_angle_zero():
    ard = MaternKernel(ard_num_dims=2).initialize(lengthscale=torch.tensor([0.2, 0.3]))
    x = torch.cartesian_prod(uniform(16), uniform(15))
    model = drawn(x, RotatedKernel(ard + matern([0], 0.1)).double())
    assert_likelihood_promise(model, log_likelihood(model))


def test_the_columns_of_grouped_terms_do_not_count_as_inputs(factored):
    x = uniform(400, 3)
    x = torch.cat([x, (6 * x[:, :2]).round() / 6], dim=1)
    model = drawn(x, matern([0, 1, 2], 0.3) + matern([3, 4], 0.3))
    assert_likelihood_promise(model, log_likelihood(model))
    assert factored()[0].kernel.columns == (0, 1, 2)
    assert_predicts(model, uniform(20, 5))


def test_two_rows_are_enough_for_a_sum_on_different_columns():
    model = drawn(uniform(2, 3), matern([0, 1, 2], 0.3) + matern([0, 1], 0.1))
    assert_likelihood_promise(model, log_likelihood(model))
