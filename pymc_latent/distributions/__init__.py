"""`StatePath`, the Kalman likelihood, and the priors that PyMC lacks."""
