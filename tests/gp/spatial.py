"""Examples of the spatial kernels, each with points that suit it."""

import torch
from gp.helpers import data
from gpytorch.kernels import MaternKernel, RBFKernel, RQKernel, ScaleKernel

from sampletgp_torch.kernels import GeneralMaternKernel, RotatedKernel, SphereKernel


def on_globe(size, further=0, seed=0):
    """Even on the whole sphere, with longitudes of both conventions."""
    x = data(size, 2 + further, seed)[0]
    x[:, 0] = 360 * x[:, 0] - 360 * ((x[:, 0] > 0.5) & (torch.arange(size) % 2 == 0))
    x[:, 1] = torch.asin(2 * x[:, 1] - 1).rad2deg()
    return x


def with_lengthscale(kernel, *values):
    kernel.lengthscale = torch.tensor(values)
    return kernel


def general(nu, *lengthscales, **kwargs):
    kernel = GeneralMaternKernel(nu, ard_num_dims=len(lengthscales), **kwargs)
    return with_lengthscale(kernel, *lengthscales)


def rotated(base, *angles):
    kernel = RotatedKernel(base)
    kernel.angles = torch.tensor(angles)
    return kernel


def far(kind=MaternKernel, **kwargs):
    return with_lengthscale(kind(**kwargs), 60.0)


# The number of columns, and the kernel.
FUSED = {
    "general": (2, lambda: ScaleKernel(general(0.9, 0.3, 0.5))),
    "rotated": (2, lambda: rotated(with_lengthscale(MaternKernel(ard_num_dims=2), 1.2, 0.15), 0.7)),
    "rotated in space": (3, lambda: rotated(general(2.2, 1.5, 0.4, 0.8), 0.5, -0.3, 1.1)),
    "plane times time": (
        3,
        lambda: ScaleKernel(
            (rotated(general(1.3, 1.0, 0.4, active_dims=[2, 0]), 0.5) + RBFKernel(active_dims=[0]))
            * ScaleKernel(MaternKernel(1.5, active_dims=[1]))
        ),
    ),
    "sphere": (2, lambda: ScaleKernel(SphereKernel(far(nu=1.5)))),
    "sphere with time": (3, lambda: SphereKernel(ScaleKernel(general(1.2, 70.0, 1.5)))),
    "sphere times time": (
        3,
        lambda: SphereKernel(far(), active_dims=[0, 1]) * MaternKernel(0.5, active_dims=[2]),
    ),
}
KERNELS = FUSED | {
    "rotated rq": (2, lambda: rotated(with_lengthscale(RQKernel(ard_num_dims=2), 1.0, 0.3), 0.7)),
    "sphere rq": (2, lambda: SphereKernel(far(RQKernel) + ScaleKernel(far(GeneralMaternKernel)))),
}


def example(name, size, seed=0):
    """The kernel, points and targets."""
    columns, make = KERNELS[name]
    x, y = data(size, columns, seed)
    if "sphere" in name:
        x = on_globe(size, columns - 2, seed)
    return make().double(), x, y
