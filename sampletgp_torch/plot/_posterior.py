"""The mean and the uncertainty, along one input or over two."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from .._extension import as_floating
from ._canvas import figure_of, given_axes, new_axes
from ._subject import Subject, evaluating, model_of

_RESOLUTION = {1: 1000, 2: 128}  # points per input: about a pixel each, and three
_MOST_MARKED = 2000  # places on a map, beyond which their dots would hide it
_Z95 = 1.959964  # the normal distribution's 97.5% quantile


def plot_posterior(
    model: Any,
    *,
    columns: Sequence[int | str] | None = None,
    at: Any = None,
    bounds: Any = None,
    resolution: int | None = None,
    output: int | None = None,
    axes: Any = None,
) -> Figure:
    """Draw the posterior in the units of the data, and return the figure.

    One input gives a curve with 95% bands and the data. Two give maps of the mean and of its
    standard deviation. For labels and counts it is the probability or the rate that is drawn.

    Args:
        model: Any model with a `SampletKernel`, or a fitted `SampletRegressor`. Its mode is kept.
        columns: The one or two inputs to vary, by position or feature name; by default all.
        at: `(d,)`, a point that gives the other inputs their values; by default their medians.
        bounds: `(2, len(columns))`, a row of lower and a row of upper limits; by default the
            data's.
        resolution: Points along each input; by default 1,000 for a curve and 128 for maps.
        output: Which one to draw, if the model has several.
        axes: One matplotlib `Axes` for a curve, or two for maps; by default a new figure's.
    """
    inner = model_of(model)
    with evaluating(inner):
        subject = Subject(inner, output)
        width = subject.inputs.size(-1)
        names = list(getattr(model, "feature_names_in_", [f"input {i}" for i in range(width)]))
        varied = _positions(columns, names, subject.held)
        panels = given_axes(axes, len(varied))
        ticks = _ticks(subject.inputs[:, varied], bounds, resolution)
        points = _held(subject.inputs, at).repeat(len(ticks[0]) ** len(ticks), 1)
        if subject.held is not None:
            points[:, subject.held] = subject.inputs[0, subject.held]
        points[:, varied] = torch.cartesian_prod(*ticks).view(len(points), -1)
        latent = subject.latent(points)
        is_slice = len(varied) + (subject.held is not None) < width  # which the data do not lie on
        if len(varied) == 1:
            panels = panels or new_axes(1, (8, 4))
            _curve(panels[0], subject, points, latent, ticks[0], None if is_slice else varied[0])
        else:
            panels = panels or new_axes(2, (10.5, 4.2))
            _maps(panels, ticks, *subject.moments(*latent, points))
            if not is_slice:
                _mark(panels[1], subject.inputs[:, varied][~subject.targets.isnan()], ticks)
    for panel in panels:
        panel.set(**dict(zip(("xlabel", "ylabel"), [names[i] for i in varied], strict=False)))
    return figure_of(panels[0])


def _positions(columns: Any, names: list[str], held: int | None) -> list[int]:
    if columns is None:
        columns = [column for column in range(len(names)) if column != held]
    elif isinstance(columns, Integral | str):
        columns = [columns]
    found = [names.index(each) if each in names else each for each in columns]
    if not all(isinstance(each, Integral) and 0 <= int(each) < len(names) for each in found):
        raise ValueError(f"columns must be among {names} or their positions, not {columns!r}.")
    if len(found) > 2 or not 0 < len(found) == len(set(found)):
        raise ValueError(
            f"A plot varies one or two different inputs, and the model has {len(names)}. Choose "
            "them, as in columns=[0, 1]; the others are held at their medians, or where at= says."
        )
    return [int(each) for each in found]


def _ticks(inputs: Tensor, bounds: Any, resolution: int | None) -> list[Tensor]:
    """The grid's coordinates along each column of the `(N, k)` inputs."""
    count = inputs.size(-1)
    if resolution is None:
        resolution = _RESOLUTION[count]
    if not isinstance(resolution, Integral) or resolution < 2:
        raise ValueError(f"resolution must be a whole number, 2 or more, not {resolution!r}.")
    box = torch.stack(inputs.aminmax(dim=0)) if bounds is None else as_floating("bounds", bounds)
    box = box.unsqueeze(-1) if box.dim() == 1 else box
    if box.shape != (2, count) or not (box.isfinite().all() and (box[0] < box[1]).all()):
        given = "The inputs span" if bounds is None else "They are"
        raise ValueError(
            f"bounds must have shape (2, {count}), a row of lower limits and a row of higher "
            f"ones. {given} {box.tolist()}."
        )
    return [
        torch.linspace(low, high, resolution, dtype=inputs.dtype, device=inputs.device)
        for low, high in box.T.tolist()
    ]


def _held(inputs: Tensor, at: Any) -> Tensor:
    """`(d,)`. A median is one of the values, so a column of groups keeps a valid one."""
    if at is None:
        return inputs.median(dim=0).values
    point = as_floating("at", at).to(inputs).flatten()
    if len(point) != inputs.size(-1) or not point.isfinite().all():
        raise ValueError(
            f"at must be one finite point with all {inputs.size(-1)} inputs, not {point.tolist()}."
        )
    return point


def _curve(
    panel: Axes,
    subject: Subject,
    points: Tensor,
    latent: tuple[Tensor, Tensor],
    ticks: Tensor,
    column: int | None,
) -> None:
    """With the data against that column of the inputs, if one is given."""
    mean, deviation = latent
    x = ticks.cpu().numpy()

    def band(spread: Tensor, **style: Any) -> None:
        low, high = (subject.image(mean + z * spread, points).cpu() for z in (-_Z95, _Z95))
        panel.fill_between(x, low.numpy(), high.numpy(), color="C0", linewidth=0, **style)

    expected = subject.moments(mean, deviation, points)[0]
    panel.plot(x, expected.cpu().numpy(), color="C0", label="mean")
    band(deviation, alpha=0.4, label="95% for the function", zorder=1.5)
    if (noise := subject.noise(points)) is not None:
        band((deviation**2 + noise).sqrt(), alpha=0.15, label="95% for new data")
    if column is not None:
        inputs = subject.inputs[:, column].cpu().numpy()
        targets = subject.targets.detach().cpu().numpy()
        shown = (inputs >= x[0]) & (inputs <= x[-1]) & ~np.isnan(targets)
        area = np.clip(3000 / max(int(shown.sum()), 1), 1, 12)  # about the same ink for any N
        dots = {"s": area, "color": "0.3", "linewidths": 0, "rasterized": True, "zorder": 1.2}
        panel.scatter(inputs[shown], targets[shown], label="data", **dots)
    panel.set_xlim(x[0], x[-1])
    panel.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=4, frameon=False)


def _maps(panels: list[Axes], ticks: list[Tensor], mean: Tensor, deviation: Tensor) -> None:
    east, north = (each.cpu().numpy() for each in ticks)
    layers = [("mean", mean, "viridis"), ("standard deviation", deviation, "magma")]
    for panel, (title, values, colours) in zip(panels, layers, strict=True):
        grid = values.cpu().view(len(east), len(north)).T.numpy()
        mesh = panel.pcolormesh(east, north, grid, cmap=colours, rasterized=True)
        panel.figure.colorbar(mesh, ax=panel)
        panel.set_title(title)


def _mark(panel: Axes, places: Tensor, ticks: list[Tensor]) -> None:
    """Dots at those of the `(N, 2)` places that lie on the map, if they are few."""
    for column, each in enumerate(ticks):
        places = places[(places[:, column] >= each[0]) & (places[:, column] <= each[-1])]
    if len(places) <= _MOST_MARKED:
        east, north = places.cpu().numpy().T
        panel.scatter(east, north, s=2, color="white", linewidths=0)
