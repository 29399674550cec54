"""Reads a PyMC model into variables and log-density terms, and checks the result against PyMC's own log-density."""
