"""A raw parameter together with its constraint, read and written in its own units."""

from dataclasses import dataclass

import numpy as np
import torch
from gpytorch.constraints import Interval
from torch import Tensor, nn

from .._gp.tensors import as_array, broadcast
from .._native.types import Floats

_MARGIN = 1e-3  # from a bound, where the raw parameter would be infinite


@dataclass(frozen=True, eq=False)
class Parameter:
    """The parameter `name` of `module`. Arrays are flat."""

    module: nn.Module
    name: str

    @property
    def raw(self) -> Tensor:
        return getattr(self.module, self.name)

    @property
    def constraint(self) -> Interval | None:
        return getattr(self.module, "_constraints", {}).get(f"{self.name}_constraint")

    @property
    def is_unset(self) -> bool:
        """Whether it exists, is trainable and still has GPyTorch's default."""
        raw = self.module._parameters.get(self.name)
        return raw is not None and raw.requires_grad and not bool(raw.any())

    @property
    def is_boxed(self) -> bool:
        """Whether its constraint is left to the optimiser, as BoTorch's are."""
        return self.constraint is not None and not self.constraint.enforced

    def is_among(self, parameters: "list[Parameter]") -> bool:
        return any(self.raw is other.raw for other in parameters)

    def value(self) -> Floats:
        return as_array(self._transform(self.raw)).flatten()

    def slope(self) -> Floats:
        """The derivative of the value in the raw parameter."""
        raw = self.raw.detach().requires_grad_()
        return as_array(torch.autograd.grad(self._transform(raw).sum(), raw)[0]).ravel()

    def bounds(self) -> tuple[Floats, Floats]:
        """On the value, just inside the constraint."""
        if self.constraint is None:
            return unbounded(self.raw.numel())
        lower, upper = (as_array(bound.expand(self.raw.shape)).ravel() for bound in self.constraint)
        with np.errstate(invalid="ignore"):
            margins = [np.minimum(np.abs(bound), (upper - lower) / 2) for bound in (lower, upper)]
        low, high = (_MARGIN * np.where(np.isfinite(margin), margin, 0) for margin in margins)
        return lower + low, upper - high

    def assign(self, value: Floats, *, exactly: bool = False) -> None:
        """Set the value; unless `exactly`, the nearest one within `bounds`."""
        value = value if exactly else np.clip(value, *self.bounds())
        tensor = torch.tensor(value).view(self.raw.shape)
        if self.constraint is not None:
            tensor = self.constraint.inverse_transform(tensor.to(self.raw.device))
        with torch.no_grad():
            self.raw.copy_(tensor)

    def conform(self, values: Tensor) -> Floats:
        """The values, broadcast or averaged to one for each element."""
        shape = self.raw.shape
        full = values.expand(broadcast(values.shape, shape))
        return as_array(full.sum_to_size(shape)).ravel() * (shape.numel() / full.numel())

    def _transform(self, raw: Tensor) -> Tensor:
        return raw if self.constraint is None else self.constraint.transform(raw)


def trainable(model: nn.Module) -> dict[str, Parameter]:
    """The parameters that require gradients, by their names in the model; a shared one once."""
    found = {}
    for path, raw in model.named_parameters():
        owner, _, name = path.rpartition(".")
        if raw.requires_grad:
            found[path] = Parameter(model.get_submodule(owner), name)
    return found


def read_raw(parameters: list[Parameter]) -> Floats:
    return np.concatenate([as_array(parameter.raw).ravel() for parameter in parameters])


@torch.no_grad()
def write_raw(parameters: list[Parameter], values: Floats) -> None:
    parts = torch.tensor(values).split([parameter.raw.numel() for parameter in parameters])
    for parameter, part in zip(parameters, parts, strict=True):
        parameter.raw.copy_(part.view(parameter.raw.shape))


def raw_gradient(value: Tensor, parameters: list[Parameter], *, again: bool = False) -> Floats:
    """Leaves `.grad` alone. With `again`, the graph is kept for another call."""
    raws = [parameter.raw for parameter in parameters]
    parts = torch.autograd.grad(value, raws, retain_graph=again, materialize_grads=True)
    return np.concatenate([as_array(part).ravel() for part in parts])


def unbounded(size: int) -> tuple[Floats, Floats]:
    return np.full(size, -np.inf), np.full(size, np.inf)
