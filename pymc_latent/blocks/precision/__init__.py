"""Builds the sparse posterior precision matrix of regression coefficients from Gaussian priors and likelihoods."""
