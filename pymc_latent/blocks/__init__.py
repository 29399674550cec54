"""Conditional laws of some variables given the rest, each proved or declined."""
