"""Compiled draws from conditional distributions, a few Metropolis moves, and the loop that runs a sweep."""
