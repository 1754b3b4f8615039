"""`distribute`: its arguments, and the process group that it takes."""

import math
import os
import warnings
from numbers import Real
from typing import TypeVar

import torch.distributed as dist
from torch import nn

from sampletgp_torch._extension import samplet_kernels, share_work

from ._group import GlooRanks

_Model = TypeVar("_Model", bound=nn.Module)


def distribute(model: _Model, *, timeout: float = 600.0) -> _Model:
    """Share the model's multilevel factors among all ranks of the default process group.

    Every rank calls this on an equal model with all the data, and then makes the same calls: the
    likelihood, its gradient, `fit` and predictions give the same answers on each. With one rank or
    no process group it changes nothing. Copies of the model stay distributed; a saved one opens in
    a single process.

    Args:
        model: Any module that holds a `SampletKernel`. It is changed in place, and returned.
        timeout: Seconds that a rank waits for a silent one before it raises `RankError`. It must
            cover the first compilation, and any work that only some ranks do between two calls.
    """
    if not isinstance(model, nn.Module) or not samplet_kernels(model):
        raise TypeError(
            "distribute needs a SampletGP, or a model whose kernel is wrapped in a SampletKernel, "
            f"but got a {type(model).__name__} without one."
        )
    if not isinstance(timeout, Real) or isinstance(timeout, bool) or not 1 <= timeout < math.inf:
        raise ValueError(f"timeout must be a finite number of seconds, 1 or more, not {timeout!r}.")
    if not (dist.is_available() and dist.is_initialized()):
        _warn_if_launched()
    elif dist.get_world_size() > 1:
        share_work(model, GlooRanks.of_default_group(float(timeout)))
    return model


def _warn_if_launched() -> None:
    if (size := os.environ.get("WORLD_SIZE", "1")).isdigit() and int(size) > 1:
        warnings.warn(
            f"This is one of {size} processes, but there is no process group, so each will do all "
            'the work. Call torch.distributed.init_process_group("gloo") before distribute.',
            RuntimeWarning,
            stacklevel=3,
        )
