"""Decide which rows of a study to run, skip or keep, and run them from small to large."""

import functools
import hashlib
import json
import math
import time
from collections.abc import Iterable, Iterator
from typing import Any

from ..errors import InputError
from ..studies.base import Study
from .isolate import Outcome, run_isolated
from .results import Results, Row, describe_environment

Key = tuple[str, int, int]
_SHORTEST_TO_PROJECT = 5.0  # seconds; below this, fixed costs hide how the time grows


class Schedule:
    def __init__(self, study: Study[Any], results: Results) -> None:
        self.study = study
        self.results = results
        self.sizes = _resolve_sizes(study)

    def keys(self) -> Iterator[Key]:
        config = self.study.config
        for size in self.sizes:
            for name, method in config.methods.items():
                if size <= (method.max_size or size):
                    yield from ((name, size, seed) for seed in config.seeds)

    def rows(self) -> list[Row]:
        """The stored rows that still answer to the config."""
        return [row for key in self.keys() if (row := self._current(key))]

    def run(self, chosen: Iterable[Key], stop_after: float = math.inf) -> int:
        """Run what is due of `chosen`; returns how many rows `stop_after` seconds left undone."""
        deadline = time.monotonic() + stop_after
        environment = describe_environment()
        left = 0
        for key in filter(self._is_due, chosen):
            lender = self._lender_row(key)
            if lender and lender.status == "unavailable":
                outcome = Outcome(status="unavailable", message=lender.message)
            elif reason := self._reason_to_skip(key):
                outcome = Outcome(status="skipped", message=reason)
            elif time.monotonic() > deadline:
                left += 1
                continue
            else:
                outcome = self._measure(key)
            row = Row(
                *key,
                fingerprint=self._fingerprint(key),
                status=outcome.status,
                message=outcome.message,
                warnings=outcome.warnings,
                values=outcome.values,
                limits=self._limits(key[0]),
                environment=environment,
            )
            self.results.put(row, outcome.arrays)
        return left

    def _measure(self, key: Key) -> Outcome:
        name, size, seed = key
        problem = self.study.source.draw(size, seed)
        print(f"{name}, N = {size:,}, seed {seed}: ", end="", flush=True)
        task = functools.partial(self.study.measure, self.study.config, name, problem, seed)
        if lent := self._lent(key):
            task = functools.partial(task, lent=lent)  # type: ignore[call-arg]
        outcome = run_isolated(task, **self._limits(name))
        if lent:  # its time is part of this row's
            outcome.values["other_load"] = max(outcome.values["other_load"], lent["other_load"])
        if outcome.status == "ok":
            print(f"{outcome.values['seconds']:.3g} s", flush=True)
        else:
            print(f"{outcome.status} ({outcome.message})", flush=True)
        return outcome

    def _limits(self, name: str) -> dict[str, float]:
        config = self.study.config
        seconds = config.methods[name].seconds or config.limits.seconds
        return {"seconds": seconds, "memory_gb": config.limits.memory_gb}

    def _lender_row(self, key: Key) -> Row | None:
        name, size, seed = key
        lender = self.study.lender(name)
        return self._current((lender, size, seed)) if lender else None

    def _lent(self, key: Key) -> dict[str, Any] | None:
        """The values of the finished row that this one builds on, if there is one."""
        row = self._lender_row(key)
        return row.values if row and row.status == "ok" else None

    def _fingerprint(self, key: Key) -> str:
        settings, lent = self.study.settings(key[0]), self._lent(key)
        text = json.dumps([settings, lent] if lent else settings, sort_keys=True)
        return hashlib.sha256(text.encode()).hexdigest()[:16]

    def _current(self, key: Key) -> Row | None:
        row = self.results.get(*key)
        return row if row and row.fingerprint == self._fingerprint(key) else None

    def _is_due(self, key: Key) -> bool:
        row = self._current(key)
        if row is None or row.status in ("skipped", "unavailable"):
            return True
        raised = any(cap > row.limits[name] for name, cap in self._limits(key[0]).items())
        return row.status in ("timeout", "memory") and raised

    def _reason_to_skip(self, key: Key) -> str:
        """Why this row cannot start, or the next smaller size shows that it cannot finish."""
        name, size, seed = key
        if (lender := self.study.lender(name)) and not self._lent(key):
            return f"needs a finished row of '{lender}'"
        smaller = [self._current((name, other, seed)) for other in self.sizes if other < size]
        tried = [row for row in smaller if row and row.status != "skipped"]
        if not tried:
            return ""
        last = tried[-1]
        if last.status in ("timeout", "memory"):
            return f"{last.status} at N = {last.size:,}"
        if last.status != "ok" or last.disturbed or not self.study.grows_with_size(name):
            return ""
        took, cap = last.values["seconds"], self._limits(name)["seconds"]
        if took > _SHORTEST_TO_PROJECT and took * size / last.size > cap:
            return f"{took:.0f} s at N = {last.size:,}, so linear growth passes {cap:g} s"
        return ""


def _resolve_sizes(study: Study[Any]) -> list[int]:
    available, sizes = study.source.available, study.config.sizes
    if available is None:
        if "all" in sizes:
            raise InputError("Generated data has no size of its own: give sizes = [1000, ...].")
        return sorted(set(sizes))
    if any(size != "all" and size > available for size in sizes):
        print(f"The data has {available:,} training points; larger sizes are cut to that.")
    return sorted({available if size == "all" else min(size, available) for size in sizes})
