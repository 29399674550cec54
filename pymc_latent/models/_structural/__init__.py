"""Structural time series: a sum of components, each with its own path or coefficients."""
