"""Kernels on arrays: their interface, the fused Matérn family, exact sums, and the noise.

The layers above see every kernel as a `KernelFunction`. The one *fused* kernel, `ProductSum`,
computes distances, values and gradients in compiled loops without large temporary arrays. This
layer knows no tree or solver.

`sums.py` adds kernels up, each times a covariance between outputs, and `amplified.py` multiplies
one by an amplitude.

From the top down, `products.py` has the class, `product_loops.py` and `radial_tiles.py` go over
the points, `runs.py` combines the factors, and `profiles.py` has the functions of the distance.
"Adding a fused kernel" in `docs/how-it-works.md` lists what a new one needs. `waves.py` sums the
random waves of sample paths.
"""

from .exact import exact_matrix, exact_product
from .function import KernelFunction
from .noise import Noise
from .products import ProductSum

__all__ = ["KernelFunction", "Noise", "ProductSum", "exact_matrix", "exact_product"]
