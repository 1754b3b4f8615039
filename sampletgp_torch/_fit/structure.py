"""A model's outputs, its terms on different columns, and the parameters that those leave idle."""

import warnings
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from gpytorch import Module, kernels, settings
from gpytorch.kernels import IndexKernel, Kernel, MultitaskKernel, ScaleKernel
from gpytorch.lazy import LazyEvaluatedKernelTensor
from gpytorch.likelihoods import MultitaskGaussianLikelihood
from gpytorch.models import GP
from linear_operator.operators import LinearOperator
from linear_operator.utils.warnings import PerformanceWarning
from torch import Tensor, nn

from .._gp.kernel import SampletKernel, samplet_kernels
from .._gp.kernels.multitask import stacked_kernel
from .._gp.kernels.summands import Summand, is_table, summands
from .._gp.kernels.sums import MOST_OUTPUTS, output_column
from .._gp.kernels.tree import view
from .._gp.operators.samplet import as_samplet_operator
from .outputs import OutputColumn
from .parameters import Parameter
from .tables import is_free_table

# Kernels that do not ask which rows are neighbours.
_GLOBAL = (IndexKernel, kernels.ConstantKernel, kernels.LinearKernel, kernels.PolynomialKernel)
_MANY_GROUPS = 64  # With more variances than this, `fit` measures no curvature.


@dataclass(frozen=True, eq=False)
class ModelStructure:
    """Of the kernel that a model evaluates on the rows that are factored.

    Attributes:
        kernel: Without the `SampletKernel`, and with the model's own parameters.
        width: How many of the first columns of the covariance's points it reads.
        terms: Its summands; none for a fit that resumes a checkpoint of version 0.3 or earlier.
        has_network: Whether a plain torch module with weights to learn makes the kernel's points.
    """

    kernel: Kernel
    width: int
    terms: tuple[Summand, ...] = ()
    has_network: bool = False

    @classmethod
    @torch.no_grad()
    def of(cls, model: GP, is_former: bool = False) -> "ModelStructure":
        lazy = _prior_covariance(model)
        if isinstance(lazy, LazyEvaluatedKernelTensor) and samplet_kernels(lazy.kernel):
            whole, inputs = lazy.kernel, lazy.x1.size(-1)
        else:  # Outer modules come first, so this includes a `ScaleKernel` around the wrapper.
            whole = next(m for m in model.modules() if isinstance(m, Kernel) and samplet_kernels(m))
            inputs = samplet_kernels(whole)[0]._num_inputs - bool(_num_tasks(whole))
        kernel, width = _on_rows(whole, inputs), inputs + bool(_num_tasks(whole))
        return cls(kernel, width, () if is_former else tuple(summands(kernel, list(range(width)))))

    @cached_property
    def outputs(self) -> OutputColumn:
        column, size = output_column(list(self.terms))
        return OutputColumn(column, size) if size else OutputColumn()

    @cached_property
    def term_columns(self) -> list[list[int]]:
        """For each term, the columns along which it has a range."""
        return [
            sorted({n for part, own in term.factors if not isinstance(part, _GLOBAL) for n in own})
            for term in self.terms
        ]

    @property
    def columns(self) -> list[int]:
        """Those along which any term has a range."""
        return sorted({column for own in self.term_columns for column in own})

    @property
    def tables(self) -> list[tuple[Kernel, int]]:
        """Its `IndexKernel`s, each with the column that it reads."""
        found = (factor for term in self.terms for factor in term.factors if is_table(*factor))
        return list({id(table.raw_var): (table, own[0]) for table, own in found}.values())

    @property
    def is_plain(self) -> bool:
        """Whether it has no tables and no seasonal product, and all terms share their columns."""
        is_seasonal = any(
            isinstance(part, kernels.PeriodicKernel | kernels.CosineKernel)
            for term in self.terms
            for part, _ in (term.factors if len(term.factors) > 1 else ())
        )
        is_uniform = all(own in ([], self.columns) for own in self.term_columns)
        return is_uniform and not (self.tables or is_seasonal)

    def redundant_scales(self) -> list[Parameter]:
        """The outputscales whose every change some `IndexKernel` and other scales can undo."""
        tables = [table for table, _ in self.tables if _absorbs_scale(table)]
        by_tables = [
            [
                any(getattr(part, "raw_var", None) is table.raw_var for part, _ in term.factors)
                for term in self.terms
            ]
            for table in tables
        ]
        scales = {id(scale.raw_outputscale): scale for term in self.terms for scale in term.scales}
        by_scales: list[list[bool]] = []
        found = []
        for scale in filter(_is_free_scale, scales.values() if tables else ()):
            raw = scale.raw_outputscale
            own = [any(each.raw_outputscale is raw for each in term.scales) for term in self.terms]
            is_absorbed = all(raw.numel() <= table.batch_shape.numel() for table in tables)
            if is_absorbed and _rank([*by_tables, *by_scales, own]) == _rank(by_tables + by_scales):
                found.append(Parameter(scale, "raw_outputscale"))
            by_scales.append(own)
        return found

    def warn_of_many_variances(self) -> None:
        for table, _ in self.tables:
            if table.raw_var.requires_grad and (count := table.raw_var.size(-1)) > _MANY_GROUPS:
                warnings.warn(
                    f"This IndexKernel has a variance for each of {count:,} groups, which fit "
                    "needs many steps to learn. To share one, make it with rank=0, set its var to "
                    "ones, call its requires_grad_(False), and put it in a ScaleKernel.",
                    PerformanceWarning,
                    stacklevel=3,
                )


@torch.no_grad()
def output_numbers(model: GP) -> Tensor | None:
    """The `(N,)` output of each training row, if a product with an `IndexKernel` stacks several."""
    points = as_samplet_operator(_prior_covariance(model)).x1
    outputs = ModelStructure.of(model).outputs
    return outputs.numbers(points).to(points.device) if outputs.size > 1 else None


def _prior_covariance(model: GP) -> LinearOperator:
    with settings.lazily_evaluate_kernels(True):
        return Module.__call__(model, *model.train_inputs).lazy_covariance_matrix


def redundant_noises(model: nn.Module) -> list[Parameter]:
    """The noise that all outputs share, where each also learns its own."""
    return [
        Parameter(module, "raw_noise")
        for module in model.modules()
        if isinstance(module, MultitaskGaussianLikelihood)
        and not module._priors
        and all(_is_unbounded(Parameter(module, name)) for name in ("raw_noise", "raw_task_noises"))
    ]


def small_tables(model: nn.Module) -> dict[str, IndexKernel]:
    """By their paths, the `IndexKernel`s that learn correlations between a few outputs."""
    return {
        path: module
        for path, module in model.named_modules()
        if isinstance(module, IndexKernel)
        and 1 < module.raw_var.size(-1) <= MOST_OUTPUTS
        and module.covar_factor.numel()
        and any(each.requires_grad for each in module.parameters())
    }


def _num_tasks(kernel: Kernel) -> int:
    """Zero unless it has several outputs for each input."""
    counts = (part.num_tasks for part in kernel.modules() if isinstance(part, MultitaskKernel))
    return max((count for count in counts if count > 1), default=0)


def _on_rows(kernel: Kernel, num_inputs: int) -> Kernel:
    if isinstance(kernel, ScaleKernel):
        return view(kernel, base_kernel=_on_rows(kernel.base_kernel, num_inputs))
    if not isinstance(kernel, SampletKernel):
        return kernel
    if count := _num_tasks(kernel):
        return stacked_kernel(kernel.base_kernel, num_inputs, count)
    return kernel.base_kernel


def _is_unbounded(parameter: Parameter) -> bool:
    """Whether it exists, is learned, and has no upper bound."""
    raw = parameter.module._parameters.get(parameter.name)
    return raw is not None and raw.requires_grad and bool(np.isinf(parameter.bounds()[1]).all())


def _absorbs_scale(table: Kernel) -> bool:
    is_diagonal = type(table) is IndexKernel and not table.covar_factor.numel()
    variances = Parameter(table, "raw_var")
    is_free = (is_diagonal or is_free_table(table)) and _is_unbounded(variances)
    return is_free and not table._priors and not variances.bounds()[0].any()


def _is_free_scale(scale: ScaleKernel) -> bool:
    return scale.raw_outputscale.requires_grad and not scale._priors


def _rank(rows: list[list[bool]]) -> int:
    return int(np.linalg.matrix_rank(np.array(rows, dtype=np.float64)))
