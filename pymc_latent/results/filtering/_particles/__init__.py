"""The particle filter for models that are Gaussian given their log-variances, latent scales or regimes."""
