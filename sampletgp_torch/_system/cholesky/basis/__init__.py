"""The cluster tree, the samplet basis and its transforms, which depend only on the points.

A binary tree halves the points. Going up, each cluster turns its children's `2m` *scaling
functions* by an orthogonal matrix into `m` scaling functions Φ, which span the polynomials up to
the degree on its points, and `m` *samplets* Ψ, which are orthogonal to those polynomials. All
samplets and the root's Φ are an orthonormal basis `T`. A function that is nearly a polynomial on a
cluster has a small coefficient on its samplets, so `T K Tᵀ` is nearly sparse.

Words:
    cluster: A set of nearby points; a vertex of the tree. A *leaf* has no children.
    level: The clusters at one depth. Level 0 is the root.
    node: One of a cluster's own points, chosen so that values there determine a polynomial of a
        higher degree. Never a vertex of the tree.
    frame: A cluster's small orthogonal matrix, from its points or its children's functions.
    high functions: The orthonormal polynomials beyond Φ that the nodes determine.
"""
