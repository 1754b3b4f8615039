"""Maximum likelihood with few evaluations on the full data."""

from .driver import FitReport, fit

__all__ = ["FitReport", "fit"]
