"""Axes for the values of a smooth field, in which the loss is about equally curved."""

import numpy as np
from scipy import fft

from .._gp.fields.smooth import SmoothField, SmoothWarp, spectrum, squared_frequencies, transfer
from .._native.types import Floats
from .parameters import Parameter, read_raw, unbounded, write_raw

# A point's information on its log deviation, and about that on a warp's strain in the warp's units.
_IN_DEVIATION, _IN_STRAIN = 2.0, 1.0


class FieldAxes:
    """The cosine coefficients, scaled by their expected curvature in a loss on `count` points."""

    def __init__(self, parameter: Parameter, count: int) -> None:
        self.parameters = [parameter]
        field = parameter.module
        assert isinstance(field, SmoothField)
        grid = field.values.shape[-len(field._columns) :]
        is_warp = isinstance(field, SmoothWarp)
        each = _IN_STRAIN * squared_frequencies(grid) if is_warp else _IN_DEVIATION
        prior = 1 / (count * field.scale**2 * spectrum(grid, field.smoothness))
        curvature = each * transfer(grid) / grid.numel() + prior + 1 / count
        self._units = np.broadcast_to(curvature**-0.5, field.values.shape)
        self._axes = tuple(range(-len(grid), 0))

    def bounds(self) -> tuple[Floats, Floats]:
        return unbounded(self._units.size)

    def read(self) -> Floats:
        return (self._waves(read_raw(self.parameters)) / self._units).ravel()

    def write(self, coordinates: Floats) -> None:
        waves = coordinates.reshape(self._units.shape) * self._units
        write_raw(self.parameters, fft.idctn(waves, axes=self._axes, norm="ortho").ravel())

    def pull_back(self, gradient: Floats) -> Floats:
        return (self._waves(gradient) * self._units).ravel()

    def _waves(self, values: Floats) -> Floats:
        return fft.dctn(values.reshape(self._units.shape), axes=self._axes, norm="ortho")
