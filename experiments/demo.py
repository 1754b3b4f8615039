"""Fit real elevations, score the held-out ones and save a picture: `python -m experiments.demo`."""

import argparse
import time
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from gpytorch.kernels import MaternKernel, ScaleKernel
from matplotlib import cbook
from matplotlib.figure import Figure

from sampletgp_torch import SampletGP, fit

from .data.dataset import Floats
from .report.figures import panels, save
from .scores import probabilistic_scores

_DEFAULT_POINTS = 20_000
_ALWAYS_HELD_OUT = 2_000
_KM_PER_DEGREE = 111.2


def main(arguments: Sequence[str] | None = None) -> None:
    x, elevation = load_terrain()
    options = _parse(arguments, most=elevation.size - _ALWAYS_HELD_OUT)
    y = elevation.ravel()
    order = np.random.default_rng(0).permutation(len(y))
    train, test = order[: options.points], order[options.points :]
    print(f"Fitting {len(train):,} of {len(y):,} elevations of the Jacksboro fault, Tennessee.")
    print("The first run also compiles the numerical code; later runs reuse it.")

    start = time.perf_counter()
    shift, scale = y[train].mean(), y[train].std()
    model = SampletGP(
        torch.from_numpy(x[train]),
        torch.from_numpy((y[train] - shift) / scale),
        covar_module=ScaleKernel(MaternKernel(nu=1.5)),
    )
    fit(model)
    fitted = time.perf_counter()
    model.eval()
    with torch.no_grad():
        prediction = model.likelihood(model(torch.from_numpy(x)))
        mean, sd = shift + scale * prediction.mean.numpy(), scale * prediction.stddev.numpy()
    predicted = time.perf_counter()

    rmse = np.sqrt(np.mean((mean[test] - y[test]) ** 2))
    coverage = probabilistic_scores(y[test], mean[test], sd[test])["coverage"]
    print(f"Fit: {fitted - start:.0f} s. All means and variances: {predicted - fitted:.0f} s.")
    print(f"Held-out RMSE: {rmse:.1f} m, on terrain with a standard deviation of {y.std():.0f} m.")
    print(f"Held-out coverage of the 95% intervals: {coverage:.1%} of {len(test):,} points.")
    seen = np.full_like(y, np.nan)
    seen[train] = y[train]
    save(_picture(x, *(v.reshape(elevation.shape) for v in (seen, mean, sd))), options.output)
    print(f"Saved {options.output}")


def load_terrain() -> tuple[Floats, Floats]:
    """`(N, 2)` positions in km, and the grid of metres, of the US Geological Survey's elevation
    model that matplotlib ships. The first row is the northernmost."""
    with np.load(str(cbook.get_sample_data("jacksboro_fault_dem.npz", asfileobj=False))) as dem:
        elevation = dem["elevation"].astype(np.float64)
        north_step = _KM_PER_DEGREE * dem["dy"]
        east_step = _KM_PER_DEGREE * dem["dx"] * np.cos(np.radians(dem["ymin"]))
    rows, columns = np.indices(elevation.shape).reshape(2, -1)
    return np.c_[columns * east_step, (rows.max() - rows) * north_step], elevation


def _parse(arguments: Sequence[str] | None, most: int) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m experiments.demo", description=__doc__)
    size = parser.add_mutually_exclusive_group().add_argument
    size("--points", type=int, default=_DEFAULT_POINTS, help="training points (%(default)s)")
    size("--all", action="store_true", help=f"train on all but {_ALWAYS_HELD_OUT:,} points")
    parser.add_argument("--output", type=Path, default=Path("demo.png"), help="(%(default)s)")
    options = parser.parse_args(arguments)
    options.points = most if options.all else options.points
    if not 10 <= options.points <= most:
        parser.error(f"--points must be from 10 to {most}, not {options.points}")
    if not options.output.parent.is_dir() or options.output.suffix.lower() != ".png":
        parser.error(f"--output must be a .png file in an existing directory, not {options.output}")
    return options


def _picture(x: Floats, seen: Floats, mean: Floats, sd: Floats) -> Figure:
    figure, (row,) = panels(3, size=(4.6, 3.5))
    heights = {"cmap": "terrain", "vmin": np.nanmin(seen), "vmax": np.nanmax(seen)}
    spread = {"cmap": "magma", "vmax": np.quantile(sd, 0.999)}
    layers = (
        (f"{np.isfinite(seen).sum():,} measured elevations", seen, heights),
        ("posterior mean", mean, heights),
        ("predictive standard deviation", sd, spread),
    )
    for axes, (title, values, colours) in zip(row, layers, strict=True):
        image = axes.imshow(values, extent=(0, x[:, 0].max(), 0, x[:, 1].max()), **colours)
        axes.set(title=title, xlabel="km east")
        figure.colorbar(image, ax=axes, label="m", shrink=0.9)
    row[0].set_ylabel("km north")
    return figure


if __name__ == "__main__":
    main()
