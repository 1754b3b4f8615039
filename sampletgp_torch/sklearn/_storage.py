"""The posterior in an estimator's pickle. It only saves time, so no failure may cost the fit."""

import warnings

import numpy as np
import torch
from linear_operator.utils.warnings import PerformanceWarning

from .. import SampletGP
from .._extension import restore_snapshot, take_snapshot

_SLOWER = "Its first prediction will factor the training data."


@torch.no_grad()
def stored_posterior(model: SampletGP) -> dict[str, np.ndarray] | None:
    """`None` for a dense factor, which variances need anyway."""
    kernel = model.covar_module
    count = int((~model.train_targets.isnan()).sum())
    if count < (kernel.prediction_compression or kernel.compression).dense_below:
        return None
    try:
        return take_snapshot(model)
    except (ArithmeticError, MemoryError, RuntimeError, ValueError) as error:
        message = f"The estimator is stored without its posterior. {_SLOWER} The cause: {error}"
        warnings.warn(message, PerformanceWarning, stacklevel=3)
        return None


@torch.no_grad()
def restore_posterior(model: SampletGP, arrays: dict[str, np.ndarray]) -> None:
    # joblib may have mapped the arrays read-only, for which every loop would be compiled again.
    arrays = {
        name: np.asarray(np.require(array, requirements="W")) for name, array in arrays.items()
    }
    try:
        restore_snapshot(model, arrays, "The stored posterior")
    except (MemoryError, ValueError) as error:
        message = f"The estimator was loaded without its posterior. {_SLOWER} The cause: {error}"
        warnings.warn(message, PerformanceWarning, stacklevel=3)
