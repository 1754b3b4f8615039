"""Leads GPyTorch's masked covariance back to our operator on the observed rows.

Under `observation_nan_policy("mask")`, GPyTorch's loss wraps the covariance in a
`MaskedLinearOperator`, which can only iterate, and rebuilds it from a tree of constructors in
`evaluate_kernel`. That one tree, which is discarded after the call, is given another root.
"""

from typing import Any

from gpytorch import settings
from linear_operator.operators import LinearOperator, MaskedLinearOperator
from linear_operator.operators.linear_operator_representation_tree import (
    LinearOperatorRepresentationTree,
)
from torch import Tensor

from ..callers import frames


def unmask_on_evaluation() -> None:
    """Call from `representation_tree`, while the trees of the enclosing operators are built."""
    if settings.observation_nan_policy.value() != "mask":
        return
    for frame in frames():
        if frame.f_code is not LinearOperatorRepresentationTree.__init__.__code__:
            continue
        tree = frame.f_locals["self"]
        user: Any = frame.f_back and frame.f_back.f_back
        is_evaluating = user and user.f_code is LinearOperator.evaluate_kernel.__code__
        if is_evaluating and tree._cls is MaskedLinearOperator:
            tree._cls = _masked


def _masked(base: LinearOperator, rows: Tensor, columns: Tensor) -> LinearOperator:
    base = base.evaluate_kernel()
    if hasattr(base, "principal") and rows.equal(columns):
        return base.principal(rows.nonzero()[:, 0].cpu())
    return MaskedLinearOperator(base, rows, columns)
