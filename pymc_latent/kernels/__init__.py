"""Numba functions on arrays. Imports neither PyMC nor PyTensor. Private."""
