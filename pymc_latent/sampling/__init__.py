"""Sampling: choose a model's steps, run its chains and build the result."""
