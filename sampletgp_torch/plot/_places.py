"""Where one output was observed, in the input columns that measure distance."""

from collections.abc import Iterator
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import torch
from gpytorch import kernels
from numpy.typing import NDArray
from torch import Tensor, nn

from .._extension import by_output, has_columns, samplet_kernels
from ..kernels import RotatedKernel, SphereKernel
from ._subject import given_inputs, model_of, one_output, output_column, stacked_output

Floats = NDArray[np.float64]
_WITHOUT_DISTANCE = (
    kernels.ConstantKernel,
    kernels.IndexKernel,
    kernels.LinearKernel,
    kernels.PolynomialKernel,
)


class Places(NamedTuple):
    """The `(n, c)` chosen inputs, as the user gave them, of the rows at which an output is known.

    Attributes:
        rows: `(n,)` positions of their targets in `model.train_targets.flatten()`.
        is_sphere: Whether the first two columns are the longitude and latitude of a `SphereKernel`.
    """

    points: Floats
    names: list[str]
    rows: Tensor
    is_sphere: bool

    @classmethod
    def of(cls, fitted: Any, columns: Any, output: int | None, most: int) -> "Places":
        """In at most `most` columns; by default, the first that the kernel takes distances in."""
        model = model_of(fitted)
        inputs, rows = _one_output(model, output)
        width = inputs.size(-1)
        held = (output_column(model) or [None])[0]
        others = [i for i in range(width) if i != held]
        # In the Hadamard recipe, the outputs' numbers are an argument that the kernel is not given.
        given = others if len(model.train_inputs) > 1 else list(range(width))
        parts = [p for own in samplet_kernels(model) for p in _parts(own, given)]
        tables = {own[0] for part, own in parts if isinstance(part, kernels.IndexKernel) and own}
        is_kept = ~model.train_targets.flatten()[rows].isnan()
        if is_kept.sum() < 2:
            which = "The model" if output is None else f"Output {output!r}"
            raise ValueError(f"{which} has {int(is_kept.sum())} target(s), too few for a plot.")
        names = list(getattr(fitted, "feature_names_in_", [f"input {i}" for i in range(width)]))
        spheres = [own[:2] for part, own in parts if isinstance(part, SphereKernel)]
        if columns is not None:
            chosen = _positions(columns, names, most)
        elif spheres:
            chosen = spheres[0]
        else:
            seen = {
                i for part, own in parts if not isinstance(part, _WITHOUT_DISTANCE) for i in own
            }
            chosen = sorted(seen - tables - {held} or others)[:most]
        points = inputs[is_kept][:, chosen].cpu().double().numpy()
        return cls(points, [names[i] for i in chosen], rows[is_kept], chosen[:2] in spheres)


def _one_output(model: Any, output: int | None) -> tuple[Tensor, Tensor]:
    """The `(n, d)` inputs, and the `(n,)` positions of the targets. Stacked outputs may mix."""
    inputs, targets = given_inputs(model), model.train_targets
    rows = torch.arange(targets.numel(), device=targets.device).view(targets.shape)
    if stacked := stacked_output(model, output):
        return inputs[stacked[1]], rows[stacked[1]]
    if has_columns(model.likelihood):
        inputs, rows = inputs.unsqueeze(-3), by_output(model, rows)
    shape = torch.broadcast_shapes(inputs.shape[:-1], rows.shape)
    columns = [one_output(column.expand(shape), output) for column in inputs.unbind(-1)]
    return torch.stack(columns, dim=-1), one_output(rows.expand(shape), output)


def _parts(module: nn.Module, columns: list[int], inherited: Any = None) -> Iterator[Any]:
    """The innermost kernels, each with the columns that it sees.

    A wrapper such as `ScaleKernel` has taken over its base kernel's `active_dims`, as `inherited`.
    """
    active = getattr(module, "active_dims", None)
    if active is not None and (inherited is None or not torch.equal(active, inherited)):
        columns = [columns[i] for i in active.flatten().tolist() if i < len(columns)]
    inner = [
        child
        for name, child in module.named_children()
        if isinstance(child, kernels.Kernel | nn.ModuleList) and name != "task_covar_module"
    ]
    if not inner or isinstance(module, SphereKernel | RotatedKernel):
        yield module, columns
        return
    for child in inner:
        yield from _parts(child, columns, active)


def _positions(columns: Any, names: list[str], most: int) -> list[int]:
    columns = [columns] if isinstance(columns, Integral | str) else list(columns)
    found = [names.index(each) if each in names else each for each in columns]
    is_known = all(isinstance(each, Integral) and 0 <= int(each) < len(names) for each in found)
    if not (is_known and 0 < len(found) == len(set(found)) <= most):
        raise ValueError(
            f"columns must be one to {most} different inputs among {names}, or their positions, "
            f"not {columns!r}."
        )
    return [int(each) for each in found]
