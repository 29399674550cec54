"""Forecasts of linear models conditional on a scenario: some future values of the observed series."""
