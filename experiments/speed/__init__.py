"""Benchmarks of single operations, each beside a peer in the same run."""
