"""The data structures of a translated PyMC model: its variables, density factors and auxiliary variables."""
