"""Scores, test functions and geometry against their definitions."""

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.spatial.distance import cdist
from scipy.stats import norm

from experiments.data.synthetic import lattice_data, negative_ackley, rastrigin, rastrigin_data
from experiments.scores import geometry, point_scores, probabilistic_scores
from experiments.studies.compression import frobenius_error
from sampletgp_torch import SampletBasis


def test_crps_is_the_integral_of_the_squared_gap_between_distributions():
    y, mean, sd = 1.3, 0.2, 0.7
    below = quad(lambda t: norm.cdf(t, mean, sd) ** 2, -np.inf, y)[0]
    above = quad(lambda t: norm.sf(t, mean, sd) ** 2, y, np.inf)[0]
    scores = probabilistic_scores(*np.array([[y], [mean], [sd]]))
    assert scores["crps"] == pytest.approx(below + above)


def test_interval_score_charges_forty_times_the_miss():
    scores = probabilistic_scores(np.array([0.0, -5.0]), np.zeros(2), np.full(2, 2.0))
    reach = 2 * 1.959964
    assert scores["interval_score"] == pytest.approx(2 * reach + 40 * (5 - reach) / 2)
    assert scores["coverage"] == 0.5


def test_relative_error_ignores_the_noise_and_rmse_does_not():
    data = rastrigin_data(10, dimension=2)
    scores = point_scores(data, data.truth)
    assert scores["relative_error"] == 0
    assert scores["rmse"] == pytest.approx(1, abs=0.1)
    assert scores["mae"] == pytest.approx(np.sqrt(2 / np.pi), abs=0.1)
    assert point_scores(data, 1.1 * data.truth)["relative_error"] == pytest.approx(0.1)


@pytest.mark.parametrize("quadrature", ["trapezoid", "sobol"])
def test_lattice_has_the_geometry_and_quadrature_of_a_cube(quadrature):
    data = lattice_data(64, noise_sd=0, seed=0, quadrature=quadrature)
    expected = {"fill_distance": 3**0.5 / 3, "separation_radius": 1 / 3, "mesh_ratio": 3**0.5}
    assert geometry(data) == pytest.approx(expected, rel=0.03)
    average = np.average(data.truth, weights=data.weights)
    assert average == pytest.approx(1 / 4.5 + 1 / 3 - 1 / 2, abs=0.005)


@pytest.mark.parametrize(("size", "within"), [(200, 1e-8), (1000, 0.1)])
def test_sampled_frobenius_error_is_that_of_the_whole_matrix(size, within):
    points = np.random.default_rng(0).random((size, 2))
    basis, exact = SampletBasis(points, degree=2), np.exp(-cdist(points, points))
    full = basis.transform(basis.transform(exact).T).numpy()
    kept = np.where(np.abs(full) > 1e-3, full, 0)
    expected = np.linalg.norm(full - kept) / np.linalg.norm(exact)
    assert frobenius_error(kept, basis, points, "matern12") == pytest.approx(expected, rel=within)


def test_functions_at_known_points():
    points = np.array([[0.0, 0.0], [1.0, -1.0]])
    assert rastrigin(points) == pytest.approx([0, 2])
    assert negative_ackley(points) == pytest.approx([0, 20 * np.exp(-0.2) - 20])
