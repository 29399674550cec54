"""Assigns steps, runs chains and builds the result."""
