"""Forecasts of one fit or of a batch."""
