"""Time BoTorch's own loop with either model: `python -m experiments.speed.botorch_loop`.

The data are noisy values of the 2-D Ackley function at uniform points, and the kernel is a scaled
Matérn 5/2. Each row comes from a fresh process, whose peak memory includes the libraries.
"""

import argparse
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from botorch.acquisition import LogExpectedImprovement, qLogExpectedImprovement
from botorch.fit import fit_gpytorch_mll
from botorch.generation import MaxPosteriorSampling
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize
from botorch.models.utils.gpytorch_modules import get_matern_kernel_with_gamma_prior
from botorch.optim import optimize_acqf
from botorch.optim.fit import fit_gpytorch_mll_torch
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch import Tensor

from sampletgp_torch import Compression, fit
from sampletgp_torch.bo import SampletSingleTaskGP

from ..data.dataset import Floats
from ..data.synthetic import ACKLEY_RADIUS, negative_ackley
from ..runner.isolate import Outcome, peak_memory_gb, run_isolated

_BOUNDS = ACKLEY_RADIUS * torch.tensor([[-1.0, -1.0], [1.0, 1.0]], dtype=torch.float64)
_NOISE_SD, _BATCH, _TEST_POINTS, _WARM_UP_SIZE = 0.1, 100, 500, 300
_SECONDS, _MEMORY_GB = 900, 20
_MODELS: dict[str, Callable[..., SingleTaskGP]] = {
    "stock": SingleTaskGP,
    "ours": SampletSingleTaskGP,
    "compressed": partial(SampletSingleTaskGP, compression=Compression(dense_below=0)),
}


def _points(count: int, seed: int) -> Tensor:
    unit = torch.from_numpy(np.random.default_rng(seed).random((count, 2)))
    return torch.lerp(_BOUNDS[0], _BOUNDS[1], unit)


def _model(side: str, size: int) -> Any:
    x = _points(size, seed=0)
    y = negative_ackley(x.numpy()) + _NOISE_SD * np.random.default_rng(1).standard_normal(size)
    return _MODELS[side](
        x,
        torch.from_numpy(y)[:, None],
        likelihood=GaussianLikelihood(),
        covar_module=get_matern_kernel_with_gamma_prior(2),
        input_transform=Normalize(2, bounds=_BOUNDS),
    )


def _thompson(model: Any, num_candidates: int) -> Tensor:
    with torch.no_grad():
        return MaxPosteriorSampling(model)(_points(num_candidates, seed=2), num_samples=_BATCH)


def _refit(model: Any, steps: int) -> None:
    """By Adam, so that every model takes the same number of gradients."""
    adam = partial(torch.optim.Adam, lr=0.02)
    fit_gpytorch_mll(
        ExactMarginalLogLikelihood(model.likelihood, model),
        optimizer=fit_gpytorch_mll_torch,
        optimizer_kwargs={"step_limit": steps, "optimizer": adam},
    )


def _warm_up(side: str) -> None:
    """Load the compiled code."""
    torch.manual_seed(0)
    model = _model("stock" if side == "stock" else "compressed", _WARM_UP_SIZE)
    _refit(model, 1)
    model.posterior(_points(_WARM_UP_SIZE, seed=2)).variance.sum()


def _values(points: Tensor) -> Floats:
    return negative_ackley(points.detach().numpy())


def _whole_loop(size: int) -> Outcome:
    _warm_up("ours")
    model, rows = _model("ours", size), []

    def record(name: str, step: Callable[[], Any]) -> None:
        start = time.perf_counter()
        result = step()
        value = f"{_values(result).max():.2f}" if torch.is_tensor(result) else "–"
        rows.append((name, time.perf_counter() - start, peak_memory_gb(), value))

    def optimize(kind: Any, q: int) -> Tensor:
        best = model.outcome_transform.untransform(model.train_targets[:, None])[0].max()
        return optimize_acqf(kind(model, best), _BOUNDS, q, num_restarts=10, raw_samples=512)[0]

    mll = ExactMarginalLogLikelihood(model.likelihood, model)
    record("`fit_gpytorch_mll`", partial(fit_gpytorch_mll, mll))
    record("factor for predictions", partial(model.posterior, _BOUNDS))
    record("LogEI, 10 restarts from 512", partial(optimize, LogExpectedImprovement, 1))
    record("qLogEI, q = 4, 10 restarts from 512", partial(optimize, qLogExpectedImprovement, 4))
    record(f"{_BATCH} Thompson points of {size:,} candidates", partial(_thompson, model, size))
    return Outcome({"rows": rows})


def _hyperparameters(size: int) -> Outcome:
    model = _model("ours", size)
    fit(model, progress=False)
    state = model.state_dict().items()
    return Outcome(arrays={name: value.numpy() for name, value in state if "raw_" in name})


@dataclass(frozen=True)
class Round:
    """A refit from good hyperparameters, and then a batch of Thompson points."""

    start: dict[str, Any]
    steps: int
    num_candidates: int

    def measure(self, side: str, size: int) -> Outcome:
        _warm_up(side)
        model = _model(side, size)
        model.load_state_dict({k: torch.from_numpy(v) for k, v in self.start.items()}, strict=False)
        start = time.perf_counter()
        _refit(model, self.steps)
        refitted = time.perf_counter()
        points = _thompson(model, self.num_candidates)
        values = {
            "seconds": time.perf_counter() - start,
            "refit": refitted - start,
            "memory_gb": peak_memory_gb(),
            "value": float(_values(points).mean()),
        }
        with torch.no_grad():
            posterior = model.posterior(_points(_TEST_POINTS, seed=3))
            arrays = {"mean": posterior.mean.numpy(), "variance": posterior.variance.numpy()}
        return Outcome(values, arrays)


def _run(task: Callable[..., Outcome], *arguments: Any) -> Outcome:
    return run_isolated(partial(task, *arguments), _SECONDS, _MEMORY_GB)


def _print_row(*cells: object) -> None:
    texts = (f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells)
    print("| " + " | ".join(texts) + " |", flush=True)


def _print_header(title: str, *cells: str) -> None:
    print(f"\n{title}\n")
    _print_row(*cells)
    print("|---" * len(cells) + "|")


def _report_loop(size: int) -> None:
    title = f"`SampletSingleTaskGP` at N = {size:,}. The maximum of f is 0."
    _print_header(title, "step", "seconds", "peak GB so far", "best f at the points")
    outcome = _run(_whole_loop, size)
    for row in outcome.values.get("rows", [(f"{outcome.status}: {outcome.message}", *"–––")]):
        _print_row(*row)
    for warning in outcome.warnings:
        print(f"\nWarning: {warning}")


def _against(outcome: Outcome, stock: Outcome) -> tuple[Any, ...]:
    """The speed-up, and the largest errors of the mean and the variance."""
    if outcome is stock or stock.status != "ok":
        return "–", "–", "–"
    found, exact = outcome.arrays, stock.arrays
    mean = np.abs((found["mean"] - exact["mean"]) / np.sqrt(exact["variance"])).max()
    variance = np.abs(found["variance"] / exact["variance"] - 1).max()
    return stock.values["seconds"] / outcome.values["seconds"], f"{mean:.0e}", f"{variance:.0e}"


def _report_rounds(sizes: list[int], steps: int, num_candidates: int) -> None:
    fitted = _run(_hyperparameters, max(sizes))
    if fitted.status != "ok":
        raise SystemExit(f"The starting values could not be fitted: {fitted.message}")
    round_ = Round(fitted.arrays, steps, num_candidates)
    title = (
        f"One round: {steps} refit steps and {_BATCH} Thompson points of {num_candidates:,} "
        f"candidates. Errors are the largest at {_TEST_POINTS} points, against `SingleTaskGP`."
    )
    columns = ("seconds", "of which refit", "peak GB", "mean f at the points", "speed-up")
    _print_header(title, "N", "model", *columns, "mean error, sd", "relative variance error")
    for size in sizes:
        sides = {"stock": "`SingleTaskGP`", "ours": "ours"}
        if size < Compression().dense_below:
            sides |= {"ours": "ours, dense", "compressed": "ours, `dense_below=0`"}
        outcomes: dict[str, Outcome] = {}
        for side, label in sides.items():
            outcome = outcomes[side] = _run(round_.measure, side, size)
            if outcome.status != "ok":
                _print_row(f"{size:,}", label, f"{outcome.status}: {outcome.message}", *"–" * 6)
                continue
            figures = (outcome.values[key] for key in ("seconds", "refit", "memory_gb", "value"))
            _print_row(f"{size:,}", label, *figures, *_against(outcome, outcomes["stock"]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--large", type=int, default=30_000, help="N of the whole loop; 0 skips it")
    sizes = [500, 1000, 2000, 4000, 10_000]
    parser.add_argument("--sizes", type=int, nargs="*", default=sizes, help="N of the rounds")
    parser.add_argument("--steps", type=int, default=2, help="refit steps of a round")
    parser.add_argument("--candidates", type=int, default=5000, help="candidates of a round")
    options = parser.parse_args()
    if options.large:
        _report_loop(options.large)
    if options.sizes:
        _report_rounds(options.sizes, options.steps, options.candidates)


if __name__ == "__main__":
    main()
