"""GPyTorch's three recipes for several outputs, each with one line changed.

`python -m experiments.speed.multitask [RECIPE ...]` trains each by Adam with GPyTorch's own loss,
predicts, and prints the times and each output's error. Leaving the compressed path is an error.
The changed line is the one with `SampletKernel`.
"""

import argparse
import resource
import statistics
import time
import warnings

import torch
from gpytorch import kernels, likelihoods, means, settings
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from gpytorch.mlls import ExactMarginalLogLikelihood
from gpytorch.models import ExactGP
from linear_operator.utils.warnings import PerformanceWarning
from torch import Tensor

from sampletgp_torch import SampletKernel

_OUTPUTS = 2
_DEVIATION = 0.2  # of the noise
_TEST_POINTS = 2000


class Kronecker(ExactGP):
    """Every output at every point."""

    def __init__(self, x: Tensor, y: Tensor) -> None:
        super().__init__(x, y, likelihoods.MultitaskGaussianLikelihood(_OUTPUTS))
        self.mean_module = means.MultitaskMean(means.ConstantMean(), _OUTPUTS)
        self.covar_module = SampletKernel(kernels.MultitaskKernel(kernels.RBFKernel(), _OUTPUTS))

    def forward(self, x: Tensor) -> MultivariateNormal:
        return MultitaskMultivariateNormal(self.mean_module(x), self.covar_module(x))


class Independent(ExactGP):
    """A batch of outputs that share nothing."""

    def __init__(self, x: Tensor, y: Tensor) -> None:
        super().__init__(x, y, likelihoods.MultitaskGaussianLikelihood(_OUTPUTS))
        batch = torch.Size([_OUTPUTS])
        self.mean_module = means.ConstantMean(batch_shape=batch)
        kernel = kernels.ScaleKernel(kernels.RBFKernel(batch_shape=batch), batch_shape=batch)
        self.covar_module = SampletKernel(kernel)

    def forward(self, x: Tensor) -> MultivariateNormal:
        batch = MultivariateNormal(self.mean_module(x), self.covar_module(x))
        return MultitaskMultivariateNormal.from_batch_mvn(batch)


class Hadamard(ExactGP):
    """One output at each point."""

    def __init__(self, x: Tensor, y: Tensor) -> None:
        i = torch.randint(_OUTPUTS, (len(x), 1))
        super().__init__((x, i), y.gather(1, i)[:, 0], likelihoods.GaussianLikelihood())
        self.mean_module = means.ConstantMean()
        self.covar_module = SampletKernel(kernels.RBFKernel())
        self.task_covar_module = kernels.IndexKernel(_OUTPUTS, rank=1)

    def forward(self, x: Tensor, i: Tensor) -> MultivariateNormal:
        covariance = self.covar_module(x).mul(self.task_covar_module(i))
        return MultivariateNormal(self.mean_module(x), covariance)


_RECIPES = {kind.__name__.lower(): kind for kind in (Kronecker, Hadamard, Independent)}


def _truth(x: Tensor) -> Tensor:
    phase = 2 * torch.pi * x
    return torch.stack([phase.sin().sum(-1), phase.cos().sum(-1)], dim=-1)


def _run(name: str, size: int, inputs: int, steps: int) -> None:
    torch.manual_seed(0)
    x, test = torch.rand(size, inputs), torch.rand(_TEST_POINTS, inputs)
    model = _RECIPES[name](x, _truth(x) + _DEVIATION * torch.randn(size, _OUTPUTS))
    optimizer = torch.optim.Adam(model.parameters(), lr=0.1)
    mll, seconds = ExactMarginalLogLikelihood(model.likelihood, model), []
    for _ in range(steps):
        start = time.perf_counter()
        optimizer.zero_grad()
        loss = -mll(model(*model.train_inputs), model.train_targets)
        loss.backward()
        optimizer.step()
        seconds.append(time.perf_counter() - start)

    arguments = [test]
    if isinstance(model, Hadamard):
        outputs = torch.arange(_OUTPUTS).repeat(len(test)).unsqueeze(-1)
        arguments = [test.repeat_interleave(_OUTPUTS, dim=0), outputs]
    start = time.perf_counter()
    with torch.no_grad(), settings.fast_pred_var():
        predicted = model.likelihood(model.eval()(*arguments))
        mean, deviation = (each.view(-1, _OUTPUTS) for each in (predicted.mean, predicted.stddev))
    predicting = time.perf_counter() - start
    errors = (mean - _truth(test)).square().mean(dim=0).sqrt()
    diagnostics = model.covar_module.diagnostics
    solver = diagnostics.solver if diagnostics else None
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(
        f"{name:<12}{model.train_targets.numel():>8,} rows by {solver}: "
        f"step {statistics.median(seconds):.2f} s, all {sum(seconds):.0f} s, prediction "
        f"{predicting:.1f} s, {peak:.1f} GB; loss {loss.item():.3f}, RMSE "
        f"{' '.join(f'{each:.3f}' for each in errors)}, mean deviation {deviation.mean():.3f}",
        flush=True,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("recipes", nargs="*", help=f"some of {', '.join(_RECIPES)}; all by default")
    parser.add_argument("--size", type=int, default=20_000, help="points")
    parser.add_argument("--inputs", type=int, default=2)
    parser.add_argument("--steps", type=int, default=50)
    options = parser.parse_args()
    if unknown := set(options.recipes) - set(_RECIPES):
        parser.error(f"there is no recipe {', '.join(sorted(unknown))}")
    warnings.simplefilter("error", PerformanceWarning)
    for name in options.recipes or _RECIPES:
        _run(name, options.size, options.inputs, options.steps)


if __name__ == "__main__":
    main()
