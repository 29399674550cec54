"""Factories for multivariate time series: vector autoregressions and factor models."""
