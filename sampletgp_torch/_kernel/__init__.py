"""Kernels on arrays: their interface, the fused Matérn family, exact sums, and the noise.

The layers above see every kernel as a `KernelFunction`. The one *fused* kernel, `ProductSum`,
computes distances, values and gradients in compiled loops without large temporary arrays. This
layer knows no tree or solver.

To fuse another function of the distance, give it a family in `profiles.py` and a torch formula in
`formulas.py`, and recognise its GPyTorch class in `_gp/kernels/factors.py`. Prior draws also need
its spectrum, in `_gp/kernels/spectrum.py`. A kernel of another shape subclasses `KernelFunction`,
and gets a `KernelForm` that `split` in `_gp/kernels/form.py` returns.
"""

from .bessel import matern_values
from .exact import exact_matrix, exact_product, exact_pull_back, exact_pull_back_left
from .function import TORCH_COST, KernelFunction, Traits
from .noise import Noise
from .product_loops import MAX_COLUMNS, MAX_RADIAL_INPUTS
from .products import ProductSum

__all__ = [
    "MAX_COLUMNS",
    "MAX_RADIAL_INPUTS",
    "TORCH_COST",
    "KernelFunction",
    "Noise",
    "ProductSum",
    "Traits",
    "exact_matrix",
    "exact_product",
    "exact_pull_back",
    "exact_pull_back_left",
    "matern_values",
]
