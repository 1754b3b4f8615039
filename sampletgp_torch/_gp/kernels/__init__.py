"""GPyTorch kernels as the `KernelFunction`s of the layers below, and their derivatives.

`form.split` takes a kernel apart into a *form*, its structure (`interface`), and the tensor `theta`
of its hyperparameters; `form.bind(theta)` gives the `KernelFunction`. A kernel is fused if
`factors.expand` recognises all of its parts. Otherwise torch evaluates it (`general`). Before
either, `lowrank` sets the low-rank terms of a sum apart.
"""
