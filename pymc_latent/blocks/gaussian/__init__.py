"""Paths and coefficients that are jointly Gaussian."""
