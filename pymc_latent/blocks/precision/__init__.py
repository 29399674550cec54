"""Lays Gaussian rows out as a sparse precision matrix."""
