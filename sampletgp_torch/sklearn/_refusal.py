"""What the estimator refuses before any work, with the remedies that it has."""

import numpy as np
from gpytorch.kernels import Kernel

from .. import Compression
from .._extension import samplet_kernels
from ._data import Floats

_MOST_FEATURES = 4  # that a large `SampletGP` accepts


def refuse_many_features(X: Floats, y: Floats, options: Compression) -> None:
    """For the default kernel, which varies along every feature that does."""
    count = np.count_nonzero(np.ptp(X, axis=0))
    rows = np.count_nonzero(~np.isnan(y))
    if count > _MOST_FEATURES and rows >= options.dense_below:
        raise ValueError(
            f"X varies along {count} features; samplets are made for 1 to 3 inputs and refuse more "
            f"than {_MOST_FEATURES}, where the factor is dense ({8e-9 * rows**2:.3g} GB for "
            f"{rows} rows). Select features, pass a kernel that gives the others to a "
            "LinearKernel by active_dims, pass compression=Compression(dense_below=...) to go "
            "dense on purpose, or use an approximation such as SVGP or Vecchia's."
        )


def refuse_fields(y: Floats, kernel: Kernel) -> None:
    """What `stationary=False` cannot fit."""
    if y.ndim > 1:
        raise ValueError(
            f"stationary=False needs one column in y, but it has {y.shape[1]}. Use "
            "sklearn.multioutput.MultiOutputRegressor(SampletRegressor(stationary=False))."
        )
    if samplet_kernels(kernel):
        raise ValueError(
            "With stationary=False, pass kernel without its SampletKernel, and that one's options "
            "as compression."
        )
