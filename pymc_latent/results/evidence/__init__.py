"""The marginal likelihood and one-step-ahead predictive densities, both with the latent paths integrated out."""
