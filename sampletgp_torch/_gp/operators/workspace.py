"""What a kernel's operators share: options, and the structure that outlives one evaluation."""

from dataclasses import dataclass, field
from functools import partial

import numpy as np
from linear_operator.utils.errors import NanError
from torch import Tensor

from ..._native.types import Floats
from ..._system import Compression, Diagnostics, Factorizer, KernelFunction, System
from ..kernels.form import KernelForm
from ..tensors import as_array, working
from ..validation import require_finite, warn_if_collapsed
from .factorization import FactoredMatrix, Factorization


class Factorizers:
    """One `Factorizer` per batch element, since each has its own pattern."""

    def __init__(self) -> None:
        self._by_element: dict[int, Factorizer] = {}
        self._latest = 0

    def use(self, element: int) -> Factorizer:
        self._latest = element
        if element not in self._by_element:
            self._by_element[element] = Factorizer()
        return self._by_element[element]

    @property
    def diagnostics(self) -> Diagnostics | None:
        return self.use(self._latest).diagnostics


@dataclass(frozen=True)
class Workspace:
    """How a kernel's matrices are factored, for training and for prediction."""

    compression: Compression
    prediction_compression: Compression
    factorizers: Factorizers = field(default_factory=Factorizers)

    def factor(
        self,
        element: int,
        form: KernelForm,
        points: Tensor,
        theta: Tensor,
        noise: Tensor,
        *,
        predicting: bool,
    ) -> FactoredMatrix:
        """Check a batch element's `(N, d)`, `(P,)` and `(1,)` or `(N,)` tensors; factor lazily."""
        if not noise.requires_grad and len(noise) > 1 and bool((noise == noise[0]).all()):
            noise = noise[:1]
        coordinates, kernel, diagonal = checked_arrays(form, points, theta, noise)
        build = partial(self._build, element, coordinates, kernel, diagonal, predicting)
        factorization = Factorization(coordinates, kernel, build)
        return FactoredMatrix(factorization, working(points), working(theta), working(noise))

    def _build(
        self,
        element: int,
        points: Floats,
        kernel: KernelFunction,
        noise: Floats,
        predicting: bool,
        targets: Floats | None,
    ) -> System:
        options = self.prediction_compression if predicting else self.compression
        return self.factorizers.use(element).factorize(
            points, kernel, noise, options, targets=targets, predicting=predicting
        )


def checked_arrays(
    form: KernelForm, points: Tensor, theta: Tensor, noise: Tensor
) -> tuple[Floats, KernelFunction, Floats]:
    """Private copies of the points and the noise, and the bound kernel, if they are valid."""
    if not len(points):
        raise ValueError("The inputs have no rows, so there is no kernel matrix to factor.")
    require_finite("The inputs", points, row_dim=-2)
    warn_if_collapsed(points)
    coordinates, diagonal = as_array(points).copy(), as_array(noise).copy()
    if len(diagonal) > 1:
        require_finite("The noise", noise, row_dim=-1)
    if np.isnan(as_array(theta)).any() or not np.isfinite(diagonal).all():
        raise NanError(
            "A hyperparameter of the kernel or the noise is NaN or infinite. If an optimiser "
            "led here, lower its learning rate or constrain the parameters."
        )
    if diagonal.min() < 0:
        raise ValueError(
            f"The noise is a variance and cannot be negative, but row {np.argmax(diagonal < 0)} "
            f"has {diagonal[diagonal < 0][0]:.3g}."
        )
    return coordinates, form.bind(theta, coordinates), diagonal
