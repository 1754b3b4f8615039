"""A study's command, a short table and its plots, kept current inside a hand-written page."""

import os
from collections.abc import Iterable
from pathlib import Path

from ..config.schema import Config, RegressionStudy
from ..errors import InputError
from .markdown import DISTURBED, grid, number, table
from .summary import Entry

_END = "<!-- end of results -->"
_DETAILS = ("fit_seconds", "predict_seconds", "steps", "density")
_REGRESSION_DETAILS = ("relative_error", "entries_per_row", "dense_mean_gap", "dense_variance_gap")
_UNFINISHED = {"timeout": "time-out", "memory": "out of memory", "skipped": "–"}


class Slot:
    """The lines of a Markdown file between a study's two marks. Construction checks for them."""

    def __init__(self, path: Path, name: str, published: Path) -> None:
        self._path, self._name, self._start = path, name, f"<!-- results: {name} -->"
        self._folder = Path(os.path.relpath(published, path.parent)).as_posix()
        self._surroundings()

    def fill(
        self, config: Config, entries: list[Entry], pictures: Iterable[str], command: str
    ) -> None:
        parts = [f"```sh\n{command}\n```", _short_table(config, entries)]
        if any(row.disturbed for entry in entries for row in entry.rows):
            parts.append(DISTURBED)
        parts += [f"![{config.title}]({self._folder}/{picture})" for picture in pictures]
        parts.append(f"[All scores, caps and versions]({self._folder}/{self._name}.md)")
        before, after = self._surroundings()
        draft = self._path.with_name(f"{self._path.name}.tmp")
        draft.write_text("\n\n".join([before + self._start, *parts, _END + after]), "utf-8")
        draft.replace(self._path)

    def _surroundings(self) -> tuple[str, str]:
        before, start, rest = self._path.read_text("utf-8").partition(self._start)
        inside, end, after = rest.partition(_END)
        if not (start and end) or "<!-- results:" in inside:
            raise InputError(
                f"{self._path} has no place for these results. Add the line '{self._start}' and, "
                f"below it, '{_END}'."
            )
        return before, after


def _short_table(config: Config, entries: list[Entry]) -> str:
    if not isinstance(config, RegressionStudy):
        return table(config, entries, without=_DETAILS)
    if entries[0].size == entries[-1].size:
        return table(config, entries, without=_DETAILS + _REGRESSION_DETAILS)
    cells = {(entry.label, entry.size): _time_and_error(entry) for entry in entries}
    labels = dict.fromkeys(entry.label for entry in sorted(entries, key=lambda entry: entry.index))
    sizes = dict.fromkeys(entry.size for entry in entries)
    lines = [["seconds / rel. L² error", *(f"N = {size:,}" for size in sizes)]]
    lines += [[label, *(cells.get((label, size), "–") for size in sizes)] for label in labels]
    if len(sizes) > len(labels) + 2:  # too wide
        lines = [list(column) for column in zip(*lines, strict=True)]
    return grid(lines, [":--", *["--:"] * (len(lines[0]) - 1)])


def _time_and_error(entry: Entry) -> str:
    status = entry.rows[0].status
    text = _UNFINISHED.get(status, status)
    if entry.finished:
        text = " / ".join(number(entry.median(key), 2) for key in ("seconds", "relative_error"))
    return f"{text} †" if any(row.disturbed for row in entry.rows) else text
