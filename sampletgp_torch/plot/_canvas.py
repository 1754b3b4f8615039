"""The axes to draw on."""

from typing import Any

import numpy as np
from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.figure import Figure


def given_axes(axes: Any, count: int) -> list[Axes]:
    """The caller's `count` axes, or none. Checked before any work is done."""
    if axes is None:
        return []
    panels = list(np.ravel(axes))
    if len(panels) != count or not all(isinstance(panel, Axes) for panel in panels):
        raise ValueError(
            f"axes must be {count} matplotlib Axes for this picture, as from "
            f"pyplot.subplots(1, {count}), not {axes!r}."
        )
    return panels


def new_axes(count: int, size: tuple[float, float]) -> list[Axes]:
    """A row of them, in a figure of that size in inches which `pyplot.show` knows."""
    return list(pyplot.subplots(1, count, figsize=size, layout="constrained", squeeze=False)[1][0])


def figure_of(panel: Axes) -> Figure:
    """The whole figure, also for axes in a subfigure."""
    return panel.figure.figure
