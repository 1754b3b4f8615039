"""Read columns of numbers and dates from a delimited text file, as people really save them."""

import codecs
import csv
import io
import itertools
import re
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..config.data import MAX_UNPACKED_MB
from ..errors import InputError
from .archives import unpack
from .dataset import Floats
from .numbers import Cell, parse_numbers
from .times import holds_times, parse_times

_DELIMITERS = ",;\t|"
_HEADER_WITHIN = 100  # records
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
# Bytes that are not UTF-8 are read as Windows-1252, which is Latin-1 with the euro sign.
_STRAY_BYTES = {0xDC00 + b: bytes([b]).decode("cp1252", "replace") for b in range(128, 256)}
_TOTAL = re.compile(r"\s*((grand |sub-?)?totals?|sum|summe|gesamt)\s*:?\s*", re.IGNORECASE)


@dataclass(frozen=True)
class Table:
    """`(N, columns)` finite values, and the lines of the rows that were left out.

    `time_columns` maps the place of each column of dates or times, which are in days, to its name.
    """

    values: Floats
    incomplete_lines: list[int]
    total_lines: list[int]
    empty_rows: int
    time_columns: dict[int, str]

    def summary(self) -> str:
        text = f"read {len(self.values):,} rows"
        if lines := self.incomplete_lines:
            text += f"; dropped {len(lines):,} with a missing value (the first on line {lines[0]})"
        if lines := self.total_lines:
            text += f"; dropped {len(lines):,} labelled as totals (the first on line {lines[0]})"
        if self.empty_rows:
            text += f"; passed over {self.empty_rows:,} empty"
        for name in self.time_columns.values():
            text += f"; {name!r} is in days"
        return text


def read_table(
    path: Path,
    columns: Sequence[str | list[str]],
    *,
    encoding: str | None = None,
    decimal: str | None = None,
    max_unpacked_mb: float = MAX_UNPACKED_MB,
) -> Table:
    """Read `columns`, each given by its name or by a list of names that it may have.

    Names match whatever their case, spacing and punctuation. The header is the first line that
    has them all, which also settles the delimiter.
    """
    wanted = [[names] if isinstance(names, str) else names for names in columns]
    try:
        text = _decode(unpack(path.read_bytes(), max_unpacked_mb), encoding)
        return _read_rows(text, wanted, decimal)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _decode(raw: bytes, encoding: str | None) -> str:
    """Digits are the same in every code page, so a wrong one can only hide a column's name."""
    marked = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), None)
    if not marked and raw[:200].count(0) > len(raw[:200]) / 5:
        high_byte_first = raw[:200:2].count(0) > raw[1:200:2].count(0)
        marked = "utf-16-be" if high_byte_first else "utf-16-le"
    if chosen := encoding or marked:
        try:
            return raw.decode(chosen).lstrip("\ufeff")
        except (LookupError, UnicodeError) as error:
            raise InputError(
                f"cannot decode it as {chosen} ({error}). Set data.encoding."
            ) from None
    return raw.decode("utf-8", errors="surrogateescape").translate(_STRAY_BYTES)


def _records(text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """Each record with the number of the line on which it starts."""
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for record in reader:
            yield line, record
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"line {line}: {error}. Look for an unclosed quote.") from error


def _key(name: str) -> str:
    folded = unicodedata.normalize("NFKC", name).casefold()
    return re.sub(r"[\W_]+", "", folded) or folded.strip()


def _matches(names: list[str], header: list[str]) -> list[int]:
    """Positions of a column: those of the very name, or failing that of any like it."""
    keys = {_key(name) for name in names}
    exact = [i for i, cell in enumerate(header) if cell.strip() in names]
    return exact or [i for i, cell in enumerate(header) if _key(cell) in keys]


def _find_header(text: str, wanted: list[list[str]]) -> tuple[str, int, list[str]]:
    """The delimiter, the header's line and its cells."""
    start = "".join(itertools.islice(io.StringIO(text, newline=None), _HEADER_WITHIN))
    candidates = [(d, line, cells) for d in _DELIMITERS for line, cells in _records(start, d)]
    if not text.strip():
        raise InputError("the file is empty.")

    def merit(candidate: tuple[str, int, list[str]]) -> tuple[int, int, int]:
        _, line, cells = candidate
        found = sum(bool(_matches(names, cells)) for names in wanted)
        return found, -line if found else len(cells), -line

    delimiter, line, header = max(candidates, key=merit)
    missing = [" or ".join(map(repr, names)) for names in wanted if not _matches(names, header)]
    if missing:
        shown = ", ".join(repr(cell.strip()[:40]) for cell in header[:30])
        raise InputError(
            f"no column {'; no column '.join(missing)}. Line {line} has {shown}. Correct the names "
            "in the config; if they look garbled here, set data.encoding. Cells must be separated "
            "by commas, semicolons, tabs or bars."
        )
    return delimiter, line, header


def _positions(wanted: list[list[str]], header: list[str]) -> list[int]:
    positions: list[int] = []
    for names in wanted:
        found = _matches(names, header)
        if len(found) > 1:
            raise InputError(
                f"columns {found[0] + 1} and {found[1] + 1} both match {names[0]!r}. Rename one."
            )
        if found[0] in positions:
            raise InputError(f"the config asks twice for the column {names[0]!r}. Remove one.")
        positions.append(found[0])
    return positions


def _read_rows(text: str, wanted: list[list[str]], decimal: str | None) -> Table:
    text = text.rstrip("\x1a")  # the end-of-file mark of DOS
    delimiter, header_line, header = _find_header(text, wanted)
    positions = _positions(wanted, header)
    cells: list[Cell] = []
    lines, total_lines, empty_rows = [], [], 0
    for line, record in _records(text, delimiter):
        if line <= header_line or record == header:
            continue
        if not "".join(record).strip():
            empty_rows += 1
            continue
        if _TOTAL.fullmatch(next(cell for cell in record if cell.strip())):
            total_lines.append(line)
            continue
        if "".join(record[len(header) :]).strip():
            raise InputError(
                f"line {line} has {len(record)} cells and the header {len(header)}. "
                f"Put quotes around cells that contain {delimiter!r}."
            )
        record += [""] * (len(header) - len(record))
        cells += (Cell(record[i], line, header[i]) for i in positions)
        lines.append(line)
    values, time_columns = _parse(cells, len(positions), decimal, delimiter)
    complete = np.isfinite(values).all(axis=1)
    if not lines:
        raise InputError(f"there are no rows under the header on line {header_line}.")
    if not complete.any():
        raise InputError(f"none of its {len(lines)} rows has a number in every chosen column.")
    incomplete_lines = np.array(lines)[~complete].tolist()
    return Table(values[complete], incomplete_lines, total_lines, empty_rows, time_columns)


def _parse(
    cells: list[Cell], width: int, decimal: str | None, delimiter: str
) -> tuple[Floats, dict[int, str]]:
    """`(rows, width)` values of cells that are listed row by row, and the columns of times."""
    values = np.empty((len(cells) // width, width))
    times = {i: cells[i].column.strip() for i in range(width) if holds_times(cells[i::width])}
    all_times = [cell for place in times for cell in cells[place::width]]
    for place in times:
        values[:, place] = parse_times(cells[place::width], all_times)
    numeric = [place for place in range(width) if place not in times]
    numbers = [cell for index, cell in enumerate(cells) if index % width not in times]
    shape = len(values), len(numeric)
    values[:, numeric] = parse_numbers(numbers, decimal, delimiter).reshape(shape)
    return values, times
