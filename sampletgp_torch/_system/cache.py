"""The one mutable object between a model and its factor."""

from functools import partial
from typing import Any

from .._native.progress import ticking
from .choice import History, factor_by_best
from .effort import Effort
from .frames import factor_in, frame_for
from .geometry import axis_scales
from .interface import Diagnostics, Method, System
from .lowrank import compressed_part, factor_split, is_split
from .request import Request


def refuse_many_inputs(request: Request) -> None:
    """Raise the `ValueError` that factoring would, without its work."""
    if part := compressed_part(request):
        axis_scales(part)


class Cache:
    """Holds what the methods keep between the requests of one kernel.

    Kept values are frozen, and checked against each request, so they are never stale and threads
    may share them. A deep copy shares them too, and a pickle leaves them out.

    Attributes:
        diagnostics: Of the latest factorisation, if any.
    """

    def __init__(self) -> None:
        self.diagnostics: Diagnostics | None = None
        self._kept: dict[tuple[int, str], Any] = {}
        self._histories: dict[int, History] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), ()

    def __deepcopy__(self, memo: dict[int, Any]) -> "Cache":
        twin = type(self)()
        twin.diagnostics = self.diagnostics
        twin._kept = self._kept.copy()
        twin._histories = self._histories.copy()
        return twin

    def factor(self, request: Request, element: int = 0) -> System:
        """The system of one batch element; each has a structure of its own."""
        key = element, "frame"
        frame = self._kept[key] = frame_for(request, self._kept.get(key))
        factor = partial(self._factor, element=element)
        with request.ranks.together("factoring"):
            return factor(request) if frame is None else factor_in(frame, request, factor)

    def _factor(self, request: Request, element: int) -> System:
        if is_split(request):
            system = factor_split(request, partial(self.factor, element=element))
            self.diagnostics = system.diagnostics
            return system

        def attempt(method: Method, effort: Effort) -> System:
            key = element, method.name
            # Popped, so that the method can free it before it builds a replacement.
            system, self._kept[key] = method.factor(request, self._kept.pop(key, None), effort)
            return system

        histories = self._histories if request.budget.follows_history else {}
        with ticking("Factoring", request.options.progress):
            history = histories.get(element, History())
            system, histories[element] = factor_by_best(request, history, attempt)
        self.diagnostics = system.diagnostics
        return system
