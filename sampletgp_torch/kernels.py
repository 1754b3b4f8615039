"""Kernels for spatial data. They work in plain GPyTorch, and are fused in a `SampletKernel`."""

from ._gp.fields.kernel import NonstationaryKernel
from ._gp.fields.smooth import SmoothField, SmoothWarp
from ._gp.kernels.matern import GeneralMaternKernel
from ._gp.kernels.rotated import RotatedKernel
from ._gp.kernels.sphere import SphereKernel

__all__ = [
    "GeneralMaternKernel",
    "NonstationaryKernel",
    "RotatedKernel",
    "SmoothField",
    "SmoothWarp",
    "SphereKernel",
]

# Pickles name a class by its `__module__`, and must outlive the private layout.
for _name in __all__:
    globals()[_name].__module__ = __name__
