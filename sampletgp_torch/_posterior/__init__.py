"""The posterior of a compressed model, prepared once, so that a query's cost hardly grows with N.

    treecode     the tree and its table of errors, which all queries share
    cells        space cut into cells, in each of which a prediction is one smooth function
    interpolant  means: tree sums of the weights `A⁻¹ y`
    sets         each cell's conditioning set, and its Cholesky factor
    weights      local kriging weights on such a set
    kriging      variances: sets widen until random draws find them good enough
    joint        covariances between points that have different sets
    products     the covariance of many points times vectors, by one H² matrix and solves
    prepared     all of that for one request, each part made when it is first needed
    stored       a prepared posterior as arrays, from which it is restored without a factor

Everything here works on arrays. Derivatives in the test points are further columns of the same
computation: with `order` 1 or 2, results have an axis `J` as in `derivative_tiles`.
"""
