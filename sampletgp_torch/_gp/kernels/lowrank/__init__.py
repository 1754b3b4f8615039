"""Periodic, linear, index and constant kernels in a sum, split from the rest of it."""
