"""BoTorch's models and Thompson sampling, on the compressed factor."""

try:
    import botorch  # noqa: F401
except ModuleNotFoundError as error:
    if error.name != "botorch":
        raise
    raise ModuleNotFoundError(
        "sampletgp_torch.bo needs BoTorch. In a clone of sampletgp_torch, run: "
        'pip install ".[botorch]"',
        name="botorch",
    ) from error

from . import _paths  # noqa: F401  (registers with BoTorch's dispatchers)
from ._baseline import select_baseline
from ._model import SampletSingleTaskGP
from ._multitask import SampletKroneckerMultiTaskGP, SampletMultiTaskGP
from ._optimizer import OptimizationResult, ThompsonOptimizer, maximize

__all__ = [
    "SampletKroneckerMultiTaskGP",
    "SampletMultiTaskGP",
    "SampletSingleTaskGP",
    "ThompsonOptimizer",
    "maximize",
    "select_baseline",
]

# Pickles name a class by its `__module__`, and must outlive the private layout.
for _class in (
    OptimizationResult,
    SampletKroneckerMultiTaskGP,
    SampletMultiTaskGP,
    SampletSingleTaskGP,
    ThompsonOptimizer,
):
    _class.__module__ = __name__
