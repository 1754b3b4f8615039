"""Reparametrisations that map parameters to one vector with box bounds, for the optimisers.

In each, a step of one is large but plausible, such as a factor of e in a positive parameter.
"""

from typing import Protocol

import numpy as np

from .._native.types import Floats, Mask
from .parameters import Parameter, read_raw, unbounded, write_raw

_RANGE = 1e12  # how far a positive parameter may move, as a factor


class Axes(Protocol):
    """The coordinates of some parameters, at most one for each element."""

    parameters: list[Parameter]

    def bounds(self) -> tuple[Floats, Floats]: ...

    def read(self) -> Floats: ...

    def write(self, coordinates: Floats) -> None: ...

    def pull_back(self, gradient: Floats) -> Floats:
        """From the gradient in the flat raw parameters to that in the coordinates."""


class Logarithmic:
    """`log(value + offset)` for a positive parameter `value + lift`, with `value ≥ least`."""

    def __init__(
        self, parameter: Parameter, least: Floats | float = 0.0, reach: float = _RANGE
    ) -> None:
        self.parameters = [parameter]
        self.offset: Floats | float = 0.0
        self.lift: Floats | float = 0.0
        lower, upper = parameter.bounds()
        start = np.clip(parameter.value(), np.maximum(lower, 1e-290), upper)
        self._upper = np.minimum(upper, start * reach)
        self._lower = np.minimum(np.maximum(lower, np.maximum(start / reach, least)), self._upper)

    @property
    def value(self) -> Floats:
        return np.clip(self.parameters[0].value() - self.lift, self._lower, self._upper)

    def bounds(self) -> tuple[Floats, Floats]:
        return np.log(self._lower + self.offset), np.log(self._upper + self.offset)

    def read(self) -> Floats:
        return np.log(self.value + self.offset)

    def write(self, coordinates: Floats) -> None:
        value = np.exp(coordinates) - self.offset
        self.parameters[0].assign(np.clip(value, self._lower, self._upper) + self.lift)

    def pull_back(self, gradient: Floats) -> Floats:
        return gradient / self.parameters[0].slope() * (self.value + self.offset)


class Scaled:
    """A raw parameter in units of `scale`."""

    def __init__(self, parameter: Parameter, scale: Floats | float = 1.0) -> None:
        self.parameters = [parameter]
        self._scale = scale

    def bounds(self) -> tuple[Floats, Floats]:
        (parameter,) = self.parameters
        lower, upper = parameter.bounds() if parameter.is_boxed else unbounded(len(self.read()))
        return lower / self._scale, upper / self._scale

    def read(self) -> Floats:
        return read_raw(self.parameters) / self._scale

    def write(self, coordinates: Floats) -> None:
        write_raw(self.parameters, coordinates * self._scale)

    def pull_back(self, gradient: Floats) -> Floats:
        return gradient * self._scale


class Oblique:
    """Steps from the current raw parameters, along the columns of `scale * directions`."""

    def __init__(self, parameters: list[Parameter], scale: Floats, directions: Floats) -> None:
        self.parameters = parameters
        self._origin = read_raw(parameters)
        self._scale = scale
        self._directions = directions

    def bounds(self) -> tuple[Floats, Floats]:
        return unbounded(len(self._origin))

    def read(self) -> Floats:
        steps = (read_raw(self.parameters) - self._origin) / self._scale
        return np.asarray(np.linalg.solve(self._directions, steps), dtype=np.float64)

    def write(self, coordinates: Floats) -> None:
        write_raw(self.parameters, self._origin + self._scale * (self._directions @ coordinates))

    def pull_back(self, gradient: Floats) -> Floats:
        return (gradient * self._scale) @ self._directions


class Joined:
    """Several `Axes`, one after the other."""

    def __init__(self, parts: list[Axes]) -> None:
        self._parts = parts
        self.parameters = [parameter for axes in parts for parameter in axes.parameters]
        sizes = [len(axes.read()) for axes in parts]
        self.size = sum(sizes)
        self._splits = np.cumsum(sizes)[:-1]
        self._raw_sizes = [len(read_raw(axes.parameters)) for axes in parts]
        self._raw_splits = np.cumsum(self._raw_sizes)[:-1]

    def bounds(self) -> tuple[Floats, Floats]:
        lower, upper = zip(*(axes.bounds() for axes in self._parts), strict=True)
        return np.concatenate(lower), np.concatenate(upper)

    def read(self) -> Floats:
        return np.concatenate([axes.read() for axes in self._parts])

    def write(self, coordinates: Floats) -> None:
        for axes, part in zip(self._parts, np.split(coordinates, self._splits), strict=True):
            axes.write(part)

    def pull_back(self, gradient: Floats) -> Floats:
        parts = zip(self._parts, np.split(gradient, self._raw_splits), strict=True)
        return np.concatenate([axes.pull_back(part) for axes, part in parts])

    def elements(self, chosen: Mask) -> Mask:
        """Which elements of the raw parameters belong to the chosen coordinates."""
        parts = zip(np.split(chosen, self._splits), self._raw_sizes, strict=True)
        return np.concatenate([own if len(own) == n else np.full(n, own.any()) for own, n in parts])
