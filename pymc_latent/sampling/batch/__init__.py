"""Batches: fit one model to each of many series."""
