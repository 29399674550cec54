"""The marginal likelihood, with the latent paths integrated out."""
