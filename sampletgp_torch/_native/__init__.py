"""Layer 0: array types, BLAS for compiled loops, threads and the memory budget."""
