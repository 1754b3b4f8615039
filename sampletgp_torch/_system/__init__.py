"""Layer 4: `K + noise`, factored, behind the one interface that the GP layer sees."""

from .._compression.exact import exact_matrix, exact_product, exact_pull_back, exact_pull_back_left
from .._compression.kernel import KernelFunction
from .._compression.radial import MAX_INPUTS as MAX_RADIAL_INPUTS
from .._compression.radial import RadialSum
from .factorizer import Factorizer
from .interface import Diagnostics, Gradient, System
from .options import Compression

__all__ = [
    "MAX_RADIAL_INPUTS",
    "Compression",
    "Diagnostics",
    "Factorizer",
    "Gradient",
    "KernelFunction",
    "RadialSum",
    "System",
    "exact_matrix",
    "exact_product",
    "exact_pull_back",
    "exact_pull_back_left",
]
