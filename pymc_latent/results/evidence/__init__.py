"""The marginal likelihood and one-step errors, which integrate paths out."""
