"""The search catches planted faults, and its reference agrees with the plain one."""

import dataclasses
import warnings

import pytest
import reference
import torch
from gpytorch.means import ConstantMean
from laplace_reference import DenseLaplace, DenseStudent
from linear_operator.utils.warnings import NumericalWarning

from stress import kernels
from stress.clock import CutOff, stopwatch
from stress.dense import Gaussian
from stress.draws import stream
from stress.formulas import values
from stress.problems import Problem
from stress.trial import Trial


@pytest.fixture(scope="module")
def problem():
    problem = Problem(3)
    assert problem.is_gaussian and problem.dense.is_well_conditioned
    return problem


def plant(monkeypatch, problem, spoil):
    """Every model of the problem is made from spoiled modules."""
    modules = problem.modules
    monkeypatch.setattr(problem, "modules", lambda kernel=None: spoil(modules(kernel)))


class WarningMean(ConstantMean):
    def forward(self, x):
        warnings.warn("Planted.", NumericalWarning, stacklevel=1)
        return super().forward(x)


def doubled(modules):
    modules["covar_module"].outputscale *= 2
    return modules


@pytest.mark.parametrize("route", ["likelihood", "leave_one_out", "few_outside", "covariance"])
def test_a_wrong_number_is_a_fault(monkeypatch, problem, route):
    assert Trial(problem).judge(route).verdict == "right"
    plant(monkeypatch, problem, doubled)
    assert Trial(problem).judge(route).verdict == "fault"


@pytest.mark.parametrize(("is_easy", "verdict"), [(True, "fault"), (False, "announced")])
def test_a_warning_excuses_a_miss_only_on_a_hard_problem(monkeypatch, problem, is_easy, verdict):
    def warned(modules):
        return doubled(modules) | {"mean_module": WarningMean()}

    plant(monkeypatch, problem, warned)
    monkeypatch.setattr(Gaussian, "is_well_conditioned", is_easy)
    assert Trial(problem).judge("few_outside").verdict == verdict


def test_a_silent_change_of_solver_is_a_fault(monkeypatch, problem):
    def dense(modules):
        options = dataclasses.replace(modules["compression"], dense_below=10**4)
        return modules | {"compression": options}

    plant(monkeypatch, problem, dense)
    outcome = Trial(problem).judge("one_point")
    assert (outcome.verdict, outcome.detail) == ("fault", "ran dense by lapack")


def test_a_hang_is_cut_off():
    with pytest.raises(CutOff), stopwatch(0.01):
        while True:
            pass


@pytest.mark.parametrize("name", sorted(set(kernels.FAMILIES) - {"plus_groups", "times_index"}))
def test_the_quick_formulas_are_the_plain_ones(name):
    family, rng = kernels.FAMILIES[name], stream(0, name)
    kernel, x = family.build(rng, rng.random((40, family.dimensions[-1])))
    x = torch.tensor(x)
    found, expected = values(kernel, x[:, None], x[None]), reference.kernel_matrix(kernel, x, x)
    # The plain reference rotates by `matrix_exp`, which errs by 4e-13 at small angles.
    error = 1e-12 if "rotated" in name else 1e-13
    torch.testing.assert_close(found, expected, rtol=0, atol=error * expected.max().item())


@pytest.mark.parametrize("observed", ["constant", "probit", "negative-binomial", "student"])
def test_the_quick_reference_is_the_plain_one(observed):
    problem = next(p for seed in range(999) if (p := Problem(seed, 130)).observed == observed)
    model, dense = problem.model(), problem.dense
    laplace = DenseStudent if observed == "student" else DenseLaplace
    plain = (reference.DenseGP if problem.is_gaussian else laplace)(model)
    value = plain.log_likelihood()
    assert dense.value == pytest.approx(value.item(), abs=1e-6)
    value.backward()
    expected = {name: p.grad for name, p in model.named_parameters()}
    torch.testing.assert_close(dense.gradient, expected, rtol=1e-4, atol=1e-6)
    test = problem.test_points(stream(0, "test"), 20, "inside")
    found = dense.predict(test)
    torch.testing.assert_close(
        (found.mean, found.variance), plain.predict(test), rtol=1e-4, atol=1e-5
    )
