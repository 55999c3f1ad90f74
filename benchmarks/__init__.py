"""Benchmarks, run from the checkout with `make benchmark` and `make accuracy`."""
