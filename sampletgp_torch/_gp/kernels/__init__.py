"""GPyTorch kernels as the `KernelFunction`s of the layers below, and their derivatives."""
