"""Random scenes and their scoring, which the tests and the benchmarks share."""
