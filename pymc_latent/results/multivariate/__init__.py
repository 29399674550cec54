"""Results for multivariate models: covariances, impulse responses, and variance and historical decompositions."""
