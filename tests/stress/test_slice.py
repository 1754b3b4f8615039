"""A fixed slice of `make stress`, for accuracy alone."""

import pytest

from stress.known import KNOWN
from stress.problems import Problem
from stress.routes import ROUTES
from stress.trial import Trial

# Quick problems, of different solvers, kernels and likelihoods.
SLICE = {
    7204: "aggregate",
    8: "multitask table_fit",
    5020: "moving_inputs",
    155: "likelihood second_step leave_one_out few_inside many_inside covariance_product botorch",
    113: "likelihood second_step one_point few_at many_at covariance point_gradients fantasy",
    150: "likelihood few_outside many_outside samples served sample_paths aggregate",
    129: "likelihood acquisitions regressor regressor_fit",
}


@pytest.mark.parametrize("seed", SLICE)
def test_routes_match_dense(seed):
    trial = Trial(Problem(seed))
    outcomes = [trial.judge(route) for route in SLICE[seed].split()]
    assert [each for each in outcomes if each.verdict != "right"] == [], str(trial.problem)


def test_the_slice_takes_every_route():
    assert set(" ".join(SLICE.values()).split()) == set(ROUTES)


def test_known_faults_name_routes():
    assert {route for _, route in KNOWN} <= set(ROUTES)
