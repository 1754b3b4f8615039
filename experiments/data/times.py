"""Dates and times as days: `2024-01-31T12:30+01:00`, `2 Mar 2021`, `3/27/2021 1:05 PM`, `12:30`."""

import re
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta

import numpy as np

from ..errors import InputError
from .dataset import Floats
from .numbers import Cell, is_missing, plain

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_DAY = timedelta(days=1)
_MONTHS = (
    *("JANUARY", "FEBRUARY", "MARCH", "APRIL", "MAY", "JUNE", "JULY"),
    *("AUGUST", "SEPTEMBER", "OCTOBER", "NOVEMBER", "DECEMBER"),
)
_FIRST_SHORT_YEAR = 1969  # two digits mean 1969 to 2068, as in POSIX
_WEEKDAY = r"(?:(?:MON|TUE|WED|THU|FRI|SAT|SUN)[A-Z]*\.?,?\s+)?"
_ORDINAL = r"(?P<day>\d\d?)(?:ST|ND|RD|TH|\.)?"
_NAME = r"(?P<month>[^\W\d_]{3,})\.?"
_YEAR = r"(?P<year>\d{4}|\d\d)"
_DATES = (
    # With the year first there is one reading, whatever the separator. `2024.01` is a number.
    r"(?P<year>\d{4})(?:[-/]|\.(?=\d+\.))(?P<month>\d\d?)(?:[-/.](?P<day>\d\d?))?",
    rf"(?P<year>\d{{4}})[-/ ]{_NAME}(?:[-/ ](?P<day>\d\d?))?",
    rf"{_ORDINAL}[-/ ]*{_NAME}[-/, ]*{_YEAR}",
    rf"{_NAME}[-/ ]*{_ORDINAL}[-/, ]+{_YEAR}",
    rf"{_NAME}[-/, ]+(?P<year>\d{{4}})",
    r"(?P<month>\d\d?)[-/](?P<year>\d{4})",
    # Day and month in either order. `21-03-27` is left out, as its year may well come first.
    r"(?P<first>\d\d?)(?P<mark>[/.]|-(?=\d+-\d{4})) ?(?P<second>\d\d?)(?P=mark) ?" + _YEAR,
)
_CLOCK = (
    r"(?P<hour>\d\d?)(?P<rest>:\d\d(?::\d\d(?:[.,]\d+)?)?)\s*(?:(?P<half>[AP])\.?M\.?)?"
    r"\s*(?P<zone>Z|UTC|GMT|[+-]\d\d(?::?\d\d)?)?"
)
_MOMENTS = [
    *(re.compile(rf"{_WEEKDAY}{date}(?:(?:T|,?\s+){_CLOCK})?") for date in _DATES),
    re.compile(_CLOCK),
]
# What only looks like a date, such as 2 Okt 2024 at noon, so that the error can say so.
_LIKE_A_MOMENT = re.compile(
    r"\d{4}[-/]\d|\d+([-/.])\d\d?\1\d|\d\d?:\d\d|(\d\d?\W+[^\W\d]{3,}|[^\W\d]{3,}\W+\d\d?)\W+\d\d"
)

_Parts = dict[str, str]


def holds_times(cells: Sequence[Cell]) -> bool:
    """Whether a column's first value is a date or a time."""
    texts = (plain(cell.text) for cell in cells)
    first = next((text for text in texts if not is_missing(text)), "")
    parts = _parts(first)
    is_amount = parts.get("month", "").isalpha() and not _months_like(parts["month"])  # USD 2024
    return bool((parts and not is_amount) or _LIKE_A_MOMENT.match(first))


def parse_times(cells: Sequence[Cell], others: Sequence[Cell] = ()) -> Floats:
    """One column in days since 1970-01-01 UTC, or since midnight; NaN where a value is missing.

    If the column does not tell day from month, the table's `others` dates may.
    Times without a zone are taken as they stand, so a change to summer time shows as a gap.
    """
    values = np.full(len(cells), np.nan)
    first_of_kind: dict[str, Cell] = {}
    is_day_first = _is_day_first(cells, others)
    for index, cell in enumerate(cells):
        text = plain(cell.text)
        if is_missing(text):
            continue
        try:
            values[index], kind = _days(_parts(text), is_day_first)
        except ValueError as error:
            raise InputError(
                f"{cell} is not a date or time ({error}). Write it as 2024-01-31 or "
                "2024-01-31T12:30:00, or empty the cell to drop its row."
            ) from None
        first_of_kind.setdefault(kind, cell)
        if len(first_of_kind) > 1:
            both = " and ".join(f"{cell} is {kind}" for kind, cell in first_of_kind.items())
            raise InputError(f"{both}. Write all of the column in one way.")
    return values


def _parts(text: str) -> _Parts:
    """The named parts that the text has; none if it is no date or time."""
    text = " ".join(text.upper().split())
    for pattern in _MOMENTS:
        if found := pattern.fullmatch(text):
            return {name: part for name, part in found.groupdict().items() if part}
    return {}


def _orders(cells: Sequence[Cell]) -> dict[bool | None, Cell]:
    """A cell with the day first (`True`), one with the month first, and one in doubt (`None`)."""
    found: dict[bool | None, Cell] = {}
    for cell in cells:
        parts = _parts(plain(cell.text))
        low, high = sorted(pair := (int(parts.get("first", 0)), int(parts.get("second", 0))))
        if low != high and low <= 12:
            found.setdefault(None if high <= 12 else pair[0] == high, cell)
    return found


def _is_day_first(cells: Sequence[Cell], others: Sequence[Cell]) -> bool:
    orders = _orders(cells)
    if True in orders and False in orders:
        raise InputError(
            f"{orders[True]} has the day first and {orders[False]} the month. Write all of the "
            "column in one way."
        )
    if orders.keys() != {None}:
        return True in orders
    elsewhere = _orders(others).keys() - {None}
    if len(elsewhere) != 1:
        raise InputError(
            f"{orders[None]} may have the day or the month first, and no other cell tells. Write "
            "the dates as 2024-01-31 or 31 Jan 2024."
        )
    return True in elsewhere


def _months_like(name: str) -> list[int]:
    return [number for number, month in enumerate(_MONTHS, 1) if month.startswith(name)]


def _date(parts: _Parts, is_day_first: bool) -> str:
    """In ISO 8601. A month counts from its first day, and a time of day from that of 1970."""
    year, month, day = parts.get("year", "1970"), parts.get("month", "1"), parts.get("day", "1")
    if "first" in parts:
        day, month = (parts["first"], parts["second"])[:: 1 if is_day_first else -1]
    elif "year" in parts and "hour" in parts and "day" not in parts:
        raise ValueError("it has a clock but no day")
    if month.isalpha():
        if not _months_like(month):
            raise ValueError(f"{month.title()} is no English month")
        month = str(_months_like(month)[0])
    if len(year) == 2:
        year = str(_FIRST_SHORT_YEAR + (int(year) - _FIRST_SHORT_YEAR) % 100)
    return f"{year}-{month:0>2}-{day:0>2}"


def _days(parts: _Parts, is_day_first: bool) -> tuple[float, str]:
    """The value, and its kind; values of two kinds have no common origin."""
    if not parts:
        raise ValueError("its form is unknown")
    hour = int(parts.get("hour", 0))
    if "half" in parts:
        if hour > 12:
            raise ValueError("with AM or PM the hour is at most 12")
        hour = hour % 12 + 12 * (parts["half"] == "P")
    clock = f"{hour:02}{parts.get('rest', ':00')}"
    is_end_of_day = bool(re.fullmatch(r"24[:.,0]+", clock))
    zone = parts["zone"] if parts.get("zone", "Z")[0] in "+-" else "Z"
    iso = f"{_date(parts, is_day_first)}T{'00:00' if is_end_of_day else clock}{zone}"
    kind = "a date" if "year" in parts else "a time of day"
    kind += " with a time zone" if "zone" in parts else " without a time zone"
    return (datetime.fromisoformat(iso) - _EPOCH) / _DAY + is_end_of_day, kind
