"""A smooth field of log deviations from squared residuals, by penalised Fisher scoring.

The working model takes the residuals as independent, with the variances `known + rest exp(2 f)`.
In the cosine basis the field's prior is diagonal and the information nearly so, which
preconditions conjugate gradients. So a field with a coefficient for each point takes few steps.
"""

from typing import NamedTuple

import numpy as np
import torch
from scipy import fft, sparse
from scipy.sparse.linalg import LinearOperator, cg
from torch import Tensor

from ..._native.types import Floats, Ints
from ..tensors import as_array
from .smooth import SmoothField, spectrum, transfer

_NATS_LEFT = 1e-4  # per point, as promised for the likelihood
_MOST_STEPS, _MOST_PRODUCTS, _MOST_HALVINGS = 30, 30, 20
# The observed information vanishes with the residual. It gets this share of the expected one.
_DAMPING = 0.2


class Residuals(NamedTuple):
    """`(n,)` squared residuals at these rows, and the parts of their variances at a zero field."""

    rows: Ints
    squares: Floats
    known: Floats
    rest: Floats

    def select(self, places: Ints) -> "Residuals":
        return Residuals(
            self.rows[places], self.squares[places], self.known[places], self.rest[places]
        )

    def variances(self, field: Floats) -> Floats:
        return self.known + self.rest * np.exp(2 * field)

    def loss(self, field: Floats) -> float:
        """Minus the log density, less its constant."""
        variances = self.variances(field)
        return float(np.sum(np.log(variances) + self.squares / variances)) / 2


class VarianceRegression:
    """Fits coefficients on the grid of `field`, for residuals at some of the `(N, d)` points."""

    def __init__(self, field: SmoothField, points: Tensor) -> None:
        with torch.no_grad():
            indices, weights = field._basis(points)
        self._shape = tuple(field.values.shape)
        self._transfer = transfer(self._shape).ravel()
        starts = np.arange(len(indices) + 1) * indices.size(-1)
        self._design = sparse.csr_array(
            (as_array(weights).ravel(), indices.numpy().ravel(), starts),
            shape=(len(indices), field.values.numel()),
        )

    def at(self, values: Floats, rows: Ints) -> Floats:
        """The field with these coefficients."""
        return (self._design @ values.ravel())[rows]

    def fit(
        self, data: Residuals, scale: float, smoothness: float, start: Floats | None = None
    ) -> Floats:
        """The coefficients at the posterior's mode, for a prior as in `SmoothField`."""
        design = self._design[data.rows]
        transposed = design.T.tocsr()
        precisions = 1 / (scale**2 * spectrum(self._shape, smoothness).ravel())
        precisions[0] = 1 / len(precisions)  # the level is free

        def values(waves: Floats) -> Floats:
            return fft.idctn(waves.reshape(self._shape), norm="ortho").ravel()

        def waves_of(values: Floats) -> Floats:
            return fft.dctn(values.reshape(self._shape), norm="ortho").ravel()

        def loss(waves: Floats) -> float:
            with np.errstate(all="ignore"):  # a step that overflows is halved
                return data.loss(design @ values(waves)) + float(precisions @ waves**2) / 2

        def newton_step(gradient: Floats, weights: Floats) -> Floats:
            def product(vector: Floats) -> Floats:
                curved = transposed @ (weights * (design @ values(vector)))
                return waves_of(curved) + precisions * vector

            level = np.average(per_cell := transposed @ weights, weights=per_cell)
            inverse = sparse.diags_array(1 / (precisions + level * self._transfer))
            hessian = LinearOperator(inverse.shape, product, dtype=np.float64)
            return cg(hessian, -gradient, rtol=0.1, maxiter=_MOST_PRODUCTS, M=inverse)[0]

        waves = np.zeros(len(precisions)) if start is None else waves_of(start)
        lowest = loss(waves)
        for _ in range(_MOST_STEPS):
            variances = data.variances(design @ values(waves))
            shares, ratios = 1 - data.known / variances, data.squares / variances
            gradient = waves_of(transposed @ (shares * (1 - ratios))) + precisions * waves
            step = newton_step(gradient, 2 * shares**2 * (ratios + _DAMPING) / (1 + _DAMPING))
            before = lowest
            for _ in range(_MOST_HALVINGS):
                if (trial := loss(waves + step)) < lowest:
                    waves, lowest = waves + step, trial
                    break
                step /= 2
            if not before - lowest > _NATS_LEFT * len(data.rows):
                break
        return values(waves).reshape(self._shape)
