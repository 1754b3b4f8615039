"""Fit real elevations, score the held-out ones and save a picture: `python -m experiments.demo`."""

import argparse
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from gpytorch.kernels import ScaleKernel
from matplotlib import cbook
from matplotlib.figure import Figure

from sampletgp_torch import Compression, SampletGP, fit
from sampletgp_torch.kernels import GeneralMaternKernel

from .data.dataset import Floats
from .report.figures import panels, save
from .scores import probabilistic_scores

_HELD_OUT = 2_000
_GAPS = np.array([[7.0, 23.0, 1.0], [20.0, 17.0, 0.7], [12.0, 7.0, 0.5]])  # km: centre, radius
_GOOD_ENOUGH = 1e-3  # nats per point left to gain; the picture does not change below it
_KM_PER_DEGREE = 111.2


def main(arguments: Sequence[str] | None = None) -> None:
    x, elevation = load_terrain()
    y = elevation.ravel()
    order = np.random.default_rng(0).permutation(len(y))
    in_gap = (np.linalg.norm(x[:, None] - _GAPS[:, :2], axis=2) < _GAPS[:, 2]).any(axis=1)
    order = order[~in_gap[order]]
    options = _parse(arguments, most=len(order) - _HELD_OUT)
    train, test = order[: options.points], order[-_HELD_OUT:]
    print(f"Fitting {len(train):,} of {len(y):,} elevations of the Jacksboro fault, Tennessee.")
    print("The first run also compiles the numerical code; later runs reuse it.")

    start = time.perf_counter()
    shift, scale = y[train].mean(), y[train].std()
    kernel = GeneralMaternKernel()  # learns ν; at 3/2 or 5/2 the training data are less likely
    model = SampletGP(
        torch.from_numpy(x[train]),
        torch.from_numpy((y[train] - shift) / scale),
        covar_module=ScaleKernel(kernel),
        compression=Compression(solver="multilevel", progress=True),  # compiles one solver only
    )
    fit(model, tolerance=_GOOD_ENOUGH)
    fitted = time.perf_counter()
    with torch.no_grad():
        posterior = model.likelihood(model(torch.from_numpy(x)))
        mean, sd = shift + scale * posterior.mean.numpy(), scale * posterior.stddev.numpy()
    predicted = time.perf_counter()

    print(
        f"Fit: {fitted - start:.0f} s. {len(y):,} means and variances: {predicted - fitted:.0f} s."
    )
    print(f"Learned smoothness of the Matérn kernel: {kernel.nu.item():.2f}.")
    rmse = np.sqrt(np.mean((mean[test] - y[test]) ** 2))
    coverage = probabilistic_scores(y[test], mean[test], sd[test])["coverage"]
    print(f"Held-out RMSE: {rmse:.1f} m, on terrain with a standard deviation of {y.std():.0f} m.")
    print(f"Held-out coverage of the 95% intervals: {coverage:.1%} of {len(test):,} points.")
    measured = np.full(len(y), np.nan)
    measured[train] = y[train]
    grids = (values.reshape(elevation.shape) for values in (measured, mean, sd))
    save(_picture(x.max(axis=0), *grids), [options.output])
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
    size("--points", type=int, default=most, help="training points (%(default)s)")
    size("--all", action="store_true", help="the default: all that are not held out")
    parser.add_argument("--output", type=Path, default=Path("demo.png"), help="(%(default)s)")
    options = parser.parse_args(arguments)
    options.points = most if options.all else options.points
    if not 10 <= options.points <= most:
        parser.error(f"--points must be from 10 to {most}, not {options.points}")
    if not options.output.parent.is_dir() or options.output.suffix.lower() != ".png":
        parser.error(f"--output must be a .png file in an existing directory, not {options.output}")
    return options


def _picture(size: Floats, measured: Floats, mean: Floats, sd: Floats) -> Figure:
    figure, (row,) = panels(3, size=(4.6, 3.6))
    heights: dict[str, Any] = {
        "cmap": "terrain",
        "vmin": np.nanmin(measured),
        "vmax": np.nanmax(measured),
    }
    pictures = (
        (f"{np.isfinite(measured).sum():,} measured elevations", measured, heights),
        ("posterior mean", mean, heights),
        ("standard deviation", sd, {"cmap": "magma", "norm": "log"}),
    )
    for axes, (title, grid, colours) in zip(row, pictures, strict=True):
        image = axes.imshow(grid, extent=(0, size[0], 0, size[1]), **colours)
        axes.set(title=title, xlabel="km east", facecolor="0.15")
        figure.colorbar(image, ax=axes, label="m", shrink=0.85)
    row[0].set_ylabel("km north")
    return figure


if __name__ == "__main__":
    main()
