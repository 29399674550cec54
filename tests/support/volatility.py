"""The textbook's stochastic volatility sampler, for the tests that need its vague priors."""

import pymc as pm
import pytensor.tensor as pt

import pymc_latent as pml


def vague_volatility_sampler(y):
    """Return the model for the returns y, and its steps: the path, then its coefficients, then its variance `s2`."""
    with pm.Model() as model:
        mu, phi, s2 = pm.Normal("mu", 0, 1e4), pm.Normal("phi", 0, 1e4), pm.InverseGamma("s2", 1e-9, 1e-9)
        h = pm.AR("h", [mu, phi], sigma=s2**0.5, constant=True, init_dist=pm.Normal.dist(0, 30), shape=len(y))
        pm.Normal("y", 0, pt.exp(h / 2), observed=y)
        return model, [pml.FFBS([h]), pml.ConjugateNormal([mu, phi]), pml.ConjugateVariance([s2])]
