"""Where an operator's tensors become a checked `Request`."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from linear_operator.utils.errors import NanError
from torch import Tensor

from ..._kernel import Noise
from ..._native.ranks import ALONE, Ranks
from ..._system import Budget, Cache, Compression, Request
from ..kernels.interface import KernelForm
from ..tensors import as_array, working
from ..validation import require_finite, warn_if_collapsed
from .lazy import LazySystem
from .systems import DifferentiableSystem

Element = tuple[Tensor, Tensor, Tensor]
"""A batch element's `(N, d)` points, `(P,)` hyperparameters and `(1,)` or `(N,)` noise."""

# Ranks compare their kernels on this many points, which costs next to nothing.
_COMPARED_POINTS = 32
_FOR_NAN_INPUTS = (
    "Drop or fill those rows. If a network or warp computes them, check its weights, and lower the "
    "optimiser's learning rate."
)


class _NanInputs(NanError, ValueError):
    """Bad data, or a step too far of learned inputs, from which an optimiser can go back."""


@dataclass(frozen=True)
class Workspace:
    """What a kernel's operators share: its options, its cache, and the ranks that factor."""

    compression: Compression
    prediction_compression: Compression
    cache: Cache = field(default_factory=Cache)
    ranks: Ranks = ALONE

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"cache": Cache(), **state})
        vars(self).pop("factorizers", None)  # the cache of format 1

    def request(
        self, form: KernelForm, element: Element, budget: Budget, targets: Tensor | None = None
    ) -> Request:
        """Private, checked copies of the tensors; `targets` are `(N, k)` residuals."""
        ranks = self.ranks.current()
        with ranks.together("checking the data"):
            request = replace(self._local_request(form, element, budget, targets), ranks=ranks)
            if ranks.size > 1:
                ranks.require_same(_contents(request, element[1]))
        return request

    def _local_request(
        self, form: KernelForm, element: Element, budget: Budget, targets: Tensor | None
    ) -> Request:
        points, theta, noise = element
        _require_valid(points, theta, noise)
        coordinates = as_array(points).copy()
        variances = as_array(noise).copy()
        if not noise.requires_grad and (variances == variances[0]).all():
            variances = variances[:1]
        return Request(
            coordinates,
            form.bind(theta, coordinates),
            Noise(variances),
            self.prediction_compression if budget.holds_pointwise else self.compression,
            budget,
            as_array(targets).copy() if targets is not None and targets.numel() else None,
            points_move=points.requires_grad,
        )

    def system(self, index: int, element: Element, request: Request) -> DifferentiableSystem:
        """The system of the batch element at `index`, to be factored at its first use."""
        points, theta, noise = map(working, element)
        lazy = LazySystem(request, partial(self.cache.factor, element=index))
        return DifferentiableSystem(lazy, points, theta, noise[: len(request.noise.variances)])


class Factorizers:
    """A name that pickled operators of format 1 refer to."""


def _contents(request: Request, theta: Tensor) -> dict[str, Any]:
    """What all ranks must agree on. Some values of the kernel stand for its formula."""
    some = request.points[None, :: -(-request.size // _COMPARED_POINTS)]
    return {
        "the training inputs": request.points,
        "the kernel's hyperparameters": as_array(theta),
        "the kernel's values": request.kernel.blocks(some, some),
        "the noise": request.noise.variances,
        "the targets less the prior mean": request.targets,
        "the Compression options": replace(request.options, max_memory=None, progress=False),
        "whether they train or predict": request.budget,
        "whether the inputs need a gradient": request.points_move,
    }


def _require_valid(points: Tensor, theta: Tensor, noise: Tensor) -> None:
    if not len(points):
        raise ValueError("The inputs have no rows, so there is no kernel matrix to factor.")
    try:
        require_finite("The inputs", points, row_dim=-2, remedy=_FOR_NAN_INPUTS)
    except ValueError as error:
        raise _NanInputs(*error.args) from None
    warn_if_collapsed(points)
    if len(noise) > 1:
        require_finite("The noise", noise, row_dim=-1)
    variances = as_array(noise)
    if np.isnan(as_array(theta)).any() or not np.isfinite(variances).all():
        raise NanError(
            "A hyperparameter of the kernel or the noise is NaN or infinite. If an optimiser "
            "led here, lower its learning rate or constrain the parameters."
        )
    if variances.min() < 0:
        row = np.argmax(variances < 0)
        raise ValueError(
            f"The noise is a variance and cannot be negative, but row {row} has "
            f"{variances[row]:.3g}."
        )
