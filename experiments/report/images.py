"""Pictures: maps of spatial predictions, and sparsity patterns."""

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure

from ..data.dataset import Dataset, Floats
from ..runner.results import Results
from .figures import panels
from .summary import Entry

_POINTS_PER_CELL = 3


def map_figure(data: Dataset, entries: list[Entry], results: Results) -> Figure:
    """The data on top; below, each method's mean, standard deviation and error where tested."""
    figure, grid = panels(3, len(entries) + 1, size=(4.2, 2.5))
    everywhere = np.r_[data.train_x, data.test_x]
    edges = _cell_edges(everywhere)
    predictions = [results.arrays(entry.finished[0]) for entry in entries]
    low, high = np.quantile(np.r_[data.train_y, data.test_y], [0.002, 0.998])
    worst = max(np.quantile(np.abs(p["mean"] - data.test_y), 0.99) for p in predictions)
    widest = max((p["sd"].max() for p in predictions if "sd" in p), default=1.0)
    level = {"cmap": "viridis", "vmin": low, "vmax": high}

    def draw(axes: Axes, title: str, x: Floats, values: Floats, **colours: Any) -> None:
        total = np.histogram2d(x[:, 0], x[:, 1], edges, weights=values)[0]
        count = np.histogram2d(x[:, 0], x[:, 1], edges)[0]
        image = np.divide(total, count, out=np.full_like(total, np.nan), where=count > 0)
        extent = (edges[0][0], edges[0][-1], edges[1][0], edges[1][-1])
        shown = axes.imshow(image.T, origin="lower", extent=extent, aspect="auto", **colours)
        axes.set_title(title, fontsize="medium")
        axes.set_facecolor("0.7")
        figure.colorbar(shown, ax=axes)

    draw(grid[0, 0], "all data", everywhere, np.r_[data.train_y, data.test_y], **level)
    draw(grid[0, 1], "training data", data.train_x, data.train_y, **level)
    draw(grid[0, 2], "test data", data.test_x, data.test_y, **level)
    for (mean, sd, error), entry, prediction in zip(grid[1:], entries, predictions, strict=True):
        draw(mean, entry.label, everywhere, np.r_[data.train_y, prediction["mean"]], **level)
        if "sd" in prediction:
            spread = {"cmap": "magma", "vmin": 0, "vmax": widest}
            draw(sd, "predictive standard deviation", data.test_x, prediction["sd"], **spread)
        else:
            sd.set_axis_off()
        signed = {"cmap": "RdBu_r", "vmin": -worst, "vmax": worst}
        draw(
            error, "mean minus test value", data.test_x, prediction["mean"] - data.test_y, **signed
        )
    return figure


def _cell_edges(points: Floats) -> list[Floats]:
    """One cell per point of a well-filled lattice; otherwise cells that hold a few points each."""
    lines = [len(np.unique(coordinate)) for coordinate in points.T]
    if math.prod(lines) > 2 * len(points):
        lines = [math.isqrt(len(points) // _POINTS_PER_CELL) + 1] * 2
    edges = []
    for cells, low, high in zip(lines, points.min(axis=0), points.max(axis=0), strict=True):
        margin = (high - low) / max(cells - 1, 1) / 2 or 0.5
        edges.append(np.linspace(low - margin, high + margin, cells + 1))
    return edges


def pattern_figure(entries: list[Entry], results: Results) -> Figure:
    figure, (row,) = panels(len(entries), size=(4, 4))
    for axes, entry in zip(row, entries, strict=True):
        picture = results.arrays(entry.finished[0])["pattern"]
        extent = (0, entry.size, entry.size, 0)
        axes.imshow(picture, cmap="Greys", norm=PowerNorm(0.4, 0, 1), extent=extent)
        axes.set_title(
            f"{entry.label}\n{entry.median('entries_per_row'):,.0f} entries per row, "
            f"error {entry.median('matrix_error'):.1e}",
            fontsize="medium",
        )
    return figure
