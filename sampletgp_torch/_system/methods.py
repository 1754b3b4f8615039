"""Every factorisation, by its name in `Compression.solver` and `Diagnostics.solver`."""

from . import cholesky, dense, multilevel
from .interface import Method

METHODS: dict[str, Method] = {
    method.name: method for folder in (dense, cholesky, multilevel) for method in folder.METHODS
}
