"""Time `optimize_acqf` in units of a training step: `python -m experiments.speed.acquisition`.

The data are standardised values of the Rastrigin function at uniform points, and the kernel is a
scaled Matérn with fixed hyperparameters. The first row includes the posterior's preparation. With
`--dense`, `SingleTaskGP` searches from the same starting points, and scores both answers.
"""

import argparse
import time
import warnings
from typing import Any, NamedTuple

import torch
from botorch.acquisition import LogExpectedImprovement, qLogExpectedImprovement
from botorch.exceptions import OptimizationWarning
from botorch.generation import gen_candidates_scipy
from botorch.models import SingleTaskGP
from botorch.optim import optimize_acqf
from botorch.sampling import SobolQMCNormalSampler
from gpytorch.kernels import MaternKernel, ScaleKernel
from gpytorch.likelihoods import GaussianLikelihood
from torch import Tensor

from sampletgp_torch import Compression, SampletMarginalLogLikelihood
from sampletgp_torch.bo import SampletSingleTaskGP

from ..data.synthetic import rastrigin_data
from ..runner.isolate import peak_memory_gb

_CASES = {2: (0.5, 3.0, 0.003), 3: (1.5, 2.0, 0.05)}  # by inputs: smoothness, lengthscale, noise
_BATCHES = {"LogEI": 1, "qLogEI, q = 4": 4}
_RADIUS, _RESTARTS, _RAW_SAMPLES, _MC_SAMPLES, _WARM_UP_SIZE = 5.12, 10, 512, 512, 3000


class Search(NamedTuple):
    """What `optimize_acqf` found; `failures` counts the restarts whose line search gave up."""

    points: Tensor
    seconds: float
    calls: int
    failures: int


def build(kind: Any, size: int, dimension: int, **options: Any) -> Any:
    nu, lengthscale, noise = _CASES[dimension]
    data = rastrigin_data(size, dimension)
    x, y = torch.from_numpy(data.train_x), torch.from_numpy(data.train_y)[:, None]
    kernel = ScaleKernel(MaternKernel(nu).initialize(lengthscale=lengthscale))
    return kind(
        x,
        (y - y.mean()) / y.std(),
        likelihood=GaussianLikelihood().initialize(noise=noise),
        covar_module=kernel.initialize(outputscale=1.0),
        outcome_transform=None,
        **options,
    )


def step_seconds(model: Any) -> float:
    start = time.perf_counter()
    mll = SampletMarginalLogLikelihood(model.likelihood, model.train())
    mll(model(*model.train_inputs), model.train_targets).backward()
    return time.perf_counter() - start


def improvement(model: Any, q: int, seed: int) -> Any:
    best = model.train_targets.max()
    if q == 1:
        return LogExpectedImprovement(model, best)
    sampler = SobolQMCNormalSampler(torch.Size([_MC_SAMPLES]), seed=seed)
    return qLogExpectedImprovement(model, best, sampler)


def search(model: Any, q: int, seed: int) -> Search:
    box = _RADIUS * torch.tensor([[-1.0], [1.0]]).double().expand(2, model.train_inputs[0].size(1))
    calls: list[None] = []
    failures: list[bool] = []
    acquisition = improvement(model, q, seed)
    acquisition.register_forward_hook(lambda *_: calls.append(None))

    def climb(*arguments: Any, **options: Any) -> tuple[Tensor, Tensor]:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            found = gen_candidates_scipy(*arguments, **options)
        for each in caught:  # `optimize_acqf` starts again if it sees a failure
            warnings.warn(each.message, stacklevel=1)
            failures.append(issubclass(each.category, OptimizationWarning))
        return found

    torch.manual_seed(seed)
    start = time.perf_counter()
    points, _ = optimize_acqf(acquisition, box, q, _RESTARTS, _RAW_SAMPLES, gen_candidates=climb)
    return Search(points, time.perf_counter() - start, len(calls), sum(failures))


def _print_row(*cells: object) -> None:
    texts = (f"{cell:.4g}" if isinstance(cell, float) else str(cell) for cell in cells)
    print("| " + " | ".join(texts) + " |", flush=True)


def _print_header(*cells: str) -> None:
    _print_row(*cells)
    print("|---" * len(cells) + "|")


def _report_speed(size: int, dimension: int, seed: int) -> None:
    small = build(
        SampletSingleTaskGP, _WARM_UP_SIZE, dimension, compression=Compression(solver="multilevel")
    )
    step_seconds(small)  # loads the compiled code
    small.posterior(torch.rand(2, dimension).double().requires_grad_()).rsample().sum().backward()
    model = build(SampletSingleTaskGP, size, dimension)
    step_seconds(model)  # makes the plans, which every later step reuses
    step, total = step_seconds(model), 0.0
    print(f"N = {size:,} in {dimension}-D. A training step takes {step:.3g} s.\n")
    _print_header("", "seconds", "steps", "calls", "failed line searches", "peak GB so far")
    for name, q in _BATCHES.items():
        _, seconds, calls, failures = search(model, q, seed)
        _print_row(name, seconds, seconds / step, calls, failures, peak_memory_gb())
        total += seconds
    _print_row("in all", total, total / step, "", "", peak_memory_gb())


def _report_against_dense(size: int, dimension: int, seeds: list[int]) -> None:
    models = [build(kind, size, dimension) for kind in (SampletSingleTaskGP, SingleTaskGP)]
    print(f"N = {size:,} in {dimension}-D. Each pair is ours and then dense's.\n")
    _print_header("", "seed", "dense value at the answer", "calls", "failed line searches")
    for name, q in _BATCHES.items():
        for seed in seeds:
            found = [search(model, q, seed) for model in models]
            exact = improvement(models[1], q, seed)
            values = [f"{exact(each.points).item():.5f}" for each in found]
            columns = values, [each.calls for each in found], [each.failures for each in found]
            _print_row(name, seed, *(", ".join(map(str, pair)) for pair in columns))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=100_000, help="training points")
    parser.add_argument("--dimension", type=int, choices=_CASES, default=3)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0], help="of the searches")
    parser.add_argument("--dense", action="store_true", help="compare answers, and time nothing")
    options = parser.parse_args()
    if options.dense:
        _report_against_dense(options.size, options.dimension, options.seeds)
    else:
        for seed in options.seeds:
            _report_speed(options.size, options.dimension, seed)


if __name__ == "__main__":
    main()
