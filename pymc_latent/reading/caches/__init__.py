"""Caches of PyTensor graphs that are shared by models with the same structure. They hold no model and no data."""
