"""Acquisitions on the route of a large model: tree sums and conditioning sets, and no solves."""

import copy
import warnings
from functools import partial

import pytest
import torch
from bo.twins import assert_compressed, value_and_gradient
from botorch.acquisition import (
    LogExpectedImprovement,
    qKnowledgeGradient,
    qLogExpectedImprovement,
    qLogNoisyExpectedImprovement,
)
from botorch.exceptions import OptimizationWarning
from botorch.generation import gen_candidates_scipy
from botorch.models import SingleTaskGP
from botorch.sampling import SobolQMCNormalSampler
from botorch.sampling.pathwise import draw_matheron_paths
from gpytorch.kernels import MaternKernel
from gpytorch.likelihoods import GaussianLikelihood
from prediction_routes import local_route

from sampletgp_torch import Compression, SampletKernel
from sampletgp_torch._gp.prediction import training
from sampletgp_torch.bo import SampletSingleTaskGP

SIZE, FANTASIES = 1200, 4
CASES = {2: (2.5, 0.15, "supernodal"), 3: (1.5, 0.3, "multilevel")}  # ν, lengthscale, solver


def sampler(count=64):
    return SobolQMCNormalSampler(torch.Size([count]), seed=0)


def best_rows(model, count=8):
    return model.train_inputs[0][model.train_targets.topk(count).indices]


ACQUISITIONS = {  # with the points that each takes
    "LogEI": (lambda m: LogExpectedImprovement(m, 1.5), 1),
    "qLogEI": (lambda m: qLogExpectedImprovement(m, 1.5, sampler()), 3),
    "qLogNEI": (
        lambda m: qLogNoisyExpectedImprovement(m, best_rows(m), sampler(), prune_baseline=False),
        2,
    ),
    "qKG": (lambda m: qKnowledgeGradient(m, FANTASIES, sampler(FANTASIES)), 1 + FANTASIES),
}


@pytest.fixture(scope="module", params=CASES)
def models(request):
    """Ours, the stock model with our kernel, and the dense one, for a function with many peaks."""
    nu, lengthscale, solver = CASES[request.param]
    generator = torch.Generator().manual_seed(0)
    x = torch.rand(SIZE, request.param, generator=generator, dtype=torch.float64)
    y = (14 * x).cos().sum(-1) - 2 * (x - 0.5).square().sum(-1)
    y = y + 0.15 * torch.randn(SIZE, generator=generator, dtype=torch.float64)
    compression = Compression(dense_below=0, solver=solver)

    def build(kind, wrap=lambda kernel: kernel, **options):
        kernel = wrap(MaternKernel(nu=nu).initialize(lengthscale=lengthscale))
        likelihood = GaussianLikelihood().initialize(noise=0.02)
        return kind(x, y[:, None], likelihood=likelihood, covar_module=kernel, **options).eval()

    ours = build(SampletSingleTaskGP, compression=compression)
    plain = build(SingleTaskGP, lambda kernel: SampletKernel(kernel, compression))
    yield ours, plain, build(SingleTaskGP)
    assert_compressed(ours)
    assert ours.diagnostics.solver == solver


def anywhere(model, *shape):
    return torch.rand(*shape, model.train_inputs[0].size(1), dtype=torch.float64)


def knowledge_gradient(dense, x):
    """From the joint posterior, since the stock model's fantasies each copy a dense factor."""
    joint, noisy = dense.posterior(x), dense.posterior(x[:, :1], observation_noise=True)
    surprise = (sampler(FANTASIES)(noisy) - noisy.mean) / noisy.variance
    update = joint.covariance_matrix[:, 0, 1:] * surprise[..., 0, 0].T
    return (joint.mean[:, 1:, 0] + update).mean(dim=1)


@pytest.mark.parametrize("name", ACQUISITIONS)
def test_values_and_gradients(models, name):
    """Batches lie about the best points, so that they are correlated but span several cells."""
    (make, count), (*compressed, dense) = ACQUISITIONS[name], models
    candidates = best_rows(dense, 4)[:, None] + 0.15 * (anywhere(dense, 4, count) - 0.5)
    reference = partial(knowledge_gradient, dense) if name == "qKG" else make(dense)
    expected, exact = value_and_gradient(reference, candidates)
    for model in compressed:
        with local_route():
            model.posterior(candidates)  # the stock class fantasises only after a prediction
            value, gradient = value_and_gradient(make(model), candidates)
        torch.testing.assert_close(value, expected, rtol=0.01, atol=0.01)
        for part in (slice(None), slice(0, 1)):
            assert (gradient - exact)[:, part].norm() <= 0.05 * exact[:, part].norm()


@pytest.mark.parametrize("name", ["qLogNEI", "qKG"])
def test_more_batches_than_fit_at_once_take_no_solves(models, name, monkeypatch):
    (make, count), (ours, *_) = ACQUISITIONS[name], models
    candidates = anywhere(ours, 9, count)
    with local_route():
        acquisition = make(ours)
        expected = value_and_gradient(acquisition, candidates)
        monkeypatch.setattr(training, "_MOST_PAIRS", 250)
        monkeypatch.setattr(training, "_MOST_POINTS", 20)
        found = value_and_gradient(acquisition, candidates)
    torch.testing.assert_close(found, expected, rtol=0.01, atol=0.01)


def test_paths_and_their_gradients_are_those_of_a_dense_factor(models):
    ours, _, dense = models
    exact = copy.deepcopy(ours)
    exact.covar_module.compression = Compression(dense_below=SIZE + 1)
    points = anywhere(dense, 30)

    def evaluate(model):
        torch.manual_seed(1)
        return value_and_gradient(draw_matheron_paths(model, torch.Size([3])), points)

    expected, slopes = evaluate(exact)
    with local_route():
        found, gradient = evaluate(ours)
    assert exact.diagnostics.method == "dense"
    assert ((found - expected).abs() <= 0.1 * dense.posterior(points).variance.sqrt().T).all()
    assert (gradient - slopes).norm() <= 0.01 * slopes.norm()


@pytest.mark.parametrize(("name", "restarts"), [("LogEI", 40), ("qLogEI", 6), ("qLogNEI", 3)])
def test_line_searches_pass_the_borders_of_cells(models, name, restarts):
    (make, count), (ours, _, dense) = ACQUISITIONS[name], models
    starts, exact = anywhere(dense, restarts, count), make(dense)

    def climb(acquisition):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            points, _ = gen_candidates_scipy(starts, acquisition, 0.0, 1.0)
        failures = sum(issubclass(each.category, OptimizationWarning) for each in caught)
        return exact(points).max().item(), failures

    highest, dense_failures = climb(exact)
    with local_route():
        reached, failures = climb(make(ours))
    assert reached >= highest - 1e-3
    assert failures <= dense_failures
