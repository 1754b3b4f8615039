"""Which ranks share a model's work, and what they must all have."""

import numpy as np
from torch import Tensor, nn

from .._native.ranks import ALONE, Ranks
from .kernel import samplet_kernels


def share_work(model: nn.Module, ranks: Ranks) -> None:
    """Have these ranks share the model's factors from now on, if all have the same model."""
    with ranks.together("distribute"):
        ranks.require_same(contents(model))
    for kernel in samplet_kernels(model):
        kernel._ranks = ranks


def ranks_of(model: nn.Module) -> Ranks:
    return next((kernel._ranks.current() for kernel in samplet_kernels(model)), ALONE)


def contents(model: nn.Module) -> dict[str, np.ndarray]:
    """The model's data, fixed noise, parameters and buffers, by name."""
    inputs = getattr(model, "train_inputs", None) or ()
    noise = getattr(getattr(model, "likelihood", None), "noise_covar", None)
    tensors = {
        **{f"train_inputs[{index}]": points for index, points in enumerate(inputs)},
        "train_targets": getattr(model, "train_targets", None),
        "the fixed noise": vars(noise).get("noise") if noise is not None else None,
        **dict(model.named_parameters()),
        **dict(model.named_buffers()),
    }
    return {
        name: tensor.numpy(force=True)
        for name, tensor in tensors.items()
        if isinstance(tensor, Tensor) and not nn.parameter.is_lazy(tensor)
    }
