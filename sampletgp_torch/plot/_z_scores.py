"""Where the errors are larger or smaller than the model says."""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator
from torch import Tensor

from .. import SampletLaplaceGP, leave_one_out
from .._extension import left_out_forecast
from ._canvas import figure_of, given_axes, new_axes
from ._places import Floats, Places
from ._subject import model_of

_MOST_DOTS = 20_000  # beyond which they would hide each other
_REACH = 4.0  # of the colours; a normal error exceeds it once in 16,000
_MOST_EXTREME = 2000  # dots beyond that reach which are drawn besides
# Points in a cell, whose root mean square then scatters by 10%, and cells along a side.
_PER_CELL = 50
_MOST_CELLS = 60
_LEAST_PER_CELL = 5
_LEVELS = (1 / 3, 1 / 2, 1, 2, 3)


def plot_z_scores(
    model: Any,
    *,
    columns: Sequence[int | str] | None = None,
    output: int | None = None,
    axes: Any = None,
) -> Figure:
    """Draw the leave-one-out errors in predicted standard deviations, and return the figure.

    On the left is each at its place. On the right is their local root mean square, which is about
    one everywhere if the model knows its errors. It costs one `leave_one_out`.

    Args:
        model: Any model that `leave_one_out` takes, or a fitted `SampletRegressor`.
        columns: The one or two inputs to draw over, by position or feature name. By default the
            first two that the kernel takes distances in.
        output: Which one to draw, if the model has several.
        axes: Two matplotlib `Axes`; by default a new figure's.
    """
    places = Places.of(model, columns, output, most=2)
    panels = given_axes(axes, 2)
    z = z_scores(model_of(model)).flatten()[places.rows].cpu().double().numpy()
    panels = panels or new_axes(2, (11, 4.4))
    shown = _shown(z)
    draw = _curves if len(places.names) == 1 else _maps
    draw(panels, places.points[shown], z[shown], *_local_sizes(places.points, z))
    title = "leave-one-out z-scores"
    if beyond := np.count_nonzero(np.abs(z) > _REACH):
        title += f"; {beyond:,} of {len(z):,} beyond ±{_REACH:g}"
    for panel, own in zip(panels, (title, "local root mean square"), strict=True):
        panel.set(title=own, **dict(zip(("xlabel", "ylabel"), places.names, strict=False)))
    return figure_of(panels[0])


def z_scores(model: Any) -> Tensor:
    """Leave-one-out, shaped like the targets. They are standard normal if the model is right."""
    if isinstance(model, SampletLaplaceGP):
        return left_out_forecast(model).z_scores()
    if hasattr(model, "outcome_transform"):  # the errors are normal only before it is undone
        model = copy.deepcopy(model)
        del model.outcome_transform
    mean, variance = leave_one_out(model)
    return (model.train_targets.detach() - mean) / variance.sqrt()


def _shown(z: Floats) -> Any:
    """Rows of a random sample, and then of the extreme scores, so that those lie on top."""
    order = np.random.default_rng(0).permutation(len(z))
    is_extreme = np.abs(z[order]) > _REACH
    extreme = order[is_extreme][np.argsort(np.abs(z[order[is_extreme]]))[-_MOST_EXTREME:]]
    return np.concatenate([np.setdiff1d(order[:_MOST_DOTS], extreme, assume_unique=True), extreme])


def _local_sizes(points: Floats, z: Floats) -> tuple[Any, Floats]:
    """The edges of a grid along each column, and the root mean squares in cells with enough."""
    side = int(np.clip((len(z) / _PER_CELL) ** (1 / points.shape[1]), 1, _MOST_CELLS))
    counts, edges = np.histogramdd(points, side)
    squares = np.histogramdd(points, edges, weights=z**2)[0]
    is_full = counts >= min(_LEAST_PER_CELL, len(z))
    return edges, np.sqrt(squares / np.where(is_full, counts, np.nan))


def _area(count: int) -> float:
    """Of a dot, so that all of them about cover a map."""
    return float(np.clip(40_000 / count, 3, 30))


def _maps(panels: list[Axes], points: Floats, z: Floats, edges: Any, sizes: Floats) -> None:
    style: dict[str, Any] = {"cmap": "coolwarm", "rasterized": True}
    areas = _area(len(z)) * np.where(np.abs(z) > _REACH, 2, 1)
    east, north = points.T
    dots = panels[0].scatter(east, north, areas, z, vmin=-_REACH, vmax=_REACH, lw=0, **style)
    panels[0].figure.colorbar(dots, ax=panels[0], extend="both")
    limits = _LEVELS[0], _LEVELS[-1]
    floored = np.maximum(sizes.T, limits[0] / 100)  # a logarithm would hide a zero
    mesh = panels[1].pcolormesh(*edges, floored, norm=LogNorm(*limits), **style)
    bar = panels[1].figure.colorbar(mesh, ax=panels[1], extend="both", ticks=_LEVELS, format="%.2g")
    bar.ax.yaxis.set_minor_locator(NullLocator())
    panels[0].set(xlim=panels[1].get_xlim(), ylim=panels[1].get_ylim())


def _curves(panels: list[Axes], points: Floats, z: Floats, edges: Any, sizes: Floats) -> None:
    """Scores beyond the reach are drawn at its edge, where they do not stretch the axis."""
    colours = np.where(np.abs(z) > _REACH, "C3", "0.3").tolist()
    clipped = z.clip(-_REACH, _REACH)
    panels[0].scatter(points[:, 0], clipped, _area(len(z)) / 3, colours, lw=0, rasterized=True)
    panels[1].stairs(sizes, edges[0], baseline=None, linewidth=1.5)
    panels[1].axhline(1, color="0.2", linewidth=1)
    panels[1].set_ylim(bottom=0)
