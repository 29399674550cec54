"""Blocks of state paths and regression coefficients that are jointly Gaussian given the rest of the model."""
