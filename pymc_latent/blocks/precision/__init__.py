"""Builds the sparse posterior precision matrix of regression coefficients from their Gaussian rows."""
