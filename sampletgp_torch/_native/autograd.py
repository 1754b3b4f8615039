"""The base of the autograd functions that compute on arrays, and helpers for them."""

import inspect
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch._C._functorch import is_legacy_batchedtensor


class ArrayFunction(torch.autograd.Function):
    """A function that `torch.func.vmap` calls once for each element."""

    def __init_subclass__(cls) -> None:
        # Torch asks for the signature at every call, and working it out costs more than the rest.
        cls.forward.__signature__ = inspect.signature(cls.forward)  # type: ignore[attr-defined]

    @classmethod
    def apply(cls, *arguments: Any) -> Any:
        if any(isinstance(a, Tensor) and is_legacy_batchedtensor(a) for a in arguments):
            raise NotImplementedError(
                "Derivatives of kernels and predictions cannot be taken with vectorize=True or "
                "is_grads_batched=True. Leave that option out, or use torch.func."
            )
        return super().apply(*arguments)

    @classmethod
    def vmap(cls, info: Any, in_dims: tuple[int | None, ...], *arguments: Any) -> tuple[Any, int]:
        def element(index: int) -> Any:
            pairs = zip(arguments, in_dims, strict=True)
            return cls.apply(*(a if dim is None else a.select(dim, index) for a, dim in pairs))

        results = [element(index) for index in range(info.batch_size)]
        if torch.is_tensor(results[0]):
            return torch.stack(results), 0
        groups = zip(*results, strict=True)
        return tuple(None if group[0] is None else torch.stack(group) for group in groups), 0


def save(ctx: Any, *tensors: Tensor) -> None:
    """Keep tensors for both modes, in which a missing cotangent or tangent then stays `None`."""
    ctx.save_for_backward(*tensors)
    ctx.save_for_forward(*tensors)
    ctx.set_materialize_grads(False)


def gradients_of(scalar: Tensor, variables: list[Tensor], *, again: bool) -> Sequence[Tensor]:
    """Zeros for variables that it does not depend on. With `again`, they are differentiable."""
    if not scalar.requires_grad:
        return [torch.zeros_like(variable) for variable in variables]
    return torch.autograd.grad(scalar, variables, create_graph=again, materialize_grads=True)
