"""The factorisations, a folder each."""

from ..interface import Method
from . import dense, multilevel, sparse

METHODS: dict[str, Method] = {
    method.name: method for folder in (dense, sparse, multilevel) for method in folder.METHODS
}
