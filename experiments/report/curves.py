"""Line plots: time and error against size, optimisation traces, and thresholding errors."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..config.schema import OptimizationStudy, RegressionStudy, SignalStudy
from ..data.dataset import Floats
from ..runner.results import Results
from .figures import add_legend, colour, draw_rate, line_style, log_axes, panels
from .summary import Entry, largest_finished

_EXCERPT = 1000  # samples of a signal that are shown


def scaling_figure(config: RegressionStudy, entries: list[Entry]) -> Figure:
    """Time and error against N, and error against time; with one size, only the last."""
    finished = [entry for entry in entries if entry.finished]
    time, error = "fit and predict, seconds", "relative L² error"
    if finished[0].size == finished[-1].size:
        figure, axes = panels(1, size=(9, 4.2))
        _trace(axes[0, 0], finished, "seconds", "rmse")
        log_axes(axes[0, 0], time, "RMSE")
        axes[0, 0].set_yscale("linear")
        for other, dashes in zip(config.published, ("--", "-.", ":") * 9, strict=False):
            if other.rmse is not None:
                label = f"{other.label}, published"
                axes[0, 0].axhline(other.rmse, color="grey", linestyle=dashes, label=label)
    else:
        figure, ((cost, accuracy, trade),) = panels(3)
        _trace(cost, finished, "size", "seconds")
        _trace(accuracy, finished, "size", "relative_error")
        _trace(trade, finished, "seconds", "relative_error")
        if config.rate:
            start = finished[0].median("relative_error") or 1.0
            draw_rate(accuracy, config.rate, (finished[0].size, finished[-1].size), start)
        log_axes(cost, "training points", time)
        log_axes(accuracy, "training points", error)
        log_axes(trade, time, error)
    figure.suptitle(config.title)
    add_legend(figure)
    return figure


def _trace(axes: Axes, entries: list[Entry], x: str, y: str) -> None:
    for method in dict.fromkeys(entry.method for entry in entries):
        own = [entry for entry in entries if entry.method == method]
        xs = np.array([entry.size if x == "size" else entry.median(x) for entry in own])
        axes.plot(xs, np.array([entry.median(y) for entry in own]), **line_style(own[0]))


def regret_figure(config: OptimizationStudy, entries: list[Entry], results: Results) -> Figure:
    """Medians over seeds, in a band from the least to the greatest."""
    figure, ((cost, accuracy, trade),) = panels(3)
    starts = []
    longest = {entry.method: entry for entry in entries if entry.finished}
    for entry in longest.values():
        traces = [results.arrays(row) for row in entry.finished]
        counts = np.unique(np.r_[0 : entry.size : config.batch_size, entry.size][1:])
        counts = counts[1:] if len(counts) > 2 else counts  # the first batch needs no model
        seconds, regret = (
            np.array([t[k][counts - 1] for t in traces]) for k in ("seconds", "regret")
        )
        style = line_style(entry) | {"markevery": 0.2}
        for axes, values in ((cost, seconds), (accuracy, regret)):
            axes.plot(counts, np.median(values, axis=0), **style)
            axes.fill_between(
                counts, values.min(0), values.max(0), color=colour(entry), alpha=0.15, lw=0
            )
        trade.plot(np.median(seconds, axis=0), np.median(regret, axis=0), **style)
        starts.append((counts[0], np.median(regret[:, 0])))
    if config.rate:
        span = starts[0][0], max(entry.size for entry in longest.values())
        draw_rate(accuracy, config.rate, span, starts[0][1])
    log_axes(cost, "evaluations", "seconds so far")
    log_axes(accuracy, "evaluations", "regret of the best point")
    log_axes(trade, "seconds so far", "regret of the best point")
    figure.suptitle(config.title)
    add_legend(figure)
    return figure


def signal_figure(
    config: SignalStudy, entries: list[Entry], results: Results, x: Floats, y: Floats
) -> Figure:
    """Error against the share of coefficients kept, and an excerpt of the best restoration."""
    figure, ((errors, excerpt),) = panels(2, size=(6, 3.6))
    shown = largest_finished(entries)
    for entry in shown:
        curve = results.arrays(entry.finished[0])
        errors.plot(curve["shares"], curve["errors"], markevery=3, **line_style(entry))
    log_axes(errors, "share of coefficients kept", "relative L² error")
    best = min(shown, key=lambda entry: entry.median(f"error_at_{config.keep[0]:g}") or 0.0)
    restored = results.arrays(best.finished[0])["restored"][:_EXCERPT]
    where = x[:_EXCERPT, 0] if x.shape[1] == 1 else np.arange(len(restored))
    excerpt.plot(where, y[:_EXCERPT], color="0.7", linewidth=2.5, label="signal")
    excerpt.plot(where, restored, color=colour(best), linewidth=0.9)
    names = [n if isinstance(n, str) else n[0] for n in (config.data.inputs[0], config.data.target)]
    excerpt.set(xlabel=names[0] if x.shape[1] == 1 else "row", ylabel=names[1])
    excerpt.set_title(f"{best.label}, {100 * config.keep[0]:g}% kept", fontsize="medium")
    figure.suptitle(config.title)
    add_legend(figure)
    return figure
