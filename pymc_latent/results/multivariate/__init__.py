"""Results for multivariate models: time-varying covariances, impulse responses and variance decompositions."""
