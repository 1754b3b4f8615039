"""Too many features are refused at once. `fit` would notice only after its dense subsample."""

import contextlib
import copy
from dataclasses import replace

import numpy as np
import torch

from .. import Compression, SampletGP
from .._gp.extension import samplet_kernels
from ._data import Floats

_MOST_FEATURES = 4  # that a large `SampletGP` accepts


def refuse_many_features(X: Floats, options: Compression) -> None:
    """For the default kernel, which varies along every feature that does."""
    count = np.count_nonzero(np.ptp(X, axis=0))
    if count > _MOST_FEATURES and len(X) >= options.dense_below:
        raise ValueError(
            f"X varies along {count} features; samplets are made for 1 to 3 inputs and refuse more "
            f"than {_MOST_FEATURES}, where the factor is dense ({8e-9 * len(X) ** 2:.3g} GB for "
            f"{len(X)} rows). Select features, pass a kernel that gives the others to a "
            "LinearKernel by active_dims, pass compression=Compression(dense_below=...) to go "
            "dense on purpose, or use an approximation such as SVGP or Vecchia's."
        )


@torch.no_grad()
def refuse_wide_kernel(model: SampletGP) -> None:
    """Only a factorisation knows which features count, so start one that has no memory to go on."""
    (x,) = model.train_inputs
    options = samplet_kernels(model)[0].compression
    if x.size(-1) <= _MOST_FEATURES or len(x) < options.dense_below:
        return
    trial = copy.deepcopy(model).eval()
    samplet_kernels(trial)[0].prediction_compression = replace(options, max_memory=1)
    with contextlib.suppress(MemoryError):
        trial(x[:1])
