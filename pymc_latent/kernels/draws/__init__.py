"""Draws, Metropolis moves, and the loop that runs and records a sweep."""
