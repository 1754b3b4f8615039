"""Joint samples and sample paths have the stock posterior's moments."""

from functools import partial

import pytest
import torch
from bo.twins import (
    BOUNDS,
    COMPRESSED,
    assert_compressed,
    assert_same_posterior,
    assert_sample_moments,
    build,
    data,
    matern,
    points,
    twins,
)
from botorch.acquisition.thompson_sampling import PathwiseThompsonSampling
from botorch.fit import fit_gpytorch_mll
from botorch.generation import MaxPosteriorSampling
from botorch.models import ModelListGP, SingleTaskGP
from botorch.optim import optimize_acqf
from botorch.sampling.pathwise import (
    MatheronPath,
    draw_kernel_feature_paths,
    draw_matheron_paths,
    get_matheron_path_model,
)

from sampletgp_torch import SampletKernel, SampletMarginalLogLikelihood

SAMPLES = torch.Size([1500])
TEST = torch.cat([points(4), points(4) + 0.1])
MANY = 4200  # joint samples at this many points are pathwise


def by_output(samples):
    return samples.mT.flatten(1)


@pytest.mark.parametrize("outputs", [1, 2])
@pytest.mark.parametrize("others", [0, MANY])
def test_joint_samples(outputs, others):
    ours, stock = twins(outputs=outputs)
    with torch.no_grad():
        samples = ours.posterior(torch.cat([TEST, points(others)])).rsample(torch.Size([400]))
    assert_sample_moments(by_output(samples[:, : len(TEST)]), stock.posterior(TEST))
    assert_compressed(ours)


def test_max_posterior_sampling_picks_what_the_stock_model_picks():
    ours, stock = twins()
    candidates = points(200)
    with torch.no_grad():
        picks = [MaxPosteriorSampling(m)(candidates, num_samples=4000) for m in (ours, stock)]
    found, expected = ((p[:, None] == candidates).all(-1).double().mean(0) for p in picks)
    assert (found - expected).abs().max() <= 0.05 < expected.max() < 0.9
    assert_compressed(ours)


@pytest.mark.parametrize(
    "options", [{}, {"kernel": matern}, {"known_noise": True}, {"outputs": 2}], ids=", ".join
)
def test_matheron_paths(options):
    ours, stock = twins(**options)
    samples = get_matheron_path_model(ours, SAMPLES)(TEST)
    assert_sample_moments(by_output(samples), stock.posterior(TEST))
    assert_compressed(ours)


def test_matheron_paths_of_a_model_list():
    pairs = [twins(), twins(size=250, seed=3)]
    ours, stock = (ModelListGP(*models) for models in zip(*pairs, strict=True))
    samples = get_matheron_path_model(ours, SAMPLES)(TEST)
    assert_sample_moments(by_output(samples), stock.posterior(TEST))
    assert_compressed(ours)


def test_matheron_paths_after_conditioning():
    ours, stock = twins()
    stock.posterior(TEST)
    new = TEST[:2], data(2)[1]
    ours, stock = (model.condition_on_observations(*new) for model in (ours, stock))
    assert_sample_moments(draw_matheron_paths(ours, SAMPLES)(TEST), stock.posterior(TEST))
    assert ours.diagnostics.num_points == 300
    assert_compressed(ours)


@pytest.mark.parametrize("options", [{}, {"known_noise": True}, {"outputs": 2}], ids=str)
def test_matheron_paths_from_another_prior_sampler(options):
    ours, stock = twins(**options)
    prior = partial(draw_kernel_feature_paths, num_features=2048)
    paths = draw_matheron_paths(ours, torch.Size([300]), prior_sampler=prior)
    assert_sample_moments(paths(TEST).flatten(1), stock.posterior(TEST))
    assert_compressed(ours)


def test_paths_broadcast_as_botorchs_do_and_are_differentiable():
    ours, stock = twins()
    paths, expected = (draw_matheron_paths(model, torch.Size([2, 3])) for model in (ours, stock))
    assert isinstance(expected, MatheronPath)  # the stock model is left to BoTorch
    for shape in [(4,), (3, 4), (2, 1, 4), (5, 2, 3, 4)]:
        assert paths(points(*shape)).shape == expected(points(*shape)).shape
    own = points(2, 3, 4)
    torch.testing.assert_close(paths(own)[1, 2], paths(own[1, 2])[1, 2])
    assert torch.autograd.gradcheck(paths, points(3, 1).requires_grad_(), atol=1e-4)


def test_pathwise_thompson_sampling_maximises_each_path():
    ours, _ = twins()
    acquisition = PathwiseThompsonSampling(ours)
    found, value = optimize_acqf(acquisition, BOUNDS, q=2, num_restarts=4, raw_samples=256)
    assert value == pytest.approx(acquisition(found[None]).item())
    assert value >= acquisition(points(2000, 2)).max()
    assert_compressed(ours)


def test_stock_model_with_a_samplet_kernel_fits_predicts_and_draws_paths():
    ours = build(SingleTaskGP, kernel=lambda: SampletKernel(matern(), COMPRESSED))
    stock = build(SingleTaskGP, kernel=matern)
    fit_gpytorch_mll(SampletMarginalLogLikelihood(ours.likelihood, ours), max_attempts=1)
    stock.load_state_dict(ours.state_dict())
    assert_same_posterior(ours.posterior(points(3, 4)), stock.posterior(points(3, 4)))
    assert_sample_moments(draw_matheron_paths(ours, SAMPLES)(TEST), stock.posterior(TEST))
    new = data(2, seed=9)
    ours, stock = (model.condition_on_observations(*new) for model in (ours, stock))
    assert_same_posterior(ours.posterior(TEST), stock.posterior(TEST))
    assert_compressed(ours)
