"""`SampletRegressor(stationary=False)` against the stationary model and a local rescaling of it.

`python -m experiments.nonstationary --data-dir DIR` prints a table of scores on held-out rows, with
CPU seconds on one thread. The baseline multiplies each stationary variance by the mean squared
leave-one-out z-score of the ten nearest training points, shrunk towards one as far as the
leave-one-out log score advises. Regions are 16 boxes with equally many test rows.
"""

import argparse
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import torch
from gpytorch.kernels import MaternKernel, ScaleKernel
from scipy.spatial import KDTree
from scipy.stats import binom, norm
from threadpoolctl import threadpool_limits

from sampletgp_torch import SampletGP, SampletKernel, SampletMarginalLogLikelihood, leave_one_out
from sampletgp_torch.kernels import GeneralMaternKernel
from sampletgp_torch.sklearn import SampletRegressor

from .data.dataset import Dataset, Floats, locate
from .data.heaton import heaton_data
from .data.table import read_table
from .errors import InputError
from .scores import point_scores, probabilistic_scores
from .speed.globe import wind_speeds

_MOST_ROWS = 30_000  # for training, and again for testing
_HELD_OUT = 0.2  # at least
_NEIGHBOURS = 10
_SHRINKAGES = (0.5, 1, 2, 4, 8, 16, 32)  # in neighbours
_COVERAGE = (0.92, 0.97)
_LEVEL = 0.05  # of the binomial tests of the regions' coverage, all together
_JULY_1993 = range(1277, 1308)  # days from 1990
_REHEARSAL = 2100  # rows: enough for the compressed path
_STRBOOK = "https://github.com/andrewzm/STRbook"


def _table(file: str, published: str, columns: list[str], data_dir: Path) -> Floats:
    return read_table(locate(file, data_dir, published), columns).values


def _rain(data_dir: Path) -> Floats:
    rows = _table(
        "noaa_daily_1990_1993.csv.gz", _STRBOOK, ["lon", "lat", "day", "Precip"], data_dir
    )
    return rows[np.isin(rows[:, 2], _JULY_1993)]


@torch.no_grad()
def _simulated(data_dir: Path) -> Floats:
    """A stationary Matérn 3/2 field with noise."""
    torch.manual_seed(0)
    x = torch.rand(_MOST_ROWS, 2, dtype=torch.float64)
    kernel = ScaleKernel(MaternKernel(nu=1.5)).double()
    kernel.outputscale, kernel.base_kernel.lengthscale = 1.0, 0.05
    matrix = SampletKernel(kernel)(x).add_diagonal(x.new_tensor(0.02))
    return torch.column_stack([x, matrix.zero_mean_mvn_samples(1)[0]]).numpy()


ROWS: dict[str, Callable[[Path], Floats]] = {
    "jason3": wind_speeds,
    "walker": partial(
        _table, "walker_exhaustive.csv.gz", "https://cran.r-project.org/package=gstat", [*"xyV"]
    ),
    "medicare": partial(
        _table,
        "medicare_fy2016.csv.gz",
        "https://data.cms.gov",
        ["avg_covered_charges", "avg_medicare_payment", "avg_total_payment"],
    ),
    "rain": _rain,
    "simulated": _simulated,
}
"""Each reads the inputs and then the target."""


def _split(name: str, data_dir: Path, seed: int) -> Dataset:
    if name == "heaton":
        return heaton_data("satellite", data_dir)
    rows = ROWS[name](data_dir)
    order = np.random.default_rng(seed).permutation(len(rows))
    size = min(_MOST_ROWS, int((1 - _HELD_OUT) * len(rows)))
    return Dataset.observed(rows[:, :-1], rows[:, -1], order[:size], order[size:][:_MOST_ROWS])


def local_factors(fitted: SampletRegressor, data: Dataset) -> Floats:
    """`(M,)` the baseline's factors on the predictive variances."""
    assert fitted.length_scale_ is not None
    mean, variance = (each.numpy() for each in leave_one_out(fitted.model_))
    squares = (data.train_y - mean) ** 2 / variance
    tree = KDTree(data.train_x / fitted.length_scale_)
    near = tree.query(tree.data, _NEIGHBOURS + 1)[1]
    is_own = near == np.arange(len(near))[:, None]
    is_own[:, -1] |= ~is_own.any(axis=1)  # among ties, a point may miss itself
    sums = np.sum(squares[near], axis=1, where=~is_own)

    def factors(sums: Floats, shrinkage: float) -> Floats:
        return (sums + shrinkage) / (_NEIGHBOURS + shrinkage)

    def log_score(shrinkage: float) -> float:
        return float(np.mean(np.log(factors(sums, shrinkage)) + squares / factors(sums, shrinkage)))

    near = tree.query(data.test_x / fitted.length_scale_, _NEIGHBOURS)[1]
    return factors(squares[near].sum(axis=1), min(_SHRINKAGES, key=log_score))


def regional_coverage(data: Dataset, mean: Floats, sd: Floats) -> str:
    """The range over four by four regions, and how many miss by more than sampling error."""
    is_covered = np.abs(data.test_y - mean) <= norm.ppf(0.975) * sd
    strips = np.array_split(np.argsort(data.test_x[:, 0], kind="stable"), 4)
    strips = [rows[np.argsort(data.test_x[rows, 1], kind="stable")] for rows in strips]
    regions = [rows for strip in strips for rows in np.array_split(strip, 4)]
    hits, sizes = np.array([(is_covered[rows].sum(), len(rows)) for rows in regions]).T
    chance = np.minimum(
        binom.cdf(hits, sizes, _COVERAGE[0]), binom.sf(hits - 1, sizes, _COVERAGE[1])
    )
    misses = np.count_nonzero(chance < _LEVEL / len(regions))
    return f"{min(hits / sizes):.3f} to {max(hits / sizes):.3f} | {misses}"


def _row(name: str, label: str, data: Dataset, mean: Floats, sd: Floats, seconds: str) -> None:
    scores = point_scores(data, mean) | probabilistic_scores(data.test_y, mean, sd)
    log_score = -norm.logpdf(data.test_y, mean, sd).mean()
    print(
        f"| {name} | {len(data.train_y):,} | {label} | {scores['rmse']:.4g} | {scores['crps']:.4g} "
        f"| {log_score:.3f} | {scores['coverage']:.3f} | {regional_coverage(data, mean, sd)} "
        f"| {seconds} |",
        flush=True,
    )


def _compare(name: str, data: Dataset) -> None:
    for is_stationary in (True, False):
        started = time.process_time()
        fitted = SampletRegressor(stationary=is_stationary).fit(data.train_x, data.train_y)
        seconds = f"{time.process_time() - started:.0f}"
        mean, sd = fitted.predict(data.test_x, return_std=True)
        _row(name, f"`stationary={is_stationary}`", data, mean, sd, seconds)
        if is_stationary:
            _row(name, "baseline", data, mean, sd * np.sqrt(local_factors(fitted, data)), "")


def _rehearse() -> None:
    """Load the compiled loops, so that the first fit is not charged for it."""
    x = torch.rand(_REHEARSAL, 2, dtype=torch.float64)
    model = SampletGP(x, x[:, 0], covar_module=GeneralMaternKernel(0.7))
    SampletMarginalLogLikelihood(model.likelihood, model)(model(x), x[:, 0]).backward()


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    cases = [*ROWS, "heaton"]
    parser.add_argument("cases", nargs="*", help=f"of {', '.join(cases)}; by default, not heaton")
    parser.add_argument("--data-dir", type=Path, default=Path("data"), help="(%(default)s)")
    parser.add_argument("--size", type=int, help="at most so many rows to train on, and to test")
    parser.add_argument("--seed", type=int, default=0, help="of the split (%(default)s)")
    parser.add_argument("--threads", type=int, default=1, help="(%(default)s)")
    options = parser.parse_args(arguments)
    if unknown := set(options.cases) - set(cases):
        parser.error(f"there is no case {', '.join(sorted(unknown))}")
    if options.threads < 1 or (options.size is not None and options.size < 100):
        parser.error("--threads must be 1 or more, and --size 100 or more")
    torch.set_num_threads(options.threads)
    with threadpool_limits(options.threads):
        try:
            tables = {n: _split(n, options.data_dir, options.seed) for n in options.cases or ROWS}
        except InputError as error:
            parser.error(str(error))
        _rehearse()
        scores = "RMSE | CRPS | log score | coverage | by region | regions off"
        print(f"| data | rows | model | {scores} | fit, CPU s |\n" + "|---" * 10 + "|")
        for name, data in tables.items():
            size = options.size
            _compare(name, data.subsample(size, 0).subsample_test(size, 0) if size else data)


if __name__ == "__main__":
    main()
