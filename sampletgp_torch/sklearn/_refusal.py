"""The refusal of too many features, with the remedies that the estimator has."""

import numpy as np

from .. import Compression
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
