"""Models, data and reference posteriors that both the tests and the benchmarks use."""
