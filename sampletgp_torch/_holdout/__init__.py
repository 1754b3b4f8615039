"""Predicting targets that the model is not shown: one at a time, or fold by fold."""

from .cross import cross_validate
from .loo import leave_one_out

__all__ = ["cross_validate", "leave_one_out"]
