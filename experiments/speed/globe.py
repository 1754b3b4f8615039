"""Fit and predict space-time data beside GPBoost: `python -m experiments.speed.globe [CASE ...]`.

Both sides estimate a constant mean, the noise and a Matérn kernel with separate lengthscales for
space and time, and then predict the same held-out rows: a random tenth, but at most 2,000.
"""

import argparse
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
import rdata
import torch
from gpytorch.kernels import Kernel, MaternKernel, ScaleKernel

from sampletgp_torch import Compression, SampletGP, SampletMarginalLogLikelihood, fit
from sampletgp_torch.kernels import SphereKernel

from ..data.dataset import Dataset, Floats, locate
from ..errors import InputError
from ..methods.interface import require
from ..runner.isolate import Outcome, peak_memory_gb, run_isolated
from ..scores import point_scores, probabilistic_scores

_HELD_OUT = 0.1
_MOST_HELD_OUT = 2000  # they give an RMSE to a few per cent, and the same rows serve both sides
_REHEARSAL = 2500  # rows: enough for the compressed path, whose loops are then loaded
_NEIGHBOURS = (20,)  # GPBoost's default; it predicts with twice as many
_COLUMNS = {
    "rmse": "RMSE",
    "crps": "CRPS",
    "coverage": "coverage",
    "fit_seconds": "fit, s",
    "predict_seconds": "predict, s",
    "memory_gb": "peak GB",
}


def _read(file: str, data_dir: Path, published: str, columns: list[str]) -> Floats:
    """Only these columns are converted: a million dates as text would double the time."""
    frame = rdata.parser.parse_file(locate(file, data_dir, published)).object.value[0]
    names = list(rdata.conversion.convert(frame.attributes, default_encoding="ascii")["names"])
    return np.column_stack([frame.value[names.index(name)].value for name in columns]).astype(float)


def wind_speeds(data_dir: Path) -> Floats:
    """Jason-3's tracks over six days: longitude, latitude, hours and wind speed."""
    columns = ["lon", "lat", "time", "windspeed"]
    rows = _read("jason3.RData", data_dir, "https://cran.r-project.org/package=GpGp", columns)
    return rows / [1, 1, 3600, 1]


def _sea_temperatures(data_dir: Path) -> Floats:
    """The Pacific on a grid, month by month: longitude, latitude, month and anomaly."""
    columns = ["lon", "lat", "mask", "sst"]
    rows = _read("SST_df.rda", data_dir, "https://github.com/andrewzm/STRbook", columns)
    cells = len(np.unique(rows[:, :2], axis=0))
    is_sea = rows[:, 2] == 0
    rows[:, 2] = np.arange(len(rows)) // cells  # the last months have no date
    return rows[is_sea]


@dataclass(frozen=True)
class Case:
    """A data set and its model.

    Attributes:
        rows: Reads longitude, latitude, time and target.
        size: Keeps only the earliest rows.
        fit_size: Only the earliest training rows give the estimates; all serve the prediction.
    """

    rows: Callable[[Path], Floats]
    on_sphere: bool
    nu: float = 0.5
    size: int | None = None
    fit_size: int | None = None

    def data(self, data_dir: Path) -> Dataset:
        rows = self.rows(data_dir)[: self.size]
        held_out = min(_HELD_OUT * len(rows), _MOST_HELD_OUT)
        is_test = np.random.default_rng(0).permutation(len(rows)) < held_out
        return Dataset.observed(rows[:, :3], rows[:, 3], ~is_test, is_test)

    def kernel(self) -> Kernel:
        if self.on_sphere:
            return ScaleKernel(SphereKernel(MaternKernel(self.nu, ard_num_dims=2)))
        return ScaleKernel(MaternKernel(self.nu, ard_num_dims=3))

    def coordinates(self, x: Floats) -> Floats:
        """For GPBoost, which has no sphere: time first, and then the position in our units."""
        if not self.on_sphere:
            return x
        east, north = np.radians(x[:, :2].T)
        unit = np.c_[np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)]
        return np.c_[x[:, 2], np.degrees(unit)]


_CASES = {
    "jason3": Case(wind_speeds, on_sphere=True),
    "jason3-3d": Case(wind_speeds, on_sphere=False),
    "sst": Case(_sea_temperatures, on_sphere=True),
}

Predict = Callable[[], tuple[Floats, Floats]]
"""Gives the test targets' means and variances, noise included."""


def _samplets(case: Case, data: Dataset, solver: str, seconds: float | None) -> tuple[Predict, str]:
    options = Compression(solver=solver)
    x, y, test = map(torch.from_numpy, (data.train_x, data.train_y, data.test_x))
    model = SampletGP(
        x[: case.fit_size], y[: case.fit_size], covar_module=case.kernel(), compression=options
    )
    report = fit(model, max_seconds=seconds)
    kernel = model.covar_module
    lengthscales = next(part.lengthscale for part in kernel.modules() if type(part) is MaternKernel)
    estimates = torch.cat([model.likelihood.noise, kernel.outputscale[None], lengthscales[0]])

    @torch.no_grad()
    def predict() -> tuple[Floats, Floats]:
        model.set_train_data(x, y, strict=False)
        posterior = model.likelihood(model(test))
        return posterior.mean.numpy(), posterior.variance.numpy()

    outcome = f"{kernel.diagnostics.solver}, {report.message} in {report.evaluations} evaluations"
    return predict, f"{_estimates(*estimates.tolist())}; {outcome}"


def _vecchia(
    case: Case, data: Dataset, neighbours: int, fit_size: int | None
) -> tuple[Predict, str]:
    """With these covariance functions, GPBoost picks neighbours by correlation as it learns it."""
    build = partial(
        require("gpboost", "gpboost").GPModel,
        cov_function="matern_space_time" if case.on_sphere else "matern_ard",
        cov_fct_shape=case.nu,
        gp_approx="vecchia",
    )
    points = case.coordinates(data.train_x)
    y = data.train_y[: fit_size or case.fit_size]
    model = build(gp_coords=points[: len(y)], num_neighbors=neighbours)
    model.fit(y=y, X=np.ones((len(y), 1)))
    estimates = np.ravel(model.get_cov_pars())
    level = np.ravel(model.get_coef())[0]
    noise, variance, *ranges = estimates.tolist()

    def predict() -> tuple[Floats, Floats]:
        # A prediction uses only the test points' neighbours, so the others need not be found.
        whole = build(gp_coords=points, num_neighbors=1, vecchia_ordering="none")
        whole.set_prediction_data(num_neighbors_pred=2 * neighbours)
        result = whole.predict(
            y=data.train_y - level,
            gp_coords_pred=case.coordinates(data.test_x),
            cov_pars=estimates,
            predict_var=True,
        )
        return level + result["mu"], result["var"]

    found = _estimates(noise, variance, *(ranges[::-1] if case.on_sphere else ranges))
    return predict, f"{found}, from {len(y):,} rows"


def _estimates(noise: float, variance: float, *lengthscales: float) -> str:
    lengths = ", ".join(f"{value:.3g}" for value in lengthscales)
    return f"noise {noise:.3g}, variance {variance:.3g}, lengthscales {lengths}"


def _rehearse(case: Case, data: Dataset) -> None:
    """Compile or load the loops of both solvers, before the clock starts."""
    few = data.subsample(_REHEARSAL, seed=0)
    x, y, test = map(torch.from_numpy, (few.train_x, few.train_y, few.test_x[:20]))
    for solver in ("multilevel", "supernodal"):
        model = SampletGP(x, y, covar_module=case.kernel(), compression=Compression(solver=solver))
        SampletMarginalLogLikelihood(model.likelihood, model)(model(x), y).backward()
        with torch.no_grad():
            model.eval()(test).variance.sum()


def _measure(side: Callable[..., tuple[Predict, str]], case: Case, data: Dataset) -> Outcome:
    if getattr(side, "func", None) is _samplets:
        _rehearse(case, data)
    started = time.perf_counter()
    predict, summary = side(case, data)
    fitted = time.perf_counter()
    mean, variance = predict()
    values = {"fit_seconds": fitted - started, "predict_seconds": time.perf_counter() - fitted}
    values |= point_scores(data, mean) | probabilistic_scores(data.test_y, mean, np.sqrt(variance))
    return Outcome({**values, "memory_gb": peak_memory_gb()}, message=summary)


def _report(name: str, outcome: Outcome) -> str:
    figures = [f"{outcome.values[key]:.4g}" if outcome.status == "ok" else "–" for key in _COLUMNS]
    status = [] if outcome.status == "ok" else [outcome.status]
    load = f"other load {outcome.values['other_load']} cores"
    notes = "; ".join([*status, outcome.message, *outcome.warnings, load])
    return f"| {name} | {' | '.join(figures)} | {notes} |"


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"any of {', '.join(_CASES)}; default all")
    parser.add_argument("--data-dir", type=Path, default=Path(), help="holds the R data files")
    parser.add_argument("--size", type=int, help="use only this many of the earliest rows")
    parser.add_argument("--fit-size", type=int, help="estimate on this many, and predict from all")
    parser.add_argument("--peer-fit-size", type=int, help="the same, for GPBoost alone")
    parser.add_argument("--fit-seconds", type=float, help="our fit's max_seconds")
    parser.add_argument("--nu", type=float, choices=(0.5, 1.5, 2.5), default=0.5, help="smoothness")
    parser.add_argument("--solver", default="auto", help="as in Compression(solver=...)")
    parser.add_argument(
        "--neighbors", type=int, nargs="*", default=_NEIGHBOURS, help="a GPBoost run for each"
    )
    parser.add_argument("--seconds", type=float, default=7200, help="the limit for each run")
    parser.add_argument("--memory-gb", type=float, default=16, help="the limit for each run")
    return parser


def main(arguments: list[str] | None = None) -> None:
    parser = _parser()
    options = parser.parse_args(arguments)
    if unknown := set(options.cases) - set(_CASES):
        parser.error(f"unknown case {', '.join(unknown)}; choose from {', '.join(_CASES)}")
    sides = {"samplets": partial(_samplets, solver=options.solver, seconds=options.fit_seconds)}
    for count in options.neighbors:
        peer = partial(_vecchia, neighbours=count, fit_size=options.peer_fit_size)
        sides[f"GPBoost, {count} neighbours"] = peer
    for name in options.cases or _CASES:
        case = replace(_CASES[name], nu=options.nu, size=options.size, fit_size=options.fit_size)
        try:
            data = case.data(options.data_dir)
        except InputError as error:
            parser.error(str(error))
        sizes = f"N = {len(data.train_y):,}, {len(data.test_y):,} held out"
        if case.fit_size and case.fit_size < len(data.train_y):
            sizes += f", estimates from the first {case.fit_size:,}"
        print(f"\n## {name}, ν = {case.nu}, {sizes}\n")
        print(f"| method | {' | '.join(_COLUMNS.values())} | notes |")
        print("|---" * (len(_COLUMNS) + 2) + "|", flush=True)
        for label, side in sides.items():
            task = partial(_measure, side, case, data)
            print(
                _report(label, run_isolated(task, options.seconds, options.memory_gb)), flush=True
            )


if __name__ == "__main__":
    main()
