"""Autograd through modules whose tensors were made under `torch.inference_mode`."""

from typing import Any

from torch import Tensor, nn


def replace_inference_tensors(model: nn.Module) -> None:
    """Put ordinary copies, which autograd accepts, in their place. Call it outside that mode."""
    copies: dict[Tensor, Tensor] = {}  # so that shared parameters stay shared

    def ordinary(value: Any) -> Any:
        if type(value) is tuple and any(isinstance(part, Tensor) for part in value):
            return tuple(map(ordinary, value))
        if not (isinstance(value, Tensor) and value.is_inference()):
            return value
        if value not in copies:
            copy = value.detach().clone()
            is_parameter = isinstance(value, nn.Parameter)
            copies[value] = nn.Parameter(copy, value.requires_grad) if is_parameter else copy
        return copies[value]

    for module in model.modules():
        held: Any
        for held in (module._parameters, module._buffers, vars(module)):
            for name, value in list(held.items()):
                if (new := ordinary(value)) is not value:
                    held[name] = new
