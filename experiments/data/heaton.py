"""Land surface temperatures of Heaton et al. (2019), doi:10.1007/s13253-018-00348-w."""

from pathlib import Path

import numpy as np
import rdata

from ..errors import InputError
from .dataset import Dataset, locate

_FILES = {"satellite": "AllSatelliteTemps.RData", "simulated": "AllSimulatedTemps.RData"}
_PUBLISHED = "https://github.com/finnlindgren/heatoncomparison"


def heaton_data(variant: str, data_dir: Path) -> Dataset:
    """The competition's split: the test points are those under a cloud mask."""
    path = locate(_FILES[variant], data_dir, _PUBLISHED)
    try:
        (frame,) = rdata.read_rda(path).values()
        values = frame[["Lon", "Lat", "MaskTemp", "TrueTemp"]].to_numpy(dtype=np.float64)
    except Exception as error:  # rdata has no error class of its own
        raise InputError(
            f"{path} is not the competition's file ({error}). Get it from {_PUBLISHED}"
        ) from error
    seen, known = np.isfinite(values[:, 2]), np.isfinite(values[:, 3])
    targets = np.where(seen, values[:, 2], values[:, 3])
    return Dataset.observed(values[:, :2], targets, seen, known & ~seen)
