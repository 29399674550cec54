"""Samplers and estimators for a plain log-density or a small PyMC model."""

from pymc_latent.montecarlo.estimates import Estimate, batch_means_se
from pymc_latent.montecarlo.importance import WeightedDraws, importance_sampling
from pymc_latent.montecarlo.inverse_cdf import inversion
from pymc_latent.montecarlo.markov import MarkovChain
from pymc_latent.montecarlo.rejection import accept_reject

__all__ = [
    "Estimate",
    "MarkovChain",
    "WeightedDraws",
    "accept_reject",
    "batch_means_se",
    "importance_sampling",
    "inversion",
]
