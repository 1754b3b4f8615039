"""Conditioning sets: the draws find out poor ones, and what no set settles goes to solves."""

from unittest.mock import Mock

import numpy as np
import pytest
import torch
from gp.helpers import matern, samplet_gp
from gpytorch.kernels import RBFKernel
from linear_operator.utils.warnings import PerformanceWarning
from point_sets import point_set
from prediction_routes import costly_solves, local_route
from reference import DenseGP

from sampletgp_torch import Compression
from sampletgp_torch._h2.scaling import ScalingBasis
from sampletgp_torch._posterior import kriging, sets

pytestmark = pytest.mark.filterwarnings("error::linear_operator.utils.warnings.NumericalWarning")
OPTIONS = Compression(dense_below=0, solver="multilevel")


def model_at(points, kernel, noise):
    x = torch.from_numpy(points)
    return samplet_gp(x, 0 * x[:, 0], kernel, noise=noise, compression=OPTIONS).eval()


def rbf(lengthscale):
    kernel = RBFKernel().double()
    kernel.lengthscale = lengthscale
    return kernel


@torch.no_grad()
def worst_error(model, test):
    test = torch.from_numpy(test)
    return (model(test).variance / DenseGP(model).predict(test).variance - 1).abs().max()


def around_a_gap():
    points = point_set("uniform", 1800, 2)
    points = points[np.linalg.norm(points - 0.5, axis=1) > 0.25]
    test = 0.5 + 0.2 * (point_set("uniform", 60, 2, seed=1) - 0.5)
    return model_at(points, matern(0.5, 0.5), 0.01), test


@local_route()
def test_narrow_sets_are_found_out_by_draws(monkeypatch):
    monkeypatch.setattr(kriging.LocalKriging, "_find_first_width", lambda _: 4)
    assert worst_error(*around_a_gap()) < 0.01
    monkeypatch.setattr(kriging, "EXCESS", 1e3)
    assert worst_error(*around_a_gap()) > 0.02


def test_indefinite_sets_leave_their_points_to_solves(monkeypatch):
    (model, test), blocks = around_a_gap(), ScalingBasis.noise_blocks
    model(torch.from_numpy(test))  # factors, and leaves the variances for later
    monkeypatch.setattr(ScalingBasis, "noise_blocks", lambda *given: -100 * blocks(*given))
    with costly_solves(), pytest.warns(PerformanceWarning, match="a solve"):
        assert worst_error(model, test[:8]) < 0.002


@pytest.mark.parametrize("seed", range(8))
@local_route()
def test_variances_beside_dense_clusters(seed):
    """A set must refine a small dense cluster, also for a test point whose spacing is wide."""
    rng, points = np.random.default_rng(seed), point_set("clustered", 1000, 2, seed)
    kernel = rbf(0.1) if seed % 2 else matern(0.5, 0.1)
    model = model_at(points, kernel, 10 ** rng.uniform(-4, -1))
    test = np.r_[points[:100], points[100:300] + 0.01 * rng.normal(size=(200, 2))]
    assert worst_error(model, test) <= 0.02


@local_route()
def test_many_test_points_do_not_crowd_each_other_out_of_a_set():
    points = point_set("uniform", 1000, 3)
    assert worst_error(model_at(points, rbf(0.03), 1.01e-4), points[:400]) <= 0.02


@pytest.mark.parametrize("kind", ["copies", "near-copies"])
@local_route()
def test_narrow_sets_suffice_at_a_heap_of_copies(monkeypatch, kind):
    """The heap has no extent, but holds nearly all that is known there."""
    points, factor = point_set(kind, 1800, 2), Mock(wraps=sets._factor)
    monkeypatch.setattr(sets, "_factor", factor)
    test = points[0] + np.geomspace(1e-6, 1e-2, 8)[:, None]
    assert worst_error(model_at(points, matern(1.5, 0.3), 1e-3), test) <= 0.02
    assert max(np.diff(call.args[0].edges).max() for call in factor.call_args_list) < 80


@pytest.mark.parametrize(("count", "width"), [(30, 60), (30, 35), (300, 35)])
def test_points_that_need_most_of_the_data_share_one_factor(monkeypatch, count, width):
    monkeypatch.setattr(kriging, "PATIENCE", 0.0)
    model, factor = model_at(point_set("uniform", 400, 3), rbf(0.2), 1e-3), Mock(wraps=sets._factor)
    monkeypatch.setattr(kriging.LocalKriging, "_find_first_width", lambda _: width)
    monkeypatch.setattr(sets, "_factor", factor)
    with costly_solves():
        assert worst_error(model, 1.4 * point_set("uniform", count, 3, seed=1) - 0.2) <= 0.02
    assert [np.diff(call.args[0].edges).tolist() for call in factor.call_args_list] == [[400 // 8]]
