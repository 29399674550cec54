"""Coefficients with a shrinkage prior: a spike and slab, or local scales such as the horseshoe's."""
