"""Parameters such as `kernel__base_kernel__nu`, for objects that have no `set_params`."""

import copy
import dataclasses
from typing import Any

import torch
from gpytorch.kernels import Kernel, MaternKernel

from .. import Compression


def with_option(compression: Compression | None, name: str, value: Any) -> Compression:
    names = [field.name for field in dataclasses.fields(Compression)]
    if name not in names:
        raise ValueError(f"Invalid parameter 'compression__{name}'. Compression has {names}.")
    return dataclasses.replace(compression or Compression(), **{name: value})


def with_kernel_value(kernel: Any, path: str, value: Any) -> Kernel:
    """A copy of the kernel, with a new hyperparameter, smoothness or part at the end of `path`."""
    invalid = f"Invalid parameter 'kernel__{path}'"
    if not isinstance(kernel, Kernel):
        raise ValueError(
            f"{invalid}: kernel is {kernel!r}. Pass a GPyTorch kernel, or set the default "
            "kernel's smoothness by 'nu'."
        )
    owner = kernel = copy.deepcopy(kernel)
    *parents, name = path.split("__")
    for parent in parents:
        owner = getattr(owner, parent, None)
    old = getattr(owner, name, None)
    if isinstance(old, torch.Tensor) and old.is_floating_point():
        try:
            owner.initialize(**{name: torch.as_tensor(value, dtype=old.dtype)})
        except (AttributeError, RuntimeError, TypeError, ValueError) as error:
            raise ValueError(f"kernel__{path} cannot be {value!r}: {error}") from error
    elif isinstance(owner, MaternKernel) and name == "nu":
        if value not in (0.5, 1.5, 2.5):
            raise ValueError(
                f"kernel__{path} must be 0.5, 1.5 or 2.5, not {value!r}. GeneralMaternKernel "
                "takes any smoothness."
            )
        owner.nu = value
    elif isinstance(old, Kernel) and isinstance(value, Kernel):
        setattr(owner, name, copy.deepcopy(value))
    else:
        raise ValueError(
            f"{invalid}. Name a hyperparameter, nu or a part of the kernel, as in "
            "kernel__base_kernel__nu or kernel__kernels__0__outputscale. To vary anything else, "
            "search over whole kernels."
        )
    return kernel
