"""Wrote `stored/` with release 0.1.0 (commit 7cbb491). The files are never written again.

It ran in an export of that commit, as `PYTHONPATH=.:TESTS python -m release.write_fixtures`.
"""

import contextlib
import dataclasses
import inspect
import json
import re
import shutil
import tempfile
from pathlib import Path

import torch
from gpytorch.kernels import MaternKernel, RQKernel
from release import programs
from release.programs import COMPRESSED, FANTASIES, STORED

from experiments import cli
from sampletgp_torch import (
    Compression,
    SampletBasis,
    SampletKernel,
    SampletMarginalLogLikelihood,
    bo,
    fit,
)

STUDY = """\
title = "A stored study"
sizes = [300]

[data]
source = "rastrigin"
dimension = 2

[training]
protocol = "adam"
steps = 1

[methods.samplets]
type = "samplets"
compression = { tolerance = 5e-4, solver = "supernodal", dense_below = 0 }

[methods.defaults]
type = "samplets"
"""


def save(name, **contents):
    torch.save(contents, STORED / f"{name}.pt")


def answers(model, test):
    mean, variance = programs.prediction(model, test)
    assert programs.diagnostics(model).method == "samplet"
    return {"test": test, "mean": mean, "variance": variance}


def write_models(x, y, test):
    seen_x, seen_y = x[:-FANTASIES].clone(), y[:-FANTASIES].clone()
    for name, build in programs.MODELS.items():
        model = build(seen_x, seen_y)
        report = fit(model, max_iterations=3, progress=False)
        value = programs.log_likelihood(model).item()
        expected = answers(model, test)  # so the model is saved as it is after use
        save(name, whole=model, x=seen_x, y=seen_y, log_likelihood=value, **expected)
        torch.save(model.state_dict(), STORED / f"{name}.state_dict.pt")
        if name != "fixed_noise_gp":
            fantasy = programs.with_fantasies(model, x[-FANTASIES:], y[-FANTASIES:])
            save(f"{name}.fantasy", whole=fantasy, x=x, y=y, **answers(fantasy, test))
            torch.save(fantasy.state_dict(), STORED / f"{name}.fantasy.state_dict.pt")
        if name == "samplet_gp":
            write_records(report, model.diagnostics)
            mll = SampletMarginalLogLikelihood(model.likelihood, model, trace="stochastic", seed=3)
            save("mll", whole=mll, state_dict=mll.state_dict(), log_likelihood=value)


def write_records(report, diagnostics):
    options = Compression(
        tolerance=1e-4,
        degree=4,
        eta=1.5,
        threshold=1e-6,
        solver="cholmod",
        dense_below=7,
        max_memory=8e9,
    )
    records = {"Compression": options, "Diagnostics": diagnostics, "FitReport": report}
    fields = {name: dataclasses.asdict(record) for name, record in records.items()}
    save("records", whole=records, fields=fields)


def write_operators(x, y):
    for name, base in {"matern": MaternKernel(nu=1.5), "rq": RQKernel()}.items():
        kernel = SampletKernel(base, COMPRESSED).double()
        with torch.no_grad():
            operator = kernel(x).add_jitter(0.05)
            form, logdet = operator.inv_quad_logdet(y[:, None], logdet=True)
        assert kernel.diagnostics.method == "samplet"
        save(f"operator.{name}", whole=operator, y=y, form=form, logdet=logdet)


def write_basis(x, y):
    basis = SampletBasis(x[:100].clone(), degree=2)
    basis.insert(x[100:110])
    values = y[:110].clone()
    save("basis", whole=basis, values=values, coefficients=basis.transform(values))


def write_optimizer(test):
    """Interrupted in its fourth round, with that round's points not yet evaluated."""
    rounds = []

    def interrupted(points):
        rounds.append(points)
        if len(rounds) == 4:
            raise KeyboardInterrupt
        return programs.objective(points) + 0.1 * torch.randn(len(points), dtype=torch.float64)

    bounds = torch.tensor([[0.0, 0.0], [1.0, 1.0]], dtype=torch.float64)
    optimizer = bo.ThompsonOptimizer(bounds, batch_size=50, compression=COMPRESSED, seed=4)
    with contextlib.suppress(KeyboardInterrupt):
        optimizer.run(interrupted, 500, progress=False)
    expected = answers(optimizer.model, test)
    save("optimizer", whole=optimizer, x=optimizer.x, y=optimizer.y, pending=rounds[3], **expected)
    torch.save(optimizer.model.state_dict(), STORED / "optimizer.state_dict.pt")
    torch.save(optimizer.ask(20), STORED / "optimizer.proposals.pt")
    result = bo.maximize(programs.objective, bounds, 21, batch_size=10, progress=False)
    save("result", whole=result, best_x=result.best_x.clone(), best_y=result.best_y)


def write_study():
    shutil.copytree(Path(cli.__file__).parents[1] / "configs", STORED / "configs")
    (STORED / "study.toml").write_text(STUDY, encoding="utf-8")
    with tempfile.TemporaryDirectory() as results:
        assert cli.main([str(STORED / "study.toml"), "--results", results]) == 0
        shutil.copy(Path(results, "study", "results.json"), STORED)


def write_signatures():
    """A member that is not a function, such as a property, is stored as `None`."""
    found = {}
    for name, value in programs.public_objects().items():
        found[name] = programs.parameters(value)
        ours = [c for c in getattr(value, "__mro__", ()) if c.__module__.startswith("sampletgp")]
        for member in {member for owner in ours for member in vars(owner)}:
            if not member.startswith("_") or member in ("__call__", "__len__"):
                each = getattr(value, member)
                is_function = inspect.isfunction(each)
                found[f"{name}.{member}"] = programs.parameters(each) if is_function else None
    lines = [f" {json.dumps(name)}: {json.dumps(found[name])}" for name in sorted(found)]
    (STORED / "signatures.json").write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")
    flags = sorted(set(re.findall(r"--[a-z-]+", cli._parser().format_usage())))
    (STORED / "flags.txt").write_text("\n".join(flags) + "\n", encoding="utf-8")


def main():
    if STORED.exists():
        raise SystemExit(f"{STORED} holds what the release wrote, and is never written again.")
    STORED.mkdir()
    torch.manual_seed(0)
    x = torch.rand(400, 2, dtype=torch.float64)
    y = programs.objective(x) + 0.1 * torch.randn(400, dtype=torch.float64)
    test = torch.rand(20, 2, dtype=torch.float64)
    write_models(x, y, test)
    write_operators(x, y)
    write_basis(x, y)
    write_optimizer(test)
    write_signatures()
    write_study()


if __name__ == "__main__":
    main()
