"""The training protocols, for methods that have no optimiser of their own."""

import math
import time
from collections.abc import Callable, Iterable

import numpy as np
import scipy.optimize
import torch
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from ..config.model import Training
from ..data.dataset import Floats
from .interface import MOST_STEPS

_PATIENCE = 10  # Adam has converged after this many steps without a gain of
_GAIN = 1e-4  # this many nats per point


def repeat(step: Callable[[], float], training: Training, patience: int = _PATIENCE) -> int:
    """Call `step`, which returns the loss per point, as often as the protocol says."""
    deadline = deadline_of(training)
    best, best_at, count = math.inf, 0, 0
    for count in range(1, (training.steps or MOST_STEPS) + 1):
        loss = step()
        if loss < best - _GAIN:
            best, best_at = loss, count
        stalled = training.protocol == "converge" and count - best_at >= patience
        if stalled or time.perf_counter() > deadline:
            break
    return count


def deadline_of(training: Training) -> float:
    return time.perf_counter() + (training.seconds or math.inf)


def minimize(
    loss: Callable[[], torch.Tensor],
    parameters: Iterable[torch.nn.Parameter],
    training: Training,
    *,
    deterministic: bool,
) -> int:
    """Follow the protocol. To converge, a deterministic loss gets L-BFGS and a noisy one Adam."""
    free = [parameter for parameter in parameters if parameter.requires_grad]
    if training.protocol == "fixed":
        return 0
    if training.protocol == "converge" and deterministic:
        return _lbfgs(loss, free, training)
    adam = torch.optim.Adam(free, lr=training.learning_rate)

    def step() -> float:
        adam.zero_grad()
        value = loss()
        value.backward()
        adam.step()
        return value.item()

    return repeat(step, training)


def with_gradient(value: float, inputs: torch.Tensor, gradient: Floats) -> torch.Tensor:
    """A loss computed outside torch, tied to the `inputs` of which `gradient` is the derivative."""
    return value + (inputs - inputs.detach()) @ torch.from_numpy(gradient)


def _lbfgs(
    loss: Callable[[], torch.Tensor], free: list[torch.nn.Parameter], training: Training
) -> int:
    deadline = deadline_of(training)

    def objective(vector: Floats) -> tuple[float, Floats]:
        vector_to_parameters(torch.tensor(vector), free)
        value = loss()
        gradient = torch.autograd.grad(value, free, materialize_grads=True)
        return value.item(), np.concatenate([part.numpy().ravel() for part in gradient])

    def stop_when_late(_: Floats) -> None:
        if time.perf_counter() > deadline:
            raise StopIteration

    result = scipy.optimize.minimize(
        objective,
        parameters_to_vector(free).detach().numpy(),
        jac=True,
        method="L-BFGS-B",
        callback=stop_when_late,
        options={"maxiter": training.steps or MOST_STEPS, "ftol": 1e-6},
    )
    vector_to_parameters(torch.tensor(result.x), free)
    return int(result.nit)
