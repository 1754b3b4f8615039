"""Gaussian processes on large, low-dimensional data, in a samplet basis."""
