"""The factorisations, a folder each, and the choice among them.

To add one, give its folder a tuple `METHODS` and name the folder in `_FOLDERS`.
"""

import warnings
from importlib import import_module

from linear_operator.utils.warnings import PerformanceWarning

from ..interface import Method
from ..request import Request

_FOLDERS = ("dense", "sparse", "multilevel")

METHODS: dict[str, Method] = {
    method.name: method
    for folder in _FOLDERS
    for method in import_module(f"{__name__}.{folder}").METHODS
}
_LOYALTY = 1.3  # a first step costs two or three later ones, which a small gain does not repay
_DENSE = "lapack"
_SHARED = "multilevel"  # the one method whose work ranks share
_WORTH_SHARING = 100_000  # points; about where a step takes seconds
SOLVERS = ("auto", *(name for name in METHODS if name != _DENSE))
"""The values of `Compression.solver`."""


def choose(request: Request, previous: str | None = None) -> Method:
    """Dense below `dense_below`; else the solver that was asked for, or the cheapest.

    Args:
        previous: The solver that has kept its plans from an earlier step, and stays if it is close.
    """
    if request.size < request.options.dense_below:
        return METHODS[_DENSE]
    name = request.options.solver
    if name == "auto":
        costs = {name: METHODS[name].cost(request) for name in SOLVERS[1:]}
        cheapest = min(costs, key=lambda name: costs[name] / (_LOYALTY if name == previous else 1))
        name = request.ranks.decide(cheapest)  # as in one process, so that the answers agree
    if request.ranks.size > 1 and name != _SHARED and request.size >= _WORTH_SHARING:
        warnings.warn(
            f'The solver "{name}" is not distributed, so every rank does all of its work. Pass '
            f'Compression(solver="{_SHARED}") to share the work and the memory.',
            PerformanceWarning,
            stacklevel=2,
        )
    return METHODS[name]
