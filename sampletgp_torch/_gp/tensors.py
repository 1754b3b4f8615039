"""Between the caller's batched tensors and the unbatched float64 arrays of the layers below."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from .._native.threads import spans
from .._native.types import Floats
from .derivatives import untransformed

CHUNK_ENTRIES = 2**23
"""Entries of the largest temporary matrix."""

BatchMap = Callable[[Tensor, int], Tensor]
"""Rearranges the batch of a tensor, given the number of its trailing non-batch dimensions."""


def working(tensor: Tensor) -> Tensor:
    """The tensor in float64 on the CPU, differentiably."""
    return tensor.cpu().double()


def as_array(tensor: Tensor) -> Floats:
    """The tensor's values as a C-ordered float64 array, which may share its memory."""
    return untransformed(lambda plain: working(plain.detach()).contiguous().numpy(), tensor)


def as_tensor(array: Floats | None) -> Tensor | None:
    return None if array is None else torch.from_numpy(array)


def chunks(count: int, entries_each: int, budget: int = CHUNK_ENTRIES) -> list[slice]:
    """Cut `count` items into runs of at most `budget` entries, and at least one item."""
    return spans(count, budget // max(entries_each, 1))


def broadcast(*shapes: tuple[int, ...]) -> torch.Size:
    """`torch.broadcast_shapes`, which is slow, with a short cut for equal or empty shapes."""
    distinct = {tuple(shape) for shape in shapes if shape}
    if len(distinct) > 1:
        return torch.broadcast_shapes(*distinct)
    return torch.Size(distinct.pop() if distinct else ())


def with_batch(tensor: Tensor, batch_shape: tuple[int, ...], event_dims: int) -> Tensor:
    """A view with that batch shape in front of the last `event_dims` dimensions."""
    shape = (*batch_shape, *tensor.shape[tensor.dim() - event_dims :])
    return tensor if tensor.shape == shape else tensor.expand(shape)


def concatenate(pieces: Sequence[Tensor], event_dims: int) -> Tensor:
    """Join along the first of the last `event_dims` dimensions, broadcasting the batches."""
    batch_shape = broadcast(*(piece.shape[:-event_dims] for piece in pieces))
    return torch.cat([with_batch(piece, batch_shape, event_dims) for piece in pieces], -event_dims)


def compact(tensor: Tensor, event_dims: int) -> Tensor:
    """Undo `expand` in the batch dimensions, leaving them at size one."""
    for dim in range(tensor.dim() - event_dims):
        if tensor.stride(dim) == 0 and tensor.size(dim) > 1:
            tensor = tensor.narrow(dim, 0, 1)
    return tensor


def numbered(batch_shape: tuple[int, ...]) -> Tensor:
    """The flat position of each batch element."""
    return torch.arange(torch.Size(batch_shape).numel()).view(batch_shape)


def map_groups(function: Callable[..., Tensor], groups: Tensor, *tensors: Tensor) -> Tensor:
    """Call `function` once per group of batch elements, not once per element.

    Args:
        function: Maps a group's number and its `(B, n, k)` share of each tensor to `(B, ...)`.
        groups: The group of each batch element; broadcasts against the tensors' batches.
        tensors: Each `(*batch, n, k)`.

    Returns:
        `(*batch, ...)`.
    """
    batch_shape = broadcast(groups.shape, *(tensor.shape[:-2] for tensor in tensors))
    count = batch_shape.numel()
    flat = [with_batch(t, batch_shape, 2).reshape(count, *t.shape[-2:]) for t in tensors]
    if groups.numel() == 1 or count == 0:
        out = function(int(groups.sum()) if count else 0, *flat)
    else:
        labels = groups.expand(batch_shape).flatten()
        members = {int(g): (labels == g).nonzero()[:, 0] for g in groups.unique()}
        parts = [function(g, *(t[rows] for t in flat)) for g, rows in members.items()]
        out = torch.cat(parts)[torch.cat(list(members.values())).argsort()]
    return out.reshape((*batch_shape, *out.shape[1:]))
