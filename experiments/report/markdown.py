"""The Markdown page of a study."""

import math
from collections.abc import Collection, Iterable, Mapping

import numpy as np

from ..config.schema import Config, RegressionStudy, SignalStudy
from ..runner.results import Row
from .legend import legend
from .summary import Entry, chosen_model

DISTURBED = "† Other programs took over a quarter of the machine during this row."
_COLUMNS = {
    "fit_seconds": "fit, s",
    "predict_seconds": "predict, s",
    "seconds": "total, s",
    "memory_gb": "peak GB",
    "steps": "steps",
    "log_likelihood": "log lik. per point",
    "relative_error": "rel. L² error",
    "rmse": "RMSE",
    "mae": "MAE",
    "crps": "CRPS",
    "interval_score": "interval score",
    "coverage": "coverage",
    "dense_mean_gap": "mean from dense, sd",
    "dense_variance_gap": "variance from dense",
    "fill_distance": "fill distance",
    "separation_radius": "separation radius",
    "mesh_ratio": "mesh ratio",
    "best_regret": "regret, best point",
    "last_regret": "regret, last point",
    "entries_per_row": "entries per row",
    "density": "share non-zero",
    "matrix_error": "rel. Frobenius error",
}
_NUMERICAL = ("NumericalWarning", "RuntimeWarning", "OptimizationWarning")
_FINE = {"log_likelihood", "rmse", "mae", "crps", "interval_score"}  # compared with published ones


def page(config: Config, entries: list[Entry], pictures: Iterable[str], command: str) -> str:
    rows = [row for entry in entries for row in entry.rows]
    parts = [f"# {config.title}", config.description, f"```sh\n{command}\n```"]
    parts.append(table(config, entries))
    if any(row.disturbed for row in rows):
        parts.append(DISTURBED)
    if isinstance(config, RegressionStudy):
        parts += [_choice(config, entries), _slopes(config, entries)]
    parts += [f"![{config.title}]({picture})" for picture in pictures]
    parts += ["## Method", legend(config, entries), _setting(config, rows), _warnings(entries)]
    return "\n\n".join(part for part in parts if part) + "\n"


def table(config: Config, entries: list[Entry], without: Collection[str] = ()) -> str:
    """One line per method and size; columns that no row fills are left out."""
    columns = {key: heading for key, heading in _COLUMNS.items() if key not in without}
    if isinstance(config, SignalStudy):
        columns |= {f"error_at_{s:g}": f"error, {100 * s:g}% kept" for s in sorted(config.keep)}
    columns = {k: v for k, v in columns.items() if any(e.median(k) is not None for e in entries)}
    lines = [["N", "method", *columns.values(), "note"]]
    for entry in entries:
        cells = [number(entry.median(key), 4 if key in _FINE else 3) for key in columns]
        lines.append([f"{entry.size:,}", entry.label, *cells, _note(entry)])
    for other in config.published if isinstance(config, RegressionStudy) else ():
        scores = (getattr(other, key, None) for key in columns)
        cells = ["" if score is None else f"{score:.2f}" for score in scores]
        lines.append(["", other.label, *cells, "published"])
    if not any(line[-1] for line in lines[1:]):
        lines = [line[:-1] for line in lines]
    return grid(lines, ["--:", ":--", *["--:"] * len(columns), ":--"][: len(lines[0])])


def grid(lines: list[list[str]], rule: list[str]) -> str:
    """A Markdown table; the first line is its head, and `rule` aligns its columns."""
    escaped = [[cell.replace("|", "\\|") for cell in line] for line in [lines[0], rule, *lines[1:]]]
    return "\n".join(f"| {' | '.join(line)} |" for line in escaped)


def number(value: float | None, digits: int) -> str:
    if value is None:
        return ""
    if value.is_integer():
        return f"{value:,.0f}"
    if abs(value) < 1e-3:
        return f"{value:.1e}"
    text = f"{value:#.{digits}g}"
    return f"{value:,.0f}" if abs(float(text)) >= 10 ** (digits - 1) else text


def _note(entry: Entry) -> str:
    notes = [f"{row.status}: {row.message}" for row in entry.rows if row.status != "ok"]
    if notes and entry.finished:
        notes.insert(0, f"{len(entry.finished)} of {len(entry.rows)} seeds")
    notes += ["dense path" for row in entry.rows if row.values.get("path") == "dense"]
    notes += ["not converged" for row in entry.rows if row.values.get("converged") is False]
    notes += ["warned" for row in entry.rows if _numerical_warnings(row)]
    notes += ["†" for row in entry.rows if row.disturbed]
    return "; ".join(dict.fromkeys(notes))


def _numerical_warnings(row: Row) -> list[str]:
    """Other kinds, which are mostly notices about interfaces, stay in the results file."""
    return [text for text in row.warnings if text.startswith(_NUMERICAL)]


def _warnings(entries: list[Entry]) -> str:
    """Each method's warnings at the largest size that had any."""
    latest = {
        entry.label: f"- {entry.label}, N = {entry.size:,}: {' '.join(texts)}"
        for entry in entries
        for row in entry.rows
        if (texts := _numerical_warnings(row))
    }
    return "Warnings:\n\n" + "\n".join(latest.values()) if latest else ""


def _choice(config: RegressionStudy, entries: list[Entry]) -> str:
    best = chosen_model(config.choose_among, entries)
    return f"Chosen by marginal likelihood on the training data: **{best.label}**." if best else ""


def _slopes(config: RegressionStudy, entries: list[Entry]) -> str:
    """Least-squares exponents of the error in N, beside the predicted one."""
    slopes = []
    for label in dict.fromkeys(entry.label for entry in entries):
        own = [(e.size, e.median("relative_error")) for e in entries if e.label == label]
        points = [(math.log(size), math.log(error)) for size, error in own if error]
        if len(points) >= 3:
            sizes, errors = zip(*points, strict=True)
            slopes.append(f"{label} {np.polyfit(sizes, errors, 1)[0]:.2f}")
    if not (slopes and config.rate):
        return ""
    return (
        f"Exponent of the L² error in N, {config.rate.label} {config.rate.exponent:.2f}; "
        f"measured: {'; '.join(slopes)}."
    )


def _setting(config: Config, rows: list[Row]) -> str:
    seeds = ", ".join(map(str, config.seeds))
    limits = config.limits
    lead = f"Medians over seeds {seeds}." if len(config.seeds) > 1 else f"Seed {seeds}."
    caps = (
        f"Each row had {limits.seconds:g} s and {limits.memory_gb:g} GB, unless it says otherwise."
    )
    own_caps = [
        f"{method.label or name} had {method.seconds:g} s."
        for name, method in config.methods.items()
        if method.seconds
    ]
    machines = dict.fromkeys(_machine(row.environment) for row in rows)
    return " ".join([lead, caps, *own_caps, *machines])


def _machine(environment: Mapping) -> str:
    versions = ", ".join(f"{name} {version}" for name, version in environment["versions"].items())
    threading = "".join(f"; {k}={v}" for k, v in environment.get("threading", {}).items())
    return (
        f"{environment['processor']}, {environment['cores']} cores, {environment['memory_gb']} GB, "
        f"{environment['system']}; {versions}{threading}."
    )
