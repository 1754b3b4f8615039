"""Cokriging against separate models, and the monthly means of stations that were never seen.

`python -m experiments.cokriging --data-dir DIR STUDY` prints a table for one of three studies:

- `dew`: a year of dew points at a third of the stations, from the other stations' dew points and
  all stations' temperatures, or from those dew points alone.
- `months`: the monthly means of the daily maximum at a third of the stations, with and without a
  lasting effect of place.
- `jura`: cadmium at the 100 validation sites, where nickel and zinc are known.
"""

import argparse
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any, cast

import numpy as np
import torch
from gpytorch.kernels import AdditiveKernel, Kernel, MaternKernel, MultitaskKernel, ScaleKernel

from sampletgp_torch import SampletGP, aggregate, fit

from .data.dataset import Floats
from .errors import InputError
from .scores import probabilistic_scores

_STATIONS = "noaa_daily_1990_1993.csv.gz"
_JURA = "jura.csv.gz"
# The smoothness of each term, and its columns among longitude, latitude and day.
_TERMS = {"weather": (0.5, [0, 1, 2]), "place": (0.5, [0, 1])}
_TOLERANCE = 2e-5  # nats per row; the last nats of a fit do not change these scores


def _read(path: Path, names: Sequence[str]) -> Floats:
    """`(N, len(names))`, with NaN for empty fields."""
    if not path.is_file():
        raise InputError(f"{path} is missing. docs/results/cokriging.md says how to make it.")
    try:
        table = np.genfromtxt(path, delimiter=",", names=True, usecols=cast(Any, tuple(names)))
    except ValueError as error:
        raise InputError(f"{path} must have the columns {', '.join(names)}: {error}") from error
    return np.column_stack([table[name] for name in names])


def _kernel(terms: Sequence[tuple[float, list[int]]], outputs: int) -> Kernel:
    """A sum of Matérn kernels, each with a variance, or with a covariance between the outputs."""

    def term(nu: float, columns: list[int]) -> Kernel:
        lengthscales = len(columns) if len(columns) > 2 else None
        if outputs == 1:
            return ScaleKernel(MaternKernel(nu, ard_num_dims=lengthscales, active_dims=columns))
        shape = MaternKernel(nu, ard_num_dims=lengthscales)
        return MultitaskKernel(shape, outputs, rank=outputs, active_dims=columns)

    return AdditiveKernel(*(term(*each) for each in terms))


def _fitted(
    x: Floats, y: Floats, terms: Sequence[tuple[float, list[int]]], is_fitted: np.ndarray
) -> tuple[SampletGP, str]:
    """The model of all of the `(N, T)` targets, fitted to some rows, and a word on that fit."""
    is_seen = ~np.isnan(y).all(axis=1)
    inputs, targets = torch.tensor(x), torch.tensor(y).squeeze(-1)
    rows = is_seen & is_fitted
    model = SampletGP(inputs[rows], targets[rows], covar_module=_kernel(terms, y.shape[1]))
    report = fit(model, tolerance=_TOLERANCE, progress=False)
    seen = torch.as_tensor(is_seen)
    model.set_train_data(inputs[seen], targets[seen], strict=False)
    count = np.count_nonzero(~np.isnan(y[rows]))
    steps = f"{report.evaluations} evaluations of {count:,} rows"
    return model, f"{report.message}, {steps}, {report.seconds:.0f} s"


@torch.no_grad()
def _last_output(model: SampletGP, x: Floats) -> tuple[Floats, Floats]:
    """The means and deviations of new observations of it."""
    prediction = model.likelihood(model(torch.tensor(x)))
    if model.train_targets.dim() > 1:
        prediction = prediction[:, -1]
    return prediction.mean.numpy(), prediction.stddev.numpy()


def _scores(y: Floats, mean: Floats, deviation: Floats) -> str:
    scores = probabilistic_scores(y, mean, deviation)
    errors = f"{np.sqrt(np.mean((y - mean) ** 2)):.3f} | {np.abs(y - mean).mean():.3f}"
    return f"{errors} | {scores['crps']:.3f} | {scores['coverage']:.3f}"


def _print_header() -> None:
    print(
        "| model | rows | RMSE | MAE | CRPS | coverage | fit | prediction, s |\n" + "|---" * 8 + "|"
    )


def _print_row(name: str, model: SampletGP, scores: str, of_fit: str, started: float) -> None:
    rows, seconds = int((~model.train_targets.isnan()).sum()), time.perf_counter() - started
    print(f"| {name} | {rows:,} | {scores} | {of_fit} | {seconds:.0f} |", flush=True)


def _stations(options: argparse.Namespace, names: list[str]) -> tuple[Floats, Floats, np.ndarray]:
    """Inputs, targets, and the rows of a random third of the stations that have the last output."""
    table = _read(options.data_dir / _STATIONS, ["id", "lon", "lat", "day", *names])
    table = table[table[:, 3] < options.days]
    station, x, y = table[:, 0], table[:, 1:4], table[:, 4:]
    is_known = ~np.isnan(y[:, -1])
    candidates = np.random.default_rng(options.seed).permutation(np.unique(station[is_known]))
    is_held_out = is_known & np.isin(station, candidates[: round(len(candidates) / 3)])
    held_out = f"{is_held_out.sum():,} values at {len(set(station[is_held_out]))}"
    print(f"Held out: {held_out} of {len(candidates)} stations.\n")
    return x, y, is_held_out


def _dates(x: Floats) -> np.ndarray:
    return np.datetime64("1990-01-01") + x[:, 2].astype("timedelta64[D]")


def dew(options: argparse.Namespace) -> None:
    x, y, is_held_out = _stations(options, ["Tmax", "Tmin", "TDP"])
    truth = y[is_held_out, -1]
    y[is_held_out, -1] = np.nan
    is_fitted = (_dates(x) - _dates(x).astype("datetime64[M]")).astype(int) < options.fit_days
    _print_header()
    for name, targets in {"separate": y[:, -1:], "cokriging": y}.items():
        model, of_fit = _fitted(x, targets, list(_TERMS.values()), is_fitted)
        started = time.perf_counter()
        scores = _scores(truth, *_last_output(model, x[is_held_out]))
        _print_row(name, model, scores, of_fit, started)


def months(options: argparse.Namespace) -> None:
    x, y, is_held_out = _stations(options, ["Tmax"])
    test = x[is_held_out]
    labels = np.column_stack([test[:, :2], _dates(test).astype("datetime64[M]").astype(int)])
    groups = np.unique(labels, axis=0, return_inverse=True)[1].ravel()
    days = np.bincount(groups)
    truth = np.bincount(groups, y[is_held_out, 0]) / days
    y[is_held_out] = np.nan
    _print_header()
    for names in (["weather"], ["weather", "place"]):
        model, of_fit = _fitted(x, y, [_TERMS[name] for name in names], np.ones(len(x), bool))
        started = time.perf_counter()
        with torch.no_grad():
            means = aggregate(model, test, groups=groups)
            # An observed mean also holds the mean of its days' noise.
            variance = means.variance.numpy() + model.likelihood.noise.item() / days
        scores = _scores(truth, means.mean.numpy(), np.sqrt(variance))
        _print_row(" + ".join(names), model, scores, of_fit, started)


def jura(options: argparse.Namespace) -> None:
    """The metals are modelled on the log scale, and the scores are of log cadmium."""
    table = _read(options.data_dir / _JURA, ["Xloc", "Yloc", "test", "Ni", "Zn", "Cd"])
    x, is_held_out, y = table[:, :2], table[:, 2] == 1, np.log(table[:, 3:])
    truth = y[is_held_out, -1]
    y[is_held_out, -1] = np.nan
    errors = []
    _print_header()
    for name, targets in {"separate": y[:, -1:], "cokriging": y}.items():
        model, of_fit = _fitted(x, targets, 2 * [(0.5, [0, 1])], np.ones(len(x), bool))
        started = time.perf_counter()
        mean, deviation = _last_output(model, x[is_held_out])
        _print_row(name, model, _scores(truth, mean, deviation), of_fit, started)
        errors.append(f"{np.abs(np.exp(mean) - np.exp(truth)).mean():.3f} {name}")
    print(f"\nMAE of the predicted medians in mg/kg: {', '.join(errors)}")


def main(arguments: Sequence[str] | None = None) -> None:
    studies = {study.__name__: study for study in (dew, months, jura)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("study", choices=studies)
    parser.add_argument("--data-dir", type=Path, required=True, help=f"holds {_STATIONS}, {_JURA}")
    parser.add_argument("--days", type=int, default=365, help="from 1990-01-01 on (%(default)s)")
    parser.add_argument(
        "--fit-days", type=int, default=3, help="dew fits to so many of each month (%(default)s)"
    )
    parser.add_argument("--seed", type=int, default=0, help="picks the stations (%(default)s)")
    options = parser.parse_args(arguments)
    if min(options.days, options.fit_days) < 1 or options.seed < 0:
        parser.error("--days and --fit-days must be 1 or more, and --seed 0 or more.")
    try:
        studies[options.study](options)
    except InputError as error:
        parser.error(str(error))


if __name__ == "__main__":
    main()
