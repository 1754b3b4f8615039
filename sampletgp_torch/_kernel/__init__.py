"""Kernels on arrays: their contract, the fused Matérn family, exact sums, and the noise.

Everything above sees a kernel as a `KernelFunction`. A *fused* kernel computes distances, values
and derivatives in one compiled loop, without temporary arrays. This layer knows no tree or solver.
"""

from .bessel import matern_values
from .exact import exact_matrix, exact_product, exact_pull_back, exact_pull_back_left
from .function import TORCH_COST, KernelFunction, Traits
from .noise import Noise
from .product_loops import MAX_COLUMNS as MAX_PRODUCT_COLUMNS
from .products import ProductSum
from .radial import MAX_INPUTS as MAX_RADIAL_INPUTS
from .radial import RadialSum

__all__ = [
    "MAX_PRODUCT_COLUMNS",
    "MAX_RADIAL_INPUTS",
    "TORCH_COST",
    "KernelFunction",
    "Noise",
    "ProductSum",
    "RadialSum",
    "Traits",
    "exact_matrix",
    "exact_product",
    "exact_pull_back",
    "exact_pull_back_left",
    "matern_values",
]
