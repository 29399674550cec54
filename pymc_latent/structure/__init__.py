"""Reads a model's graph into factors and blocks. Draws nothing. Private."""
