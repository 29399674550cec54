"""Translates a PyMC model into the variables and density factors that the samplers use, and verifies the result."""
