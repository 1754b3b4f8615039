"""The private paths by which pickles of earlier releases name what has moved since.

Each is registered as a module, whose names are looked up in their present home. A private class
that can get into a pickle must stay where it is, or get a line here.
"""

import sys
from functools import partial
from importlib import import_module
from types import ModuleType
from typing import Any

_PACKAGE = __name__.rpartition(".")[0]
# From a module of an earlier release to the one that now has its names.
_HOMES = {
    "_basis.public": "_system.cholesky.basis.public",
    "_gp.fitting.driver": "_fit.report",
    "_gp.holdout.loo": "_holdout.loo",
    "_gp.holdout.result": "_holdout.result",
    "_gp.laplace.likelihoods": "_laplace.likelihoods",
    "_gp.laplace.mode": "_laplace.mode",
    "_gp.operators.factorization": "_gp.operators.solves",
    "_system.factorizer": "_moved",
}
# Unpickling imports the packages above a module too.
_GONE_PACKAGES = ("_basis", "_gp.fitting", "_gp.holdout", "_gp.laplace")


class Factorizer:
    """The cache of an operator in format 1, which was pickled without any state."""


def _look_up(home: str, name: str) -> Any:
    if name.startswith("__"):  # tools that walk `sys.modules` ask for `__file__` and the like
        raise AttributeError(name)
    return getattr(import_module(f"{_PACKAGE}.{home}"), name)


for _path in (*_GONE_PACKAGES, *_HOMES):
    _module = sys.modules[f"{_PACKAGE}.{_path}"] = ModuleType(f"{_PACKAGE}.{_path}")
    if _path in _HOMES:
        vars(_module)["__getattr__"] = partial(_look_up, _HOMES[_path])
