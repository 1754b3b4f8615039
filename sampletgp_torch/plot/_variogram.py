"""Half the squared differences of pairs of targets by their distance: observed, and expected."""

from collections.abc import Callable, Sequence
from numbers import Real
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator, NullFormatter
from numpy.typing import NDArray
from scipy.spatial import KDTree

from .. import SampletLaplaceGP
from .._extension import StudentT, pair_differences
from ._canvas import figure_of, given_axes, new_axes
from ._places import Floats, Places
from ._subject import model_of, output_column

# With this many pairs, a bin of one direction has some thousands, and a sampling error of 2%.
_PAIRS = 500_000
_BINS = 24
_LEAST_PAIRS = 30  # in a bin that is drawn: the usual rule in geostatistics
_DECADES = 6  # of distance, at most, since points that all but coincide would stretch the axis
_HALF_ANGLE = np.radians(22.5)  # around a direction; four of them cover the plane
_NORMAL_MEDIAN = 0.4549364  # of the square of a standard normal variable

Ints = NDArray[np.int64]
_Estimate = Callable[[Ints], tuple[float, float]]


def plot_variogram(
    model: Any,
    *,
    columns: Sequence[int | str] | None = None,
    max_distance: float | None = None,
    output: int | None = None,
    axes: Any = None,
) -> Figure:
    """Draw the empirical variogram with the model's over it, and return the figure.

    Dots are half the mean squared difference of the targets, less the prior mean, over sampled
    pairs. Lines are what the kernel and the noise expect of the same pairs. With two or three
    inputs, a second panel has both by direction. Nothing is factored.

    Args:
        model: Any model with a `SampletKernel` and Gaussian or Student-t noise, or a fitted
            `SampletRegressor`. Its mode is kept.
        columns: The one to three inputs that give the distance, by position or feature name. By
            default the first three that the kernel takes distances in, or those of a sphere.
        max_distance: By default half the longest, beyond which only the edges of the data pair up.
        output: Which one to draw, if the model has several.
        axes: One matplotlib `Axes` for one input, or else two; by default a new figure's.
    """
    inner = model_of(model)
    student = StudentT.of(inner.likelihood)
    if isinstance(inner, SampletLaplaceGP) and student is None:
        raise TypeError(
            "A variogram needs targets on the function's own scale, with Gaussian or Student-t "
            f"noise, not a {type(inner.likelihood).__name__}. Use cross_validate(model)."
        )
    if not (max_distance is None or (isinstance(max_distance, Real) and 0 < max_distance < np.inf)):
        raise ValueError(f"max_distance must be a positive number, not {max_distance!r}.")
    if output is None and (stacked := output_column(inner)):
        raise ValueError(
            "A variogram is of one output, and the model stacks several: choose one by output=, "
            f"among {stacked[1].unique().tolist()}."
        )
    places = Places.of(model, columns, output, most=3)
    count = min(len(places.names), 2)
    panels = given_axes(axes, count)
    left, right = _pairs(_positions(places))
    steps = _steps(places, left, right)
    distances = np.linalg.norm(steps, axis=1)
    bins = _bins(distances, max_distance, places.names)
    observed, expected = pair_differences(inner, places.rows[left], places.rows[right])
    estimate = _estimator(observed.numpy(), expected.numpy(), student)

    panels = panels or new_axes(count, (5.5 * count, 4.4))
    _draw(panels[0], _curves(bins, distances, estimate), "C0", "all directions")
    styles = [
        Line2D([], [], color="C0", marker="o", linestyle="", markersize=4, label="data"),
        Line2D([], [], color="C0", label="model"),
    ]
    panels[0].legend(handles=styles, loc="upper left", frameon=False)
    if count == 2:
        handles = []
        for number, (name, direction) in enumerate(_directions(places).items()):
            is_along = np.abs(steps @ direction) >= np.cos(_HALF_ANGLE) * distances
            curves = _curves(np.where(is_along, bins, -1), distances, estimate)
            handles.append(_draw(panels[1], curves, f"C{number + 1}", name))
        panels[1].legend(handles=handles, loc="upper left", frameon=False)
        panels[1].sharex(panels[0])
    unit = "degrees of arc" if places.is_sphere else ", ".join(places.names)
    quantity = "semivariance" if student is None else "semivariance, from medians"
    for panel, title in zip(panels, ("all directions", "by direction"), strict=False):
        panel.set(xscale="log", xlabel=f"distance in {unit}", ylabel=quantity, title=title)
        if (observed != 0).any():
            panel.set_yscale("log", nonpositive="mask")
    for panel in panels:
        _label_plainly(panel.xaxis)
        _label_plainly(panel.yaxis)
    return figure_of(panels[0])


def _positions(places: Places) -> Floats:
    """Coordinates in which near places are near, also across the date line and the poles."""
    if not places.is_sphere:
        return places.points
    longitude, latitude = np.radians(places.points[:, :2]).T
    ring = np.cos(latitude)
    position = [ring * np.cos(longitude), ring * np.sin(longitude), np.sin(latitude)]
    return np.column_stack([*np.degrees(position), places.points[:, 2:]])


def _pairs(points: Floats) -> tuple[Ints, Ints]:
    """All pairs of few points; otherwise about equally many at each order of magnitude of distance.

    In the order of a k-d tree, points `g` rows apart mostly share a cell of about `g` points. So
    gaps with a uniform logarithm reach from neighbours to the whole domain, whatever the design.
    """
    size = len(points)
    if size * (size - 1) <= 2 * _PAIRS:
        first, second = np.triu_indices(size, 1)
        return first, second
    order = KDTree(points, leafsize=4, balanced_tree=False, compact_nodes=False).indices
    generator = np.random.default_rng(0)
    first = generator.integers(size, size=_PAIRS)
    second = (first + (size ** generator.random(_PAIRS)).astype(np.int64)) % size
    keys = np.unique(np.minimum(first, second) * size + np.maximum(first, second))
    return order[keys // size], order[keys % size]


def _steps(places: Places, left: Ints, right: Ints) -> Floats:
    """`(P, c)` from each left point to the right one; on a sphere east and north, along the arc."""
    steps = places.points[right] - places.points[left]
    if places.is_sphere:
        start, end = (np.radians(places.points[rows, 1]) for rows in (left, right))
        turn = np.radians(steps[:, 0] % 360)
        east = np.cos(end) * np.sin(turn)
        north = np.cos(start) * np.sin(end) - np.sin(start) * np.cos(end) * np.cos(turn)
        along = np.sin(start) * np.sin(end) + np.cos(start) * np.cos(end) * np.cos(turn)
        arc, bearing = np.degrees(np.arctan2(np.hypot(east, north), along)), np.arctan2(east, north)
        steps[:, 0], steps[:, 1] = arc * np.sin(bearing), arc * np.cos(bearing)
    return steps


def _directions(places: Places) -> dict[str, Floats]:
    """Unit vectors by name: the axes, and in a plane the diagonals too."""
    names = [*(["east", "north"] if places.is_sphere else places.names[:2]), *places.names[2:]]
    along = dict(zip((f"along {name}" for name in names), np.eye(len(names)), strict=True))
    if len(names) > 2:
        return along
    if places.is_sphere:
        names = ["east", "north-east", "north", "north-west"]
    else:
        names = [f"0°, along {names[0]}", "45°", f"90°, along {names[1]}", "135°"]
    angles = np.radians([0, 45, 90, 135])
    return dict(zip(names, np.column_stack([np.cos(angles), np.sin(angles)]), strict=True))


def _bins(distances: Floats, max_distance: float | None, names: list[str]) -> Ints:
    """Of each pair, by the logarithm of its distance; negative if it is tied or too far apart."""
    apart = distances[distances > 0]
    if not len(apart):
        raise ValueError(f"All points coincide in {names}. Choose other inputs by columns=.")
    longest = max(apart.max() / 2, np.median(apart)) if max_distance is None else max_distance
    if longest < apart.min():
        raise ValueError(
            f"max_distance is {longest:g}, but the nearest points are {apart.min():g} apart."
        )
    shortest = max(np.sort(apart)[: _LEAST_PAIRS + 1][-1], longest / 10**_DECADES)
    count = int(np.clip(len(apart) // (4 * _LEAST_PAIRS), 4, _BINS))
    edges = np.geomspace(min(shortest, longest), longest, count)
    return np.where((distances > 0) & (distances <= longest), edges.searchsorted(distances), -1)


def _estimator(observed: Floats, expected: Floats, student: StudentT | None) -> _Estimate:
    """From the pairs' differences and their variances, to both semivariances of some pairs.

    Outliers would swamp a mean. So under Student-t noise it is the median (Dowd's estimator), of
    the observed differences and of differences that are drawn from the model.
    """
    if student is None:
        return lambda pairs: (np.mean(observed[pairs] ** 2) / 2, np.mean(expected[pairs]) / 2)
    generator = np.random.default_rng(0)
    deg_free, noise = student.as_floats()

    def medians(pairs: Ints) -> tuple[float, float]:
        variances = np.resize(expected[pairs], max(len(pairs), _PAIRS // _BINS))
        errors = np.sqrt(noise) * generator.standard_t(deg_free, (2, len(variances)))
        drawn = generator.normal(0, np.sqrt(variances)) + errors[0] - errors[1]
        data, model = (float(np.median(each**2)) for each in (observed[pairs], drawn))
        return data / (2 * _NORMAL_MEDIAN), model / (2 * _NORMAL_MEDIAN)

    return medians


def _curves(bins: Ints, distances: Floats, estimate: _Estimate) -> Floats:
    """`(3, B)` mean distances, and observed and expected semivariances, of bins that are full."""
    counts = np.bincount(bins[bins >= 0], minlength=1)
    least = np.clip(counts.max() // 4, 1, _LEAST_PAIRS)
    members = [np.flatnonzero(bins == number) for number in np.flatnonzero(counts >= least)]
    return np.reshape([(distances[pairs].mean(), *estimate(pairs)) for pairs in members], (-1, 3)).T


def _draw(panel: Axes, curves: Floats, colour: str, name: str) -> Line2D:
    """Returns the entry for a legend."""
    distance, observed, expected = curves
    panel.plot(distance, observed, "o", color=colour, markersize=4, label=f"data, {name}")
    panel.plot(distance, expected, color=colour, linewidth=1.2, label=f"model, {name}")
    return Line2D([], [], color=colour, marker="o", markersize=4, label=name)


def _label_plainly(axis: Axis) -> None:
    """Over few decades, matplotlib's labels of a logarithmic axis run into each other."""
    low, high = axis.get_view_interval()
    if axis.get_scale() == "log" and high < 1000 * low:
        axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter(NullFormatter())
