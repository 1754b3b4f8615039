"""Wrote `stored_0_2/` with release 0.2.0 (commit f5fb026). The files are never written again.

It ran as `PYTHONPATH=CHECKOUT:TESTS python -m release.write_fixtures_0_2 CHECKOUT`, for a
checkout of that commit.
"""

import contextlib
import dataclasses
import importlib
import inspect
import json
import re
import shutil
import sys
import tempfile
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import torch
from botorch.acquisition import qLogNoisyExpectedImprovement
from distributed.launch import on_ranks
from gpytorch.kernels import MaternKernel, ScaleKernel
from release import programs
from release.programs import COMPRESSED, FANTASIES
from release.programs_0_2 import (
    KERNELS,
    LIKELIHOODS,
    MODELS,
    MODULES,
    STORED,
    checkpointed_gp,
    public_object,
    trials,
)

import sampletgp_torch
from experiments import cli
from sampletgp_torch import (
    Compression,
    SampletBasis,
    SampletKernel,
    SampletMarginalLogLikelihood,
    bo,
    cross_validate,
    fit,
    leave_one_out,
)
from sampletgp_torch.distributed import RankError, distribute
from sampletgp_torch.sklearn import SampletRegressor

SIZE = 300
STUDIES = {
    "regression": """\
title = "A stored regression study"
sizes = [300]

[data]
source = "rastrigin"
dimension = 2

[training]
protocol = "adam"
steps = 1

[methods.multilevel]
type = "samplets"
compression = { solver = "multilevel", dense_below = 0 }

[methods.defaults]
type = "samplets"
""",
    "compression": """\
study = "compression"
title = "A stored compression study"
sizes = [400]

[methods.default]
noise = 0.01
compression = { dense_below = 0 }
""",
    "optimization": """\
study = "optimization"
title = "A stored optimization study"
sizes = [40]
batch_size = 20

[methods.samplets]
gamma = 0.1
""",
}


def save(name, **contents):
    torch.save(contents, STORED / f"{name}.pt")


def data(name="", size=SIZE):
    """Points, targets and test points that suit the model of this name."""
    torch.manual_seed(0)
    x = torch.rand(size + 20, 2, dtype=torch.float64)
    latent = programs.objective(x)
    y = latent + 0.1 * torch.randn_like(latent)
    if name in ("probit", "logit"):
        y = torch.bernoulli(latent.sigmoid())
    elif name == "binomial":
        y = torch.binomial(trials(x), latent.sigmoid())
    elif name in LIKELIHOODS:
        y = torch.poisson(trials(x) * (latent + 0.3 * torch.randn_like(y)).exp())
    elif name == "sphere":
        x = 120 * x - 60
    elif name == "low_rank":
        x = torch.column_stack([x, torch.randn_like(y), torch.arange(len(y)) % 3])
        y = y + 0.5 * x[:, 2] + 0.3 * x[:, 3]
    return x[:size].clone(), y[:size].clone(), x[size:].clone()


def answers(model, test):
    mean, variance = programs.prediction(model, test)
    assert programs.diagnostics(model).method == "samplet"
    return {"test": test, "mean": mean, "variance": variance}


def fitted(name):
    x, y, test = data(name)
    model = MODELS[name](x, y)
    fit(model, max_iterations=3, progress=False)
    return model, test


def write_model(name, rank=0):
    x, y, test = data(name)
    seen_x, seen_y = x[:-FANTASIES].clone(), y[:-FANTASIES].clone()
    model = MODELS[name](seen_x, seen_y)
    if name == "distributed":
        assert distribute(model).covar_module._ranks.size == 2
    fit(model, max_iterations=3, progress=False)
    value = programs.log_likelihood(model).item()
    expected = answers(model, test)  # so the model is saved as it is after use
    if rank:
        return
    save(name, whole=model, x=seen_x, y=seen_y, log_likelihood=value, **expected)
    torch.save(model.state_dict(), STORED / f"{name}.state_dict.pt")
    if name in ("samplet_gp", "users_gp", "single_task_gp", "low_rank"):
        fantasy = programs.with_fantasies(model, x[-FANTASIES:], y[-FANTASIES:])
        save(f"{name}.fantasy", whole=fantasy, x=x, y=y, **answers(fantasy, test))
    if name in ("samplet_gp", "poisson"):
        options = {"trace": "stochastic", "seed": 3} if name == "samplet_gp" else {}
        mll = SampletMarginalLogLikelihood(model.likelihood, model, **options)
        save(f"{name}.mll", whole=mll, log_likelihood=value)
    if name == "distributed":  # an operator, unlike a model, names the ranks
        with torch.no_grad():
            operator = model.covar_module(seen_x).add_jitter(0.05)
            save("operator.distributed", whole=operator, y=seen_y, **corner(operator))


def corner(operator):
    return {"corner": operator[:10, :10].to_dense().clone()}


def write_models():
    for name in MODELS:
        if name != "distributed":
            write_model(name)


def write_distributed():
    on_ranks(lambda rank: write_model("distributed", rank), 2)
    save("rank_error", whole=RankError("Rank 1 is silent."))


@torch.no_grad()
def write_operators():
    for name, build in {"matern": MaternKernel, **KERNELS}.items():
        x, y, _ = data(name)
        operator = SampletKernel(build(), COMPRESSED).double()(x).add_jitter(0.05)
        operator.inv_quad_logdet(y[:, None], logdet=True)
        save(f"operator.{name}", whole=operator, y=y, **corner(operator))
    x, _, _ = data(size=1030)  # from 1,024 points on, a root is implicit
    operator = SampletKernel(MaternKernel(nu=0.5), COMPRESSED).double()(x[:, :1].clone())
    save("root", whole=operator.add_jitter(0.05).root_decomposition())


def write_distributions():
    model, test = fitted("samplet_gp")
    counts, _ = fitted("negative_binomial")
    x, y, _ = data()
    outputs = bo.SampletSingleTaskGP(x, torch.stack([y, -2 * y], 1), compression=COMPRESSED)
    with torch.no_grad():
        posterior = model(test)
        posterior.log_prob(posterior.sample())
        posterior.scale_tril  # noqa: B018  (it is cached, and so stored)
        found = {
            "posterior": posterior,
            "noisy": model.likelihood(model(test)),
            "prior": model.forward(test),
            "counts": counts.likelihood(counts(test), exposure=trials(test)),
            "outputs": outputs.posterior(test),
        }
        for name, each in found.items():
            moments = {"mean": each.mean.clone(), "variance": each.variance.clone()}
            save(f"distribution.{name}", whole=each, **moments)
        covariance = model(test).lazy_covariance_matrix
        save("cholesky", whole=covariance.cholesky(), covariance=covariance.to_dense().clone())


def write_acquisition():
    model, test = fitted("single_task_gp")
    baseline = data()[0][:4].clone()
    acquisition = qLogNoisyExpectedImprovement(model, baseline, prune_baseline=False)
    candidates = test[:, None].clone()
    with torch.no_grad():
        save(
            "acquisition", whole=acquisition, candidates=candidates, values=acquisition(candidates)
        )


def write_optimizer():
    """Interrupted in its fourth round, with that round's points not yet evaluated."""
    test, rounds = data()[2], []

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
    result = bo.maximize(programs.objective, bounds, 21, batch_size=10, progress=False)
    save("result", whole=result, best_x=result.best_x.clone(), best_y=result.best_y)


def write_regressors():
    x, y, test = (part.numpy() for part in data())
    every = np.concatenate([x, test])
    when = pd.Timestamp("2025-01-01") + pd.to_timedelta(365 * every[:, 0], unit="D")
    table = pd.DataFrame({"when": when, "altitude": 2000 * every[:, 1]})
    options = {"compression": COMPRESSED, "max_iterations": 30}
    own_kernel = SampletRegressor(ScaleKernel(MaternKernel(nu=1.5)), **options)
    cases = {
        "default": (SampletRegressor(**options).fit(table[:SIZE], y), table[SIZE:]),
        "known_noise": (own_kernel.fit(x, y, alpha=0.002 + 0.004 * x[:, 0]), test),
    }
    for name, (regressor, points) in cases.items():
        mean, std = regressor.predict(points, return_std=True)
        if name == "default":  # as plain arrays, since pandas does not promise to read its pickles
            points = {column: points[column].to_numpy() for column in points}
        contents = {"whole": regressor, "test": points, "mean": mean, "std": std, "x": x, "y": y}
        contents |= {"nu": regressor.nu_, "noise": regressor.noise_level_}
        joblib.dump(contents, STORED / f"regressor.{name}.joblib")


def write_records():
    x, y, _ = data()
    model = MODELS["samplet_gp"](x, y)
    report = fit(model, progress=False)
    save("report.unread", whole=report, fields=dataclasses.asdict(report))
    errors = report.standard_errors
    save("report", whole=report, fields=dataclasses.asdict(report), errors=errors, text=str(report))
    options = Compression(tolerance=1e-4, solver="multilevel", max_memory=8e9, progress=False)
    records = {"Compression": options, "Diagnostics": model.diagnostics}
    fields = {name: dataclasses.asdict(record) for name, record in records.items()}
    save("records", whole=records, fields=fields)
    save("leave_one_out", whole=leave_one_out(model), model=model)
    for name, each in {"gaussian": model, "logit": fitted("logit")[0]}.items():
        result = cross_validate(each, 3)
        save(f"cross_validate.{name}", whole=result, model=each, text=repr(result))
    basis = SampletBasis(x[:60].clone(), degree=1)
    basis.insert(x[60:65])
    values = y[:65].clone()
    save("basis", whole=basis, values=values, coefficients=basis.transform(values))


def write_checkpoint():
    """Of a fit that has passed its subsample, and is interrupted before its last evaluation."""
    x, y, _ = data(size=1500)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "fit.jsonl")
        report = fit(checkpointed_gp(x, y), checkpoint=path, progress=False)
        lines = path.read_text(encoding="utf-8").splitlines(keepends=True)
    assert report.converged
    # Each evaluation appends a line, so this is the file as a kill at that time leaves it.
    cut = "".join(lines[:-1]) + lines[-1][:30]
    (STORED / "checkpoint.jsonl").write_text(cut, encoding="utf-8")
    save("checkpoint", x=x, y=y, loss=report.loss, lines=len(lines))


def write_studies():
    shutil.copytree(Path(cli.__file__).parents[1] / "configs", STORED / "configs")
    for name, text in STUDIES.items():
        (STORED / f"{name}.toml").write_text(text, encoding="utf-8")
        with tempfile.TemporaryDirectory() as results:
            assert cli.main([str(STORED / f"{name}.toml"), "--results", results]) == 0
            reports = shutil.ignore_patterns("*.md", "*.png", "*.csv", "*.lock", ".*")
            shutil.copytree(Path(results, name), STORED / "results" / name, ignore=reports)


def write_signatures():
    """A member that is not a function, such as a property, is stored as `None`."""
    names = [*sampletgp_torch.__all__, "bo.OptimizationResult"]
    for module in MODULES:
        offered = importlib.import_module(f"sampletgp_torch.{module}").__all__
        names += [f"{module}.{name}" for name in offered]
    found = {}
    for name in names:
        value = public_object(name)
        found[name] = None if value is RankError else programs.parameters(value)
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


WRITERS = (
    write_distributed,  # first, as it forks
    write_models,
    write_operators,
    write_distributions,
    write_acquisition,
    write_optimizer,
    write_regressors,
    write_records,
    write_checkpoint,
    write_signatures,
    write_studies,
)


def main(checkout):
    for module in (sampletgp_torch, cli):
        assert Path(module.__file__).parents[1] == Path(checkout).resolve()
    if STORED.exists():
        raise SystemExit(f"{STORED} holds what the release wrote, and is never written again.")
    STORED.mkdir()
    torch.set_num_threads(1)
    for write in WRITERS:
        write()


if __name__ == "__main__":
    main(sys.argv[1])
