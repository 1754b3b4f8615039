"""Chooses the factorisation, and keeps what outlives one evaluation."""

from typing import Any

import numpy as np
import scipy.sparse

from .._basis import SampletBasis
from .._basis.basis import Basis
from .._compression.kernel import KernelFunction
from .._native.memory import require_memory
from .._native.threads import serial_blas
from .._native.types import Floats
from .checks import Probe
from .control import Evaluation, Layout
from .dense import DenseSystem
from .interface import Diagnostics, System
from .options import Compression
from .timing import timed

_DEGREES = {1: (5, 3), 2: (6, 4), 3: (4, 4), 4: (2, 2)}  # by inputs: smooth kernels, rough kernels


class Factorizer:
    """Factors the kernel matrices of one model, reusing basis, pattern and ordering.

    Its state is a cache that is checked by value at each call: it is never stale, a deep copy
    shares it, and a pickle leaves it out.

    Attributes:
        diagnostics: Of the latest factorisation, if any.
    """

    def __init__(self) -> None:
        self.diagnostics: Diagnostics | None = None
        self._probe: Probe | None = None
        self._layout: tuple[Compression, Layout] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), ()

    def __deepcopy__(self, memo: dict[int, Any]) -> "Factorizer":
        twin = type(self)()
        vars(twin).update(vars(self))
        return twin

    def factorize(
        self,
        points: Floats,
        kernel: KernelFunction,
        noise: Floats,
        options: Compression,
        *,
        targets: Floats | None = None,
        predicting: bool = False,
    ) -> System:
        """Factor `k(points, points) + diag(noise)`.

        Args:
            points: `(N, d)`, finite. Rows appended to the previous call's update its basis.
            noise: `(1,)` for constant noise, else `(N,)`.
            targets: `(N, k)` residuals about to be solved for; the accuracy adapts to them.
            predicting: Ask for the accuracy of predictions, from a pattern that does not depend
                on earlier hyperparameters.
        """
        system: System
        if len(points) < options.dense_below:
            require_memory(24.0 * len(points) ** 2, options.max_memory, "Dense Cholesky")
            system = DenseSystem(points, kernel, noise)
        else:
            seconds: dict[str, float] = {}
            with serial_blas():
                with timed(seconds, "basis"):
                    probe = self._probe_for(points, kernel, options, exact_scales=predicting)
                evaluation = Evaluation(probe, kernel, noise, options, targets, predicting, seconds)
                if predicting:
                    system = evaluation.run(None)[0]
                else:
                    system, layout = evaluation.run(self._take_layout(options, len(noise) > 1))
                    self._layout = options, layout
        self.diagnostics = system.diagnostics
        return system

    def compress(
        self, points: Floats, kernel: KernelFunction, noise: Floats, options: Compression
    ) -> tuple[scipy.sparse.csc_array, SampletBasis]:
        """The `(N, N)` matrix that `factorize` would start from, and the basis that it is in."""
        probe = self._probe_for(points, kernel, options, exact_scales=True)
        matrix = Evaluation(probe, kernel, noise, options).compress()[0]
        return matrix.to_scipy(), SampletBasis._of(probe.basis)

    def _take_layout(self, options: Compression, point_noise: bool) -> Layout | None:
        kept, self._layout = self._layout, None
        if kept and kept[0] == options and kept[1].plan.point_noise == point_noise:
            return kept[1]
        return None

    def _probe_for(
        self, points: Floats, kernel: KernelFunction, options: Compression, *, exact_scales: bool
    ) -> Probe:
        """The basis for these points: the one we have, an update of it, or a new one."""
        scales = _axis_scales(points, kernel)
        dimension = np.count_nonzero(scales)
        if dimension not in _DEGREES:
            raise ValueError(
                f"The kernel varies along {dimension} inputs; samplets are made for 1 to 3 and "
                f"refuse more than {max(_DEGREES)}, where the factor is dense "
                f"({8 * len(points) ** 2 / 1e9:.3g} GB for {len(points)} points). Select inputs "
                "with active_dims, raise Compression(dense_below=...) to go dense on purpose, or "
                "use an approximation such as SVGP or Vecchia's."
            )
        degree = options.degree
        if degree is None:
            degree = _DEGREES[int(dimension)][_is_rough(points[0], kernel)]
        rounded = np.where(scales > 0, np.exp2(np.log2(scales + (scales == 0)).round()), 0.0)
        basis = self._probe.basis if self._probe else None
        if (
            basis
            and basis.degree == degree
            and np.array_equal(basis.points, points[: len(basis.points)])
        ):
            close = np.all((basis.scales <= 2 * scales) & (scales <= 2 * basis.scales))
            if np.array_equal(basis.scales, rounded) or (close and not exact_scales):
                if len(basis.points) < len(points):
                    self._layout = None
                    self._probe = Probe(basis.extended(points[len(basis.points) :]))
                assert self._probe is not None
                return self._probe
        self._probe = self._layout = basis = None  # free them first
        self._probe = Probe(Basis.build(points, degree, rounded, options.max_memory))
        return self._probe


def _axis_scales(points: Floats, kernel: KernelFunction) -> Floats:
    """`(d,)` weights, at most 1, in which clusters should be round; 0 for an idle axis."""
    scales = kernel.axis_scales * [(column != column[0]).any() for column in points.T]
    if not 0 < scales.max() < np.inf:
        return np.eye(len(scales))[0]
    return scales / scales.max()


def _is_rough(point: Floats, kernel: KernelFunction) -> bool:
    """Whether increments have a variance like their length, as for Matérn 1/2, not its square."""
    scales = kernel.axis_scales
    step = np.divide(1e-3, scales, out=np.zeros(len(scales)), where=scales > 0)
    line = (point + np.arange(3)[:, None] * step)[None]
    block = kernel.blocks(line, line)[0]
    single, double = block[0, 0] + block.diagonal()[1:] - 2 * block[0, 1:]
    return bool(double < 3 * single)
