"""The matrix `K + noise`, factored, behind the one interface that the models see.

    Request ──▶ choice.factor_by_best ──▶ Method.factor ──▶ System

A `Request` says which matrix is needed, and its `Budget` how accurately. `choice` ranks the methods
by cost: `dense` Cholesky, sparse `cholesky` in the samplet basis, and the `multilevel` factor of
the inverse. The last two check their own error, and try again more finely until it is within the
budget (`control`). `effort` counts their work, so that a slow method gives way to the next.

`Cache.factor` is the entry point, and holds what a method can reuse for the next request. Before a
method sees a request, these take out what no tree should see, and wrap the resulting `System`:
`lowrank` and `grouped` terms, `rescaled` rows, `separable` outputs, and rotated `frames`.
`reduction` repeats those steps without factoring, to tell `_posterior` which kernel and points were
compressed.
"""

from .budget import PREDICTION, TRAINING, Budget
from .cache import Cache, refuse_many_inputs
from .cholesky import compressed_matrix
from .interface import Diagnostics, System
from .options import Compression
from .request import Request

__all__ = [
    "PREDICTION",
    "TRAINING",
    "Budget",
    "Cache",
    "Compression",
    "Diagnostics",
    "Request",
    "System",
    "compressed_matrix",
    "refuse_many_inputs",
]
