"""What compiled numerics need from the machine: BLAS, threads, memory, ranks and a code cache.

This folder imports no other, and knows nothing of kernels or Gaussian processes.
"""
