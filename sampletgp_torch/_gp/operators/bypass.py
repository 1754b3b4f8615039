"""The routes on which GPyTorch would leave the compressed factor, announced or refused."""

import warnings
from typing import Any

from linear_operator.operators import DiagLinearOperator, KroneckerProductLinearOperator
from linear_operator.utils.warnings import PerformanceWarning

from ..callers import called_from, frames
from .pointwise import MAX_DENSE_ENTRIES, PointwiseOperator

WRAP_EVERYTHING = (
    "Wrap the whole kernel, with its sums and products, as in SampletKernel(k1 + k2) or "
    "SampletKernel(MultitaskKernel(k, num_tasks)); only a ScaleKernel may stay outside, unless "
    "checkpoint_kernel is on, or from_batch_mvn or .mul follows. In place of BoTorch's MultiTaskGP "
    "or KroneckerMultiTaskGP, use sampletgp_torch.bo.SampletMultiTaskGP or "
    "SampletKroneckerMultiTaskGP. The likelihood must be Gaussian, with independent noise."
)
CORRELATED_NOISE = (
    "A MultitaskGaussianLikelihood of rank > 0 correlates the noise of a point's outputs, but the "
    "compressed factor needs independent noise. Use rank=0. For errors that the outputs share, "
    "add a MultitaskKernel with a very short lengthscale to the kernel."
)
_DENSE_REMEDIES = (
    "To train, use SampletMarginalLogLikelihood, SampletGP or, in BoTorch, SampletSingleTaskGP: "
    "after `import botorch`, GPyTorch's own log_prob takes a dense Cholesky. "
    f"{WRAP_EVERYTHING} For the matrix itself, index the operator or raise "
    "Compression(dense_below=...)."
)
# The callers, by module, that get a remedy of their own.
_LEAVE_ONE_OUT = ("gpytorch.mlls.leave_one_out_pseudo_likelihood", "botorch.cross_validation")
_LEAVE_ONE_OUT_REMEDY = (
    "LeaveOneOutPseudoLikelihood and BoTorch's loo_cv always need it. Call "
    "sampletgp_torch.leave_one_out(model): it gives the same means and variances for the "
    "cost of a training step or two. They have no gradient, so train with `fit`."
)
# The modules of linear_operator's own iterative solvers.
_ITERATIONS = tuple(f"linear_operator.utils.{name}" for name in ("linear_cg", "lanczos", "minres"))


def check_dense(matrix: PointwiseOperator) -> None:
    """Refuse a huge dense matrix, and announce a large one that is formed in order to solve."""
    rows, columns = matrix.matrix_shape
    size = f"a dense {rows:,} x {columns:,} kernel matrix ({8e-9 * rows * columns:.2g} GB)"
    remedy = _LEAVE_ONE_OUT_REMEDY if called_from(*_LEAVE_ONE_OUT) else _DENSE_REMEDIES
    if rows * columns > MAX_DENSE_ENTRIES:
        raise RuntimeError(f"Refusing to form {size}. {remedy}")
    if matrix.has_noise or (matrix.is_symmetric and called_from("linear_operator.")):
        announce(f"Forming {size}, which bypasses the compression. {remedy}")


def check_product(matrix: PointwiseOperator) -> None:
    """Announce a product that iterates on the matrix, or forms it from the identity."""
    if any(frame.f_code.co_name == "to_dense" for frame in frames()):
        matrix._check_dense()
    if called_from(*_ITERATIONS):
        announce(
            "GPyTorch is running conjugate gradients or Lanczos on a SampletKernel's matrix, which "
            "bypasses the compression: it is approximate, and each iteration evaluates every "
            f"entry. {WRAP_EVERYTHING}"
        )


def refuse_correlated_noise(addend: Any) -> None:
    """Call before adding anything but a diagonal to a prior covariance."""
    is_product = isinstance(addend, KroneckerProductLinearOperator)
    is_correlated = is_product and not isinstance(addend, DiagLinearOperator)
    if is_correlated and called_from("gpytorch.likelihoods.multitask_gaussian_likelihood"):
        raise NotImplementedError(CORRELATED_NOISE)


def announce_stock_prediction() -> None:
    """Call before a solve with the compressed factor."""
    if called_from("gpytorch.models.exact_prediction_strategies"):
        announce(
            "GPyTorch's own prediction is running, which bypasses the accuracy checks for "
            "predictions and forms dense test-by-train matrices. Return SampletKernel's result "
            "from `forward` unchanged, without add_jitter, and leave lazily_evaluate_kernels on; "
            "or use SampletGP."
        )


def announce(message: str) -> None:
    warnings.warn(message, PerformanceWarning, stacklevel=3)
