"""`fit` finds the same maximum in any units, and says `converged` only at a maximum."""

import functools
import math

import pytest
import torch
from gp.helpers import COMPRESSED, PlainGP, assert_compressed, data
from gpytorch import settings
from gpytorch.constraints import Interval
from gpytorch.kernels import LinearKernel, MaternKernel, PolynomialKernel, ScaleKernel
from gpytorch.means import ConstantMean, LinearMean, Mean
from gpytorch.models import GP
from linear_operator.utils.warnings import NumericalWarning
from reference import DenseGP
from torch import nn

from sampletgp_torch import SampletGP, SampletKernel, fit
from sampletgp_torch._fit import driver, response, stages
from sampletgp_torch._fit.objective import Objective

SIZE = 100


class OfHeight(Mean):
    """A user's own mean, which applies a module to the last column."""

    def __init__(self, inner):
        super().__init__()
        self.inner = inner

    def forward(self, x):
        return self.inner(x[..., 2:])


class Decay(nn.Module):
    def __init__(self):
        super().__init__()
        self.level, self.size, self.rate = (nn.Parameter(torch.tensor(v)) for v in (0.0, 1.0, 1.0))

    def forward(self, height):
        return self.level + self.size * torch.exp(-self.rate * height[..., 0])


def spatial():
    return ScaleKernel(MaternKernel(active_dims=[0, 1]))


def survey(trend=lambda km: 15 - 6.5 * km, size=SIZE):
    """Two coordinates and a height in kilometres, and targets."""
    x, y = data(size)
    height = 0.2 + 3 * data(size, 1, seed=1)[0]
    return torch.cat([x, height], dim=1), y + trend(height[:, 0])


def fitted(x, y, **modules):
    """The model, and its loss in nats."""
    model = SampletGP(x, y, **{"covar_module": spatial(), **modules})
    report = fit(model, progress=False)
    assert report.converged
    return model, report.loss * y.numel()


@functools.cache
def in_kilometres():
    return fitted(*survey(), mean_module=OfHeight(LinearMean(1)))[1]


def with_height(x, unit, offset=0.0):
    return torch.cat([x[:, :2], x[:, 2:] * unit + offset], dim=1)


def torch_linear():
    return nn.Sequential(nn.Linear(1, 1), nn.Flatten(-2))


@pytest.mark.parametrize(
    ("inner", "unit", "offset"),
    [
        (lambda: LinearMean(1), 1e3, 0.0),
        (lambda: LinearMean(1), 1e-6, 0.0),
        (torch_linear, 1e4, 1.7e9),
    ],
    ids=["metres", "tiny", "Unix time"],
)
def test_a_covariate_in_a_users_own_mean(inner, unit, offset):
    x, y = survey()
    _, nats = fitted(with_height(x, unit, offset), y, mean_module=OfHeight(inner()))
    assert nats == pytest.approx(in_kilometres(), abs=0.02)


def test_metres_through_the_stages_on_the_compressed_path(monkeypatch):
    monkeypatch.setattr(driver, "_FIRST_SUBSAMPLE", 150)
    monkeypatch.setattr(driver, "_SUBSAMPLE_FROM", 200)
    x, y = survey(size=300)
    options = {"mean_module": OfHeight(LinearMean(1)), "compression": COMPRESSED}
    model, _ = fitted(with_height(x, 1e3), y, **options)
    assert_compressed(model)
    assert model.mean_module.inner.weights.item() == pytest.approx(-0.0065, rel=0.01)
    expected = fitted(x, y, mean_module=OfHeight(LinearMean(1)))[1]
    assert -300 * DenseGP(model).log_likelihood().item() == pytest.approx(expected, abs=0.05)


def test_a_nonlinear_mean_that_starts_saturated():
    x, y = survey(lambda km: 3 + 20 * torch.exp(-1.5 * km))
    expected = fitted(x, y, mean_module=OfHeight(Decay()))[1]
    model, nats = fitted(with_height(x, 1e3), y, mean_module=OfHeight(Decay()))
    assert nats == pytest.approx(expected, abs=0.02)
    assert model.mean_module.inner.rate.item() == pytest.approx(1.5e-3, rel=0.03)


def test_each_output_of_a_batch_has_its_own_units():
    x, y = survey()
    expected = 2 * in_kilometres() + SIZE * math.log(1e5)
    batch = torch.Size([2])
    _, nats = fitted(
        with_height(x, 1e3),
        torch.stack([y, 1e5 * y]),
        mean_module=OfHeight(LinearMean(1, batch_shape=batch)),
        covar_module=ScaleKernel(MaternKernel(active_dims=[0, 1], batch_shape=batch)),
    )
    assert nats == pytest.approx(expected, abs=0.04)


def test_a_bounded_mean_of_large_targets():
    x, y = data(SIZE)
    bounded = ConstantMean(constant_constraint=Interval(-1e9, 1e9, transform=None))
    expected = fitted(x, y)[1] + SIZE * math.log(1e6)
    assert fitted(x, 1e6 * (y + 50), mean_module=bounded)[1] == pytest.approx(expected, abs=0.02)


@pytest.mark.parametrize(
    "term",
    [
        lambda: LinearKernel(active_dims=[2]),
        lambda: ScaleKernel(PolynomialKernel(1, active_dims=[2])),
    ],
    ids=["linear", "polynomial"],
)
def test_the_variance_of_a_covariates_kernel(term):
    x, y = survey()
    expected = fitted(x, y, covar_module=spatial() + term())[1]
    _, nats = fitted(with_height(x, 1e9), y, covar_module=spatial() + term())
    assert nats == pytest.approx(expected, abs=0.05)


def test_too_many_parameters_to_rotate_or_to_difference(monkeypatch):
    x, y = survey()
    expected = in_kilometres()
    monkeypatch.setattr(response, "_MOST_LINEAR", 1)
    monkeypatch.setattr(response, "_MOST_NONLINEAR", 1)
    monkeypatch.setattr(stages, "_MOST_FOR_CURVATURE", 1)
    _, nats = fitted(with_height(x, 1e3), y, mean_module=OfHeight(LinearMean(1)))
    assert nats == pytest.approx(expected, abs=0.02)


@pytest.mark.parametrize("most_for_curvature", [1, 64])
def test_a_stall_is_not_called_convergence(monkeypatch, most_for_curvature):
    """A cliff in the loss, of which the gradient knows nothing, stops any line search."""
    model = SampletGP(*data(60))
    evaluate = Objective.__call__
    monkeypatch.setattr(stages, "_MOST_FOR_CURVATURE", most_for_curvature)
    monkeypatch.setattr(
        Objective,
        "__call__",
        lambda self: evaluate(self) + 5.0 * (model.likelihood.noise[0] < 0.04),
    )
    with pytest.warns(NumericalWarning, match="stalled where the gradient still promises"):
        assert not fit(model, progress=False).converged


def test_each_output_keeps_its_own_rows_under_fill():
    x, y = data(SIZE)
    both = torch.stack([y, 2 * y + 5 * x[:, 0]])
    both[0, :40] = both[1, 40:70] = torch.nan
    with settings.observation_nan_policy("fill"):
        model = SampletGP(x, both)
        nats = fit(model, progress=False).loss * both.numel()
    alone = [fitted(x[~each.isnan()], each[~each.isnan()])[1] for each in both]
    assert nats == pytest.approx(sum(alone), abs=0.03)


def test_a_subsample_sees_an_output_with_few_rows():
    x, y = data(1000)
    both = torch.stack([y, y])
    both[1, 3:] = torch.nan
    with settings.observation_nan_policy("fill"):
        model = SampletGP(x, both)
        assert Objective(model, 150)().item() == pytest.approx(Objective(model)().item(), abs=0.05)


class Penalised(Objective):
    """The likelihood, with the noise drawn to 0.5."""

    def __call__(self):
        return super().__call__() + 1e3 * (self._model.likelihood.noise[0] / 0.5).log() ** 2

    def subsample(self, size, structure):
        self._model.subsamples.append(size)
        return Penalised(self._model, size)


class OwnModel(GP):
    """No `ExactGP`, but it brings an objective."""

    forward = PlainGP.forward

    def __init__(self, plain):
        super().__init__()
        self.train_inputs, self.train_targets = plain.train_inputs, plain.train_targets
        self.subsamples = []
        for name, part in plain.named_children():
            self.add_module(name, part)

    def _fit_objective(self):
        return Penalised(self)


def test_a_model_can_bring_its_own_objective(monkeypatch):
    monkeypatch.setattr(driver, "_FIRST_SUBSAMPLE", 100)
    monkeypatch.setattr(driver, "_SUBSAMPLE_FROM", 150)
    model = OwnModel(PlainGP(*data(200), SampletKernel(spatial())))
    assert fit(model, progress=False).converged
    assert model.subsamples == [100]
    assert model.likelihood.noise.item() == pytest.approx(0.5, rel=1e-3)
