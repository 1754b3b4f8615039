"""Pictures of a fitted model. No other part of the package imports matplotlib."""

try:
    import matplotlib  # noqa: F401
except ModuleNotFoundError as error:
    if error.name != "matplotlib":
        raise
    raise ModuleNotFoundError(
        "sampletgp_torch.plot needs matplotlib. In a clone of sampletgp_torch, run: "
        'pip install ".[plot]"',
        name="matplotlib",
    ) from error

from ._calibration import plot_calibration
from ._posterior import plot_posterior
from ._variogram import plot_variogram
from ._z_scores import plot_z_scores

__all__ = ["plot_calibration", "plot_posterior", "plot_variogram", "plot_z_scores"]
