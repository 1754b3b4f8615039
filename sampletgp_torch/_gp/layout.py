"""Between a model's `(*batch, n, T)` values of several outputs and the rows that are factored."""

from typing import Any, NamedTuple

import torch
from gpytorch import settings
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from gpytorch.likelihoods import MultitaskGaussianLikelihood
from linear_operator.operators import LinearOperator
from torch import Tensor

from .missing import observed_mask
from .operators.blocks import OutputBlocks
from .operators.bypass import WRAP_EVERYTHING
from .validation import as_table, as_targets, require_every_output, require_one_output


def has_columns(likelihood: Any) -> bool:
    """Whether its targets have a column for each output."""
    return isinstance(likelihood, MultitaskGaussianLikelihood)


def by_output(model: Any, values: Tensor) -> Tensor:
    """From values that are shaped like its targets to `(*batch, n)`, with outputs in the batch.

    It is its own inverse.
    """
    return values.mT if has_columns(model.likelihood) else values


def batches_outputs(model: Any) -> bool:
    """Whether it is a BoTorch model whose last batch dimension stands for several outputs."""
    return hasattr(model, "_aug_batch_shape") and model.num_outputs > 1


class Layout(NamedTuple):
    """How a model's distribution holds its outputs. The default changes nothing.

    Correlated outputs become `(*batch, n T)` rows, and independent ones a `(*batch, T, n)` batch.

    Attributes:
        num_outputs: `T`, or zero unless the distribution is a `MultitaskMultivariateNormal`.
    """

    num_outputs: int = 0
    are_independent: bool = False

    @classmethod
    def of(cls, normal: MultivariateNormal) -> "Layout":
        if not isinstance(normal, MultitaskMultivariateNormal):
            require_one_output(normal.loc, normal.lazy_covariance_matrix)
            return cls()
        if not normal._interleaved:
            raise TypeError(
                "The model returns a MultitaskMultivariateNormal that is not interleaved, as from "
                "from_independent_mvns, which the compressed factor cannot serve. Use "
                f"from_batch_mvn. {WRAP_EVERYTHING}"
            )
        return cls(normal.num_tasks, hasattr(normal.lazy_covariance_matrix, "per_output"))

    def rows(self, values: Tensor) -> Tensor:
        """From values shaped like the distribution's mean."""
        if not self.num_outputs:
            return values
        return values.mT if self.are_independent else values.flatten(-2)

    def shaped(self, rows: Tensor) -> Tensor:
        """The inverse of `rows`."""
        if not self.num_outputs:
            return rows
        return rows.mT if self.are_independent else rows.unflatten(-1, (-1, self.num_outputs))

    def flat(self, rows: Tensor) -> Tensor:
        """From rows to values shaped like the distribution's `loc`."""
        return rows.mT.flatten(-2) if self.are_independent else rows

    def matrix(self, covariance: Any) -> Any:
        """The covariance of the rows, from the distribution's."""
        return covariance.per_output if self.are_independent else covariance

    def whole(self, matrix: LinearOperator) -> LinearOperator:
        """The inverse of `matrix`."""
        return OutputBlocks(matrix) if self.are_independent else matrix

    def on_rows(self, normal: MultivariateNormal) -> MultivariateNormal:
        if not self.num_outputs:
            return normal
        mean = self.rows(normal.mean)
        return MultivariateNormal(mean, self.matrix(normal.lazy_covariance_matrix))

    def targets(self, name: str, values: Any, normal: MultivariateNormal) -> Tensor:
        """Checked targets of that distribution, as rows. With several outputs, NaN is a gap."""
        if not self.num_outputs:
            return as_targets(name, values, normal.loc.shape)
        return self.rows(as_table(name, values, *normal.event_shape))

    def observed(self, name: str, rows: Tensor) -> Tensor | None:
        """The `observed_mask` of training targets. A gap in one output is none in the others."""
        if not self.num_outputs:
            return observed_mask(rows)
        table = self.shaped(rows)
        if settings.observation_nan_policy.value() == "mask":
            gaps = table.isnan().reshape(-1, *table.shape[-2:]).any(dim=0)
            table = table.masked_fill(gaps, torch.nan)
        require_every_output(name, table)
        return observed_mask(self.rows(table), apart=True)
