"""Evaluates losses for an optimiser, keeping the best parameters, the clock and the bar."""

import contextlib
import math
import time
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from linear_operator.utils.errors import NanError, NotPSDError

from .._native.deadline import OutOfTime, until
from .._native.types import Floats
from .._system import caveats
from .axes import Axes
from .coordinates import Coordinates
from .journal import Journal
from .objective import FitObjective
from .optimizers import Trial
from .parameters import raw_gradient, read_raw, write_raw

# The errors at a trial point from which an optimiser can step back.
FAILURES = (NotPSDError, NanError, MemoryError)


def trial_at(point: Floats, axes: Axes, objective: FitObjective) -> Trial:
    """Move the model to the point, and evaluate the loss and its gradient."""
    axes.write(point)
    loss = objective()
    return Trial.checked(point, loss.item(), axes.pull_back(raw_gradient(loss, axes.parameters)))


@dataclass(eq=False)
class Search:
    """The state of one `fit`.

    Attributes:
        best: The lowest trial on the current objective, if any.
        evaluations: On the current objective.
        failure: The latest error that the optimiser was steered away from, as text.
    """

    _coordinates: Coordinates
    objective: FitObjective
    _journal: Journal
    _deadline: float
    _bar: Any
    best: Trial | None = None
    evaluations: int = 0
    failure: str | None = None
    _seconds: float = 0.0  # of the latest evaluation

    def __post_init__(self) -> None:
        self._parameters = self._coordinates.axes.parameters
        self._latest_caveats: list[str] = []
        self.keep()

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        """Around all evaluations: breaks one off at the deadline, and leaves the best parameters.

        Only rank 0 watches the clock. The others learn of `OutOfTime` at their next exchange.
        Of the warnings about accuracy, only those of the best trial are given, at the end.
        """
        ranks = self._journal.ranks
        try:
            deadline = math.inf if ranks.rank else self._deadline
            with ranks.together("searching"), until(deadline), caveats.held():
                yield
        finally:
            self.restore()
            caveats.warn(*self._best_caveats)

    def begin(self, objective: FitObjective) -> None:
        """Go on from the best parameters, on another objective."""
        self.restore()
        self._seconds *= objective.size / self.objective.size
        self.objective = objective
        self.best = None
        self.evaluations = 0
        self.failure = None
        self._bar.set_description(f"fit on {objective.size:,} points")

    def keep(self) -> None:
        """Take the model's current parameters, just evaluated, for the best."""
        self._best_caveats = self._latest_caveats
        self._kept = read_raw(self._parameters)

    def restore(self) -> None:
        write_raw(self._parameters, self._kept)

    def restart(self) -> Trial:
        """Evaluate the best parameters anew, as their coordinates or the objective have changed."""
        self.restore()
        with self._counted():
            axes = self._coordinates.axes
            self.best = trial_at(axes.read(), axes, self.objective)
            self.keep()
        return self.best

    def __call__(self, point: Floats) -> Trial:
        """`probe`, keeping the point if it is the best."""
        trial = self.probe(point)
        if self.best is None or trial.gain_over(self.best) > 0:
            self.best = trial
            self.keep()
        return trial

    def probe(self, point: Floats) -> Trial:
        """Loss and gradient; a failure is an infinite loss, unless nothing has succeeded yet."""
        try:
            with self._counted():
                return trial_at(point, self._coordinates.axes, self.objective)
        except FAILURES as error:
            if self.best is None:
                raise
            self.failure = f"{type(error).__name__}: {error}"
            return Trial.failed(point)

    def loss(self) -> float:
        """At the model's current parameters, without the gradient; infinite if it fails."""
        with contextlib.suppress(*FAILURES), self._counted(), torch.no_grad():
            return self.objective().nan_to_num(math.inf).item()
        return math.inf

    def mean_curvature(self) -> Floats:
        """At the best parameters; see `Coordinates.mean_curvature`."""
        self.restore()
        with self._counted(is_typical=False):
            measure = partial(self._coordinates.mean_curvature, self.objective)
            return self._journal.measured("the mean's curvature", measure)

    @contextlib.contextmanager
    def _counted(self, *, is_typical: bool = True) -> Iterator[None]:
        started = time.perf_counter()
        if self._journal.ranks.decide(started + self._seconds > self._deadline):
            raise OutOfTime
        self.evaluations += 1
        try:
            with caveats.held() as self._latest_caveats:
                yield
        except OutOfTime:
            self.evaluations -= 1
            raise
        if is_typical:
            self._seconds = time.perf_counter() - started
        if self.best is not None:
            self._bar.set_postfix_str(f"loss {self.best.loss:.5f}", refresh=False)
        self._bar.update()
