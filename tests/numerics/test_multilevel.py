"""The multilevel method: its adjoint, its checks, its limits, and when it is chosen."""

import gc
import tracemalloc
from dataclasses import replace
from unittest.mock import Mock

import numpy as np
import pytest
import torch
from gpytorch.kernels import MaternKernel, RQKernel, ScaleKernel
from linear_operator.utils.warnings import NumericalWarning
from methods import factor_by
from point_sets import POINT_SETS, point_set
from radial_kernels import RadialSum
from reference import DenseGP, assert_likelihood_promise, assert_prediction_promise, kernel_matrix

from sampletgp_torch import Compression, SampletGP, SampletKernel, SampletMarginalLogLikelihood
from sampletgp_torch._kernel import Noise
from sampletgp_torch._native import progress
from sampletgp_torch._system import PREDICTION, Cache, Request
from sampletgp_torch._system import fast_product as standalone
from sampletgp_torch._system.choice import candidates
from sampletgp_torch._system.conjugate_gradients import Known, conjugate_gradients
from sampletgp_torch._system.methods import METHODS
from sampletgp_torch._system.multilevel import plans, widths

pytestmark = pytest.mark.filterwarnings("error::linear_operator.utils.warnings.NumericalWarning")
OPTIONS = Compression(dense_below=0, solver="multilevel")


def request_for(points, nu=0.5, lengthscale=0.5, noise=0.01, options=OPTIONS):
    kernel = RadialSum((nu,), np.array([[1.0] + [1 / lengthscale] * points.shape[1]]))
    return Request(points, kernel, Noise(np.atleast_1d(noise)), options)


def choose(request, previous=None):
    return candidates(request, previous)[0][0]


def covariances(left, right):
    return np.exp(-np.linalg.norm(left[:, None] - right, axis=2) / 0.5)


def true_divergence(system, points, noise=0.01):
    exact = np.linalg.slogdet(covariances(points, points) + noise * np.eye(len(points)))[1]
    return (system.logdet - exact) / (2 * len(points))


@pytest.mark.parametrize(("point_noise", "is_kept"), [(False, True), (True, True), (True, False)])
def test_the_gradient_is_that_of_the_value(monkeypatch, point_noise, is_kept):
    """On one plan the value is smooth, so differences agree far beyond the promise."""
    if not is_kept:
        monkeypatch.setattr(f"{plans.FactorPlan.__module__}._MOST_KEPT", 0)
    rng, points = np.random.default_rng(0), point_set("heavy-tailed", 1203, 2)
    noise = rng.uniform(0.01, 0.1, len(points) if point_noise else 1)
    request, method = request_for(points, 1.5, noise=noise), METHODS["multilevel"]
    system, kept = factor_by(method, request, None)
    assert len(system.factor_products.factor.plan.shared.merges)
    assert (system.factor_products.factor.triangles is not None) == is_kept
    left, right = rng.normal(size=(2, len(points), 11))
    moves = rng.normal(size=3), noise * rng.normal(size=len(noise))

    def objective(step):
        kernel = RadialSum((1.5,), request.kernel.parameters + step * moves[0])
        moved = replace(request, kernel=kernel, noise=Noise(noise + step * moves[1]))
        system = factor_by(method, moved, kept)[0]
        assert system.diagnostics.reused_pattern
        return 3 * system.logdet + np.vdot(left, system.multiply(right))

    slope = sum(map(np.dot, system.gradient(3.0, left, right)[:2], moves))
    assert slope == pytest.approx((objective(1e-5) - objective(-1e-5)) / 2e-5, rel=1e-7)


@pytest.mark.parametrize("tolerance", [1e-1, 1e-3])
def test_the_measured_divergence_is_the_true_one(tolerance):
    points = point_set("uniform", 1500, 2)
    request = request_for(points, options=replace(OPTIONS, tolerance=tolerance))
    system = Cache().factor(replace(request, budget=PREDICTION))
    estimate = system.diagnostics.estimated_error**2 / 4
    assert estimate == pytest.approx(true_divergence(system, points), rel=0.4)


@pytest.mark.parametrize("tolerance", [1e-1, 1e-2])
def test_the_correction_removes_most_of_the_divergence(tolerance):
    points = point_set("uniform", 2500, 3)
    system = Cache().factor(request_for(points, options=replace(OPTIONS, tolerance=tolerance)))
    error = abs(true_divergence(system, points))
    assert error < system.diagnostics.estimated_error**2 / 4 < tolerance / 10
    assert error < -system.correction.value / (2 * len(points)) / 5


def test_known_products_leave_the_iterates_as_they_are():
    rng = np.random.default_rng(0)
    matrix, rhs = np.cov(rng.normal(size=(20, 400))), rng.normal(size=(20, 1))
    inverse = np.diag(1 / matrix.diagonal())
    first = inverse @ rhs
    known = Known(first, matrix @ first, matrix @ (inverse @ matrix @ first - first))

    def products_and_solution(known):
        multiply = Mock(side_effect=matrix.dot)
        found = conjugate_gradients(
            multiply, inverse.dot, rhs, lambda now, _: abs(now.residual).max(axis=0) < 1e-3, known
        )
        return multiply.call_count, found.solution

    (few, found), (many, expected) = map(products_and_solution, (known, None))
    assert few == many - 2
    np.testing.assert_allclose(found, expected, atol=1e-12)


@pytest.mark.parametrize(
    ("nu", "noise", "stored"), [(0.5, 0.01, "float32"), (2.5, 1e-8, "float64")]
)
def test_a_large_factor_is_rounded_where_that_is_harmless(monkeypatch, nu, noise, stored):
    request = request_for(point_set("clustered", 1200, 2), nu, noise=noise)
    white = np.random.default_rng(0).normal(size=(1200, 1))
    monkeypatch.setattr("sampletgp_torch._system.multilevel.products._TASK", 500)
    expected = Cache().factor(request)
    monkeypatch.setattr("sampletgp_torch._system.multilevel.factor._LARGE", 0)
    system = Cache().factor(request)
    assert (
        expected.factor_products.factor.rows.dtype,
        system.factor_products.factor.rows.dtype,
    ) == ("float64", stored)
    assert system.logdet == pytest.approx(expected.logdet, abs=1e-7 * 1200)
    for ours, theirs in zip(
        *(s.gradient(1.0, white, 0 * white)[:2] for s in (system, expected)), strict=True
    ):
        np.testing.assert_allclose(ours, theirs, rtol=1e-5)
    np.testing.assert_allclose(system.whiten(system.color(white)), white, atol=1e-3)


def test_sets_widen_until_the_check_passes(monkeypatch):
    points = point_set("uniform", 1500, 2)
    monkeypatch.setitem(widths.FIRST, 2, 2)
    assert abs(true_divergence(Cache().factor(request_for(points)), points)) < 1e-4


def test_sets_that_cannot_widen_are_announced(monkeypatch):
    monkeypatch.setitem(widths.FIRST, 2, 2)
    monkeypatch.setattr(widths, "adapted", lambda present, *_: present)
    with pytest.warns(NumericalWarning, match='diverges by .*solver="auto"'):
        Cache().factor(request_for(point_set("uniform", 600, 2)))


def test_coarse_blocks_are_found_out_by_exact_rows(monkeypatch):
    points = point_set("uniform", 1500, 2)
    monkeypatch.setattr(plans, "BLOCK_PER_ROW", 150.0)
    monkeypatch.setattr(plans, "_MOST_PER_BLOCK", 1e3)
    system = Cache().factor(request_for(points))
    error = system.multiply(np.eye(1500)) - covariances(points, points) - 0.01 * np.eye(1500)
    assert np.linalg.norm(error) / np.sqrt(1500) < 1.5 * system.matrix.request.row_limit(
        system.eigenvalue
    )


def test_a_tightening_is_taken_back_once_it_is_wasteful():
    request, method = request_for(point_set("uniform", 1500, 2)), METHODS["multilevel"]
    first, kept = factor_by(method, request, None)
    strict, kept = factor_by(method, request, kept._replace(state=kept.state.stricter(1e3)))
    relaxed = factor_by(method, request, kept)[0]
    assert (
        first.matrix.h2.num_tiles <= relaxed.matrix.h2.num_tiles < 0.7 * strict.matrix.h2.num_tiles
    )


@pytest.mark.parametrize("kind", POINT_SETS)
def test_whitening_is_square_and_inverts_coloring(kind):
    size = 300 + list(POINT_SETS).index(kind)  # every amount of padding in the last leaf
    system = Cache().factor(request_for(point_set(kind, size, 3)))
    white = np.random.default_rng(0).normal(size=(size, 3))
    np.testing.assert_allclose(system.whiten(system.color(white)), white, atol=1e-9)


def test_any_kernel_the_stochastic_trace_and_fantasies():
    x = torch.from_numpy(point_set("uniform", 800, 2))
    y = torch.sin(6 * x).sum(-1) + 0.1 * torch.randn(800, dtype=torch.float64)
    kernel = ScaleKernel(RQKernel(active_dims=[0]) * MaternKernel(0.5))
    model = SampletGP(x[:780], y[:780], covar_module=kernel, compression=OPTIONS)
    model.likelihood.noise = 0.02
    for options in ({}, {"trace": "stochastic", "num_probes": 200}):
        mll = SampletMarginalLogLikelihood(model.likelihood, model, **options)
        assert_likelihood_promise(model, mll(model(x[:780]), y[:780]))
    test = torch.rand(300, 2, dtype=torch.float64)
    with torch.no_grad():
        posterior = model.eval().get_fantasy_model(x[780:], y[780:])(test)
        assert_prediction_promise(
            posterior.mean, posterior.variance, DenseGP(model, x, y).predict(test)
        )
        covariance, expected = (
            model(test[:20]).covariance_matrix,
            DenseGP(model).covariance(test[:20]),
        )
    spread = expected.diagonal().sqrt()
    assert ((covariance - expected) / spread / spread[:, None]).abs().max() < 0.02
    assert model.diagnostics.solver == "multilevel"


def test_a_large_product_is_fast_and_nearly_exact(monkeypatch):
    monkeypatch.setattr(standalone, "_LEAST_POINTS", 1000)
    x = torch.from_numpy(point_set("uniform", 2000, 2))
    kernel = ScaleKernel(MaternKernel(1.5)).double()
    v = torch.randn(2000, 2, dtype=torch.float64, requires_grad=True)
    found, exact = SampletKernel(kernel)(x).evaluate_kernel() @ v, kernel_matrix(kernel, x, x) @ v
    assert 1e-13 < (found - exact).norm() / exact.norm() < 1e-8
    leaves = [v, *kernel.parameters()]
    for ours, theirs in zip(
        *(torch.autograd.grad(p.sin().sum(), leaves) for p in (found, exact)), strict=True
    ):
        assert (ours - theirs).norm() < 1e-5 * theirs.norm()


@pytest.mark.parametrize("max_memory", [1e5, 1.5e7])
def test_max_memory_is_refused_before_the_allocation(max_memory):
    options = replace(OPTIONS, max_memory=max_memory)
    Cache().factor(request_for(point_set("uniform", 200, 3)))  # compiling allocates too
    request = request_for(point_set("uniform", 6000, 3), options=options)
    gc.collect()
    tracemalloc.start()
    with pytest.raises(MemoryError, match=r"multilevel .* needs about .* GB.*max_memory"):
        Cache().factor(request)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 3 * max_memory + 3e6


@pytest.mark.parametrize(
    ("size", "dimension", "nu", "lengthscale", "noise", "expected"),
    [
        (50_000, 2, 0.5, 0.3, 0.003, "multilevel"),
        (50_000, 3, 2.5, 0.1, 0.1, "multilevel"),
        (50_000, 2, 2.5, 0.5, 0.1, "supernodal"),
        (50_000, 1, 0.5, 0.3, 0.003, "supernodal"),
    ],
)
def test_auto_chooses_by_cost(size, dimension, nu, lengthscale, noise, expected):
    points = point_set("uniform", size, dimension)
    request = request_for(points, nu, lengthscale, noise, Compression())
    assert choose(request).name == choose(request, previous="supernodal").name == expected
    for sparse in ({"tolerance": 0}, {"degree": 3}):
        assert choose(replace(request, options=Compression(**sparse))).name == "supernodal"


def test_predictions_take_the_method_of_training():
    request = request_for(point_set("uniform", 50_000, 2), 0.5, 0.3, 0.003, Compression())
    assert choose(replace(request, budget=PREDICTION)).name == "multilevel"


def test_options_of_sparse_cholesky_are_refused():
    with pytest.raises(ValueError, match="degree, eta and threshold"):
        Compression(solver="multilevel", eta=1.0)


@pytest.mark.parametrize("solver", ["supernodal", "multilevel"])
@pytest.mark.parametrize("shown", [False, True])
def test_progress_is_shown_on_request(monkeypatch, capsys, solver, shown):
    x = torch.from_numpy(point_set("uniform", 600, 2))
    options = Compression(dense_below=0, solver=solver, progress=shown)
    monkeypatch.setattr(progress, "_DELAY", 0.0)
    SampletGP(x, x[:, 0], compression=options).eval()(x + 0.01).variance  # noqa: B018
    printed = capsys.readouterr().err
    assert ("Factoring" in printed and "Variances" in printed) if shown else not printed


def test_stale_blocks_are_planned_anew():
    request, method = request_for(point_set("uniform", 1500, 2)), METHODS["multilevel"]
    kept = factor_by(method, request, None)[1]
    for amplitude, is_kept in ((1.1, True), (400.0, False)):
        kernel = RadialSum((0.5,), request.kernel.parameters * [amplitude, 1, 1])
        moved = replace(request, kernel=kernel, noise=Noise(0.01 * np.array([amplitude**2])))
        assert (
            factor_by(method, moved, kept)[1].state.admissibility is kept.state.admissibility
        ) == is_kept


def test_a_lattices_symmetry_does_not_hide_a_skeletons_error():
    points = point_set("tied", 1644, 3, seed=90)
    request = request_for(points, 2.5, 0.2689, 0.0024)
    matrix = request.kernel.blocks(points[None], points[None])[0] + 0.0024 * np.eye(len(points))
    found = Cache().factor(request).logdet
    assert abs(found - np.linalg.slogdet(matrix)[1]) / 2 < 1e-4 * len(points)


def test_a_few_poor_groups_are_widened_though_the_divergence_passes(monkeypatch):
    monkeypatch.setattr(type(PREDICTION), "divergence", 100.0)
    points = point_set("uniform", 2000, 2)
    request = replace(request_for(points, np.inf, 0.08, 1e-4), budget=PREDICTION)
    system = Cache().factor(request)
    matrix = request.kernel.blocks(points[None], points[None])[0] + 1e-4 * np.eye(len(points))
    eigenvalues = np.linalg.eigvalsh(system.whiten(system.whiten(matrix).T))
    assert eigenvalues[-1] / eigenvalues[0] < 15  # 50 with the first sets
