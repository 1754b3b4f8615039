"""Dates and durations in days. Dates count from the start of 1970 in UTC.

Whole days and the rest of a day are converted apart, so that an instant is the same number, to the
last bit, in every unit and class. A date without a time zone is taken as UTC.
"""

import sys
from collections import defaultdict
from datetime import UTC, date, datetime, timedelta
from typing import Any

import numpy as np

_DAY = np.timedelta64(1, "D")
_EPOCH = datetime(1970, 1, 1)
_NANOSECONDS_A_DAY = 86_400 * 10**9


def is_time(kind: type) -> bool:
    """Whether objects of this class are dates or durations."""
    period = getattr(sys.modules.get("pandas"), "Period", ())
    return issubclass(kind, (date, timedelta, np.datetime64, np.timedelta64, period))


def in_days(times: np.ndarray) -> np.ndarray:
    """Of `datetime64` or `timedelta64` values, with NaN for `NaT`."""
    unit = np.datetime_data(times.dtype)[0]
    if unit in ("ps", "fs", "as"):  # NumPy overflows when it expresses a day in these
        times = times.astype(f"{times.dtype.kind}8[ns]")
    if times.dtype.kind == "M":
        times = times - np.datetime64(0, "D")
    elif unit in ("Y", "M"):
        raise TypeError("durations in months or years have no fixed length; give them in days")
    with np.errstate(invalid="ignore"):
        whole, rest = np.divmod(times, _DAY)
    return np.asarray(whole + rest / _DAY)


def objects_in_days(array: np.ndarray) -> np.ndarray:
    """A copy of an array of objects, in which dates and durations have become numbers."""
    cells = array.flatten()
    kinds = set(filter(is_time, set(map(type, cells))))
    by_unit = defaultdict(list)
    for place, cell in enumerate(cells):
        if isinstance(cell, np.datetime64 | np.timedelta64):
            by_unit[cell.dtype].append(place)
        elif type(cell) in kinds:
            cells[place] = _days(cell)
    for dtype, places in by_unit.items():
        cells[places] = in_days(np.array(cells[places].tolist(), dtype))
    return cells.reshape(array.shape)


def _days(time: Any) -> float:
    """Of one of Python's or pandas' objects. A period counts from its start."""
    if time != time:
        return np.nan
    time = getattr(time, "start_time", time)
    if isinstance(time, datetime):
        time = time - (_EPOCH if time.utcoffset() is None else _EPOCH.replace(tzinfo=UTC))
    elif isinstance(time, date):
        time = time - _EPOCH.date()
    rest = 10**9 * time.seconds + 1000 * time.microseconds + getattr(time, "nanoseconds", 0)
    return time.days + rest / _NANOSECONDS_A_DAY
