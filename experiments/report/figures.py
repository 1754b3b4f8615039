"""The look that all plots share. Figures are made without pyplot, so they need no screen."""

import io
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import AutoLocator, LogLocator, NullLocator
from PIL import Image

from ..config.schema import Rate
from .summary import Entry

_MARKERS = "osD^vP<X>h"


def panels(
    columns: int, rows: int = 1, size: tuple[float, float] = (4.2, 3.6)
) -> tuple[Figure, Any]:
    """A figure and its `(rows, columns)` axes, each of about `size` inches."""
    figure = Figure(figsize=(size[0] * columns, size[1] * rows + 0.6), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False)


def colour(entry: Entry) -> Any:
    return matplotlib.colormaps["tab10"](entry.index % 10)


def line_style(entry: Entry) -> dict[str, Any]:
    """Earlier methods are drawn on top, and markers are hollow, since curves often coincide."""
    return {
        "color": colour(entry),
        "marker": _MARKERS[entry.index % len(_MARKERS)],
        "markerfacecolor": "none",
        "zorder": 100 - entry.index,
        "label": entry.label,
    }


def log_axes(axes: Axes, x_label: str, y_label: str) -> None:
    axes.set(xscale="log", yscale="log", xlabel=x_label, ylabel=y_label)
    axes.grid(alpha=0.3)
    low, high = axes.get_xlim()
    if high < 100 * low:  # powers of ten alone would leave too few labels
        is_narrow = high < 5 * low
        steps = (1, 2, 5) if high < 1e4 else (1, 3)  # long labels need more room
        axes.xaxis.set_major_locator(AutoLocator() if is_narrow else LogLocator(subs=steps))
        axes.xaxis.set_major_formatter("{x:,.10g}")
        axes.xaxis.set_minor_locator(NullLocator())


def draw_rate(axes: Axes, rate: Rate, sizes: tuple[float, float], first_error: float) -> None:
    """The rate fixes only the slope; the line starts at `first_error`."""
    span = np.array(sizes, dtype=float)
    errors = first_error * (span / span[0]) ** rate.exponent
    axes.plot(span, errors, "k--", linewidth=1, label=f"{rate.label}, $N^{{{rate.exponent:.2f}}}$")


def add_legend(figure: Figure) -> None:
    handles: dict[str, Any] = {}
    for axes in figure.axes:
        lines, labels = axes.get_legend_handles_labels()
        handles |= dict(zip(labels, lines, strict=True))
    inches = 0.7 + 0.08 * max(map(len, handles))  # of one column
    columns = max(min(len(handles), int(figure.get_figwidth() / inches)), 1)
    figure.legend(
        handles.values(), handles, loc="outside lower center", ncols=columns, frameon=False
    )


def save(figure: Figure, paths: list[Path]) -> None:
    """As a palette PNG, which is a third of the size."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=90)
    image = Image.open(buffer).convert("RGB")
    image = image.quantize(method=Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE)
    for path in paths:
        image.save(path, optimize=True)
