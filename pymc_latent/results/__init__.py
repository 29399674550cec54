"""Forecasts, components, log-likelihood, evidence and plots."""
