"""A short way to write a sum of Matérn kernels for the numerical layers."""

from sampletgp_torch._kernel import ProductSum

# From the terms' ν and their `(T, 1 + d)` amplitudes and inverse lengthscales.
RadialSum = ProductSum.radial
