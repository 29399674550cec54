"""Reads a PyMC model into variables and terms, and has PyMC judge that reading."""
