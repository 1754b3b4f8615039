"""The one mutable object between a model and its factor."""

from collections.abc import Callable, Hashable
from functools import partial
from typing import Any

from .._native.progress import ticking
from .choice import History, factor_by_best
from .effort import Effort
from .frames import factor_in, frame_for
from .geometry import axis_scales
from .grouped import factor_grouped, grouping_for
from .interface import Diagnostics, Method, System
from .lowrank import compressed_part, factor_split, is_split
from .request import Request
from .rescaled import factor_rescaled
from .separable import factor_separable


def refuse_many_inputs(request: Request) -> None:
    """Raise the `ValueError` that factoring would, without its work."""
    if (part := compressed_part(request)) and (grouping := grouping_for(part)):
        part = grouping.rest_of(part)
    if part:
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
        self._kept: dict[tuple[Hashable, str], Any] = {}
        self._histories: dict[Hashable, History] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), ()

    def __deepcopy__(self, memo: dict[int, Any]) -> "Cache":
        twin = type(self)()
        twin.diagnostics = self.diagnostics
        twin._kept = self._kept.copy()
        twin._histories = self._histories.copy()
        return twin

    def factor(self, request: Request, element: int = 0) -> System:
        """The system of one batch element; each has a structure of its own.

        Each step takes out what no tree should see, and wraps the system of what is left.
        `Reduction` repeats the same steps.
        """

        def by_method(own: Request, combination: int | None) -> System:
            key = element, combination
            frame = self._kept[key, "frame"] = frame_for(own, self._kept.get((key, "frame")))
            factor = partial(self._factor, element=key)
            return factor(own) if frame is None else factor_in(frame, own, factor)

        factor: Callable[..., System] = by_method
        for step in (factor_separable, factor_rescaled, factor_grouped):
            factor = partial(step, factor=factor)
        with request.ranks.together("factoring"):
            system = factor_split(request, factor) if is_split(request) else factor(request)
        self.diagnostics = system.diagnostics
        return system

    def _factor(self, request: Request, element: Hashable) -> System:
        def attempt(method: Method, effort: Effort) -> System:
            key = element, method.name
            # Popped, so that the method can free it before it builds a replacement.
            system, self._kept[key] = method.factor(request, self._kept.pop(key, None), effort)
            return system

        histories = self._histories if request.budget.follows_history else {}
        with ticking("Factoring", request.options.progress):
            history = histories.get(element, History())
            system, histories[element] = factor_by_best(request, history, attempt)
        return system
