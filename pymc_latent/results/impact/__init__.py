"""Causal impact analysis: the effect of an intervention, measured against a forecast from the data before it."""
