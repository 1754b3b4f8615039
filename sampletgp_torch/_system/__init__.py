"""Layer 4: `K + noise`, factored, behind the one interface that the GP layer sees.

    Request ──▶ choose(request) ──▶ Method.factor(request, kept) ──▶ System

`Cache.factor` walks that line, and holds what the method keeps for the next request. Where a
sum has low-rank terms, only its rest walks it, and `lowrank` joins them to the rest's `System`.
"""

from .budget import ACQUISITION, PREDICTION, TRAINING, Budget
from .cache import Cache, refuse_many_inputs
from .cholesky import compressed_matrix
from .fast_product import FastProduct
from .interface import Diagnostics, Gradient, System
from .lowrank import LowRankSum, unsplit
from .options import Compression
from .request import Request

__all__ = [
    "ACQUISITION",
    "PREDICTION",
    "TRAINING",
    "Budget",
    "Cache",
    "Compression",
    "Diagnostics",
    "FastProduct",
    "Gradient",
    "LowRankSum",
    "Request",
    "System",
    "compressed_matrix",
    "refuse_many_inputs",
    "unsplit",
]
