"""Two ways to the diagonal of `A⁻¹` that any `System` has."""

import numpy as np

from .._native.threads import spans
from .._native.types import Floats, Ints
from .interface import System

# Unit vectors that are solved for at a time: one tile's width, which an iterative solve takes at
# once.
_COLUMNS = 8


def precisions_by_gradient(system: System) -> Floats:
    """`(N,)` as the gradient of `logdet A` in a per-point noise, for a factor that is exact."""
    nothing = np.zeros((system.diagnostics.num_points, 1))
    return system.gradient(1.0, nothing, nothing).noise


def precisions_by_solves(system: System, rows: Ints) -> Floats:
    """`(n,)` at a few rows."""
    out = np.empty(len(rows))
    for run in spans(len(rows), _COLUMNS):
        places = rows[run], np.arange(len(rows[run]))
        units = np.zeros((system.diagnostics.num_points, len(rows[run])))
        units[places] = 1.0
        out[run] = system.solve(units)[places]
    return out
