"""Factorisations, products and matrix equations."""
