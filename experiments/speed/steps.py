"""Time one training step beside its peers: `python -m experiments.speed.steps [CASE ...]`."""

import argparse
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..runner.isolate import Outcome, run_isolated
from . import sides
from .sides import Problem

Side = Callable[[Problem], Outcome]

_REFERENCE_TOLERANCE = 1e-4
_TIGHT = {"tight, sparse": "supernodal", "tight, multilevel": "multilevel"}
_SECONDS, _MEMORY_GB = 900, 20
_PEERS: dict[str, Side] = {
    "thesis, Model 1": lambda problem: sides.thesis(replace(problem, repeats=0)),
    "SGPR, 1,000 points": lambda problem: sides.sgpr(replace(problem, repeats=1)),
    "KISS-GP": lambda problem: sides.kiss(replace(problem, repeats=0)),
    "GPBoost Vecchia": sides.vecchia,
    "GPyTorch Cholesky": sides.cholesky,
    "samplets, CHOLMOD": partial(sides.samplets, solver="cholmod"),
    "samplets, sparse": partial(sides.samplets, solver="supernodal"),
    "samplets, multilevel": partial(sides.samplets, solver="multilevel"),
    "leave_one_out": sides.left_out,
    "samplets, N / 10": lambda problem: sides.samplets(replace(problem, size=problem.size // 10)),
}


@dataclass(frozen=True)
class Case:
    """`reference` names what errors are measured from: a peer, or one of `_TIGHT`."""

    problem: Problem
    peers: tuple[str, ...] = ()
    reference: str | None = "tight, sparse"


def _cases(data_dir: Path) -> dict[str, Case]:
    heaton = Problem(105_569, nu=0.5, lengthscale=0.3, noise=2e-4, heaton_dir=data_dir)
    rough = Problem(nu=0.5, lengthscale=3.0, noise=0.003)
    cube = Problem(dimension=3, noise=0.1, repeats=1)
    return {
        "thesis": Case(Problem(noise=0.1), ("thesis, Model 1", "samplets, multilevel")),
        "smooth": Case(
            Problem(), ("SGPR, 1,000 points", "KISS-GP", "GPBoost Vecchia", "samplets, sparse")
        ),
        "rough": Case(rough, ("GPBoost Vecchia", "leave_one_out")),
        "small": Case(
            Problem(5000), ("GPyTorch Cholesky", "samplets, sparse"), "GPyTorch Cholesky"
        ),
        "million-1d": Case(Problem(10**6, dimension=1), ("samplets, N / 10",)),
        "million-2d": Case(
            Problem(10**6, repeats=1), ("samplets, N / 10", "samplets, multilevel"), None
        ),
        "million-rough": Case(replace(rough, size=10**6, repeats=1), ("samplets, N / 10",), None),
        "3d": Case(cube, ("GPBoost Vecchia",), "tight, multilevel"),
        "3d-rougher": Case(
            replace(cube, nu=1.5), ("GPBoost Vecchia", "leave_one_out"), "tight, multilevel"
        ),
        "solvers": Case(
            replace(heaton, gradient=False, repeats=0),
            ("samplets, sparse", "samplets, CHOLMOD"),
            None,
        ),
    }


def _measure(name: str, problem: Problem) -> Outcome:
    if name in _TIGHT:
        options = {"tolerance": _REFERENCE_TOLERANCE, "solver": _TIGHT[name]}
        return sides.samplets(replace(problem, repeats=0), **options)
    return _PEERS.get(name, sides.samplets)(problem)


def _row(*cells: object) -> str:
    return "| " + " | ".join(map(str, cells)) + " |"


def _header(*cells: str) -> str:
    return _row(*cells) + "\n" + "|---" * len(cells) + "|"


def _errors(values: dict[str, Any], exact: dict[str, Any]) -> tuple[str, str]:
    """Of the value in nats per point, and of the gradient relative to its norm."""
    value = f"{abs(values['value'] - exact['value']):.0e}" if "value" in exact else "–"
    if "gradient" not in values or "gradient" not in exact:
        return value, "–"
    miss = np.linalg.norm(np.subtract(values["gradient"], exact["gradient"]))
    return value, f"{miss / np.linalg.norm(exact['gradient']):.0e}"


def _step_table(case: Case, outcomes: dict[str, Outcome]) -> str:
    ours = outcomes["samplets"].values.get("seconds", np.nan)
    columns = ("step, s", "× ours", "first step, s", "peak GB", "value error", "gradient error")
    lines = [_header("method", *columns)]
    for name in ("samplets", *case.peers):
        outcome, values = outcomes[name], outcomes[name].values
        if outcome.status != "ok":
            lines.append(_row(name, f"{outcome.status}: {outcome.message}", *["–"] * 5))
            continue
        comparable = case.reference not in (None, name) and not name.endswith("N / 10")
        exact = outcomes[str(case.reference)].values if comparable else {}
        figures = values["seconds"], values["seconds"] / ours, values["first"], values["memory_gb"]
        lines.append(_row(name, *(f"{x:.3g}" for x in figures), *_errors(values, exact)))
    return "\n".join(lines)


def _phase_table(name: str, values: dict[str, Any], rate: float) -> str:
    done, first = values["diagnostics"], values["first_phases"]
    flops = {"factorization": done.factor_flops, "selected inversion": 2 * done.factor_flops}
    if done.solver != "multilevel":
        flops |= dict.fromkeys(("assembly", "adjoint"), done.assembly_flops)
    lines = [
        f"{name}, {done.solver}: {done.entries_per_row:.0f} entries per row, "
        f"{done.factor_entries_per_row:.0f} in the factor; "
        f"estimated error {done.estimated_error:.1e}.\n",
        _header("phase", "first step, s", "last step, s", "Gflop", "share of dgemm's rate"),
    ]
    for phase in first | dict(done.seconds):
        seconds, work = done.seconds.get(phase, 0.0), flops.get(phase)
        speed = (f"{work / 1e9:.3g}", f"{work / seconds / rate:.0%}") if work else ("–", "–")
        lines.append(_row(phase, f"{first.get(phase, 0.0):.2f}", f"{seconds:.2f}", *speed))
    return "\n".join(lines)


def run_case(case: Case, rate: float) -> str:
    """Measure each side in a process of its own; Markdown tables of steps and of our phases."""
    names = dict.fromkeys(["samplets", *case.peers, *filter(None, [case.reference])])
    outcomes = {
        name: run_isolated(partial(_measure, name, case.problem), _SECONDS, _MEMORY_GB)
        for name in names
    }
    phases = [
        _phase_table(name, outcome.values, rate)
        for name, outcome in outcomes.items()
        if "diagnostics" in outcome.values and name not in _TIGHT
    ]
    load = max(outcome.values["other_load"] for outcome in outcomes.values())
    return "\n\n".join([_step_table(case, outcomes), *phases, f"Other load: {load} cores."])


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"any of {', '.join(_cases(Path()))}; default all")
    parser.add_argument("--data-dir", type=Path, default=Path(), help="holds the Heaton data")
    parser.add_argument("--size", type=int, help="replaces each case's N")
    parser.add_argument("--skip", nargs="+", default=[], help="sides whose names start like this")
    options = parser.parse_args(arguments)
    cases = _cases(options.data_dir)
    if unknown := set(options.cases) - set(cases):
        parser.error(f"unknown case {', '.join(unknown)}; choose from {', '.join(cases)}")
    rate = run_isolated(sides.dgemm, _SECONDS, _MEMORY_GB).values["rate"]
    print(f"dgemm: {rate / 1e9:.0f} Gflop/s")
    for name in options.cases or cases:
        problem = replace(cases[name].problem, size=options.size or cases[name].problem.size)
        print(f"\n## {name}, N = {problem.size:,}\n", flush=True)
        case, skipped = cases[name], tuple(options.skip)
        peers = tuple(peer for peer in case.peers if not peer.startswith(skipped))
        reference = None if str(case.reference).startswith(skipped) else case.reference
        print(run_case(Case(problem, peers, reference), rate), flush=True)


if __name__ == "__main__":
    main()
