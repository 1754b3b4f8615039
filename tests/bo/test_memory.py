"""No BoTorch route forms an N x N matrix, or a copy of the training inputs per batch."""

import gc
import weakref
from functools import partial

import pytest
import torch
from botorch.acquisition import (
    LogExpectedImprovement,
    UpperConfidenceBound,
    qKnowledgeGradient,
    qLogExpectedImprovement,
    qLogNoisyExpectedImprovement,
)
from botorch.acquisition.objective import GenericMCObjective, ScalarizedPosteriorTransform
from botorch.acquisition.thompson_sampling import PathwiseThompsonSampling
from botorch.fit import fit_gpytorch_mll
from botorch.generation import MaxPosteriorSampling
from botorch.models import ModelList, ModelListGP, SingleTaskGP
from botorch.models.transforms import Normalize
from botorch.optim import optimize_acqf
from botorch.sampling.pathwise import draw_kernel_feature_paths, draw_matheron_paths
from gp.helpers import COMPRESSED, data
from gp.tripwire import SIZE, LargestTensor, bounded_memory
from gpytorch.kernels import RBFKernel
from gpytorch.mlls import ExactMarginalLogLikelihood, SumMarginalLogLikelihood

from sampletgp_torch import SampletGP, SampletKernel, SampletMarginalLogLikelihood
from sampletgp_torch._native import memory
from sampletgp_torch.bo import SampletSingleTaskGP, ThompsonOptimizer, select_baseline

X, Y = data(SIZE, dim=1)
BOUNDS = torch.tensor([[0.0], [1.0]], dtype=torch.float64)
SUM = GenericMCObjective(lambda samples, X: samples.sum(-1))
SHORT_SEARCH = {"maxiter": 2, "num_inner_restarts": 2, "raw_inner_samples": 16}
ONE_STEP = {"max_attempts": 1, "optimizer_kwargs": {"options": {"maxiter": 1}}}


def build(outputs=1, known_noise=False, kind=SampletSingleTaskGP, **options):
    y = Y[:, None] * torch.arange(1, outputs + 1)
    variances = (0.01 + 0.01 * X).expand_as(y) if known_noise else None
    return kind(X, y, variances, input_transform=Normalize(1), **options)


@pytest.fixture(scope="module")
def model():
    """Factored, which also loads the compiled code; that is slow under tracing."""
    model = build()
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model), **ONE_STEP)
    assert model.posterior(X[:300]).variance.min() > 0
    assert model.diagnostics.method == "samplet"
    return model


@pytest.mark.parametrize("kind", [ExactMarginalLogLikelihood, SampletMarginalLogLikelihood])
def test_fitting(model, kind):
    fresh = build(known_noise=kind is ExactMarginalLogLikelihood)
    with bounded_memory():
        fit_gpytorch_mll(kind(fresh.likelihood, fresh), **ONE_STEP)
    assert fresh.diagnostics.method == "samplet"


def test_samplet_gp_keeps_its_route_beside_botorch(model):
    plain = SampletGP(X, Y)
    with bounded_memory():
        ExactMarginalLogLikelihood(plain.likelihood, plain)(plain(X), Y).backward()
    assert plain.diagnostics.method == "samplet"


ACQUISITIONS = {
    "LogEI": lambda model: LogExpectedImprovement(model, 1.0),
    "UCB": lambda model: UpperConfidenceBound(model, 4.0),
    "qLogEI": lambda model: qLogExpectedImprovement(model, 1.0),
    "qLogNEI": lambda m: qLogNoisyExpectedImprovement(
        m, select_baseline(m, X, 8), prune_baseline=False
    ),
    "qKG": lambda model: qKnowledgeGradient(model, 4),
    "Thompson": PathwiseThompsonSampling,
}


@pytest.mark.parametrize("name", ACQUISITIONS)
def test_optimize_acqf(model, name):
    with bounded_memory():
        acquisition = ACQUISITIONS[name](model)
        value = optimize_acqf(acquisition, BOUNDS, 1, 2, 32, SHORT_SEARCH)[1]
    assert value.isfinite()


@pytest.mark.parametrize("options", [{}, {"outputs": 2, "known_noise": True}], ids=str)
def test_batches_and_fantasies_do_not_copy_the_training_inputs(options):
    """With two inputs, a copy per batch is twice the size of a covariance row per batch."""
    (x, y), batches, outputs = data(300), 16, options.get("outputs", 1)
    y = y[:, None].repeat(1, outputs)
    variances = torch.full_like(y, 0.01) if options else None
    scaling = Normalize(2)
    model = SampletSingleTaskGP(x, y, variances, input_transform=scaling, compression=COMPRESSED)
    model.posterior(x[:1])
    total = ScalarizedPosteriorTransform(torch.ones(outputs, dtype=torch.float64))
    knowledge = qKnowledgeGradient(model, 1, posterior_transform=total)
    improvement = LogExpectedImprovement(model, 1.0, total)
    candidates = torch.rand(batches, 2, 2, dtype=torch.float64, requires_grad=True)
    with LargestTensor() as mode:
        (knowledge(candidates) + improvement(candidates[:, :1])).sum().backward()
    assert mode.largest < 8 * x.numel() * batches * outputs
    assert model.diagnostics.method == "samplet"


def test_sampling(model):
    candidates = torch.rand(50_000, 1, dtype=torch.float64)
    stock_prior = partial(draw_kernel_feature_paths, num_features=1024)
    with bounded_memory(), torch.no_grad():
        assert MaxPosteriorSampling(model)(candidates, num_samples=2).shape == (2, 1)
        conditioned = model.condition_on_observations(X[:2], Y[:2, None])
        assert draw_matheron_paths(conditioned, torch.Size([2]))(X[:99]).isfinite().all()
        assert draw_matheron_paths(model, torch.Size([2]), stock_prior)(X[:99]).isfinite().all()


def test_several_outputs_and_model_lists(model):
    both, listed = build(outputs=2), ModelListGP(model, build())
    with bounded_memory():
        fit_gpytorch_mll(SumMarginalLogLikelihood(listed.likelihood, listed), **ONE_STEP)
        for each in (both, listed):
            acquisition = qLogExpectedImprovement(each, 1.0, objective=SUM)
            assert optimize_acqf(acquisition, BOUNDS, 2, 1, 8, {"maxiter": 1})[1].isfinite()
        for each in (both, ModelList(*listed.models)):
            assert MaxPosteriorSampling(each, SUM)(X[:4200], num_samples=2).shape == (2, 1)
        with pytest.raises(RuntimeError, match="ModelList in place of ModelListGP"):
            MaxPosteriorSampling(listed, SUM)(X)


def test_optimizer(model):
    optimizer = ThompsonOptimizer(BOUNDS, batch_size=10, refit_steps=0)
    optimizer.tell(X, Y)
    with bounded_memory():
        result = optimizer.run(lambda x: torch.sin(6 * x), SIZE + 11, progress=False)
    assert result.y[-1] > 0.99
    assert optimizer.model.diagnostics.method == "samplet"


def test_the_factor_of_a_discarded_model_does_not_crowd_out_the_next(model, monkeypatch):
    gc.disable()
    try:
        earlier = build()
        earlier.posterior(X[:1])
        strategy = weakref.ref(earlier.prediction_strategy)
        del earlier
        assert strategy() is not None
        monkeypatch.setattr(memory, "_UNCHECKED_BYTES", 0)
        monkeypatch.setattr(memory, "free_memory", lambda: 1e10 if strategy() is None else 0.0)
        later = build()
        assert later.posterior(X[:1]).variance > 0
    finally:
        gc.enable()
    assert later.diagnostics.method == "samplet"


def test_routes_that_would_be_dense_name_the_way_out(model):
    stock = build(kind=SingleTaskGP, covar_module=SampletKernel(RBFKernel()))
    with bounded_memory():
        with pytest.raises(RuntimeError, match="SampletSingleTaskGP"):
            fit_gpytorch_mll(ExactMarginalLogLikelihood(stock.likelihood, stock))
        with pytest.raises(RuntimeError, match="SampletSingleTaskGP"):
            MaxPosteriorSampling(stock)(X)
        assert LogExpectedImprovement(stock, 1.0)(X[:4, None]).isfinite().all()
        assert draw_matheron_paths(stock, torch.Size([2]))(X[:4]).isfinite().all()
    with pytest.raises(RuntimeError, match="select_baseline"):
        qLogNoisyExpectedImprovement(model, X)
