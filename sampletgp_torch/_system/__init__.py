"""Layer 4: `K + noise`, factored, behind the one interface that the GP layer sees.

    Request ──▶ choose(request) ──▶ Method.factor(request, kept) ──▶ System

`Cache.factor` walks that line, and holds what the method keeps for the next request. Where a
sum has low-rank terms, only its rest walks it, and `lowrank` joins them to the rest's `System`.
"""

from .._compression.bessel import matern_values
from .._compression.exact import exact_matrix, exact_product, exact_pull_back, exact_pull_back_left
from .._compression.kernel import TORCH_COST, KernelFunction, Traits
from .._compression.noise import Noise
from .._compression.product_loops import MAX_COLUMNS as MAX_PRODUCT_COLUMNS
from .._compression.products import ProductSum
from .._compression.radial import MAX_INPUTS as MAX_RADIAL_INPUTS
from .._compression.radial import RadialSum
from .budget import ACQUISITION, PREDICTION, TRAINING, Budget
from .cache import Cache, refuse_many_inputs
from .interface import Diagnostics, Gradient, System
from .lowrank import LowRankSum, unsplit
from .methods.multilevel.standalone import FastProduct
from .methods.sparse import compressed_matrix
from .options import Compression
from .request import Request

__all__ = [
    "ACQUISITION",
    "MAX_PRODUCT_COLUMNS",
    "MAX_RADIAL_INPUTS",
    "PREDICTION",
    "TORCH_COST",
    "TRAINING",
    "Budget",
    "Cache",
    "Compression",
    "Diagnostics",
    "FastProduct",
    "Gradient",
    "KernelFunction",
    "LowRankSum",
    "Noise",
    "ProductSum",
    "RadialSum",
    "Request",
    "System",
    "Traits",
    "compressed_matrix",
    "exact_matrix",
    "exact_product",
    "exact_pull_back",
    "exact_pull_back_left",
    "matern_values",
    "refuse_many_inputs",
    "unsplit",
]
