"""Error control: factor, measure the error, and repeat more finely until it is within budget."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, TypeVar

from . import caveats
from .interface import System

_State = TypeVar("_State")

# Each retry aims at its measured miss, so the second try nearly always passes. The others serve
# breakdowns, which measure nothing.
ATTEMPTS = 5


@dataclass(frozen=True)
class Accepted(Generic[_State]):
    """The system, and the state from which the next request should start."""

    system: System
    state: _State


@dataclass(frozen=True)
class Tighten(Generic[_State]):
    """The try missed its limit; `state` is stricter by as much."""

    state: _State


Verdict = Accepted[_State] | Tighten[_State]


def control(
    step: Callable[[_State, bool], Verdict[_State]], state: _State, attempts: int = ATTEMPTS
) -> Accepted[_State]:
    """Repeat `step(state, is_last)`. On the last try it must accept, with a warning, or raise."""
    for attempt in range(1, attempts + 1):
        with caveats.held() as said:
            verdict = step(state, attempt == attempts)
        if isinstance(verdict, Accepted):
            caveats.warn(*said)
            return verdict
        state = verdict.state
    raise AssertionError("The last try neither accepted nor raised.")
