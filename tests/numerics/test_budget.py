"""The budgets at their loosest, against dense Cholesky; that of training loosens with √N."""

import math

import numpy as np
import pytest
import scipy.linalg
from point_sets import point_set
from radial_kernels import RadialSum

from sampletgp_torch._kernel import Noise
from sampletgp_torch._system import PREDICTION, TRAINING, Cache, Compression, Request

SIZE, COPIES, NOISE = 1500, 64, 0.01


@pytest.mark.parametrize("solver", ["supernodal", "multilevel"])
@pytest.mark.parametrize(("dimension", "nu"), [(1, 1.5), (2, 2.5)])
def test_the_loosest_training_budget_keeps_the_promise(dimension, nu, solver):
    """Far-apart patches are independent, so the dense answer at 96,000 points is a sum."""
    assert TRAINING.row_scale(1.0, NOISE, SIZE * COPIES) == TRAINING.row_scale(1.0, NOISE, 10**9)
    rng, patch = np.random.default_rng(0), point_set("uniform", SIZE, dimension)
    r = math.sqrt(2 * nu) * np.linalg.norm(patch[:, None] - patch, axis=2)
    kernel = (1 + r + (nu == 2.5) * r**2 / 3) * np.exp(-r)
    in_log_rate = -(r**2) * np.exp(-r) * (1 if nu == 1.5 else (1 + r) / 3)
    lower = np.linalg.cholesky(kernel + NOISE * np.eye(SIZE))
    white = rng.normal(size=(SIZE, COPIES))
    inverse = scipy.linalg.cho_solve((lower, True), np.eye(SIZE))
    targets = lower @ white
    weights = COPIES * inverse - (inverse @ targets) @ (inverse @ targets).T
    exact = 2 * COPIES * np.log(lower.diagonal()).sum() + np.square(white).sum()
    exact_gradient = [np.vdot(weights, m) for m in (kernel, in_log_rate, NOISE * np.eye(SIZE))]

    corners = (
        30.0 * np.indices([round(COPIES ** (1 / dimension))] * dimension).reshape(dimension, -1).T
    )
    points, y = (corners[:, None] + patch).reshape(-1, dimension), targets.T.reshape(-1, 1)
    options = Compression(solver=solver)
    matern, noise = RadialSum((nu,), np.ones((1, 1 + dimension))), Noise(np.array([NOISE]))
    system = Cache().factor(Request(points, matern, noise, options, targets=y))
    solution = system.solve(y)
    found = system.gradient(1.0, -solution, solution)
    gradient = [found.kernel[0], found.kernel[1:].sum(), NOISE * found.noise[0]]
    assert system.diagnostics.solver == solver and system.diagnostics.estimated_error > 1e-3
    assert abs(system.logdet + np.vdot(y, solution) - exact) / (2 * len(y)) <= 1e-4
    assert np.linalg.norm(np.subtract(gradient, exact_gradient)) / (2 * len(y)) <= 1e-4


def test_a_prediction_matrix_is_within_the_tolerance_of_its_small_eigenvalues():
    points, matern = point_set("uniform", 1200, 2), RadialSum((1.5,), np.full((1, 3), 3.0))
    options = Compression(dense_below=0, solver="supernodal")
    system = Cache().factor(Request(points, matern, Noise(np.array([NOISE])), options, PREDICTION))
    assert system.diagnostics.solver == "supernodal"
    r = 3 * math.sqrt(3) * np.linalg.norm(points[:, None] - points, axis=2)
    exact, root = 3 * (1 + r) * np.exp(-r) + NOISE * np.eye(1200), system.color(np.eye(1200))
    eigenvalue = np.mean(np.linalg.eigvalsh(exact) ** -2.0) ** -0.5
    assert 0 < np.linalg.norm(root @ root.T - exact) / math.sqrt(1200) <= 1e-3 * eigenvalue
