"""Error control ends: in the right answer, another solver, or a message with the true cause."""

import warnings
from dataclasses import replace
from unittest.mock import Mock

import gpytorch
import numpy as np
import pytest
import torch
from gpytorch.kernels import MaternKernel, PeriodicKernel, RBFKernel, ScaleKernel
from linear_operator.utils.errors import NotPSDError
from linear_operator.utils.warnings import NumericalWarning, PerformanceWarning
from point_sets import point_set
from radial_kernels import RadialSum
from reference import assert_likelihood_promise
from stress import routes
from stress.problems import Problem

from sampletgp_torch import (
    Compression,
    SampletGP,
    SampletLaplaceGP,
    SampletMarginalLogLikelihood,
    fit,
)
from sampletgp_torch._h2 import admissibility
from sampletgp_torch._kernel import Noise
from sampletgp_torch._native.ranks import Ranks
from sampletgp_torch._system import Cache, Request, caveats, choice, effort
from sampletgp_torch._system.multilevel import step
from sampletgp_torch.kernels import GeneralMaternKernel, RotatedKernel
from sampletgp_torch.likelihoods import LogitLikelihood

pytestmark = pytest.mark.filterwarnings("error::linear_operator.utils.warnings.NumericalWarning")
MULTILEVEL = Compression(dense_below=0, solver="multilevel")


def rotated(lengths, angle):
    base = MaternKernel(0.5, ard_num_dims=2).double().initialize(lengthscale=torch.tensor(lengths))
    kernel = RotatedKernel(base).double()
    kernel.angles = torch.tensor([angle], dtype=torch.float64)
    return kernel


def model_of(points, kernel, noise, options, offset=0.0):
    x = torch.from_numpy(points)
    y = offset + torch.from_numpy(np.random.default_rng(1).normal(size=len(x)))
    likelihood = gpytorch.likelihoods.GaussianLikelihood(
        noise_constraint=gpytorch.constraints.Positive()
    )
    mean = gpytorch.means.ZeroMean()
    model = SampletGP(x, y, likelihood, mean_module=mean, covar_module=kernel, compression=options)
    model.likelihood.noise = torch.tensor(noise, dtype=torch.float64)
    return model


def loss(model):
    mll = SampletMarginalLogLikelihood(model.likelihood, model)
    return mll(model(*model.train_inputs), model.train_targets)


def assert_matches(seed, solver):
    """The likelihood and its gradient, on a problem of `make stress`."""
    problem = Problem(seed)
    model = problem.model(None)
    assert max(routes._step_errors(routes.step(model), problem.dense).values()) <= 1
    assert model.diagnostics.solver == solver


def rough_request(size=1500, **options):
    kernel = RadialSum((0.5,), np.array([[1.0, 2.0, 2.0]]))
    points = point_set("uniform", size, 2)
    return Request(points, kernel, Noise(np.array([0.01])), Compression(**options))


def assert_exact_logdet(system, request):
    points = request.points
    matrix = np.exp(-2 * np.linalg.norm(points[:, None] - points, axis=2))
    exact = np.linalg.slogdet(matrix + 0.01 * np.eye(len(points)))[1]
    assert abs(system.logdet - exact) / 2 < 1e-4 * len(points)


@pytest.fixture
def tries(monkeypatch):
    counted = Mock(side_effect=step._factored)
    monkeypatch.setattr(step, "_factored", counted)
    return counted


@pytest.fixture
def multilevel_first(monkeypatch):
    monkeypatch.setattr(choice, "_COMPRESSED", ("multilevel", "supernodal"))
    for name in choice._COMPRESSED:
        monkeypatch.setattr(type(choice.METHODS[name]), "cost", lambda *_: 0.1)


@pytest.fixture
def hidden_block_error(monkeypatch):
    """One small cluster claims to interpolate exactly, and no sampled row lies in it."""

    def spoiled(clusters, kernel, parents, wanted, *others, **options):
        errors = measure(clusters, kernel, parents, wanted, *others, **options)
        if isinstance(wanted, slice):
            cluster = np.flatnonzero(clusters.tree.count == 32)[3]
            errors[clusters.skeletons.first[cluster] + 1] = -300.0
        return errors

    measure = admissibility._skeleton_errors
    monkeypatch.setattr(admissibility, "_skeleton_errors", spoiled)
    monkeypatch.setattr(step.NoisyMatrix, "error_on", lambda *_: 0.0)


@pytest.mark.parametrize("seed", range(6))
def test_ties_do_not_hide_the_points_that_a_skeleton_leaves_out(seed):
    """Rounded coordinates in heaps: a skeleton has nearly all of a cluster's distinct points."""
    rng = np.random.default_rng(seed)
    centres = rng.uniform(0, 3, (25, 2))[rng.integers(25, size=2000)]
    points = np.round(centres + 0.015 * rng.standard_t(3, (2000, 2)) * [2, 1], 2)
    kernel = GeneralMaternKernel(nu=0.3).double().initialize(lengthscale=0.4)
    operator = model_of(points, kernel, 0.1, MULTILEVEL).covar_module(torch.from_numpy(points))
    operator = operator.add_jitter(0.1)
    system, columns = operator.system(0).lazy.system, rng.normal(size=(2000, 8))
    exact = kernel(torch.from_numpy(points)).to_dense().detach().numpy() @ columns + 0.1 * columns
    assert system.diagnostics.solver == "multilevel"
    assert np.abs(system.multiply(columns) - exact).max() < 0.01


@pytest.mark.parametrize("solver", ["multilevel", "supernodal"])
@pytest.mark.parametrize("lengthscale", [0.002, 0.005])
def test_targets_far_from_the_mean_under_a_narrow_kernel(solver, lengthscale):
    kernel = RBFKernel().double().initialize(lengthscale=lengthscale)
    options = Compression(dense_below=0, solver=solver)
    model = model_of(point_set("uniform", 2000, 2), kernel, 1e-3, options, offset=100.0)
    assert_likelihood_promise(model, loss(model))
    assert model.diagnostics.solver == solver


@pytest.mark.filterwarnings("ignore::linear_operator.utils.warnings.PerformanceWarning")
@pytest.mark.parametrize("name", ["crossed", "periodic"])
def test_ridges_and_peaks_between_the_axes_are_found(name):
    season = PeriodicKernel(active_dims=[0]).initialize(period_length=0.37, lengthscale=0.003)
    kernel = {
        "crossed": rotated([1.0, 0.01], 0.6) + rotated([1.0, 0.01], -0.7),
        "periodic": season * MaternKernel(1.5).initialize(lengthscale=0.3),
    }[name]
    model = model_of(point_set("uniform", 900, 2), kernel.double(), 0.01, MULTILEVEL)
    assert_likelihood_promise(model, loss(model))
    assert model.diagnostics.solver == "multilevel"


def test_dropped_entries_of_one_sign_under_badly_explained_targets():
    assert_matches(65610247, "supernodal")  # clustered points and a very rough kernel


@pytest.mark.filterwarnings("ignore::linear_operator.utils.warnings.PerformanceWarning")
def test_the_gradient_in_the_period_of_a_product():
    assert_matches(65610304, "multilevel")  # near-copies under a quasi-periodic kernel


def test_the_gradient_in_an_angle_with_rare_labels():
    generator = torch.Generator().manual_seed(0)
    x = torch.from_numpy(point_set("uniform", 2000, 2))
    y = (torch.rand(2000, generator=generator) < 0.01).double()

    def gradient(options):
        kernel = ScaleKernel(rotated([2.0, 0.02], 0.6)).initialize(outputscale=1.0)
        mean = gpytorch.means.ConstantMean().initialize(constant=-5.0)
        model = SampletLaplaceGP(
            x, y, LogitLikelihood(), mean_module=mean, covar_module=kernel, compression=options
        )
        parts = torch.autograd.grad(loss(model), list(model.parameters()))
        return torch.cat([part.ravel() for part in parts]), model.diagnostics.solver

    (found, solver), (exact, dense) = gradient(MULTILEVEL), gradient(Compression())
    assert (solver, dense) == ("multilevel", "lapack")
    assert (found - exact).norm() <= max(0.01 * exact.norm(), 1e-4)


@pytest.mark.filterwarnings("ignore::linear_operator.utils.warnings.PerformanceWarning")
def test_a_widening_that_gains_nothing_is_dropped(hidden_block_error, tries):
    with pytest.warns(NumericalWarning, match="noise is large enough.*compression misses"):
        Cache().factor(rough_request(dense_below=0, solver="multilevel"))
    first, wider, finer, widest = (call.args[1] for call in tries.call_args_list)
    assert first.widths.max() < wider.widths.max() == finer.widths.max() < widest.widths.max()
    assert finer.strictness > wider.strictness


def test_auto_turns_to_the_other_solver_and_stays(hidden_block_error, multilevel_first, tries):
    request, cache = rough_request(dense_below=0), Cache()
    with pytest.warns(PerformanceWarning, match='"multilevel" .*, so "supernodal" takes'):
        system = cache.factor(request)
    assert system.diagnostics.solver == "supernodal"
    assert_exact_logdet(system, request)
    tries.reset_mock()
    assert cache.factor(request).diagnostics.solver == "supernodal"
    assert not tries.called


def test_a_solver_that_gave_up_is_tried_again_later(monkeypatch, multilevel_first):
    request, cache = rough_request(600, dense_below=0), Cache()
    with monkeypatch.context() as patched, pytest.warns(PerformanceWarning, match="indefinite"):
        patched.setattr(step, "_factored", Mock(side_effect=np.linalg.LinAlgError))
        assert cache.factor(request).diagnostics.solver == "supernodal"
    monkeypatch.setattr(choice, "_LOYALTY", 0.9)
    solvers = [cache.factor(request).diagnostics.solver for _ in range(4)]
    assert solvers[0] == "supernodal" and "multilevel" in solvers


def test_a_miss_on_the_targets_alone_changes_the_solver(monkeypatch, multilevel_first):
    solve = step._solve_targets
    monkeypatch.setattr(step, "_solve_targets", lambda *given: solve(*given)._replace(effect=1.0))
    monkeypatch.setattr(step.remedies, "finer_product", lambda *_: None)
    with pytest.warns(PerformanceWarning, match='cannot reach .*, so "supernodal" takes'):
        assert Cache().factor(rough_request(600, dense_below=0)).diagnostics.solver == "supernodal"


def test_jitter_in_a_discarded_try_is_not_announced(monkeypatch):
    factored = step._factored

    def failing_at_first(setting, state, jitter):
        if state.misfit == 1 and not jitter:
            raise np.linalg.LinAlgError
        return factored(setting, state, jitter)

    def once(setting, state, effect, limit):
        return replace(state, misfit=2.0) if state.misfit == 1 else None

    monkeypatch.setattr(step, "_factored", failing_at_first)
    monkeypatch.setattr(step.remedies, "after_breakdown", lambda _: None)
    monkeypatch.setattr(step.remedies, "finer_product", once)
    system = Cache().factor(rough_request(600, dense_below=0, solver="multilevel"))
    assert system.diagnostics.jitter == 0


@pytest.mark.filterwarnings("error::linear_operator.utils.warnings.PerformanceWarning")
@pytest.mark.parametrize("solver", ["auto", "multilevel", "supernodal"])
def test_a_miss_by_rounding_is_named_and_changes_no_solver(solver):
    options = Compression(dense_below=0, solver=solver)
    model = model_of(point_set("uniform", 400, 1), RBFKernel().double(), 1e-8, options)
    with pytest.warns(NumericalWarning, match="on these data. The noise is too small"):
        loss(model)


def test_a_solver_that_gives_up_on_another_rank_is_left_here_too(multilevel_first):
    class Second(Ranks):
        failures = iter([1, 0])

        def sum(self, array):
            return array + next(self.failures)

    request = replace(rough_request(dense_below=0), ranks=Second())
    with pytest.warns(PerformanceWarning, match="given up on another rank"):
        system, history = choice.factor_by_best(request, choice.History(), lambda m, _: m.name)
    assert (system, history.avoided) == ("supernodal", ("multilevel",))


def test_fit_warns_only_of_the_trial_that_it_keeps(monkeypatch):
    factor = Cache.factor

    def warning(cache, request, **others):
        caveats.warn(f"noise {request.noise.variances[0]:.12g}")
        return factor(cache, request, **others)

    monkeypatch.setattr(Cache, "factor", warning)
    model = model_of(point_set("uniform", 60, 2), MaternKernel(), 0.01, Compression())
    with pytest.warns(NumericalWarning) as said:
        assert fit(model, progress=False).evaluations > 3
    assert [str(w.message) for w in said] == [f"noise {model.likelihood.noise.item():.12g}"]


def test_a_small_problem_may_have_many_inputs():
    model = model_of(np.random.default_rng(0).random((100, 6)), MaternKernel(), 0.01, Compression())
    value = loss(model)
    assert model.diagnostics.solver == "lapack"
    assert_likelihood_promise(model, value)


@pytest.mark.filterwarnings("error::linear_operator.utils.warnings.PerformanceWarning")
def test_a_small_problem_is_not_blamed_on_a_solver_that_gave_up_before():
    request, history = rough_request(100), choice.History("supernodal", ("multilevel",), 3)
    system, _ = choice.factor_by_best(
        request, history, lambda method, tally: method.factor(request, None, tally)[0]
    )
    assert system.diagnostics.solver == "lapack"


def test_an_indefinite_matrix_is_not_blamed_on_ample_noise(monkeypatch):
    failing = Mock(side_effect=np.linalg.LinAlgError)
    monkeypatch.setattr(step, "_factored", failing)
    with pytest.raises(NotPSDError, match="noise is large enough for float64"):
        Cache().factor(rough_request(600, dense_below=0, solver="multilevel"))
    assert sum(not call.args[2:] for call in failing.call_args_list) == 5  # without jitter


def test_crossed_ridges_go_dense_aloud_under_auto():
    kernel = rotated([1.0, 0.01], 0.6) + rotated([1.0, 0.01], -0.7)
    model = model_of(point_set("uniform", 3000, 2), kernel, 0.01, Compression())
    with pytest.warns(PerformanceWarning, match="dense Cholesky takes over.*different directions"):
        value = loss(model)
    assert model.diagnostics.solver == "lapack"
    assert_likelihood_promise(model, value)


@pytest.mark.parametrize("options", [{"dense_below": 0}, {"max_memory": 1e8}])
def test_auto_never_goes_dense_against_the_options(options):
    names = [method.name for method, _ in choice.candidates(rough_request(3000, **options))]
    assert sorted(names) == ["multilevel", "supernodal"]


@pytest.mark.filterwarnings("error::linear_operator.utils.warnings.PerformanceWarning")
def test_a_smooth_kernel_in_three_inputs_is_neither_announced_nor_dense():
    kernel = RadialSum((2.5,), np.array([[1.0, 5.0, 5.0, 5.0]]))
    request = Request(point_set("uniform", 5000, 3), kernel, Noise(np.array([1e-3])), Compression())
    assert Cache().factor(request).diagnostics.solver == "multilevel"


def test_the_cost_estimate_knows_the_terms_shapes():
    request = rough_request(50_000)
    same, crossed = ([[1.0, 20.0, 1.0], [1.0, *rates]] for rates in ([40.0, 2.0], [1.0, 20.0]))
    costs = [
        choice.candidates(replace(request, kernel=RadialSum((0.5, 0.5), np.array(terms))))[0][1]
        for terms in (same, crossed)
    ]
    assert costs[1] > 10 * costs[0]


@pytest.mark.parametrize("solver", ["multilevel", "supernodal"])
def test_long_work_is_announced_before_it_starts(monkeypatch, solver):
    request = rough_request(dense_below=0, solver=solver)
    with warnings.catch_warnings():
        warnings.simplefilter("error", PerformanceWarning)
        Cache().factor(request)
        monkeypatch.setattr(effort, "_VALUE_SECONDS", 1e-3)
        monkeypatch.setattr(step, "_factored", Mock(side_effect=AssertionError))
        monkeypatch.setattr(
            "sampletgp_torch._system.cholesky.compression.planning.ascend", step._factored
        )
        with pytest.raises(PerformanceWarning, match="far longer than a plain kernel's"):
            Cache().factor(request)


@pytest.mark.parametrize("dimension", [1, 2])
@pytest.mark.parametrize("huge", [1e8, 1e16])
def test_rows_of_huge_noise_do_not_drown_the_others(dimension, huge):
    rng, points = np.random.default_rng(0), point_set("uniform", 1500, dimension)
    noise = np.where(rng.random(1500) < 0.03, huge, 0.01)
    y = np.sin(6 * points).sum(axis=1) + np.sqrt(noise) * rng.normal(size=1500)
    likelihood = gpytorch.likelihoods.FixedNoiseGaussianLikelihood(torch.from_numpy(noise))
    model = SampletGP(points, y, likelihood, compression=Compression(dense_below=0))
    assert_likelihood_promise(model, loss(model))
    assert model.diagnostics.solver == "multilevel"
