"""How long solves with a finished system take, in the units of `effort`."""

from .._native.registers import WIDTH
from .effort import seconds_of
from .interface import System
from .request import Request

_ITERATIONS = 8  # of a solve with the multilevel factor
_POINT_FLOPS = 5e3  # for each point of a solve's column: the transforms, bound by memory traffic
_SOLVE_SLOWNESS = 4.0  # a substitution's operations run that much slower than a factor's


def time_of_solves(request: Request, system: System) -> tuple[float, float]:
    """The seconds of any number of columns, and of each with its exact row of the kernel."""
    done, size = system.diagnostics, request.size
    substitution = 4 * _SOLVE_SLOWNESS * done.factor_entries_per_row
    each = seconds_of(request, size, (substitution + _POINT_FLOPS) * size)
    if not system.is_iterative:
        return 0.0, each
    tile = _ITERATIONS * seconds_of(request, done.entries_per_row * size)
    return tile, tile / WIDTH + _ITERATIONS * each
