"""Functions that use a fitted model: forecasts, impact analysis, smoothing, marginal likelihoods and plots."""
