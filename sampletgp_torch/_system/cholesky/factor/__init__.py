"""Sparse Cholesky of a matrix of small dense tiles. It knows nothing of samplets.

For a positive definite `A`, a solver finds a permutation `P` under which `P A Pᵀ = L Lᵀ` has few
entries, and then `L`. With `R = Pᵀ L`, so that `A = R Rᵀ`, a `SparseFactor` gives

    log det A = 2 Σ log Lᵢᵢ,    A⁻¹ b = R⁻ᵀ R⁻¹ b,    bᵀ A⁻¹ b = |R⁻¹ b|²,

and the selected inverse: `A⁻¹` only where `A` has entries. That is all that the gradient of
`log det A` needs, and it follows from `L` at about twice the cost of factoring.

Words:
    group: A few adjacent rows of `A`, which are never separated.
    tile: The dense block between two groups. The pattern lists the tiles that are stored.
    supernode: Groups, adjacent in elimination order, whose columns of `L` are stored with the same
        rows, at the price of some zeros. Shapes call their number `S`.
    panel: A supernode's entries, as one dense matrix for BLAS: its diagonal block, then the rows
        below it.
    update: The product of a panel's rows with each other that is subtracted from a later panel.
    elimination tree: A supernode's parent is the first that it updates. All others that it
        updates lie on the way from there to the root.
    schedule: The order in which threads take panels, children before parents.

A solver does once what depends on the pattern alone: `ordering` orders the groups and merges
them into supernodes, and `symbolic` lays out panels and updates as a `Structure`. For each set of
values, `numeric` factors and inverts, and `substitution` solves. `supernodal` runs those loops on
threads; `cholmod` lets CHOLMOD factor and solve, in the same order. Another solver
subclasses `SupernodalSolver` as that one does.
"""

from .cholmod import CholmodSolver
from .supernodal import SparseFactor, SupernodalSolver

SOLVERS = {solver.name: solver for solver in (SupernodalSolver, CholmodSolver)}

__all__ = ["SOLVERS", "SparseFactor", "SupernodalSolver"]
