"""Two and three ranks against one process, and that against the dense reference."""

import io
from unittest.mock import patch

import numpy as np
import torch
import torch.distributed as dist
from gpytorch.kernels import LinearKernel, MaternKernel, ScaleKernel
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood
from launch import on_ranks
from point_sets import point_set
from reference import DenseGP, assert_likelihood_promise, assert_prediction_promise, flat_gradient

from sampletgp_torch import (
    Compression,
    SampletGP,
    SampletLaplaceGP,
    SampletMarginalLogLikelihood,
    fit,
    leave_one_out,
)
from sampletgp_torch._system.multilevel import factor, precisions
from sampletgp_torch.distributed import distribute
from sampletgp_torch.likelihoods import LogitLikelihood

OPTIONS = Compression(dense_below=0, solver="multilevel")


def data(kind, size, dimension=2):
    torch.manual_seed(0)
    x = torch.from_numpy(point_set(kind, size, dimension))
    return x, torch.sin(6 * x).sum(-1) + 0.1 * torch.randn(size, dtype=torch.float64)


def model_for(kind, size, dimension=2, kernel=None, noise=None, options=OPTIONS):
    likelihood = None if noise is None else FixedNoiseGaussianLikelihood(noise)
    kernel = kernel or ScaleKernel(MaternKernel(0.5))
    x, y = data(kind, size, dimension)
    model = SampletGP(x, y, likelihood, covar_module=kernel, compression=options)
    if noise is None:
        model.likelihood.noise = 0.01
    return distribute(model)


def likelihood_of(model, **options):
    mll = SampletMarginalLogLikelihood(model.likelihood, model.train(), **options)
    return mll(model(*model.train_inputs), model.train_targets)


def step_and_predictions(model, solver="multilevel"):
    is_alone = not dist.is_initialized()
    if is_alone:
        assert_likelihood_promise(model, likelihood_of(model))
    value = likelihood_of(model)
    gradient = flat_gradient(value, model)
    x = model.train_inputs[0]
    test = x[torch.arange(300) % len(x)] + 0.003 * torch.randn(300, x.size(1), dtype=x.dtype)
    with torch.no_grad():
        posterior = model.eval()(test)
        mean, variance = posterior.mean, posterior.variance
        if is_alone:
            assert_prediction_promise(mean, variance, DenseGP(model).predict(test))
    assert model.diagnostics.solver == solver
    return {"value": value, "gradient": gradient, "mean": mean, "variance": variance.log()}


def uniform():
    """With what a rank holds, so that all of them doing all the work would not pass."""
    model = model_for("uniform", 2003)
    found = step_and_predictions(model)
    system = model.prediction_strategy.posterior.covariance.training_sets[0].matrix.lazy.system
    held = system.factor_products.factor
    share = len(held.rows) / held.plan.num_rows
    assert share < 1.25 / (dist.get_world_size() if dist.is_initialized() else 1)
    stored = io.BytesIO()
    torch.save(model, stored)
    return found | {"stored": stored.getvalue()}


def heavy_tailed():
    noise = torch.linspace(0.005, 0.05, 1205, dtype=torch.float64)
    return step_and_predictions(model_for("heavy-tailed", 1205, noise=noise))


def clustered_with_a_low_rank_term():
    """And with the factor in single precision, as if it were very large."""
    kernel = ScaleKernel(MaternKernel(1.5)) + LinearKernel()
    with patch.object(factor, "_LARGE", 0):
        return step_and_predictions(model_for("clustered", 700, 3, kernel))


def few_points():
    """Three ranks have a leaf each but one group between them; then fewer leaves than ranks."""
    found = [step_and_predictions(model_for("uniform", size)) for size in (25, 7)]
    return {name: torch.stack([each[name] for each in found]) for name in found[0]}


def run_locally():
    options = Compression(dense_below=0, solver="supernodal")
    return step_and_predictions(model_for("uniform", 300, options=options), "supernodal")


def roots_and_derivatives():
    model = model_for("clustered", 1100)
    found = {
        "stochastic": flat_gradient(likelihood_of(model, trace="stochastic", num_probes=9), model),
        "draws": model.likelihood(model(*model.train_inputs)).sample(torch.Size([2])),
    }
    with patch.object(precisions, "_PAIRS", 2**13):  # so that ranks have unequal numbers of batches
        found["left out"] = leave_one_out(model).variance.log()
    test = torch.rand(3, 2, dtype=torch.float64, requires_grad=True)
    return found | {"slope": torch.autograd.grad(model.eval()(test).stddev.sum(), test)[0]}


def moving_points():
    """The second step keeps the plans of the first."""
    model, found = model_for("clustered", 600), {}
    for name in ("first", "moved"):
        x = model.train_inputs[0].detach()
        model.set_train_data((x + 1e-3 * x.sin()).requires_grad_())
        (found[name],) = torch.autograd.grad(likelihood_of(model), model.train_inputs)
    assert model.diagnostics.reused_pattern
    return found


def fitted():
    model = model_for("uniform", 300, kernel=MaternKernel(1.5))
    model.mean_module.requires_grad_(False)
    report = fit(model, tolerance=1e-2, progress=False)
    assert report.converged and model.diagnostics.solver == "multilevel"
    return {
        "parameters": torch.cat([parameter.flatten() for parameter in model.parameters()]),
        "evaluations": torch.tensor(report.evaluations),
        "errors": torch.cat([error.flatten() for error in report.standard_errors.values()]),
    }


def labels():
    x, y = data("uniform", 400)
    model = SampletLaplaceGP(x, (y > 0).double(), LogitLikelihood(), compression=OPTIONS)
    with torch.no_grad():
        mean = distribute(model).eval()(x[:20] + 0.01).mean
    assert model.diagnostics.solver == "multilevel"
    return {"mean": mean}


CASES = (
    uniform,
    heavy_tailed,
    clustered_with_a_low_rank_term,
    few_points,
    run_locally,
    roots_and_derivatives,
    moving_points,
    fitted,
    labels,
)


def results(cases):
    return {
        (case.__name__, name): value.detach().numpy() if torch.is_tensor(value) else value
        for case in cases
        for name, value in case().items()
    }


def main():
    expected = results(CASES)
    del expected["uniform", "stored"]
    compared = 0
    for size, cases in ((2, CASES[:2]), (3, CASES)):
        first, *others = on_ranks(lambda rank, cases=cases: results(cases), size)
        for key in first.keys() & expected.keys():
            value = expected[key]
            compared += 1
            np.testing.assert_allclose(first[key], value, 1e-6, 1e-6, err_msg=f"{key} on {size}")
            for other in others:
                np.testing.assert_array_equal(other[key], first[key], f"{key} on {size}")
    opened = torch.load(io.BytesIO(others[-1]["uniform", "stored"]), weights_only=False)
    np.testing.assert_allclose(likelihood_of(opened).item(), expected["uniform", "value"], 1e-9)
    print(f"{compared} results agree")
