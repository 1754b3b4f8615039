"""`fit` reaches the maximum where lengthscale and variance grow together."""

import numpy as np
import pytest
import torch
from gp.helpers import assert_compressed
from gpytorch.kernels import MaternKernel, ScaleKernel
from gpytorch.means import LinearMean
from scipy.linalg import cho_solve_banded, cholesky_banded
from scipy.optimize import minimize

from sampletgp_torch import SampletGP, fit
from sampletgp_torch._fit import driver, optimizers
from sampletgp_torch._fit.optimizers import Trial, bfgs

SIZE = 5000


@pytest.fixture(autouse=True)
def small_subsample(monkeypatch):
    """As small a share of the data as at 25,000 points, so it places the ridge as poorly."""
    monkeypatch.setattr(driver, "_FIRST_SUBSAMPLE", 200)


def series(lengthscale=0.1, noise=0.1, size=SIZE):
    """A draw of Matérn 1/2 with variance 100, by its Markov property."""
    generator = np.random.default_rng(3)
    x = (np.arange(size) + 0.9 * generator.random(size)) / size
    shocks = np.append(1, np.sqrt(-np.expm1(-2 * np.diff(x) / lengthscale)))
    decay = np.exp(-(x - x[0]) / lengthscale)
    latent = 10 * decay * np.cumsum(shocks * generator.standard_normal(size) / decay)
    return x, latent + np.sqrt(noise) * generator.standard_normal(size)


def exact_loss(x, y, variance, lengthscale, noise, mean):
    """In nats, up to a constant: `y[i] - correlation * y[i - 1]` has a tridiagonal covariance."""
    correlation = np.exp(-np.diff(x) / lengthscale)
    steps = (y - mean) - np.append(0, correlation * (y - mean)[:-1])
    squares = np.append(0, correlation**2)
    bands = [variance * (1 - squares) + noise * (1 + squares), np.append(-noise * correlation, 0)]
    lower = cholesky_banded(bands, lower=True)
    return steps @ cho_solve_banded((lower, True), steps) / 2 + np.log(lower[0]).sum()


def model_of(x, y, *covariates):
    kernel = ScaleKernel(MaternKernel(nu=0.5, active_dims=[0]))
    mean = LinearMean(1 + len(covariates)) if covariates else None
    inputs = torch.tensor(np.column_stack([x, *covariates]))
    return SampletGP(inputs, torch.tensor(y), covar_module=kernel, mean_module=mean)


def fit_series(model=None, **options):
    """The report, and the nats between the fit and the exact maximum."""
    model = model or model_of(*series())
    report = fit(model, progress=False, **options)
    assert_compressed(model)
    (inputs,) = model.train_inputs
    residuals = (model.train_targets - model.mean_module(inputs)).detach().numpy()
    design = 10 * np.ones((len(inputs), 1))
    if isinstance(model.mean_module, LinearMean):
        design = np.hstack([design, inputs / inputs.std(dim=0) / 100])
    kernel = model.covar_module.base_kernel
    found = [kernel.outputscale, kernel.base_kernel.lengthscale, model.likelihood.noise]
    found = np.array([value.item() for value in found])

    def loss(step):
        along, across, noise = step[:3]
        factors = np.exp([along + across / 100, along, noise / 100])
        return exact_loss(inputs[:, 0].numpy(), residuals, *found * factors, design @ step[3:])

    start = np.zeros(3 + design.shape[1])
    return report, loss(start) - minimize(loss, start, tol=0.01).fun


def test_the_default_is_half_a_nat_and_a_given_tolerance_is_per_point():
    report, short = fit_series()
    assert report.converged and short < 0.05
    assert report.evaluations <= 20
    loose, short = fit_series(tolerance=1e-3)
    assert loose.converged and short < 1e-3 * SIZE
    assert loose.evaluations < report.evaluations


def test_jumps_of_the_loss_within_its_promise_do_not_stop_the_descent():
    """Each evaluation errs by more than the last, and by more than a step gains."""
    hessian, errors = np.diag([1.0, 1e-5]), iter(np.linspace(0, 1e-4, 6).tolist() + [1e-4] * 99)

    def evaluate(point):
        return Trial(point, point @ hessian @ point / 2 + next(errors), hessian @ point)

    start, box = evaluate(np.array([1e-3, 1.5])), (np.full(2, -9.0), np.full(2, 9.0))
    assert bfgs(evaluate, start, box, 1e-8, 5, 2 * hessian).left < 1e-8


@pytest.mark.parametrize("size", [SIZE, 12_000], ids=["into a wall", "no step at first"])
def test_a_curvature_that_is_too_high_does_not_pass_for_convergence(monkeypatch, size):
    curvature = optimizers.curvature

    def stiff_ridge(*args):
        values, vectors = np.linalg.eigh(curvature(*args))
        return (vectors * np.maximum(values, 5e-3)) @ vectors.T

    model = model_of(*series(lengthscale=1.0, size=size))
    fit(model, progress=False)
    kernel = model.covar_module.base_kernel
    kernel.outputscale *= 20  # along the ridge, where about a nat is lost
    kernel.base_kernel.lengthscale *= 20
    monkeypatch.setattr(optimizers, "curvature", stiff_ridge)
    report, short = fit_series(model, warm_start=True)
    assert report.converged and short < 0.05


def test_rare_covariates_take_no_more_evaluations():
    x, y = series()
    rare = [np.arange(SIZE) % period == 500 for period in (701, 997, 1499, 2003, 2999, 4001)]
    report, short = fit_series(model_of(x, y + 3 * sum(rare), *rare))
    assert report.converged and short < 0.05
    assert report.evaluations <= 20
