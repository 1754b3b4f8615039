"""Evaluates losses for an optimiser, keeping the best parameters, the clock and the bar."""

import math
import time
from typing import Any

import numpy as np
import torch
from linear_operator.utils.errors import NanError, NotPSDError
from torch import Tensor

from ..._native.types import Floats
from .coordinates import Coordinates
from .objective import Objective

FAILURES = (NotPSDError, NanError, MemoryError)
_RECENT = 3  # evaluations


class OutOfTime(Exception):
    """The next evaluation would overrun the time budget."""


class Search:
    """The state of one `fit`.

    Attributes:
        loss: The lowest on the current objective.
        evaluations: On the current objective.
        failure: The latest error that the optimiser was steered away from, as text.
    """

    def __init__(self, coordinates: Coordinates, deadline: float, bar: Any) -> None:
        self._coordinates, self._deadline, self._bar = coordinates, deadline, bar
        self._best = self._snapshot()
        self._seconds = 0.0  # of the latest evaluation
        self.objective: Objective | None = None
        self.loss, self.evaluations = math.inf, 0
        self.failure: str | None = None
        self._failed_at = 0

    @property
    def is_blocked(self) -> bool:
        """Whether one of the last evaluations failed, so that a better point may lie beyond."""
        return self.failure is not None and self.evaluations - self._failed_at < _RECENT

    def begin(self, objective: Objective) -> None:
        """Go on from the best parameters, on another objective."""
        self.restore()
        if self.objective is not None:
            self._seconds *= objective.size / self.objective.size
        self.objective, self.loss, self.evaluations, self.failure = objective, math.inf, 0, None
        self._bar.set_description(f"fit on {objective.size:,} points")

    def restore(self) -> None:
        with torch.no_grad():
            for parameter, value in zip(self._coordinates.parameters, self._best, strict=True):
                parameter.copy_(value)

    def __call__(self, point: Floats) -> tuple[float, Floats]:
        """Loss and gradient; a failure is an infinite loss, unless nothing has succeeded yet."""
        self._coordinates.write(point)
        try:
            return self.evaluate(with_gradient=True)
        except FAILURES as error:
            if math.isinf(self.loss):
                raise
            self.failure, self._failed_at = f"{type(error).__name__}: {error}", self.evaluations
            return math.inf, np.zeros(len(point))

    def evaluate(self, *, with_gradient: bool) -> tuple[float, Floats]:
        """At the model's current parameters. Without the gradient, an empty array stands for it."""
        assert self.objective is not None
        started = time.perf_counter()
        if started + self._seconds > self._deadline:
            raise OutOfTime
        self.evaluations += 1
        with torch.set_grad_enabled(with_gradient):
            tensor = self.objective()
        loss = tensor.item()
        gradient = self._coordinates.gradient(tensor) if with_gradient else np.zeros(0)
        if not (math.isfinite(loss) and np.isfinite(gradient).all()):
            raise NanError("The marginal likelihood, a prior or their gradient is not finite.")
        if loss < self.loss:
            self.loss, self._best = loss, self._snapshot()
        self._seconds = time.perf_counter() - started
        self._bar.set_postfix_str(f"loss {self.loss:.5f}", refresh=False)
        self._bar.update()
        return loss, gradient

    def _snapshot(self) -> list[Tensor]:
        return [parameter.detach().clone() for parameter in self._coordinates.parameters]
