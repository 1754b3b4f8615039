"""Whether the errors are as large as the model says."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter
from numpy.typing import NDArray
from scipy.stats import binom, norm

from .._extension import by_output
from ._canvas import figure_of, given_axes, new_axes
from ._subject import model_of, one_output, stacked_output
from ._z_scores import z_scores

_REACH = 5.0  # standard deviations; a normal error exceeds it once in 1.7 million


def plot_calibration(model: Any, *, output: int | None = None, axes: Any = None) -> Figure:
    """Draw how well the leave-one-out predictions know their errors, and return the figure.

    On the left are the errors in predicted standard deviations, beside the normal density. On the
    right is the share of the targets inside each central interval. It costs one `leave_one_out`.

    Args:
        model: Any model that `leave_one_out` takes, or a fitted `SampletRegressor`.
        output: Which one to draw, if the model has several.
        axes: Two matplotlib `Axes`; by default a new figure's.
    """
    model = model_of(model)
    panels = given_axes(axes, 2)
    held, rows = stacked_output(model, output) or (None, slice(None))
    output = output if held is None else None
    one_output(by_output(model, model.train_targets), output)  # refuse before factoring
    errors = one_output(by_output(model, z_scores(model)), output)[rows]
    observed = errors[~errors.isnan()].cpu().double().numpy()
    panels = panels or new_axes(2, (9.5, 4.2))
    _histogram(panels[0], observed)
    _coverage(panels[1], observed)
    return figure_of(panels[0])


def _histogram(panel: Axes, errors: NDArray[np.float64]) -> None:
    """Outliers go in the outermost bins, where they neither vanish nor stretch the axis."""
    bins = int(np.clip(2 * np.sqrt(len(errors)), 15, 80))
    clipped = errors.clip(-_REACH, _REACH)
    panel.hist(
        clipped, bins, range=(-_REACH, _REACH), density=True, alpha=0.6, label="leave-one-out"
    )
    z = np.linspace(-_REACH, _REACH, 201)
    panel.plot(z, norm.pdf(z), color="0.2", linewidth=1, label="calibrated")
    title = f"root mean square {np.sqrt(np.mean(errors**2)):.2f}"
    if beyond := np.count_nonzero(clipped != errors):
        title += f"; {beyond:,} of {len(errors):,} beyond ±{_REACH:g}"
    panel.set(title=title, xlabel="error / predicted standard deviation", ylabel="density")
    panel.legend(loc="upper left", frameon=False)


def _coverage(panel: Axes, errors: NDArray[np.float64]) -> None:
    count = len(errors)
    levels = np.arange(101) / 100
    inside = np.searchsorted(np.sort(np.abs(errors)), norm.ppf((1 + levels) / 2)) / count
    low, high = np.divide(binom.interval(0.95, count, levels), count)
    panel.plot(levels, inside, label="leave-one-out", zorder=3)
    panel.plot([0, 1], [0, 1], color="0.2", linewidth=1, label="calibrated")
    panel.fill_between(levels, low, high, color="0.85", linewidth=0, label="within chance")
    panel.set(title=f"95% intervals hold {inside[95]:.1%}", xlim=(0, 1), ylim=(0, 1))
    panel.set(xlabel="central interval", ylabel="targets inside")
    for axis in (panel.xaxis, panel.yaxis):
        axis.set_major_formatter(PercentFormatter(1))
    panel.legend(loc="upper left", frameon=False)
