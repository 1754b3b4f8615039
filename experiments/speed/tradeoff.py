"""Error against time, ours and the peers': `python -m experiments.speed.tradeoff [CASE ...]`.

Measurements are kept in the output folder, so a second run does only the missing ones.
"""

import argparse
import json
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from matplotlib.figure import Figure

from ..runner.isolate import Outcome, run_isolated
from . import sides
from .sides import Problem

_REFERENCE = 1e-4
_SECONDS, _MEMORY_GB = 900, 20


class _Side(NamedTuple):
    label: str
    settings: tuple[float, ...]
    run: Callable[[Problem, Any], Outcome]


def _samplets(problem: Problem, tolerance: float) -> Outcome:
    return sides.samplets(problem, tolerance=tolerance)


def _full_scale(problem: Problem, neighbors: int) -> Outcome:
    return sides.vecchia(replace(problem, repeats=0), neighbors, "full_scale_vecchia")


def _sgpr(problem: Problem, inducing: int) -> Outcome:
    return sides.sgpr(replace(problem, repeats=0), inducing)  # it has nothing to plan


_SIDES = {
    "samplets": _Side("samplets, by tolerance", (1e-1, 1e-2, 1e-3), _samplets),
    "GPBoost": _Side("GPBoost Vecchia, by neighbours", (10, 20, 40), sides.vecchia),
    "full-scale": _Side("its full-scale Vecchia", (10, 30), _full_scale),
    "SGPR": _Side("SGPR, by inducing points", (250, 1000), _sgpr),
}


def _problems(data_dir: Path) -> dict[str, Problem]:
    return {
        "rough": Problem(nu=0.5, lengthscale=3.0, noise=0.003, repeats=1),
        "3d": Problem(dimension=3, nu=1.5, noise=0.1, repeats=1),
        "heaton": Problem(
            105_569, nu=0.5, lengthscale=0.3, noise=2e-4, heaton_dir=data_dir, repeats=1
        ),
    }


def _reference(problem: Problem) -> float:
    tight = partial(
        sides.samplets, replace(problem, repeats=0, gradient=False), tolerance=_REFERENCE
    )
    return run_isolated(tight, _SECONDS, _MEMORY_GB).values["value"]


def measure(problem: Problem, side: _Side, exact: float) -> list[list[float]]:
    """Rows of setting, seconds of a step and error in nats per point."""
    rows = []
    for setting in side.settings:
        outcome = run_isolated(partial(side.run, problem, setting), _SECONDS, _MEMORY_GB)
        if outcome.status != "ok":
            raise RuntimeError(f"{side.label}, {setting}: {outcome.status}. {outcome.message}")
        rows.append([setting, outcome.values["seconds"], abs(outcome.values["value"] - exact)])
        print(side.label, *(f"{value:.3g}" for value in rows[-1]), flush=True)
    return rows


def draw(results: dict[str, Any], path: Path) -> None:
    figure = Figure(figsize=(3.8 * len(results), 4.0), layout="constrained")
    panels = figure.subplots(1, len(results), sharey=True, squeeze=False)[0]
    for axes, (name, found) in zip(panels, results.items(), strict=True):
        for side in (side for side in _SIDES if side in found):
            _, seconds, errors = zip(*found[side], strict=True)
            axes.loglog(seconds, errors, "o-", label=_SIDES[side].label)
            for setting, *place in found[side]:
                axes.annotate(f"{setting:g}", tuple(place), (5, 4), textcoords="offset points")
        axes.axhline(1e-4, color="grey", linestyle=":", label="the promise")
        axes.set(title=f"{name}, N = {found['size']:,}", xlabel="seconds per step")
        axes.margins(0.22, 0.1)
        axes.xaxis.set_major_formatter("{x:g}")
        axes.xaxis.set_minor_formatter(lambda x, _: f"{x:g}" if f"{x:e}"[0] in "25" else "")
    panels[0].set_ylabel("error of the likelihood, nats per point")
    legend = panels[0].get_legend_handles_labels()
    figure.legend(*legend, loc="outside lower center", ncols=len(legend[0]), fontsize="small")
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
        problem = replace(problems[name], size=options.size or problems[name].size)
        found = results.setdefault(name, {"size": problem.size})
        for side in (side for side in _SIDES if side not in found):
            if "exact" not in found:
                found["exact"] = _reference(problem)
            found[side] = measure(problem, _SIDES[side], found["exact"])
            stored.write_text(json.dumps(results) + "\n")
    draw(results, stored.with_suffix(".png"))


if __name__ == "__main__":
    main()
