"""What scikit-learn's checks of the data would miss: dates, masks, and noise per row."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from sklearn.utils import column_or_1d
from torch import Tensor

from .._gp.extension import as_floating

Floats = NDArray[np.float64]

_DAY = np.timedelta64(1, "D")


def plain(name: str, values: Any) -> Any:
    """The values with times in days and NaN for what is masked. A DataFrame keeps its names.

    scikit-learn would drop a mask, and count times in whatever unit each table happens to store.
    """
    if _is_time(values):
        return _in_days(values)
    if isinstance(values, np.ma.MaskedArray | Tensor) or hasattr(values, "dims"):  # or xarray
        return as_floating(name, values).detach().cpu().numpy()
    if hasattr(values, "isetitem") and any(dtype.kind in "mM" for dtype in values.dtypes):
        values = values.copy()
        for place, (_, column) in enumerate(list(values.items())):
            if _is_time(column):
                values.isetitem(place, _in_days(column))
    return values


def one_target(y: Any) -> Floats:
    """`(N,)`, from that shape or, with scikit-learn's warning, from a column."""
    if y.ndim > 1 and y.shape[1] > 1:
        raise ValueError(
            f"y must be one column, but has shape {y.shape}. For several, use "
            "sklearn.multioutput.MultiOutputRegressor(SampletRegressor())."
        )
    return column_or_1d(y, dtype=np.float64, warn=True)


def known_noise(alpha: Any, count: int) -> Floats:
    """`()` or `(count,)` variances."""
    variances = as_floating("alpha", alpha).detach().cpu().double().numpy()
    if variances.shape not in {(), (count,), (count, 1)}:
        raise ValueError(
            f"alpha must be one variance, or one for each of the {count} rows of X, but has shape "
            f"{variances.shape}. In a search or a cross-validation, pass it to fit(X, y, "
            "alpha=...), so that it is split with the rows."
        )
    is_bad = ~(np.isfinite(variances) & (variances >= 0)).ravel()
    if is_bad.any():
        row = int(is_bad.argmax())
        where = f" in row {row}" if variances.ndim else ""
        raise ValueError(
            f"alpha is a variance, so it must be finite and 0 or more, but is "
            f"{variances.flat[row]}{where}."
        )
    return variances.reshape(variances.shape[:1])


def _is_time(values: Any) -> bool:
    return getattr(getattr(values, "dtype", None), "kind", None) in ("m", "M")


def _in_days(times: Any) -> Floats:
    """Of durations, or of dates since 1970 began in UTC; NaN for a missing one."""
    if getattr(times.dtype, "tz", None) is not None:
        times = times.to_numpy(dtype=times.dtype.base)
    array = np.asarray(times)
    durations = array - np.datetime64(0, "D") if array.dtype.kind == "M" else array
    return np.where(np.ma.getmask(times), np.nan, durations / _DAY)
