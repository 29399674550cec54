"""Factories that declare common models in plain PyMC."""
