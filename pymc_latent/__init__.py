"""Exact, compiled Gibbs sampling of latent-variable models written in PyMC."""
