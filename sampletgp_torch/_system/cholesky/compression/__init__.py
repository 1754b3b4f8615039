"""A kernel matrix in the samplet basis: its sparsity pattern, values and adjoint.

An entry of `T K Tᵀ` is `ψᵀ K ψ'` for two samplets. Where the kernel is nearly a polynomial on two
clusters, its values at their nodes give all such entries of them and of their descendants.
Elsewhere the children's blocks are rotated into the parents'. `upward` does this for clusters of
one level, and `downward` carries the result to samplets of different levels. Both are linear in
the kernel's values, so the gradient is the same two passes, transposed and in reverse.

Words:
    pair: Two clusters of one level. *Far* if interpolated, *near* if made from the children.
    resolved: A cluster that is far from itself, so that only noise is left inside it.
    coupling, detail: A pair's Φ × Ψ and Ψ × Ψ blocks.
    slot: The block between a cluster's samplets and those of a coarser cluster.
    tile: An 8 × 8 piece of a detail or a slot; the unit that is kept or dropped.
    pattern: The tiles that are kept.
    plan: The pairs, slots and pattern: all that is fixed while the hyperparameters move a little.
    truncation: What may be dropped when a plan is made.
"""
