"""Products and solves with the supernodal triangle, in place on `(n, k)` row-major columns."""

import numpy as np

from ...._native.blas import copy, gemm, solve_triangle
from ...._native.compile import compiled
from ...._native.types import Floats, Ints
from .symbolic import Panels, panel_of, rows_of


@compiled
def forward(panels: Panels, storage: Floats, nodes: Ints, x: Floats) -> None:
    """`x ← L⁻¹ x` over ascending `nodes`, once all earlier ones are done."""
    for s in nodes:
        panel = panel_of(panels, storage, s)
        rows = rows_of(panels, s)
        width = panel.shape[1]
        top = rows[0]
        solve_triangle(panel[:width], False, x[top : top + width])
        update = np.empty((len(rows) - width, x.shape[1]))
        gemm(1.0, panel[width:], False, x[top : top + width], False, 0.0, update)
        for i in range(len(update)):
            row = rows[width + i]
            for j in range(x.shape[1]):
                x[row, j] -= update[i, j]


@compiled
def backward(panels: Panels, storage: Floats, nodes: Ints, x: Floats) -> None:
    """`x ← L⁻ᵀ x` over ascending `nodes`, once all later ones are done."""
    for s in nodes[::-1]:
        panel = panel_of(panels, storage, s)
        rows = rows_of(panels, s)
        width = panel.shape[1]
        known = np.empty((len(rows) - width, x.shape[1]))
        for i in range(len(known)):
            row = rows[width + i]
            for j in range(x.shape[1]):
                known[i, j] = x[row, j]
        own = x[rows[0] : rows[0] + width]
        gemm(-1.0, panel[width:], True, known, False, 1.0, own)
        solve_triangle(panel[:width], True, own)


@compiled
def multiply(panels: Panels, storage: Floats, nodes: Ints, x: Floats) -> None:
    """`x ← L x` over ascending `nodes`, once all later ones are done."""
    for s in nodes[::-1]:
        panel = panel_of(panels, storage, s).copy()
        rows = rows_of(panels, s)
        width = panel.shape[1]
        for i in range(width):
            panel[i, i + 1 :] = 0.0
        own = x[rows[0] : rows[0] + width]
        product = np.empty((len(rows), x.shape[1]))
        gemm(1.0, panel, False, own, False, 0.0, product)
        copy(product[:width], own)
        for i in range(width, len(rows)):
            for j in range(x.shape[1]):
                x[rows[i], j] += product[i, j]
