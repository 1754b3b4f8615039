"""Error against time, ours and GPBoost's: `python -m experiments.speed.tradeoff [CASE ...]`.

Measurements are kept in the output folder, so a second run only draws them.
"""

import argparse
import json
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from ..runner.isolate import run_isolated
from . import sides
from .sides import Problem

_TOLERANCES = (1e-1, 1e-2, 1e-3)
_REFERENCE = 1e-4
_NEIGHBORS = (10, 20, 40)
_SECONDS, _MEMORY_GB = 900, 20


def _problems(data_dir: Path) -> dict[str, Problem]:
    return {
        "rough": Problem(nu=0.5, lengthscale=3.0, noise=0.003, repeats=1),
        "3d": Problem(dimension=3, nu=1.5, noise=0.1, repeats=1),
        "heaton": Problem(
            105_569, nu=0.5, lengthscale=0.3, noise=2e-4, heaton_dir=data_dir, repeats=1
        ),
    }


def measure(problem: Problem) -> dict[str, Any]:
    """For each side, rows of setting, seconds of a step and error in nats per point."""
    tight = partial(
        sides.samplets, replace(problem, repeats=0, gradient=False), tolerance=_REFERENCE
    )
    exact = run_isolated(tight, _SECONDS, _MEMORY_GB).values["value"]
    runs: dict[str, dict[float, Any]] = {
        "samplets": {t: partial(sides.samplets, problem, tolerance=t) for t in _TOLERANCES},
        "GPBoost": {count: partial(sides.vecchia, problem, count) for count in _NEIGHBORS},
    }
    found: dict[str, Any] = {"size": problem.size}
    for side, settings in runs.items():
        found[side] = []
        for setting, run in settings.items():
            outcome = run_isolated(run, _SECONDS, _MEMORY_GB)
            if outcome.status != "ok":
                raise RuntimeError(f"{side} at {setting}: {outcome.status}. {outcome.message}")
            found[side].append(
                [setting, outcome.values["seconds"], abs(outcome.values["value"] - exact)]
            )
            print(side, *(f"{value:.3g}" for value in found[side][-1]), flush=True)
    return found


def draw(results: dict[str, Any], path: Path) -> None:
    figure = Figure(figsize=(3.8 * len(results), 3.6), layout="constrained")
    panels = figure.subplots(1, len(results), sharey=True, squeeze=False)[0]
    labels = {"samplets": "samplets, by tolerance", "GPBoost": "GPBoost, by neighbours"}
    for axes, (name, found) in zip(panels, results.items(), strict=True):
        for side, label in labels.items():
            _, seconds, errors = zip(*found[side], strict=True)
            axes.loglog(seconds, errors, "o-", label=label)
            for setting, *place in found[side]:
                axes.annotate(f"{setting:g}", tuple(place), (5, 4), textcoords="offset points")
        axes.axhline(1e-4, color="grey", linestyle=":", label="the promise")
        axes.set(title=f"{name}, N = {found['size']:,}", xlabel="seconds per step")
        axes.margins(0.15)
        axes.xaxis.set_major_formatter("{x:g}")
        axes.xaxis.set_minor_formatter(lambda x, _: f"{x:g}" if f"{x:e}"[0] in "25" else "")
    panels[0].set_ylabel("error of the likelihood, nats per point")
    panels[-1].legend(fontsize="small")
    figure.savefig(path, dpi=110)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "cases", nargs="*", help=f"any of {', '.join(_problems(Path()))}; default all"
    )
    parser.add_argument("--data-dir", type=Path, default=Path(), help="holds the Heaton data")
    parser.add_argument("--size", type=int, help="replaces each case's N")
    parser.add_argument("--output", type=Path, default=Path("results"), help="a folder")
    options = parser.parse_args(arguments)
    problems = _problems(options.data_dir)
    if unknown := set(options.cases) - set(problems):
        parser.error(f"unknown case {', '.join(unknown)}; choose from {', '.join(problems)}")
    options.output.mkdir(parents=True, exist_ok=True)
    stored = options.output / "tradeoff.json"
    results = json.loads(stored.read_text()) if stored.exists() else {}
    for name in options.cases or problems:
        if name not in results:
            results[name] = measure(
                replace(problems[name], size=options.size or problems[name].size)
            )
            stored.write_text(json.dumps(results) + "\n")
    draw(results, stored.with_suffix(".png"))


if __name__ == "__main__":
    main()
