"""Numbers as spreadsheets write them: `1.5e3`, `1.016,5`, `$1,016,806.46`, `(12.50)`."""

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from .dataset import Floats

_MISSING = {"", "-", "--", ".", "?", "na", "n/a", "#n/a", "nan", "nat", "null", "none"}
_CURRENCY = re.compile(r"\s*[$€£¥₹]\s*")
_FULL_WIDTH = {0xFEE0 + code: code for code in range(0x21, 0x7F)}
_LOOKALIKES = str.maketrans("\u2212\u2013\u00a0\u202f\u2009\u2019", "--   '") | _FULL_WIDTH


def _grammar(decimal: str, group: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?:[{group} ']\d{{3}})+|[1-9]\d?(?:[{group}]\d\d)+[{group}]\d{{3}}"
    return re.compile(
        rf"[+-]?(?:(?:{grouped}|\d+)(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][+-]?\d+)?"
    )


_GRAMMARS = {".": _grammar(".", ","), ",": _grammar(",", ".")}
_TO_PYTHON = {".": str.maketrans("", "", ", '"), ",": str.maketrans(",", ".", ". '")}


class Cell(NamedTuple):
    text: str
    line: int
    column: str

    def __str__(self) -> str:
        return f"{self.text.strip()[:40]!r} (line {self.line}, column {self.column.strip()!r})"


def parse_numbers(cells: Sequence[Cell], decimal: str | None, delimiter: str) -> Floats:
    """One value per cell, NaN where it is missing. All cells share one decimal mark."""
    texts = [_bare(cell.text) for cell in cells]
    mark = decimal or _infer_mark(texts, cells, delimiter)
    values = np.full(len(cells), np.nan)
    for index, text in enumerate(texts):
        if is_missing(text):
            continue
        if _GRAMMARS[mark].fullmatch(text):
            values[index] = float(text.translate(_TO_PYTHON[mark]))
        if not math.isfinite(values[index]):
            raise InputError(
                f"{cells[index]} is not a finite number with the decimal mark {mark!r}. Correct "
                "the cell, or empty it to drop its row; data.decimal sets the mark."
            )
    return values


def is_missing(text: str) -> bool:
    return text.casefold() in _MISSING


def plain(text: str) -> str:
    """Without padding, typographic signs and Excel's text guards."""
    return text.translate(_LOOKALIKES).strip().lstrip("'=").strip('"')


def _bare(text: str) -> str:
    """Plain, and without currency and accountants' signs."""
    text = _CURRENCY.sub("", plain(text))
    if text.startswith("(") and text.endswith(")"):
        return "-" + text[1:-1].strip()
    if text.endswith("-") and text[0].isdigit():
        return "-" + text[:-1]
    return text


def _infer_mark(texts: Sequence[str], cells: Sequence[Cell], delimiter: str) -> str:
    """The mark of the first cell that reads only one way; `1,234` and `1.234` read both ways."""
    doubtful = None
    for text, cell in zip(texts, cells, strict=True):
        if "." not in text and "," not in text:
            continue
        fits = [mark for mark, grammar in _GRAMMARS.items() if grammar.fullmatch(text)]
        if len(fits) == 1:
            return fits[0]
        if fits and doubtful is None and ("," in text or delimiter != ","):
            doubtful = cell
    if doubtful:
        raise InputError(
            f"{doubtful} may have a decimal mark or a thousands separator, and no other cell "
            'tells. Set data.decimal to "." or ",".'
        )
    return "."
