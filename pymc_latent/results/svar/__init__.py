"""Identification of a VAR's shocks, from one date's coefficients and covariance at each posterior draw."""
