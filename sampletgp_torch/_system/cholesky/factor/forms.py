"""Many quadratic forms `bᵀ A⁻¹ b` of sparse, similar vectors."""

import itertools

import numpy as np

from ...._native.types import Floats, Ints
from . import substitution
from .symbolic import Structure

_STAGES = (0.05, 0.15, 0.4)  # shares of the work after which the columns are thinned out again
_EIGH_FLOPS = 40  # per cubed size, counted at the speed of a matrix product


def inverse_forms(
    structure: Structure, storage: Floats, rows: Ints, values: Floats, tolerance: float
) -> Floats:
    """See `SparseFactor.inverse_forms`.

    The forward solve visits only the paths from the rows to the root. Most of its work lies near
    the root, where little is left of what tells the columns apart; so on the way up they are
    replaced by fewer combinations.
    """
    panels, owner, columns = structure.panels, structure.owner, structure.place[rows]
    schedule = structure.updates.schedule
    nodes = schedule[substitution.reached(structure.parent, owner[columns])[schedule]]
    starts = np.append(0, np.cumsum(np.diff(panels.first)[nodes]))
    work = np.append(0, np.cumsum(np.diff(panels.offsets)[nodes]))
    shift = np.zeros(len(schedule), np.int64)
    shift[nodes] = starts[:-1] - panels.first[nodes]
    where = np.arange(len(owner)) + shift[owner]

    x = np.zeros((starts[-1], values.shape[1]))
    x[where[columns]] = values
    mixing, forms = np.eye(values.shape[1]), np.zeros(values.shape[1])
    edges = np.unique([0, *np.searchsorted(work, work[-1] * np.array(_STAGES)), len(nodes)])
    for first, last in itertools.pairwise(edges):
        count = x.shape[1]
        if work[-1] - work[first] > count * (2 * len(x) + _EIGH_FLOPS * count):
            kept = _main_directions(x, len(forms) * tolerance**2 / len(edges))
            x, mixing = x @ kept, mixing @ kept
        substitution.forward(panels, storage, nodes[first:last], where - starts[first], x)
        solved, x = np.split(x, [starts[last] - starts[first]])
        if mixing.shape[1] < len(forms):
            forms += np.einsum("ij,ij->i", mixing @ (solved.T @ solved), mixing)
        else:
            forms += np.einsum("ij,ij->j", solved, solved)
    return forms


def _main_directions(x: Floats, budget: float) -> Floats:
    """`(k, fewer)` orthonormal combinations of the columns that lose at most `budget` squared."""
    energies, directions = np.linalg.eigh(x.T @ x)
    energies = np.abs(energies) + np.finfo(float).eps * energies[-1]
    dropped = min(np.searchsorted(np.cumsum(energies), budget), len(energies) - 1)
    return directions[:, dropped:] if dropped else np.eye(len(energies))
