"""The kernel matrix plus noise, solved through its sparse factor in the samplet basis."""

import warnings
from typing import Any, Self

import numpy as np
import torch
from linear_operator.operators import LinearOperator, RootLinearOperator
from linear_operator.utils.broadcasting import _matmul_broadcast_shape
from scipy.sparse import sparray
from torch import Tensor

from ..._system import PREDICTION, TRAINING, Budget, compressed_matrix
from ..._system.cholesky.basis.public import SampletBasis
from ..._system.lowrank import unsplit
from ..callers import called_from
from ..derivatives import final
from ..kernels.density import warn_if_dense
from ..kernels.evaluation import kernel_blocks, kernel_pairs, kernel_product
from ..kernels.interface import KernelForm
from ..kernels.lowrank.paths import prior_paths
from ..sampling import root_samples
from ..tensors import BatchMap, map_groups, numbered, with_batch, working
from ..validation import MISSING_TARGETS, require_finite
from . import bypass
from .deprecated import FactoredMatrix
from .pointwise import PointwiseOperator
from .root import FactorRoot
from .solves import Probes
from .systems import DifferentiableSystem
from .workspace import Element, Workspace

_SMALL = 1024  # a dense matrix of this size is cheap, whatever `dense_below` says
_WAVES_ARE_CONSTANT = (
    "Prior samples at this many points have no gradient in the kernel's hyperparameters. Use "
    ".sample(), or raise Compression(dense_below=...) above the number of points."
)


class SampletLinearOperator(PointwiseOperator):
    """`k(x1, x2) + diag(noise)`, with solves and log-determinants by a compressed factor.

    Get one from `SampletKernel(...)(x).evaluate_kernel()`, and add the noise with `add_diagonal`
    or a `DiagLinearOperator`. Nothing is built until a solve needs it. Entries and slices are
    exact. So are products, except that those of a large square matrix take O(N) time and err by
    1e-5 times the tolerance.

    Args:
        x1: `(*batch, n, d)`.
        x2: `(*batch, k, d)`.
        theta: `(*batch, P)` hyperparameters of `form`.
        noise: `(*batch, 1)`, `(*batch, n)`, or `(*batch, 0)` for none.
    """

    _systems_for: tuple[Any, ...] = ()  # the state of the tensors that `_systems` came from

    def __init__(
        self,
        x1: Tensor,
        x2: Tensor,
        theta: Tensor,
        noise: Tensor,
        *,
        form: KernelForm,
        workspace: Workspace,
    ) -> None:
        self._store(x1, x2, noise, theta.shape[:-1])
        super().__init__(self.x1, self.x2, theta, self.noise, form=form, workspace=workspace)
        self.theta, self.form, self.workspace = theta, form, workspace
        self._systems: dict[int, DifferentiableSystem] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_systems": {}, "_systems_for": ()}

    def _rebuild(
        self, x1: Tensor, x2: Tensor, noise: Tensor, batch_map: BatchMap | None = None
    ) -> Self:
        theta = self.theta if batch_map is None else batch_map(self.theta, 1)
        return type(self)(x1, x2, theta, noise, **self._kwargs)

    def _in_workspace(self, workspace: Workspace) -> Self:
        """The same matrix, with other options or another cache."""
        return type(self)(*self._args, form=self.form, workspace=workspace)

    def _scale_function(self, factor: Tensor, noise: Tensor) -> Self:
        theta = self.form.scaled(working(self.theta), factor)
        return type(self)(self.x1, self.x2, theta, noise, **self._kwargs)

    def _blocks(self, left: Tensor, right: Tensor) -> Tensor:
        return kernel_blocks(self.form, working(self.theta), left, right)

    def _pairs(self, left: Tensor, right: Tensor) -> Tensor:
        return kernel_pairs(self.form, working(self.theta), left, right)

    def _product(self, left: Tensor, right: Tensor, rhs: Tensor) -> Tensor:
        options = self.workspace.compression
        return kernel_product(self.form, working(self.theta), left, right, rhs, options)

    @property
    def _is_small(self) -> bool:
        return max(self.matrix_shape) < max(_SMALL, self.workspace.compression.dense_below)

    def _check_dense(self) -> None:
        if not self._is_small:
            bypass.check_dense(self)

    def _matmul(self, rhs: Tensor) -> Tensor:
        bypass.check_product(self)
        return super()._matmul(rhs)

    def __add__(self, other: Any) -> Any:
        bypass.refuse_correlated_noise(other)
        return super().__add__(other)

    def _element(self, index: int) -> Element:
        """The tensors of a symmetric operator's batch element at this flat index."""
        if not self.is_symmetric:
            raise RuntimeError(
                "Only the kernel matrix of one set of points with itself can be factored, but "
                f"this {tuple(self.matrix_shape)} block is between different points."
            )
        # Either side gets half of the gradient in the points, if they are distinct tensors.
        points = self.x1 if self.x1 is self.x2 else self.x1 + (self.x2 - self.x1) / 2
        theta = with_batch(self.theta, self.batch_shape, 1)
        noise = self.noise if self.has_noise else self.noise.new_zeros(*self.batch_shape, 1)
        place = np.unravel_index(index, self.batch_shape) if self.batch_shape else ()
        return points[place], theta[place], noise[place]

    def system(
        self, index: int, budget: Budget = TRAINING, targets: Tensor | None = None
    ) -> DifferentiableSystem:
        """Of the batch element at this flat index; once factored, kept while the tensors stay.

        Args:
            targets: `(N, k)` residuals that the accuracy should suit, unless already factored.
        """
        versions = [(t.requires_grad, t.is_inference() or t._version) for t in self._args]
        state = (budget, torch.is_grad_enabled(), versions)
        if state != self._systems_for:
            self._systems = {}
            self._systems_for = state
        system = self._systems.get(index)
        if system is None or not system.lazy.is_built:
            element = self._element(index)
            request = self.workspace.request(self.form, element, budget, targets)
            if self.size(-1) >= request.options.dense_below:
                warn_if_dense(self.form, working(element[1].detach()), request.points)
            system = self._systems[index] = self.workspace.system(index, element, request)
        return system

    def factored(self, *, predicting: bool = False) -> list[FactoredMatrix]:
        """Deprecated. One lazy factorisation per batch element, as release 0.1.0 gave them."""
        warnings.warn(
            "SampletLinearOperator.factored is deprecated. Use the operator's own solve, "
            "inv_quad_logdet and root_decomposition.",
            DeprecationWarning,
            stacklevel=2,
        )
        budget = PREDICTION if predicting else TRAINING
        indices = range(self.batch_shape.numel())
        return [FactoredMatrix.of(self.system(index, budget)) for index in indices]

    def compressed_matrix(self) -> tuple[sparray, SampletBasis]:
        """The sparse matrix in samplet coordinates, and their basis. Nothing is factored."""
        if self.batch_shape.numel() != 1:
            raise ValueError(f"Select one element of the batch {tuple(self.batch_shape)} first.")
        request = self.workspace.request(self.form, self._element(0), TRAINING)
        return compressed_matrix(unsplit(request))

    def _columns(self, rhs: Tensor) -> Tensor:
        """A right-hand side as checked `(*batch, N, k)` float64 columns."""
        _matmul_broadcast_shape(self.shape, rhs.shape)
        columns = working(rhs.unsqueeze(-1) if rhs.dim() == 1 else rhs)
        require_finite("The targets", columns, row_dim=-2, remedy=MISSING_TARGETS)
        return columns

    def solve(self, right_tensor: Tensor, left_tensor: Tensor | None = None) -> Tensor:
        if self.size(-1) >= self.workspace.compression.dense_below:
            bypass.announce_stock_prediction()
        columns = self._columns(right_tensor)

        def solve(element: int, rhs: Tensor) -> Tensor:
            solution = self.system(element).solve(rhs.transpose(0, 1).flatten(1))
            return solution.unflatten(1, (len(rhs), -1)).transpose(0, 1)

        out = map_groups(solve, numbered(self.batch_shape), columns).to(self.x1)
        if left_tensor is not None:
            out = left_tensor @ out
        return out.squeeze(-1) if right_tensor.dim() == 1 else out

    def _solve(self, rhs: Tensor, preconditioner: Any = None, num_tridiag: int = 0) -> Any:
        if num_tridiag:
            return super()._solve(rhs, preconditioner, num_tridiag)
        return self.solve(rhs)

    def gaussian_terms(self, rhs: Tensor, probes: Probes | None = None) -> tuple[Tensor, Tensor]:
        """`(*batch, k)` quadratic forms and `(*batch,)` log-determinants, in float64 on the CPU.

        Args:
            rhs: `(*batch, N, k)`. Batch elements that share a matrix share its factor.
            probes: For the stochastic trace in the gradient; it is exact without.
        """
        columns = self._columns(rhs)

        def evaluate(element: int, rhs: Tensor) -> Tensor:
            targets = rhs.transpose(0, 1).flatten(1)
            terms = self.system(element, TRAINING, targets).inv_quad_logdet(targets, probes)
            forms = terms[:-1].view(len(rhs), rhs.size(-1))
            return torch.cat([forms, terms[-1].expand(len(rhs), 1)], dim=1)

        terms = map_groups(evaluate, numbered(self.batch_shape), columns)
        return terms[..., :-1], terms[..., -1]

    def inv_quad_logdet(
        self, inv_quad_rhs: Tensor | None = None, logdet: bool = False, reduce_inv_quad: bool = True
    ) -> tuple[Tensor | None, Tensor | None]:
        rhs = self.x1.new_zeros(self.size(-1), 0) if inv_quad_rhs is None else inv_quad_rhs
        forms, logdets = self.gaussian_terms(rhs)
        forms = forms.sum(-1) if reduce_inv_quad else forms
        return (
            None if inv_quad_rhs is None else forms.to(self.x1),
            logdets.to(self.x1) if logdet else None,
        )

    def inv_quad(self, inv_quad_rhs: Tensor, reduce_inv_quad: bool = True) -> Tensor:
        forms = self.gaussian_terms(inv_quad_rhs)[0]
        return (forms.sum(-1) if reduce_inv_quad else forms).to(self.x1)

    def root_decomposition(self, method: str | None = None) -> LinearOperator:
        """A dense Cholesky factor if small; else the implicit square root of the sparse factor."""
        is_in_product = called_from("linear_operator.operators.mul_")  # it forms the root anyway
        if self._is_small or method is not None or is_in_product:
            return super().root_decomposition(method=method or "cholesky")
        return RootLinearOperator(FactorRoot(self, inverse=False))

    def root_inv_decomposition(
        self,
        initial_vectors: Tensor | None = None,
        test_vectors: Tensor | None = None,
        method: str | None = None,
    ) -> LinearOperator:
        if self._is_small or method is not None:
            return super().root_inv_decomposition(
                initial_vectors, test_vectors, method=method or "cholesky"
            )
        return RootLinearOperator(FactorRoot(self, inverse=True))

    def zero_mean_mvn_samples(
        self, num_samples: int, generator: torch.Generator | None = None
    ) -> Tensor:
        """`(num_samples, *batch, N)` draws. Many points without noise take random features."""
        if self._is_small or self.has_noise or not self.form.has_prior_paths:
            return root_samples(self, num_samples, generator)
        draws = []
        for points, theta, _ in map(self._element, range(self.batch_shape.numel())):
            paths = prior_paths(self.form.bind(theta), points, num_samples, generator=generator)
            tripwire = final(_WAVES_ARE_CONSTANT, lambda _: torch.zeros(()), theta)
            draws.append(paths(working(points)) + tripwire)
        shape = (num_samples, *self.batch_shape, self.size(-1))
        return torch.stack([draw.mT for draw in draws], dim=1).reshape(shape).to(self.x1)


def as_samplet_operator(covariance: LinearOperator) -> SampletLinearOperator:
    """Evaluate a model's lazy covariance, which must come from a `SampletKernel`."""
    operator = covariance.evaluate_kernel()
    if not isinstance(operator, SampletLinearOperator):
        raise TypeError(
            f"The model's covariance is a {type(operator).__name__}, which would be solved "
            f"densely or by conjugate gradients. {bypass.WRAP_EVERYTHING}"
        )
    return operator
