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

__all__ = ["plot_calibration", "plot_posterior"]
