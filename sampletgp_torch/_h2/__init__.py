"""H² matrices of a kernel on scattered points: a kernel-independent fast multipole method.

The library multiplies by `K = k(X, X)` in O(N), evaluates the small blocks of `K` between local
averages, and differentiates both in the kernel's hyperparameters. It knows no solver. A product
takes four steps, of which the first depends on the points alone:

    clusters = Clusters.build(points, axis_scales, max_memory)
    table = tabulate_errors(clusters, kernel)
    matrix = H2Matrix.plan(clusters, table, limit, max_memory)
    evaluator = BlockEvaluator.of(kernel, clusters, max_memory, shows_progress=False)
    result = clusters.from_tiles(matrix.multiply(evaluator, clusters.to_tiles(v)), v.shape[1])

1. A binary cluster tree splits the points (`tree`). Each cluster has a *skeleton*: some of its own
   points, which interpolate its far field. In fact it has a nested sequence of them, so that each
   block can take the smallest that is accurate enough (`skeletons`). *Multipoles*, short for
   multipole coefficients, are weights on a skeleton's points that stand in for weights on all of
   the cluster's points. *Transfer matrices* take them from one skeleton to the next smaller one.
2. Admissibility is measured, not geometric. The interpolation error of every skeleton is tabulated
   against distance, by testing it on the actual kernel (`probes`). A pair of clusters is admissible
   if the table promises its block within a limit (`admissibility`). For a smooth kernel even a
   cluster with itself can be admissible, and a negligible block is dropped.
3. Pairs are split from the root down until they are admissible (`product`). A leaf is its own exact
   skeleton, so the near field needs no code of its own.
4. No kernel value is stored. Each product evaluates them again, a cacheful at a time (`evaluator`).

For factorisations, `scaling` gives each cluster eight scaling functions, which are local averages,
and `blocks` evaluates the kernel between those of any two clusters. For predictions, `covers` sums
over the tree at new points, and `store` gives such blocks on demand. `forces` differentiates
products and blocks in the points. `partition` divides the tree among the processes of a distributed
run, which are called ranks.

A kernel with several outputs gets a subtree for each, as no skeleton interpolates across them.

All data are held in *tiles*, 8 × 8 matrices that fit the vector registers (`_native/registers.py`).
A leaf has eight points, skeletons grow by multiples of eight, and vectors go eight columns at a
time. So sizes and offsets count tiles, unless they say otherwise.
"""
