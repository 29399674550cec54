"""Blocks for many series at once: matrices of coefficients, and factors with their loadings."""
