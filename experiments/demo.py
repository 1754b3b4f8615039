"""Fit real elevations, score the held-out ones and save a picture: `python -m experiments.demo`."""

import argparse
import time
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import MaternKernel, ScaleKernel
from matplotlib import cbook
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from numpy.typing import NDArray

from sampletgp_torch import SampletGP, fit

from .data.dataset import Floats
from .report.figures import panels, save
from .scores import probabilistic_scores

_DEFAULT_POINTS = 20_000
_ALWAYS_HELD_OUT = 2_000
_CLOSE_UP = 64  # grid points per side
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

    def predict(where: NDArray[np.intp]) -> MultivariateNormal:
        return model.likelihood(model(torch.from_numpy(x[where])))

    scored = test[:_ALWAYS_HELD_OUT]
    close_up = np.arange(len(y)).reshape(elevation.shape)[_close_up(elevation.shape)]
    with torch.no_grad():
        mean = shift + scale * predict(np.arange(len(y))).mean.numpy()
        sd = scale * predict(np.r_[scored, close_up.ravel()]).stddev.numpy()
    predicted = time.perf_counter()

    rmse = np.sqrt(np.mean((mean[test] - y[test]) ** 2))
    coverage = probabilistic_scores(y[scored], mean[scored], sd[: len(scored)])["coverage"]
    print(f"Fit: {fitted - start:.0f} s.", end=" ")
    print(f"{len(mean):,} means and {len(sd):,} variances: {predicted - fitted:.0f} s.")
    print(f"Held-out RMSE: {rmse:.1f} m, on terrain with a standard deviation of {y.std():.0f} m.")
    print(f"Held-out coverage of the 95% intervals: {coverage:.1%} of {len(scored):,} points.")
    close_sd = sd[len(scored) :].reshape(close_up.shape)
    figure = _picture(x[train], y[train], x, mean.reshape(elevation.shape), x[close_up], close_sd)
    save(figure, options.output)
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


def _close_up(shape: tuple[int, ...]) -> tuple[slice, ...]:
    """The middle of the grid. Uncertainty varies from point to point, too finely for a full map."""
    return tuple(slice(max((n - _CLOSE_UP) // 2, 0), (n + _CLOSE_UP) // 2) for n in shape)


def _picture(
    train_x: Floats, train_y: Floats, x: Floats, mean: Floats, close_x: Floats, close_sd: Floats
) -> Figure:
    figure, ((data, posterior, spread),) = panels(3, size=(4.6, 3.6))
    heights = {"cmap": "terrain", "vmin": train_y.min(), "vmax": train_y.max()}
    (width, height), (west, north), (east, south) = x.max(axis=0), close_x[0, 0], close_x[-1, -1]

    dots = data.scatter(*train_x.T, c=train_y, s=3, linewidths=0, **heights)
    data.set(title=f"{len(train_y):,} measured elevations", ylabel="km north", facecolor="0.15")
    data.set(xlim=(0, width), ylim=(0, height), aspect="equal")

    surface = posterior.imshow(mean, extent=(0, width, 0, height), **heights)
    posterior.add_patch(Rectangle((west, south), east - west, north - south, fill=False))
    posterior.set_title("posterior mean")

    doubt = spread.pcolormesh(close_x[..., 0], close_x[..., 1], close_sd, cmap="magma")
    spread.scatter(*train_x.T, c="white", s=2, linewidths=0)
    spread.set(xlim=(west, east), ylim=(south, north), aspect="equal")
    spread.set_title("standard deviation in the box")

    for axes, colours in ((data, dots), (posterior, surface), (spread, doubt)):
        axes.set_xlabel("km east")
        figure.colorbar(colours, ax=axes, label="m", shrink=0.85)
    return figure


if __name__ == "__main__":
    main()
