"""Blocks for multivariate models: coefficient matrices, as in a VAR, and factors with their loadings."""
