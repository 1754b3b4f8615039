"""Rows gathered over seeds: what tables and plots are drawn from."""

import statistics
from dataclasses import dataclass
from numbers import Real

from ..config.schema import Config
from ..runner.results import Row


@dataclass(frozen=True)
class Entry:
    """One method at one size. `index` is the method's place in the config, and picks its colour."""

    method: str
    label: str
    index: int
    size: int
    rows: list[Row]

    @property
    def finished(self) -> list[Row]:
        return [row for row in self.rows if row.status == "ok"]

    def median(self, name: str) -> float | None:
        values = [row.values.get(name) for row in self.finished]
        numbers = [float(value) for value in values if isinstance(value, Real)]
        return statistics.median(numbers) if numbers else None


def gather(config: Config, rows: list[Row]) -> list[Entry]:
    """By size, then in the config's order of methods."""
    entries = []
    for size in sorted({row.size for row in rows}):
        for index, (name, method) in enumerate(config.methods.items()):
            if own := [row for row in rows if (row.method, row.size) == (name, size)]:
                entries.append(Entry(name, method.label or name, index, size, own))
    return entries


def largest_finished(entries: list[Entry]) -> list[Entry]:
    """The finished entries of the largest size that has any."""
    finished = [entry for entry in entries if entry.finished]
    return [entry for entry in finished if entry.size == finished[-1].size]


def chosen_model(candidates: list[str], entries: list[Entry]) -> Entry | None:
    """The candidate of highest marginal likelihood; test scores play no part."""
    rivals = largest_finished([entry for entry in entries if entry.method in candidates])
    return max(rivals, key=lambda entry: entry.median("log_likelihood") or 0.0, default=None)
