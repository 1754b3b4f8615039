"""Dates and times in ISO 8601, as days: `2024-01-31`, `2024-01-31T12:30:00+01:00`, `12:30`."""

import re
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta

import numpy as np

from ..errors import InputError
from .dataset import Floats
from .numbers import Cell, is_missing, plain

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_DAY = timedelta(days=1)
_CLOCK = r"(?P<hour>\d\d?)(?P<rest>:\d\d(?::\d\d(?:[.,]\d+)?)?)"
_ZONE = r"\s*(?P<zone>Z|UTC|GMT|[+-]\d\d(?::?\d\d)?)?"
# With the year first there is one reading, whatever the separator. `2024.01` is a number.
_DATE = r"(?P<year>\d{4})(?:[-/]|\.(?=\d+\.))(?P<month>\d\d?)(?:[-/.](?P<day>\d\d?))?"
_MOMENT = re.compile(rf"(?:{_DATE}(?:(?:T|\s+)(?=\d)|$))?(?:{_CLOCK}{_ZONE})?")
# Also what only looks like a date, such as 01/02/2024 or 1 Feb 2024, so that the error can say so.
_LIKE_A_MOMENT = re.compile(
    r"\d{4}[-/]\d|\d+([-/.])\d\d?\1\d|\d\d?:\d\d|(\d\d?\W+[^\W\d]{3,}|[^\W\d]{3,}\W+\d\d?)\W+\d\d"
)


def holds_times(cells: Sequence[Cell]) -> bool:
    """Whether a column's first value is a date or a time."""
    texts = (plain(cell.text) for cell in cells)
    return bool(_LIKE_A_MOMENT.match(next((text for text in texts if not is_missing(text)), "")))


def parse_times(cells: Sequence[Cell]) -> Floats:
    """One column in days since 1970-01-01 UTC, or since midnight; NaN where a value is missing.

    Times without a zone are taken as they stand, so a change to summer time shows as a gap.
    """
    values = np.full(len(cells), np.nan)
    first_of_kind: dict[str, Cell] = {}
    for index, cell in enumerate(cells):
        text = plain(cell.text)
        if is_missing(text):
            continue
        try:
            values[index], kind = _days(text)
        except ValueError as error:
            raise InputError(
                f"{cell} is not an ISO date or time ({error}). Write it as 2024-01-31 or "
                "2024-01-31T12:30:00, or empty the cell to drop its row."
            ) from None
        first_of_kind.setdefault(kind, cell)
        if len(first_of_kind) > 1:
            both = " and ".join(f"{cell} is {kind}" for kind, cell in first_of_kind.items())
            raise InputError(f"{both}. Write all of the column in one way.")
    return values


def _days(text: str) -> tuple[float, str]:
    """The value, and its kind; values of two kinds have no common origin."""
    parts = _MOMENT.fullmatch(text.upper())
    if not parts or (parts["year"] and parts["hour"] and not parts["day"]):
        raise ValueError("the year must come first, and the clock have 24 hours")
    year, month, day = parts["year"] or "1970", parts["month"] or "1", parts["day"] or "1"
    clock = f"{parts['hour'] or '':0>2}{parts['rest'] or ':00'}"
    is_end_of_day = bool(re.fullmatch(r"24[:.,0]+", clock))
    zone = parts["zone"] if parts["zone"] and parts["zone"][0] in "+-" else "Z"
    iso = f"{year}-{month:0>2}-{day:0>2}T{'00:00' if is_end_of_day else clock}{zone}"
    kind = "a date" if parts["year"] else "a time of day"
    kind += " with a time zone" if parts["zone"] else " without a time zone"
    return (datetime.fromisoformat(iso) - _EPOCH) / _DAY + is_end_of_day, kind
