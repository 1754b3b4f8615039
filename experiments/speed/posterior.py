"""Time predictions beside GPBoost: `python -m experiments.speed.posterior [CASE ...]`.

Each call asks for means and variances at new points, scattered over the data's box. Errors are the
largest at 100 such points, against a model with a tenth of the default tolerance.
"""

import argparse
import statistics
import tempfile
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import torch

from sampletgp_torch import load_posterior, save_posterior

from ..data.dataset import Floats
from ..methods.interface import require
from ..runner.isolate import Outcome, peak_memory_gb, run_isolated
from .sides import Problem, UserModel, samplet_model

Predict = Callable[[Floats], tuple[Floats, Floats]]

_CASES = {
    "2d": Problem(nu=0.5, lengthscale=3.0, noise=0.003, repeats=2),
    "3d": Problem(dimension=3, nu=1.5, lengthscale=2.0, noise=0.05, repeats=1),
}
_CALLS = {1: 21, 100: 5, 10_000: 1}  # by points; the median time is reported
_CHECKED = 100
_REHEARSAL = 3000  # points: enough for the compressed path, whose loops are then loaded
_REFERENCE_TOLERANCE = 1e-4
_SECONDS, _MEMORY_GB = 1800, 20


def _scattered(x: Floats, count: int, seed: int) -> Floats:
    return np.random.default_rng(seed).uniform(x.min(axis=0), x.max(axis=0), (count, x.shape[1]))


def _seconds(function: Callable[[], object]) -> float:
    start = time.perf_counter()
    function()
    return time.perf_counter() - start


def _timed_calls(predict: Predict, x: Floats, first_seed: int, sizes: list[int]) -> list[float]:
    seeds = iter(range(first_seed, 2**31))
    calls = [[_scattered(x, size, next(seeds)) for _ in range(_CALLS[size])] for size in sizes]
    return [statistics.median(_seconds(partial(predict, z)) for z in each) for each in calls]


def _answers(predict: Predict, x: Floats) -> dict[str, Floats]:
    return dict(zip(("mean", "variance"), predict(_scattered(x, _CHECKED, 0)), strict=True))


def _predict(model: UserModel, points: Floats, gradients: bool = False) -> tuple[Floats, Floats]:
    with torch.set_grad_enabled(gradients):
        inputs = torch.from_numpy(points).requires_grad_(gradients)
        posterior = model.eval()(inputs)
        mean, variance = posterior.mean, posterior.variance
        if gradients:
            torch.autograd.grad((mean + variance).sum(), inputs)
    return mean.detach().numpy(), variance.detach().numpy()


def _loaded(problem: Problem, model: UserModel, x: Floats, y: Floats) -> dict[str, float]:
    """The time from a new model to its first variance, through a saved posterior."""
    served = samplet_model(problem, x, y, **vars(model.covar_module.compression))
    served.load_state_dict(model.state_dict())
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "posterior")
        save_posterior(model, path)
        seconds = _seconds(partial(load_posterior, served, path))
        seconds += _seconds(partial(_predict, served, _scattered(x, 1, 2)))
        return {"loaded": seconds, "bytes": path.stat().st_size / len(x)}


def _ours(problem: Problem, sizes: list[int]) -> Outcome:
    x, y = problem.data()
    few = x[:_REHEARSAL], y[:_REHEARSAL]
    for solver in ("supernodal", "multilevel"):
        model = samplet_model(problem, *few, solver=solver)
        model.step(*problem.settings()[-1])
        _predict(model, x[-_CHECKED:], gradients=True)
        _loaded(problem, model, *few)
    model = samplet_model(problem, x, y)
    steps = [_seconds(partial(model.step, *setting)) for setting in problem.settings()]
    predict = partial(_predict, model)
    values = {
        "step": statistics.median(steps[1:] or steps),
        "first": _seconds(partial(predict, _scattered(x, 1, 1))),
        "seconds": _timed_calls(predict, x, 100, sizes),
        "gradients": _timed_calls(partial(predict, gradients=True), x, 200, sizes),
        "memory_gb": peak_memory_gb(),
    }
    return Outcome(values | _answers(predict, x) | _loaded(problem, model, x, y))


def _reference(problem: Problem) -> Outcome:
    x, y = problem.data()
    model = samplet_model(problem, x, y, tolerance=_REFERENCE_TOLERANCE)
    model.set_hyperparameters(*problem.settings()[-1])
    return Outcome(_answers(partial(_predict, model), x))


def _vecchia(problem: Problem) -> Outcome:
    """With its default of 20 neighbours, it predicts from twice as many."""
    x, y = problem.data()
    model = require("gpboost", "gpboost").GPModel(
        gp_coords=x, cov_function="matern", cov_fct_shape=problem.nu, gp_approx="vecchia"
    )
    known = {"y": y, "cov_pars": np.array([problem.noise, 1.0, problem.lengthscale])}

    def predict(points: Floats) -> tuple[Floats, Floats]:
        out = model.predict(
            gp_coords_pred=points, predict_var=True, predict_response=False, **known
        )
        return out["mu"], out["var"]

    answers = _answers(predict, x)
    return Outcome(answers | {"seconds": _timed_calls(predict, x, 100, list(_CALLS))})


def _errors(found: Outcome, exact: Outcome) -> str:
    mean, variance = exact.values["mean"], exact.values["variance"]
    shift = np.abs(found.values["mean"] - mean) / np.sqrt(variance)
    share = np.abs(found.values["variance"] / variance - 1)
    return f"means {shift.max():.2g} deviations, variances {100 * share.max():.2g}%"


def run_case(problem: Problem, has_reference: bool) -> str:
    """Measure each side in a process of its own; a Markdown table, and the rest in sentences."""
    sides = {
        "ours": partial(_ours, problem, list(_CALLS)),
        "GPBoost": partial(_vecchia, problem),
        "tenth": partial(_ours, replace(problem, size=problem.size // 10, repeats=0), [1]),
        **({"reference": partial(_reference, problem)} if has_reference else {}),
    }
    done = {name: run_isolated(side, _SECONDS, _MEMORY_GB) for name, side in sides.items()}
    if failed := [
        f"{name}: {o.status}, {o.message}" for name, o in done.items() if o.status != "ok"
    ]:
        return "\n".join(failed)
    ours, theirs = done["ours"].values, done["GPBoost"].values["seconds"]
    lines = ["| points | ours, s | GPBoost, s | ratio | with gradients, s |", "|--:" * 5 + "|"]
    for size, a, b, slopes in zip(_CALLS, ours["seconds"], theirs, ours["gradients"], strict=True):
        lines.append(f"| {size:,} | {a:.2g} | {b:.2g} | {a / b:.2g} | {slopes:.2g} |")
    growth = ours["seconds"][0] / done["tenth"].values["seconds"][0]
    lines += [
        f"\nOne point takes {growth:.2g} times as long as with a tenth of the data.",
        f"First variance: {ours['first']:.3g} s after training steps of {ours['step']:.3g} s; "
        f"{ours['loaded']:.2g} s with loading, from {ours['bytes']:.0f} bytes a point.",
        f"Peak memory: {ours['memory_gb']:.2g} GB.",
    ]
    if has_reference:
        lines += [f"Errors, {n}: {_errors(done[n], done['reference'])}." for n in list(done)[:2]]
    lines += [f"Warning, {name}: {text}" for name, o in done.items() for text in o.warnings]
    load = max(outcome.values["other_load"] for outcome in done.values())
    return "\n".join([*lines, f"Other load: {load} cores."])


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"any of {', '.join(_CASES)}; default all")
    parser.add_argument("--size", type=int, default=100_000, help="training points")
    parser.add_argument("--no-errors", action="store_true", help="skip the slow reference")
    options = parser.parse_args(arguments)
    if unknown := set(options.cases) - set(_CASES):
        parser.error(f"unknown case {', '.join(unknown)}; choose from {', '.join(_CASES)}")
    for name in options.cases or _CASES:
        print(f"\n## {name}, N = {options.size:,}\n", flush=True)
        print(run_case(replace(_CASES[name], size=options.size), not options.no_errors), flush=True)


if __name__ == "__main__":
    main()
