"""The factorisations, a folder each, and the choice among them.

To add one, give its folder a tuple `METHODS` and name the folder in `_FOLDERS`.
"""

from importlib import import_module

from ..interface import Method
from ..request import Request

_FOLDERS = ("dense", "sparse", "multilevel")

METHODS: dict[str, Method] = {
    method.name: method
    for folder in _FOLDERS
    for method in import_module(f"{__name__}.{folder}").METHODS
}
_DENSE = "lapack"
SOLVERS = ("auto", *(name for name in METHODS if name != _DENSE))
"""The values of `Compression.solver`."""


def choose(request: Request) -> Method:
    """Dense below `dense_below`; else the solver that was asked for, or the cheapest."""
    if request.size < request.options.dense_below:
        return METHODS[_DENSE]
    if request.options.solver != "auto":
        return METHODS[request.options.solver]
    return min((METHODS[name] for name in SOLVERS[1:]), key=lambda method: method.cost(request))
