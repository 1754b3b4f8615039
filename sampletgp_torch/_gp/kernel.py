"""The kernel wrapper that routes a GPyTorch model through the compressed factor."""

import copy
from typing import Any, Self

import torch
from gpytorch import Module
from gpytorch.kernels import Kernel
from gpytorch.lazy import LazyEvaluatedKernelTensor
from torch import Tensor

from .._native.ranks import ALONE, Ranks
from .._system import Cache, Compression, Diagnostics
from .callers import called_from
from .fields.kernel import with_fields
from .kernels.lowrank.form import split_low_rank
from .kernels.multitask import stacked_kernel, stacked_points
from .kernels.sphere import on_positions, with_positions
from .kernels.state import settle
from .kernels.tree import leaves
from .lazy_kernel import LazySampletKernel
from .operators.samplet import SampletLinearOperator
from .operators.workspace import Workspace
from .prediction.strategy import SampletPredictionStrategy
from .validation import as_argument, as_floating

# The prefix of the wrapped kernel's keys in a state dict.
_WRAPPED = "base_kernel."
# Attributes that belong to the running process, and stay out of pickles.
_NOT_STORED = ("_cache", "_ranks")
_LazySampletKernel = LazySampletKernel  # the name in older pickles


class SampletKernel(Kernel):
    """Wraps any GPyTorch kernel, so that its matrices are compressed and factored sparsely.

    It has no parameters of its own, and its `state_dict` is that of `base_kernel`, so
    hyperparameters load to and from the model without the wrapper. The public members of
    `base_kernel`, such as `outputscale` or `initialize_from_data`, are read and set through it.

    Args:
        base_kernel: The whole kernel, with its sums and products. A `ScaleKernel` may be inside
            or outside. A `MultitaskKernel` or `LCMKernel` goes inside.
        compression: Accuracy and resource options; `Compression()` by default.
        prediction_compression: Other options for the factor that predictions use.
    """

    _ranks: Ranks = ALONE  # those that share its factors
    _num_inputs: int  # in its latest matrix, the columns before those of fields and positions

    def __init__(
        self,
        base_kernel: Kernel,
        compression: Compression | None = None,
        *,
        prediction_compression: Compression | None = None,
    ) -> None:
        if not isinstance(base_kernel, Kernel):
            raise TypeError(
                "base_kernel must be a GPyTorch kernel such as MaternKernel(nu=2.5), "
                f"not {base_kernel!r}."
            )
        if samplet_kernels(base_kernel):
            raise ValueError("base_kernel already holds a SampletKernel: wrap the kernel once.")
        for options in (compression, prediction_compression):
            if not isinstance(options, Compression | None):
                raise TypeError(f"Options must be a Compression(...), not {options!r}.")
        super().__init__(active_dims=base_kernel.active_dims)
        self.ard_num_dims = base_kernel.ard_num_dims
        self.base_kernel = base_kernel
        self.compression = compression or Compression()
        self.prediction_compression = prediction_compression
        self._cache = Cache()

    @property
    def diagnostics(self) -> Diagnostics | None:
        """What the latest factorisation did; `None` before the first."""
        return self._cache.diagnostics

    def __getattr__(self, name: str) -> Any:
        try:
            return super().__getattr__(name)
        except AttributeError:
            if name.startswith("_") or not hasattr(self._modules.get("base_kernel"), name):
                raise
        return getattr(self.base_kernel, name)

    def __setattr__(self, name: str, value: Any) -> None:
        if self._forwards(name):
            setattr(self.base_kernel, name, value)
        else:
            super().__setattr__(name, value)

    def _forwards(self, name: str) -> bool:
        """Whether the member belongs to `base_kernel`."""
        state = vars(self)
        if "_cache" not in state or name.startswith("_"):  # the constructor sets `_cache` last
            return False
        is_own = any(name in names for names in (state, self._modules, self._buffers))
        return not (is_own or hasattr(type(self), name)) and hasattr(self.base_kernel, name)

    def initialize(self, **values: Any) -> Self:
        theirs = {
            name: values.pop(name) for name in list(values) if self._forwards(name.split(".")[0])
        }
        self.base_kernel.initialize(**theirs)
        return super().initialize(**values)

    def register_constraint(self, *args: Any, **kwargs: Any) -> None:
        self.base_kernel.register_constraint(*args, **kwargs)

    def local_load_samples(self, *args: Any) -> None:
        """`Kernel`'s would add the samples to the batch shape, as `base_kernel` does itself."""
        Module.local_load_samples(self, *args)

    @property
    def has_lengthscale(self) -> bool:  # type: ignore[override]
        return "base_kernel" in self._modules and self.base_kernel.has_lengthscale

    @property
    def is_stationary(self) -> bool:
        return self.base_kernel.is_stationary

    @property
    def batch_shape(self) -> torch.Size:
        return self.base_kernel.batch_shape

    @batch_shape.setter
    def batch_shape(self, value: torch.Size) -> None:
        self.base_kernel.batch_shape = value

    @property
    def lengthscale(self) -> Tensor | None:
        """That of `base_kernel`."""
        return self.base_kernel.lengthscale

    @lengthscale.setter
    def lengthscale(self, value: Tensor | float) -> None:
        self.base_kernel.lengthscale = value

    @property
    def outputscale(self) -> Tensor:
        """That of `base_kernel`, if it is a `ScaleKernel`."""
        return self.base_kernel.outputscale

    @outputscale.setter
    def outputscale(self, value: Tensor | float) -> None:
        self.base_kernel.initialize(outputscale=value)

    def forward(
        self,
        x1: Tensor,
        x2: Tensor,
        diag: bool = False,
        last_dim_is_batch: bool = False,
        **params: Any,
    ) -> SampletLinearOperator | Tensor:
        """The lazy `(*batch, n, k)` matrix, or with `diag` its `(*batch, n)` diagonal.

        With `T` outputs it has `n T` rows, those of a point together, as in GPyTorch.
        """
        _refuse_tracing()
        if last_dim_is_batch or params:
            raise NotImplementedError(
                "SampletKernel passes only the points to its kernel, not "
                f"{', '.join(params) or 'last_dim_is_batch'}."
            )
        count = self.num_outputs_per_input(x1, x2)
        sides = [self._promoted(x) for x in ([x1] if x2 is x1 else [x1, x2])]
        kernel = self.base_kernel
        settle(kernel, sides[0])
        if count > 1:
            kernel = stacked_kernel(kernel, sides[0].size(-1), count)
            sides = [stacked_points(points, count) for points in sides]
        self._num_inputs = sides[0].size(-1)
        kernel, sides = with_fields(kernel, sides)
        width = sides[0].size(-1)
        sides = [with_positions(kernel, points) for points in sides]
        kernel, left, right = on_positions(kernel, width), sides[0], sides[-1]
        form, theta = split_low_rank(kernel, left.size(-1))
        for_prediction = self.prediction_compression or self.compression
        workspace = Workspace(self.compression, for_prediction, self._cache, self._ranks)
        no_noise = theta.new_zeros(0)
        matrix = SampletLinearOperator(left, right, theta, no_noise, form=form, workspace=workspace)
        return matrix._diagonal() if diag else matrix

    def num_outputs_per_input(self, x1: Tensor, x2: Tensor) -> int:
        """That of `base_kernel`. A sum itself would report only that of its first term."""
        parts = leaves(self.base_kernel, list(range(x1.size(-1))))
        counts = [part.num_outputs_per_input(x1, x2) for part, _ in parts]
        if any(isinstance(count, tuple) for count in counts):
            raise NotImplementedError("SampletKernel needs as many outputs on both sides.")
        return max(counts)

    def _promoted(self, points: Tensor) -> Tensor:
        points = as_floating("The inputs", points)
        parameter = next(self.parameters(), points)
        return points.to(torch.promote_types(points.dtype, parameter.dtype))

    def __call__(self, x1: Tensor, x2: Tensor | None = None, *args: Any, **params: Any) -> Any:
        _refuse_tracing()
        is_square = x2 is None or x2 is x1
        x1 = as_argument("The inputs", x1)
        x2 = None if is_square else as_argument("The inputs", x2)
        lazy = super().__call__(x1, x2, *args, **params)
        if type(lazy) is not LazyEvaluatedKernelTensor:
            return lazy
        right = lazy.x1 if is_square else lazy.x2
        return LazySampletKernel(lazy.x1, right, **lazy._kwargs)

    def prediction_strategy(self, *args: Any, **kwargs: Any) -> SampletPredictionStrategy:
        return SampletPredictionStrategy(*args, **kwargs)

    def __getitem__(self, index: Any) -> "SampletKernel":
        return self._around(self.base_kernel[index]) if self.batch_shape else self

    def expand_batch(self, *sizes: Any) -> "SampletKernel":
        return self._around(self.base_kernel.expand_batch(*sizes))

    def _around(self, kernel: Kernel) -> "SampletKernel":
        twin = SampletKernel(
            kernel, self.compression, prediction_compression=self.prediction_compression
        )
        twin._ranks = self._ranks
        return twin

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in _NOT_STORED}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state, _cache=Cache())

    def __deepcopy__(self, memo: dict[int, Any]) -> "SampletKernel":
        """Unlike a pickle, a copy keeps the basis and the pattern; the caches share them."""
        twin = memo[id(self)] = object.__new__(type(self))
        twin.__dict__.update(copy.deepcopy(vars(self), memo))
        return twin

    def state_dict(self, *args: Any, **kwargs: Any) -> Any:
        """That of `base_kernel`, except in the checkpoints of BoTorch's fit.

        A retry looks frozen parameters up there, by their `named_parameters` names.
        """
        owner: Any = super() if _is_botorch_checkpoint() else self.base_kernel
        return owner.state_dict(*args, **kwargs)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        """Put the wrapper's name back into the keys, for `base_kernel` to find."""
        if _is_botorch_checkpoint():
            return
        own = {key: state_dict.pop(key) for key in list(state_dict) if key.startswith(prefix)}
        for key, value in own.items():
            state_dict[prefix + _WRAPPED + key.removeprefix(prefix)] = value


def _is_botorch_checkpoint() -> bool:
    return called_from("botorch.utils.context_managers") and called_from("botorch.fit")


def _refuse_tracing() -> None:
    if torch.jit.is_tracing():
        raise RuntimeError(
            "torch.jit.trace cannot record a SampletKernel: its compiled loops run outside torch, "
            "so the trace would repeat the example's answer. Call the model itself, and store it "
            "with torch.save."
        )


def samplet_kernels(module: torch.nn.Module) -> list[SampletKernel]:
    """The `SampletKernel`s in a model or kernel."""
    return [part for part in module.modules() if isinstance(part, SampletKernel)]
