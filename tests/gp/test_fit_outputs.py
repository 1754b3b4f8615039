"""`fit` on several outputs and on sums of terms on different columns, against dense maxima."""

import copy
import math

import numpy as np
import pytest
import torch
from gp.helpers import COMPRESSED
from gp.multitask import DenseOutputs, Hadamard
from gpytorch import kernels
from gpytorch.likelihoods import MultitaskGaussianLikelihood
from linear_operator.utils.warnings import PerformanceWarning

from sampletgp_torch import SampletGP, SampletKernel, fit
from sampletgp_torch._fit import driver
from sampletgp_torch._fit.objective import Objective
from sampletgp_torch._fit.parameters import raw_gradient
from sampletgp_torch._fit.structure import ModelStructure
from sampletgp_torch._fit.subsample import weighted_rows
from sampletgp_torch._fit.tables import TableAxes

TABLE = "covar_module.base_kernel.task_covar_module"
UNITS = torch.tensor([1e-3, 1.0, 1e3], dtype=torch.float64)


def outputs(size=40, correlation=0.8):
    """Three Matérn fields with noise and gaps."""
    generator = torch.Generator().manual_seed(0)
    x = torch.rand(size, 2, generator=generator, dtype=torch.float64)
    white, noise = torch.randn(2, size, 3, generator=generator, dtype=torch.float64)
    between = x.new_tensor([[1, correlation, -0.5], [correlation, 1, -0.5], [-0.5, -0.5, 1]])
    scaled = math.sqrt(3) * torch.cdist(x, x) / 0.5
    root = torch.linalg.cholesky((1 + scaled) * torch.exp(-scaled))
    y = 5 + root @ white @ torch.linalg.cholesky(between).T + 0.15 * noise
    y[::3, 0] = y[1::4, 2] = torch.nan
    return x, y


def shared(rank=2):
    return kernels.MultitaskKernel(kernels.MaternKernel(nu=1.5), 3, rank)


def dense_loss(model, x, y):
    dense = DenseOutputs(model, x, y)
    return -dense.log_density() / dense.observed.sum()


@pytest.fixture(scope="module")
def fitted():
    x, y = outputs()
    model = SampletGP(x, y, covar_module=shared())
    return model, fit(model, progress=False)


def test_errors_of_variances_and_correlations_are_those_of_the_dense_information(fitted):
    model, report = fitted
    x, y = outputs()
    table = model.get_submodule(TABLE)._eval_covar_matrix().detach()
    deviations, pairs = table.diagonal().sqrt(), tuple(torch.triu_indices(3, 3, 1))
    is_known = ~y.flatten().isnan()

    def loss(values):
        variances, correlations, noises, means, lengthscale = values.split([3, 3, 3, 3, 1])
        upper = table.new_zeros(3, 3).index_put(pairs, correlations)
        between = (torch.eye(3) + upper + upper.T) * torch.outer(variances, variances).sqrt()
        scaled = math.sqrt(3) * torch.cdist(x, x) / lengthscale
        matrix = torch.kron((1 + scaled) * torch.exp(-scaled), between)
        matrix = (matrix + noises.repeat(len(x)).diag())[is_known][:, is_known]
        residuals = (y.nan_to_num() - means).flatten()[is_known]
        return (residuals @ torch.linalg.solve(matrix, residuals) + matrix.logdet()) / 2

    estimates = [
        table.diagonal(),
        (table / torch.outer(deviations, deviations))[pairs],
        model.likelihood.task_noises,
        model.mean_module(x)[0],
        model.covar_module.data_covar_module.lengthscale[0],
    ]
    values = torch.cat(estimates).detach()
    covariance = torch.autograd.functional.hessian(loss, values).inverse()
    slope = torch.autograd.functional.jacobian(loss, values)
    assert report.converged
    assert slope @ covariance @ slope / 2 < 0.01
    errors = report.standard_errors
    found = [
        errors[f"{TABLE}.variances"],
        errors[f"{TABLE}.correlations"][pairs],
        errors["likelihood.task_noises"],
    ]
    assert torch.allclose(torch.cat(found), covariance.diagonal()[:9].sqrt(), rtol=0.05)
    assert "correlations[1, 2]" in str(report)
    assert errors[f"{TABLE}.covar_factor"].shape == (3, 2)


def test_units_and_redundant_parameters_change_nothing(fitted):
    plain, expected = fitted
    x, y = outputs()
    kernel = kernels.ScaleKernel(shared(rank=3))
    model = SampletGP(x, y * UNITS, covar_module=kernel)
    report = fit(model, progress=False)
    shift = (UNITS.log() * ~y.isnan()).sum() / (~y.isnan()).sum()
    assert report.converged
    assert report.loss - shift == pytest.approx(expected.loss, abs=1e-4)
    assert report.evaluations <= expected.evaluations + 3
    ratios = model.likelihood.task_noises / plain.likelihood.task_noises
    assert torch.allclose(ratios, UNITS**2, rtol=0.02, atol=0)
    errors = report.standard_errors
    assert errors["covar_module.base_kernel.outputscale"].isinf()
    found = errors["covar_module.base_kernel.base_kernel.task_covar_module.variances"]
    assert torch.allclose(found / UNITS**2, expected.standard_errors[f"{TABLE}.variances"], 0.02)


def test_gpytorchs_likelihood_and_hadamard_recipe_reach_the_same_maximum(fitted):
    model, expected = fitted
    x, y = outputs()
    stock = SampletGP(x, y, MultitaskGaussianLikelihood(3), covar_module=shared())
    assert fit(stock, progress=False).loss == pytest.approx(expected.loss, abs=1e-4)
    centred = y - model.mean_module(x).detach()
    recipe = Hadamard(x, centred * torch.tensor([1, 30, 1000]), wrap=SampletKernel)
    recipe.likelihood.raw_noise.data.zero_()
    recipe.task_covar_module = kernels.IndexKernel(3, rank=2).double()
    recipe.mean_module.requires_grad_(False)
    assert fit(recipe, progress=False).converged
    ratios = recipe.likelihood.noise / model.likelihood.task_noises
    assert torch.allclose(ratios, x.new_tensor([1, 30, 1000]) ** 2, rtol=0.05)


def test_a_fitted_table_is_kept_as_the_start(fitted):
    model = copy.deepcopy(fitted[0])
    model.mean_module.requires_grad_(False)  # which would start from least squares again
    assert fit(model, max_iterations=1, progress=False).loss < fitted[1].loss + 1e-8


def test_nearly_equal_outputs_through_a_subsample_and_the_compressed_factor(monkeypatch):
    monkeypatch.setattr(driver, "_FIRST_SUBSAMPLE", 120)
    monkeypatch.setattr(driver, "_SUBSAMPLE_FROM", 0)
    x, y = outputs(100, correlation=0.999)
    model = SampletGP(x, y * UNITS, covar_module=shared(), compression=COMPRESSED)
    report = fit(model, progress=False)
    assert report.converged
    assert model.diagnostics.solver != "dense"
    dense = SampletGP(x, y * UNITS, covar_module=shared())
    monkeypatch.undo()
    best = fit(dense, progress=False).loss
    assert (dense_loss(model, x, y * UNITS) - best) * (~y.isnan()).sum() < 0.1


@pytest.mark.parametrize(("size", "rank"), [(1, 1), (2, 1), (4, 1), (4, 2), (4, 3), (4, 4)])
def test_the_axes_of_a_table_keep_its_matrix_and_give_its_gradient(size, rank):
    table = kernels.IndexKernel(size, rank, batch_shape=torch.Size([2])).double()
    before, weights = table._eval_covar_matrix().detach(), torch.randn(2, size, size).double()
    axes = TableAxes(table)
    point = axes.read()
    assert len(point) == size * (size + 1) or rank < size - 1

    def value(at):
        axes.write(at)
        return (weights * table._eval_covar_matrix()).sum()

    steps = 1e-6 * np.eye(len(point))
    expected = [(value(point + step) - value(point - step)).item() / 2e-6 for step in steps]
    assert np.allclose(
        axes.pull_back(raw_gradient(value(point), axes.parameters)), expected, 1e-5, 1e-7
    )
    assert torch.allclose(table._eval_covar_matrix(), before)


def stations(count, days):
    generator = torch.Generator().manual_seed(0)
    places = torch.rand(count, 2, generator=generator, dtype=torch.float64)
    day = torch.arange(days).repeat_interleave(count).unsqueeze(-1)
    return torch.cat([places.repeat(days, 1), day], dim=-1)


def test_a_subsample_keeps_a_sites_outputs_together_and_revisits_stations():
    x = stations(100, 200)
    y = torch.randn(len(x), 3, dtype=torch.float64)
    weather = kernels.MaternKernel(ard_num_dims=3).initialize(lengthscale=torch.tensor([9, 9, 0.1]))
    lasting = kernels.MultitaskKernel(kernels.MaternKernel(), 3, active_dims=[0, 1])
    model = SampletGP(x, y, covar_module=kernels.MultitaskKernel(weather, 3) + lasting)
    _, covariance, targets = Objective(model).problem()
    structure = ModelStructure.of(model)
    (thin, _), (both, _) = weighted_rows(covariance, targets, 1000, structure)
    assert 700 < len(both) < 1300
    assert ((both // 3).unique(return_counts=True)[1] == 3).all()
    sites = set((both // 3).tolist()) - set((thin // 3).tolist())
    assert np.mean([site + 100 in sites for site in sites]) > 0.4  # the same station a day later
    assert len(sites) > 4 * len({site // 100 for site in sites})  # and several on each day


def test_weather_place_and_one_variance_for_all_groups():
    x = stations(12, 15)
    x = torch.cat([x, torch.arange(len(x)).unsqueeze(-1) % 35], dim=-1)

    def kernel():
        groups = kernels.IndexKernel(35, rank=0, active_dims=[3])
        groups.var = torch.ones(35)
        parts = (
            kernels.MaternKernel(nu=1.5, ard_num_dims=3, active_dims=[0, 1, 2]),
            kernels.MaternKernel(nu=0.5, active_dims=[0, 1]),
            groups.requires_grad_(False),
        )
        return kernels.AdditiveKernel(*map(kernels.ScaleKernel, parts))

    truth = SampletGP(x, torch.zeros(len(x)), covar_module=kernel())
    weather, place, groups = truth.covar_module.kernels
    weather.base_kernel.lengthscale = torch.tensor([2.0, 2.0, 1.5])
    weather.outputscale, place.outputscale, groups.outputscale = 9e4, 1e4, 1e4
    truth.likelihood.noise = 1e3
    torch.manual_seed(0)
    y = truth.likelihood(truth(x)).sample()
    truth.set_train_data(targets=y)
    model = SampletGP(x, y, covar_module=kernel())
    report = fit(model, progress=False)
    assert report.converged
    assert report.loss < fit(truth, warm_start=True, progress=False).loss + 0.5 / len(x)
    assert 0.5e4 < model.covar_module.kernels[2].outputscale < 2e4


def test_a_variance_for_each_of_many_groups_is_announced():
    x = torch.arange(140.0).unsqueeze(-1) % 70
    model = SampletGP(x, x[:, 0].sin(), covar_module=kernels.IndexKernel(70, rank=0))
    with pytest.warns(PerformanceWarning, match="each of 70 groups.*ScaleKernel"):
        fit(model, max_iterations=1, progress=False)
