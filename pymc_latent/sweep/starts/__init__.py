"""Chooses where chains start: near PyMC's initial point, and from there dispersed in proportion to the prior."""
