"""Bringing a result up to date with new and revised data: `pml.update`."""
