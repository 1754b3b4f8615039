"""What scikit-learn's checks of the data would miss: dates, masks, and noise per row."""

import warnings
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
from numpy.typing import NDArray
from sklearn.utils import check_array, column_or_1d

from .._extension import as_floating, columns_of, holds_times

Floats = NDArray[np.float64]


def plain(name: str, values: Any) -> Any:
    """The values with times in days and NaN for what is masked. A DataFrame keeps its names.

    scikit-learn would drop a mask, and count times in whatever unit each table happens to store.
    """
    if columns := columns_of(values):
        days = {i: plain(name, column) for i, column in enumerate(columns) if holds_times(column)}
        return _with_columns(values, days) if days else values
    try:
        return as_floating(name, values, count_days=True).detach().cpu().numpy()
    except TypeError:
        if holds_times(values):
            raise
        return values  # for scikit-learn to accept, or to refuse in its usual words


def as_first_fitted(X: Any, days: Floats, training: Floats) -> Floats:
    """`X` for a stored estimator from before all containers counted days.

    Times outside typed arrays and pandas columns then counted in their storage unit, and nothing
    records how the `(N, d)` training inputs came. That reading stands unless `days` lie nearer.
    """
    if hasattr(X, "isetitem"):
        X = _with_columns(X, {i: days[:, i] for i, c in enumerate(columns_of(X)) if _is_typed(c)})
    if _is_typed(X) or not holds_times(X):
        return days
    try:
        ticks = check_array(X, dtype=np.float64)
    except (TypeError, ValueError):
        return days
    low, high = training.min(axis=0), training.max(axis=0)
    gaps = [np.median(np.abs(each - each.clip(low, high)), axis=0) for each in (ticks, days)]
    chosen = np.where(gaps[0] <= gaps[1], ticks, days)
    if not np.array_equal(chosen, days):
        warnings.warn(
            "This estimator was fitted by an earlier release, which counted such times in their "
            "storage unit. Give them in the container and unit of that fit, or fit it again.",
            stacklevel=2,
        )
    return chosen


def has_several_columns(y: Any) -> bool:
    """Whether the `plain` targets are a table of several outputs."""
    shape = y.shape if hasattr(y, "shape") else np.shape(np.asarray(y))
    return len(shape) == 2 and shape[1] > 1


def one_target(y: Any) -> Floats:
    """`(N,)`, from that shape or, with scikit-learn's warning, from a column."""
    return column_or_1d(y, dtype=np.float64, warn=True)


def table_of_targets(y: Any, count: int, least: int) -> Floats:
    """`(count, T)` with NaN in the gaps, and with `least` values in each column."""
    table = check_array(y, dtype=np.float64, ensure_all_finite="allow-nan", input_name="y")
    if len(table) != count:
        raise ValueError(
            f"X and y have inconsistent numbers of samples: y has shape {table.shape}, but needs a "
            f"row for each of the {count} rows of X, and a column for each output."
        )
    counts = np.count_nonzero(~np.isnan(table), axis=0)
    if counts.min() < least:
        column = int(counts.argmin())
        name = f" ({list(y.columns)[column]!r})" if hasattr(y, "columns") else ""
        raise ValueError(
            f"Column {column}{name} of y has {counts[column]} value(s) besides NaN, and each "
            f"output needs {least} or more. Drop that column."
        )
    return table


def known_noise(alpha: Any, y: Floats) -> Floats:
    """Variances: `()` or `(N,)` for one output, and `(1, T)` or `(N, T)` for a table."""
    variances = as_floating("alpha", alpha).detach().cpu().double().numpy()
    if variances.size == 1:
        variances = variances.reshape(())
    count = len(y)
    if variances.shape not in {(), (count,), (count, 1), y.shape, y.shape[1:], (1, *y.shape[1:])}:
        more = " or each column or entry of y" if y.ndim > 1 else ""
        raise ValueError(
            f"alpha must be one variance, or one for each of the {count} rows of X{more}, but has "
            f"shape {variances.shape}. In a search or a cross-validation, pass it to fit(X, y, "
            "alpha=...), so that it is split with the rows."
        )
    if y.ndim == 1:
        variances = variances.reshape(variances.shape[:1])
    else:
        variances = variances[:, None] if variances.shape == (count,) else np.atleast_2d(variances)
        variances = np.broadcast_to(variances, (len(variances), y.shape[1]))
        if len(variances) == count:  # a gap needs no variance
            variances = np.where(np.isnan(y), 1.0, variances)
    is_bad = ~(np.isfinite(variances) & (variances >= 0)).ravel()
    if is_bad.any():
        first = int(is_bad.argmax())
        where = f" in row {first // y[0].size}" if variances.shape[:1] == (count,) else ""
        raise ValueError(
            f"alpha is a variance, so it must be finite and 0 or more, but is "
            f"{variances.flat[first]}{where}."
        )
    return variances


def _is_typed(times: Any) -> bool:
    return getattr(getattr(times, "dtype", None), "kind", None) in ("m", "M")


def _with_columns(frame: Any, columns: dict[int, Floats]) -> Any:
    """A copy of the frame, with new columns at these places."""
    if hasattr(frame, "isetitem"):  # in pandas, names may repeat
        frame = frame.copy()
        for place, column in columns.items():
            frame.isetitem(place, column)
        return frame
    frame = nw.from_native(frame, eager_only=True)
    return frame.with_columns(
        nw.new_series(frame.columns[place], column, backend=frame.implementation)
        for place, column in columns.items()
    ).to_native()
