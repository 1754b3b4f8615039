"""Error and sparsity of a compressed kernel matrix (Example 4.3.9 of the thesis)."""

import time
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse
import torch
from scipy.spatial.distance import cdist

import sampletgp_torch as samplets

from ..config.model import KernelName
from ..config.schema import CompressionStudy
from ..data.dataset import Floats
from ..data.sources import Source
from ..data.synthetic import unit_lattice
from ..methods.dense import correlation
from ..methods.modules import stationary_kernel
from ..runner.isolate import Outcome, peak_memory_gb
from .base import Study, chosen_values

_WARM_UP_SIZE = 500
_COLUMNS, _COLUMNS_AT_ONCE = 256, 32
_PIXELS = 400


class MatrixCompression(Study[CompressionStudy]):
    """The points are a lattice in the unit square."""

    def _open(self, data_dir: Path) -> Source:
        return Source(lambda size, seed: unit_lattice(size, dimension=2))

    def settings(self, name: str) -> Any:
        config = self.config
        return [config.kernel, config.lengthscale, chosen_values(config.methods[name])]

    @staticmethod
    def measure(config: CompressionStudy, name: str, problem: Floats, seed: int) -> Outcome:
        method = config.methods[name]

        def compress(points: Floats) -> Any:
            base = stationary_kernel(config.kernel)
            base.lengthscale = torch.tensor(config.lengthscale, dtype=torch.float64)
            kernel = samplets.SampletKernel(base, method.compression)
            operator = kernel(torch.from_numpy(points)).evaluate_kernel()
            return operator.add_jitter(method.noise).compressed_matrix()

        compress(problem[:_WARM_UP_SIZE])  # loads the compiled code
        start = time.perf_counter()
        matrix, basis = compress(problem)
        values = {"seconds": time.perf_counter() - start, "memory_gb": peak_memory_gb()}
        matrix = scipy.sparse.csr_array(matrix - method.noise * scipy.sparse.eye(len(problem)))
        matrix.eliminate_zeros()
        values |= {
            "entries_per_row": matrix.nnz / len(problem),
            "density": matrix.nnz / len(problem) ** 2,
            "matrix_error": frobenius_error(
                matrix, basis, problem / config.lengthscale, config.kernel
            ),
        }
        return Outcome(values, {"pattern": _picture(matrix)})


def frobenius_error(matrix: Any, basis: Any, points: Floats, kernel: KernelName) -> float:
    """`‖K - Tᵀ matrix T‖ / ‖K‖`, from a sample of the columns; points are in lengthscales."""
    sample = np.random.default_rng(0).permutation(len(points))[:_COLUMNS]
    gaps, norms = [], []
    for columns in np.array_split(sample, -(-len(sample) // _COLUMNS_AT_ONCE)):
        exact = correlation(kernel, cdist(points, points[columns]))
        units = (np.arange(len(points))[:, None] == columns).astype(float)
        restored = basis.inverse_transform(matrix @ basis.transform(units).numpy()).numpy()
        gaps.append(np.linalg.norm(exact - restored))
        norms.append(np.linalg.norm(exact))
    return float(np.linalg.norm(gaps) / np.linalg.norm(norms))


def _picture(matrix: Any) -> Floats:
    """The share of non-zero entries in each pixel."""
    size = matrix.shape[0]
    pixels = min(_PIXELS, size)
    pixel_of = np.arange(size) * pixels // size
    rows, columns = matrix.nonzero()
    counts = np.bincount(pixel_of[rows] * pixels + pixel_of[columns], minlength=pixels**2)
    widths = np.bincount(pixel_of)
    return counts.reshape(pixels, pixels) / np.outer(widths, widths)
