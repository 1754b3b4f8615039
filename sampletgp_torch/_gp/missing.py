"""Which targets count under GPyTorch's `observation_nan_policy`, and the systems on their rows."""

import torch
from gpytorch import settings
from torch import Tensor

from .._system import Budget
from .operators.samplet import SampletLinearOperator
from .operators.systems import DifferentiableSystem
from .tensors import broadcast, with_batch
from .validation import require_finite


def observed_mask(targets: Tensor, *, apart: bool = False) -> Tensor | None:
    """Which of the `(*batch, N)` targets count: `(N,)` if the outputs agree; `None` if all do.

    Under `"fill"`, or with `apart`, each output keeps its own rows. Under `"mask"` a gap in one is
    a gap in all.
    """
    missing = targets.isnan().cpu()
    if not missing.any():
        return None
    outputs = missing.reshape(-1, missing.size(-1))
    if (
        not (apart or settings.observation_nan_policy.value() == "fill")
        or (outputs == outputs[0]).all()
    ):
        missing = outputs.any(dim=0)
    if missing.all(dim=-1).any():
        raise ValueError(
            "An output has no observed target. Drop it; or, if the gaps of several outputs cover "
            'all rows between them, use observation_nan_policy("fill").'
        )
    return ~missing


def on_shared_rows(
    operator: SampletLinearOperator, residuals: Tensor, observed: Tensor | None
) -> tuple[SampletLinearOperator, Tensor]:
    """The matrix and the `(*batch, N)` residuals on the rows of an `(N,)` mask."""
    if observed is None:
        return operator, residuals
    rows = observed.nonzero()[:, 0]
    return operator.principal(rows), residuals[..., rows]


def on_own_rows(
    operator: SampletLinearOperator, residuals: Tensor, observed: Tensor, budget: Budget
) -> list[tuple[DifferentiableSystem, Tensor]]:
    """A system and `(n, 1)` residuals for each output of a `(*batch, N)` mask, in flat order."""
    batch_shape = broadcast(operator.batch_shape, residuals.shape[:-1])
    operator = operator._expand_batch(batch_shape)
    masks = with_batch(observed, batch_shape, 1).flatten(end_dim=-2)
    residuals = with_batch(residuals, batch_shape, 1).flatten(end_dim=-2)
    require_finite("The targets", torch.where(masks, residuals, 0), row_dim=-1)
    systems = []
    for index, mask in enumerate(masks):
        part, own = on_shared_rows(operator, residuals[index], mask)
        column = own.unsqueeze(-1)
        systems.append((part.system(index, budget, column), column))
    return systems
