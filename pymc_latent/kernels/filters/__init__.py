"""Filters of state-space systems, and the draws of their paths."""
