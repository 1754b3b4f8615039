"""Few added observations update the factor, and many get a new one when it is first needed."""

from unittest.mock import patch

import pytest
import torch
from gp.helpers import (
    COMPRESSED,
    PlainGP,
    assert_predicts_like_dense,
    data,
    matern,
    samplet_gp,
)
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood
from reference import DenseGP, assert_prediction_promise

from sampletgp_torch import SampletKernel
from sampletgp_torch._system import Cache

X, Y = data(500)
NEW_X, NEW_Y = data(100, seed=2)
TEST = torch.cat([NEW_X[::10], data(10, seed=1)[0]])


@pytest.fixture
def factored():
    """The sizes of the matrices that have been factored."""
    sizes, factor = [], Cache.factor

    def recording(cache, request, element=0):
        sizes.append(request.size)
        return factor(cache, request, element)

    with patch.object(Cache, "factor", recording):
        yield sizes


def started(model):
    model.eval()(TEST[:1])
    return model


@pytest.mark.parametrize(
    "build", [samplet_gp, lambda x, y: PlainGP(x, y, SampletKernel(matern(), COMPRESSED))]
)
def test_many_points_are_factored_once_and_late(build, factored):
    model = started(build(X, Y))
    many = model.get_fantasy_model(NEW_X[:50], NEW_Y[:50])
    many = many.get_fantasy_model(NEW_X[50:97], NEW_Y[50:97])
    assert factored == [500]
    assert_predicts_like_dense(many, TEST)
    assert_predicts_like_dense(many.get_fantasy_model(NEW_X[97:], NEW_Y[97:]), TEST)
    assert_predicts_like_dense(model, TEST)
    assert factored == [500, 597]
    assert model.covar_module.diagnostics.num_points == 500


def test_points_that_accumulate_get_a_new_factor(factored):
    model = started(samplet_gp(X, Y))
    for x, y in zip(NEW_X[:30].split(5), NEW_Y[:30].split(5), strict=True):
        model = model.get_fantasy_model(x, y)
    assert_predicts_like_dense(model, TEST)
    assert factored == [500, 520]


def test_a_few_points_get_a_new_factor_for_very_many_test_points(factored):
    model = started(samplet_gp(X, Y)).get_fantasy_model(NEW_X[:8], NEW_Y[:8])
    assert_predicts_like_dense(model, TEST)
    assert factored == [500]
    assert_predicts_like_dense(model, data(1500, seed=3)[0])
    assert factored == [500, 508]


@torch.no_grad()
def test_a_late_factor_is_of_the_values_at_the_time(factored):
    noise, x, y = torch.linspace(0.01, 0.1, 600).double(), NEW_X.clone(), NEW_Y.repeat(2, 1)
    y[1] += 1
    model = started(samplet_gp(X, Y, likelihood=FixedNoiseGaussianLikelihood(noise[:500])))
    fantasy = model.get_fantasy_model(x, y, noise=noise[500:])
    expected = [
        DenseGP(fantasy, torch.cat([X, x]), torch.cat([Y, row]), noise).predict(TEST) for row in y
    ]
    for tensor in (x, y, model.mean_module.raw_constant):
        tensor.add_(5)
    posterior = fantasy(TEST)
    assert factored == [500, 600]
    for mean, variance, exact in zip(posterior.mean, posterior.variance, expected, strict=True):
        assert_prediction_promise(mean, variance, exact)


def test_many_points_keep_their_gradients(factored):
    model, new = started(samplet_gp(X, Y)), NEW_X[:30].clone().requires_grad_()
    fantasy = model.get_fantasy_model(new, NEW_Y[:30]).get_fantasy_model(NEW_X[70:], NEW_Y[70:])
    (found,) = torch.autograd.grad(fantasy(TEST + 0.01).mean.sum(), new)
    (expected,) = torch.autograd.grad(DenseGP(fantasy).predict(TEST + 0.01).mean.sum(), new)
    assert (found - expected).norm() < 0.05 * expected.norm()
    assert factored == [500]
