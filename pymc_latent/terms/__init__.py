"""The data structures that a PyMC model is read into: variables, log-density terms and auxiliary variables."""
