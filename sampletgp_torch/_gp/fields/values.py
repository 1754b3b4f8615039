"""Calling the user's modules, and checking what they return."""

from functools import partial

from torch import Tensor, nn

from ..derivatives import untransformed
from ..validation import require_finite

_REMEDY = "If training has diverged, lower the learning rate or give the module a prior."


def require_module(name: str, module: nn.Module) -> None:
    """A plain function would hide its parameters from the optimiser."""
    if not isinstance(module, nn.Module):
        raise TypeError(f"{name} must be a torch.nn.Module such as a SmoothField, not {module!r}.")


def factors(name: str, module: nn.Module, points: Tensor) -> Tensor:
    """`(*batch, n, 1)` exponentials of the module's values at `(*batch, n, d)` points."""
    values = module(points)
    if values.shape not in (points.shape[:-1], (*points.shape[:-1], 1)):
        raise ValueError(
            f"{name} must give one value for each point, of shape {tuple(points.shape[:-1])} or "
            f"with a last dimension of one, but gave {tuple(values.shape)}."
        )
    values = values.reshape(*points.shape[:-1], 1).to(points).exp()
    untransformed(partial(_require_finite, f"The exponential of {name}"), points, values.square())
    return values


def warped(module: nn.Module, points: Tensor) -> Tensor:
    """The `(*batch, n, k)` images of `(*batch, n, d)` points."""
    images = module(points)
    if images.shape[:-1] != points.shape[:-1]:
        raise ValueError(
            f"warp must give a row for each point, but maps the shape {tuple(points.shape)} to "
            f"{tuple(images.shape)}."
        )
    untransformed(partial(_require_finite, "The result of warp"), points, images)
    return images.to(points)


def _require_finite(name: str, points: Tensor, values: Tensor) -> None:
    require_finite("The inputs", points, row_dim=-2)
    require_finite(name, values, row_dim=-2, remedy=_REMEDY)
