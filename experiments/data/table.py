"""Read numeric columns from a delimited text file, as people really save them."""

import bz2
import codecs
import csv
import gzip
import io
import itertools
import lzma
import re
import unicodedata
import zlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..errors import InputError
from .dataset import Floats
from .numbers import Cell, parse_numbers

_DELIMITERS = ",;\t|"
_HEADER_WITHIN = 100  # records
_DECOMPRESSORS: dict[bytes, Callable[[bytes], bytes]] = {
    b"\x1f\x8b": gzip.decompress,
    **{b"BZh%d" % level: bz2.decompress for level in range(1, 10)},
    b"\xfd7zXZ": lzma.decompress,
}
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
    """`(N, columns)` finite values, and the lines of the rows that were left out."""

    values: Floats
    incomplete_lines: list[int]
    total_lines: list[int]
    empty_rows: int

    def summary(self) -> str:
        text = f"read {len(self.values):,} rows"
        if lines := self.incomplete_lines:
            text += f"; dropped {len(lines):,} with a missing value (the first on line {lines[0]})"
        if lines := self.total_lines:
            text += f"; dropped {len(lines):,} labelled as totals (the first on line {lines[0]})"
        if self.empty_rows:
            text += f"; passed over {self.empty_rows:,} empty"
        return text


def read_table(
    path: Path,
    columns: Sequence[str | list[str]],
    *,
    encoding: str | None = None,
    decimal: str | None = None,
) -> Table:
    """Read `columns`, each given by its name or by a list of names that it may have.

    Names match whatever their case, spacing and punctuation. The header is the first line that
    has them all, which also settles the delimiter.
    """
    wanted = [[names] if isinstance(names, str) else names for names in columns]
    try:
        text = _decode(_unpack(path.read_bytes()), encoding)
        return _read_rows(text, wanted, decimal)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _unpack(raw: bytes) -> bytes:
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError("this is a workbook or a zip archive. Export or extract it as CSV.")
    for magic, decompress in _DECOMPRESSORS.items():
        if raw.startswith(magic):
            try:
                return decompress(raw)
            except (OSError, EOFError, ValueError, zlib.error, lzma.LZMAError) as error:
                raise InputError(f"the archive is damaged ({error}). Fetch it again.") from error
    return raw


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
    values = parse_numbers(cells, decimal, delimiter).reshape(-1, len(positions))
    complete = np.isfinite(values).all(axis=1)
    if not lines:
        raise InputError(f"there are no rows under the header on line {header_line}.")
    if not complete.any():
        raise InputError(f"none of its {len(lines)} rows has a number in every chosen column.")
    return Table(values[complete], np.array(lines)[~complete].tolist(), total_lines, empty_rows)
