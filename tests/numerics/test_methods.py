"""The contract of `Method` and `System`, for every method there is, against dense algebra."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from gpytorch.kernels import LinearKernel, MaternKernel
from methods import factor_by
from point_sets import point_set
from radial_kernels import RadialSum

from sampletgp_torch import SampletKernel
from sampletgp_torch._kernel import Noise
from sampletgp_torch._posterior.kriging import Query
from sampletgp_torch._posterior.prepared import PreparedPosterior
from sampletgp_torch._system import PREDICTION, TRAINING, Compression, Request
from sampletgp_torch._system.lowrank.system import WoodburySystem
from sampletgp_torch._system.methods import METHODS

pytestmark = pytest.mark.filterwarnings("error::linear_operator.utils.warnings.NumericalWarning")
SIZE = 1200
POINTS = point_set("uniform", SIZE, 2)
PARAMETERS = np.array([1.3, 3.0, 2.0])
NOISES = {
    "constant": np.array([0.01]),
    "per-point": 10 ** np.random.default_rng(0).uniform(-2.5, -1, SIZE),
}


def covariances(left, right, parameters=PARAMETERS):
    r = math.sqrt(3) * np.linalg.norm((left[:, None] - right) * parameters[1:], axis=2)
    return parameters[0] * (1 + r) * np.exp(-r)


def dense_matrix(request):
    points, parameters = request.points, request.kernel.parameters[0]
    return covariances(points, points, parameters) + np.diag(request.noise.per_point(len(points)))


@pytest.fixture(scope="module", params=METHODS)
def method(request):
    if request.param == "cholmod":
        pytest.importorskip("sksparse.cholmod", reason="needs SuiteSparse and the cholmod extra")
    return METHODS[request.param]


@pytest.fixture(scope="module", params=NOISES)
def problem(request):
    """A request whose targets are a draw from its model, and its dense matrix."""
    kernel, noise = RadialSum((1.5,), PARAMETERS[None]), Noise(NOISES[request.param])
    asked = Request(POINTS, kernel, noise, Compression())
    matrix = dense_matrix(asked)
    targets = np.linalg.cholesky(matrix) @ np.random.default_rng(1).normal(size=(SIZE, 1))
    return replace(asked, targets=targets), matrix


def factored(method, request):
    system = factor_by(method, request, None)[0]
    assert system.diagnostics.solver == method.name
    assert system.diagnostics.method == ("dense" if method.name == "lapack" else "samplet")
    return system


@pytest.fixture(scope="module")
def system(method, problem):
    return factored(method, problem[0])


def test_log_determinant_and_quadratic_form(system, problem):
    request, matrix = problem
    y = request.targets
    assert system.logdet == pytest.approx(np.linalg.slogdet(matrix)[1], abs=2e-4 * SIZE)
    form = np.vdot(y, np.linalg.solve(matrix, y))
    assert np.vdot(y, system.solve(y)) == pytest.approx(form, abs=2e-4 * SIZE)


def test_solves_are_accurate_in_the_energy_norm(system, problem):
    rhs = np.random.default_rng(2).normal(size=(SIZE, 3))
    rhs[:, 2] = 0
    exact = np.linalg.solve(problem[1], rhs)
    error = system.solve(rhs) - exact
    assert ((error * (problem[1] @ error)).sum(0) <= 3e-3**2 * (exact * rhs).sum(0)).all()


def test_products_and_the_preconditioner(system, problem):
    check_products_and_preconditioner(system, problem[1])


def check_products_and_preconditioner(system, matrix):
    """Errors are relative to the matrix, so that its small eigenvalues count in full."""
    identity, root = np.eye(len(matrix)), np.linalg.cholesky(matrix)
    columns = np.linalg.solve(root.T, identity[:, ::100])
    error = np.linalg.solve(root, system.multiply(columns)) - identity[:, ::100]
    assert np.linalg.norm(error, axis=0).max() < 0.01
    whitened = root.T @ system.precondition(root)
    np.testing.assert_allclose(whitened, whitened.T, atol=1e-6)
    bound = 0.3 if system.is_iterative else 0.02
    assert np.abs(np.linalg.eigvalsh(whitened) - 1).max() < bound


@pytest.mark.parametrize("budget", [TRAINING, PREDICTION], ids=["training", "prediction"])
@pytest.mark.parametrize("solver", ["supernodal", "multilevel", "diagonal"])
def test_products_and_the_preconditioner_with_low_rank_terms(solver, budget):
    kernel, points = LinearKernel(), torch.from_numpy(POINTS)
    options = Compression(dense_below=0, solver="auto" if solver == "diagonal" else solver)
    if solver != "diagonal":
        kernel = kernel + MaternKernel(1.5)
    noise = torch.from_numpy(NOISES["per-point"])
    with torch.no_grad():
        matrix = kernel.double()(points).add_diagonal(noise).to_dense().numpy()
        operator = SampletKernel(kernel, compression=options)(points).evaluate_kernel()
        system = operator.add_diagonal(noise).system(0, budget).lazy.system
    assert isinstance(system, WoodburySystem)
    assert system.diagnostics.solver == solver
    check_products_and_preconditioner(system, matrix)


def test_covariances_from_solves_keep_the_promise(method, problem):
    """They err to first order in the residual, where variances do only to second."""
    system = factored(method, replace(problem[0], budget=PREDICTION))
    test = np.random.default_rng(5).random((8, 2))
    cross = covariances(POINTS, test)
    exact = covariances(test, test) - cross.T @ np.linalg.solve(problem[1], cross)
    found = covariances(test, test) - cross.T @ system.solve(cross)
    spread = np.sqrt(exact.diagonal())
    assert np.abs((found - exact) / spread / spread[:, None]).max() <= 2e-3


def test_iterations_go_on_until_no_covariance_can_miss(problem):
    """Eight points miss the worst case by far, so this checks the residual that bounds them all.

    Any point's kriging weights have `‖σ w‖ ≤ sd`, so its covariance errs by at most `sd ‖r / σ‖`.
    """
    request, matrix = problem
    system = factored(METHODS["multilevel"], replace(request, budget=PREDICTION))
    cross = covariances(POINTS, np.random.default_rng(5).random((8, 2)))
    spread = np.sqrt(PARAMETERS[0] - (cross * np.linalg.solve(matrix, cross)).sum(0))
    residual = cross - system.multiply(system.solve(cross))
    scaled = residual / np.sqrt(request.noise.per_point(SIZE))[:, None]
    assert (np.linalg.norm(scaled, axis=0) / spread).max() <= 2e-3


def test_roots_are_roots(system, problem):
    identity = np.eye(SIZE)
    root, inverse_root = system.color(identity), system.whiten(identity)
    np.testing.assert_allclose(inverse_root @ root, identity, atol=1e-8)
    np.testing.assert_allclose(system.whiten_transposed(identity), inverse_root.T, atol=1e-8)
    # A quarter of this is the divergence of the samples' distribution from the exact one.
    assert np.square(inverse_root @ problem[1] @ inverse_root.T - identity).sum() < 4e-4 * SIZE


@pytest.mark.parametrize("logdet_weight", [0.0, -0.7])
def test_gradient(system, problem, logdet_weight):
    request, matrix = problem
    left = np.linalg.solve(matrix, request.targets) / 2
    right = left + np.random.default_rng(3).normal(size=left.shape)
    weights = logdet_weight * np.linalg.inv(matrix) + left @ right.T
    slopes = [
        covariances(POINTS, POINTS, PARAMETERS + step)
        - covariances(POINTS, POINTS, PARAMETERS - step)
        for step in 1e-5 * np.eye(3)
    ]
    gradient = system.gradient(logdet_weight, left, right)
    for found, exact in (
        (gradient.kernel, [np.vdot(weights, slope) / 2e-5 for slope in slopes]),
        (gradient.noise, request.noise.pull_back(weights.diagonal())),
    ):
        assert np.linalg.norm(found - exact) <= 0.01 * np.linalg.norm(exact)


def test_prediction(method, problem):
    request, matrix = problem
    system = factored(method, replace(request, budget=PREDICTION))
    test = np.r_[POINTS[:100], np.random.default_rng(4).uniform(-0.3, 1.3, (400, 2))]
    cross = covariances(test, POINTS)
    kriging = np.linalg.solve(matrix, cross.T).T
    variance = PARAMETERS[0] - (kriging * cross).sum(axis=1)
    asked = replace(request, budget=PREDICTION, options=Compression(dense_below=0))
    prepared = PreparedPosterior(asked, lambda: system)
    mean = cross @ system.solve(request.targets)
    assert (np.abs(mean - kriging @ request.targets)[:, 0] <= 0.1 * np.sqrt(variance)).all()
    by_solves = PARAMETERS[0] - (system.solve(cross[::20].T).T * cross[::20]).sum(axis=1)
    np.testing.assert_allclose(by_solves, variance[::20], rtol=0.02)
    if method.name != "lapack":
        summed = prepared.kernel_sum(system.solve(request.targets)).sums[0](test, 0)[:, 0]
        assert (np.abs(summed - kriging @ request.targets)[:, 0] <= 0.1 * np.sqrt(variance)).all()
        explained, is_settled = prepared.kriging().explained(Query(test))
        assert is_settled.all()
        np.testing.assert_allclose(PARAMETERS[0] - explained[:, 0, 0], variance, rtol=0.02)


def test_precisions_are_as_accurate_as_each_row_asks(method, problem):
    request, matrix = problem
    noise = Noise(request.noise.per_point(SIZE).copy())
    system = factored(method, replace(request, noise=noise, budget=PREDICTION))
    shares = np.where(np.arange(SIZE) % 100, 0.02, 0.002)
    found = system.precisions(lambda rows, estimates: shares[rows] * estimates)
    assert (np.abs(found / np.linalg.inv(matrix).diagonal() - 1) <= shares).all()


def test_what_is_kept_never_changes_the_answer(method, problem):
    request = replace(problem[0], targets=None)
    others = [
        request,
        replace(request, kernel=RadialSum((1.5,), np.array([[40.0, 9.0, 0.5]]))),
        replace(request, points=POINTS[::-1].copy()),
        replace(request, points=POINTS[:700], noise=Noise(np.array([0.3]))),
    ]
    first, kept = factor_by(method, request, None)
    for other in others:
        exact = np.linalg.slogdet(dense_matrix(other))[1]
        assert factor_by(method, other, kept)[0].logdet == pytest.approx(
            exact, abs=2e-4 * other.size
        )
    assert factor_by(method, request, kept)[0].logdet == pytest.approx(first.logdet, rel=1e-12)


def test_cost_grows_with_the_points(method, problem):
    request = replace(problem[0], noise=Noise(np.array([0.01])), targets=None)
    larger = replace(request, points=point_set("uniform", 30 * SIZE, 2))
    if method.name == "cholmod":  # it is optional, so "auto" must never choose it
        assert method.cost(request) == method.cost(larger) == math.inf
    else:
        assert 0 < method.cost(request) < method.cost(larger) < math.inf
