"""Products with periodic and cosine factors, in the fused loops."""

import math
import pickle
import warnings
from unittest.mock import patch

import numpy as np
import pytest
import torch
from gp.helpers import assert_matches_dense, data, log_likelihood, matern, samplet_gp
from gp.spatial import general, rotated
from gpytorch.kernels import CosineKernel, PeriodicKernel, RBFKernel, ScaleKernel
from linear_operator.utils.warnings import PerformanceWarning
from reference import kernel_matrix

from sampletgp_torch import Compression, SampletGP, SampletKernel
from sampletgp_torch._gp.kernels.form import ProductForm, split
from sampletgp_torch._gp.kernels.general import GeneralForm
from sampletgp_torch._gp.kernels.lowrank.form import LowRankForm
from sampletgp_torch._gp.kernels.spectrum import PriorPaths
from sampletgp_torch._system.multilevel import Multilevel


def season(period, lengthscale=1.0, columns=(2,), **options):
    kernel = PeriodicKernel(active_dims=columns, **options).double()
    values = {"period_length": period, "lengthscale": lengthscale}
    return kernel.initialize(**{k: torch.tensor(v, dtype=torch.float64) for k, v in values.items()})


def wave(period):
    return CosineKernel(active_dims=[2]).initialize(period_length=period / 2)


def space():
    return matern(1.5, 0.4, active_dims=[0, 1])


def decay(lengthscale):
    return RBFKernel(active_dims=[2]).initialize(lengthscale=lengthscale)


KERNELS = {
    "decaying season": lambda: space() * season(0.3, 0.7) * decay(0.8),
    "narrow peaks": lambda: ScaleKernel(season(0.07, 0.02)) * matern(2.5, 0.5, active_dims=[2]),
    "cosine": lambda: wave(0.2) * matern(0.5, 0.5),
    "two periods": lambda: season([0.4, 0.9], [0.5, 2.0], (2, 0), ard_num_dims=2) * matern(),
    "sum": lambda: (
        rotated(general(1.3, 1.0, 0.4, active_dims=[0, 1]), 0.5) * (season(0.3) + wave(0.11))
        + matern(0.5)
    ),
}


def bound(kernel, x):
    form, theta = split(kernel.double(), x.size(-1))
    return form.bind(theta.detach(), x.numpy())


@pytest.mark.parametrize("name", KERNELS)
def test_entries_and_all_gradients_match_the_formulas(name):
    kernel, x = KERNELS[name]().double(), data(40, 3)[0]
    x[:5, 2] = x[5:10, 2]  # stations share their times
    x1, x2 = x[:30].requires_grad_(), x[3:].requires_grad_()
    fused = SampletKernel(kernel)(x1, x2).evaluate_kernel()
    assert isinstance(fused.form, ProductForm)
    actual, expected = fused.to_dense(), kernel_matrix(kernel, x1, x2)
    torch.testing.assert_close(actual, expected, rtol=0, atol=1e-12)
    variables, cotangent = [x1, x2, *kernel.parameters()], torch.randn_like(expected)
    found, wanted = (torch.autograd.grad(each, variables, cotangent) for each in (actual, expected))
    torch.testing.assert_close(found, wanted, rtol=1e-9, atol=1e-9)
    function, sides = fused.form.bind(fused.theta), (x1.detach()[None], x2.detach()[None])
    formula = function.formula(*sides, fused.theta)[0]
    torch.testing.assert_close(formula, expected, rtol=0, atol=1e-7)  # its distances are softened


def test_each_batch_element_has_its_own_period():
    kernel = (PeriodicKernel(batch_shape=torch.Size([3])) * RBFKernel()).double()
    for parameter in kernel.parameters():
        parameter.data.normal_()
    x = data(8, 2)[0]
    torch.testing.assert_close(SampletKernel(kernel)(x).to_dense(), kernel(x).to_dense())


def test_a_periodic_term_stays_low_rank_beside_a_fused_product():
    kernel = SampletKernel(season(0.1) + KERNELS["decaying season"]()).double()
    operator = kernel(data(20, 3)[0]).evaluate_kernel()
    assert isinstance(operator.form, LowRankForm)
    assert isinstance(operator.form.rest, ProductForm)
    assert pickle.loads(pickle.dumps(operator.form)) == operator.form


@pytest.mark.parametrize(
    "kernel", [CosineKernel() * RBFKernel(), rotated(PeriodicKernel(ard_num_dims=2), 0.3)]
)
def test_oscillations_that_follow_no_column_are_left_to_torch(kernel):
    assert isinstance(split(kernel, 2)[0], GeneralForm)


@pytest.mark.parametrize(("lengthscale", "periods"), [(0.5, 5), (30.0, 10)])
def test_a_season_lasts_until_it_decays_or_the_data_end(lengthscale, periods):
    x = torch.tensor([[0.0, 0, 0], [1, 1, 1]], dtype=torch.float64)
    weather = matern(0.5, 0.01)  # another term's decay does not shorten it
    traits = bound(space() * season(0.1, 0.25) * decay(lengthscale) + weather, x).traits
    assert traits.has_ridges
    assert traits.periods == pytest.approx(periods)
    assert traits.sensitivity == pytest.approx(2 * math.tau * periods)


@pytest.mark.parametrize("name", KERNELS)
def test_the_waves_of_paths_have_the_prior_covariance(name):
    kernel, x = KERNELS[name]().double(), data(60, 3)[0]
    x[:30, :2] = x[0, :2]
    paths = PriorPaths(bound(kernel, x), x, 1000, 512, torch.Generator().manual_seed(0))
    draws, expected = paths(x), kernel_matrix(kernel, x, x).detach()
    errors = (draws @ draws.T / 1000 - expected) / expected[0, 0]
    assert np.sqrt(errors.square().mean().item()) < 0.06  # 1,000 draws alone leave 0.035


def test_paths_tell_near_copies_apart():
    """There a rough kernel's variation is all that is left of the posterior variance."""
    x = data(300, 2)[0]
    x[:100] = x[0] + 1e-7 * torch.randn(100, 2, dtype=torch.float64)
    kernel = matern(0.5, 0.002).double()
    draws = PriorPaths(bound(kernel, x), x, 500, generator=torch.Generator().manual_seed(0))(x)
    covariances = kernel_matrix(kernel, x[:100], x[:100]).detach()
    expected = 2 * (covariances[0, 0] - covariances[0]).mean()
    assert 0.8 < (draws[:100] - draws[0]).square().mean() / expected < 1.2


def stations(count, times):
    places = data(count, 2)[0].repeat_interleave(times, 0)
    return torch.cat([places, torch.arange(times).repeat(count)[:, None] / times], dim=1)


@pytest.mark.filterwarnings("ignore::linear_operator.utils.warnings.PerformanceWarning")
@pytest.mark.parametrize("solver", ["multilevel", "supernodal"])
def test_a_decaying_season_keeps_the_promise(solver):
    x, compression = stations(12, 80), Compression(solver=solver, dense_below=0)
    y = torch.sin(x[:, 2] * math.tau / 0.3 + 3 * x[:, 0]) + 0.2 * torch.randn(len(x))
    model = samplet_gp(x, y, ScaleKernel(KERNELS["decaying season"]()), compression=compression)
    assert_matches_dense(model, data(30, 3, seed=1)[0] * torch.tensor([1, 1, 1.5]))
    assert model.diagnostics.solver == solver


def test_auto_prefers_conditioning_sets_to_a_factor_that_fills_in():
    hours = torch.arange(50_000, dtype=torch.float64)[:, None]
    model = SampletGP(
        hours, hours[:, 0].sin(), covar_module=season(24.0, 1.0, [0]) * matern(1.5, 168.0)
    )
    model.likelihood.noise = 0.04
    with (
        patch.object(Multilevel, "factor", side_effect=InterruptedError),
        pytest.raises(InterruptedError),
    ):
        log_likelihood(model)


@pytest.mark.parametrize(
    ("kernel", "cause"),
    [
        (space() * season(0.1) * decay(0.7), "others 7 periods away"),
        (matern(1.5, 0.1) + matern(0.5, 0.1, active_dims=[0, 1]), "place alone"),
        (matern(1.5, 0.1) + matern(0.5, 0.01, active_dims=[2]), "time alone"),
    ],
)
def test_terms_that_tie_distant_rows_together_are_announced(kernel, cause):
    model = SampletGP(*data(8000, 3), covar_module=kernel)
    model.likelihood.noise = 0.01
    with (
        warnings.catch_warnings(action="error", category=PerformanceWarning),
        pytest.raises(PerformanceWarning, match=cause),
    ):
        log_likelihood(model)
