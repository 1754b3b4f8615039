"""From the scale on which a model is Gaussian, back to the targets as the user gave them."""

from collections.abc import Iterator

import numpy as np
import torch
from gpytorch.models import ExactGP
from torch import Tensor

from .._gp.layout import batches_outputs, has_columns

# Gauss-Hermite nodes: a log-normal variance is right to 1e-6 up to a deviation of 3.
_NODES = 48


class Units:
    """Undoes a BoTorch model's outcome transform, if it has one, at `(*batch, n, d)` inputs.

    Values are as in `train_targets`: `(*batch, n)`, where several outputs may end the batch, or
    `(*batch, n, T)`.
    """

    def __init__(self, model: ExactGP, inputs: Tensor) -> None:
        self._transform = getattr(model, "outcome_transform", None)
        self._has_outputs = batches_outputs(model)
        self._has_columns = has_columns(model.likelihood)
        self._inputs = inputs[..., 0, :, :] if self._has_outputs else inputs

    @property
    def is_linear(self) -> bool:
        return self._transform is None or self._transform._is_linear

    def __call__(self, values: Tensor) -> Tensor:
        if self._transform is None:
            return values
        if self._has_columns:
            return self._transform.untransform(values, X=self._inputs)[0]
        columns = values.mT if self._has_outputs else values.unsqueeze(-1)
        columns = self._transform.untransform(columns, X=self._inputs)[0]
        return columns.mT if self._has_outputs else columns.squeeze(-1)

    def slope(self, values: Tensor) -> Tensor:
        """The absolute derivative of the map."""
        with torch.inference_mode(False), torch.enable_grad():
            values = values.clone().requires_grad_()
            return torch.autograd.grad(self(values).sum(), values)[0].abs()

    def moments(self, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and variance of the image of a Gaussian."""
        if self.is_linear:
            return self(mean), variance * self.slope(mean).square()
        nodes, weights = np.polynomial.hermite_e.hermegauss(_NODES)
        weights /= weights.sum()

        def images() -> Iterator[tuple[Tensor, float]]:
            for node, weight in zip(nodes.tolist(), weights.tolist(), strict=True):
                yield self(mean + node * variance.sqrt()), weight

        zero = torch.zeros_like(mean)
        center = sum((weight * image for image, weight in images()), zero)
        return center, sum((weight * (image - center) ** 2 for image, weight in images()), zero)
