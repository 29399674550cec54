"""Importance samplers for the latent scales of heavy-tailed errors, one draw for each particle.

Each proposal is a mixture that includes the prior, so the ratios of prior to proposal are bounded (Hesterberg 1995).
"""

import math

from pymc_latent.kernels.runtime.frame import Stream, Vector, inline, routine
from pymc_latent.kernels.runtime.random import exponential, fill_normal, fill_uniform, gamma, uniform
from pymc_latent.kernels.runtime.special import LOG_2PI, exp, log
from pymc_latent.kernels.sequential.particle_cloud import EXPLORING_COUNT, MEAN, VARIANCE, ParticleCloud

_WIDE_SHARE = 0.1  # of the particles that expect a jump, where the data are yet to be seen
_WIDE_MEAN = 64.0  # of their Laplace scales, whose prior has the mean 2
_DOUBTING_SHARE = 0.2  # of a large cloud, which may take any observation for an outlier
_PRIOR_SHARE = 0.15  # the most of the particles that ignore an observation's residual


@routine
def propose_precisions(rng: Stream, nu: float, precisions: Vector, ratios: Vector) -> None:
    """Draw latent precisions whose prior is Gamma(ν/2, ν/2). Some are fourth powers of uniforms, and so may be tiny."""
    half = nu / 2
    for k in range(precisions.size):
        precisions[k] = uniform(rng) ** 4 if uniform(rng) < _WIDE_SHARE else gamma(rng, half) / half
    constant = half * math.log(half) - math.lgamma(half)
    for k in range(precisions.size):
        w = precisions[k]
        ratios[k] = 1 / (1 - _WIDE_SHARE + _WIDE_SHARE * _wide_to_prior(w, log(w), half, constant))


@routine
def propose_laplace_scales(rng: Stream, scales: Vector, ratios: Vector) -> None:
    """Draw latent scales whose prior is exponential with the mean 2."""
    for k in range(scales.size):
        scales[k] = exponential(rng) * (_WIDE_MEAN if uniform(rng) < _WIDE_SHARE else 2.0)
        wide_to_prior = 2 / _WIDE_MEAN * exp(scales[k] * (0.5 - 1 / _WIDE_MEAN))
        ratios[k] = 1 / (1 - _WIDE_SHARE + _WIDE_SHARE * wide_to_prior)


@routine
def propose_noises(c: ParticleCloud, nu: float, squares: Vector, noises: Vector, ratios: Vector) -> None:
    """Draw the variances σ²/w of a Student-t observation's error, whose squared scales σ² are `squares`.

    The cloud's signal is the observation's residual. Most precisions w are drawn from their posterior given an estimate
    e of the error, Gamma((ν + 1)/2, (ν + e²/σ²)/2), which is exact if the signal has no variance. In a large cloud
    some are fourth powers of uniforms.
    """
    half, rng, gammas, residuals, variances = nu / 2, c.rng, c.work, c.signal[MEAN], c.signal[VARIANCE]
    constant = math.lgamma(half + 0.5) - math.lgamma(half) - (math.log(half) + LOG_2PI) / 2  # of the t density
    doubting = _DOUBTING_SHARE if noises.size >= EXPLORING_COUNT else 0.0
    gamma_constant = half * math.log(half) - math.lgamma(half)
    fill_normal(rng, noises)
    fill_uniform(rng, ratios)
    for k in range(noises.size):
        gammas[k] = 2 * gamma(rng, half)
    for k in range(noises.size):
        share, error = _mixture(nu, squares[k], residuals[k], variances[k])
        wide = doubting if variances[k] > 0 else 0.0
        is_prior, u = ratios[k] < share, (1 - ratios[k]) / _DOUBTING_SHARE
        w = (gammas[k] + (0.0 if is_prior else noises[k] * noises[k])) / (nu + (0.0 if is_prior else error))
        w = (u * u) * (u * u) if ratios[k] > 1 - wide else w
        log_w = log(w)
        fitted_to_prior = exp((half + 0.5) * log(1 + error / nu) + (log_w - error * w - LOG_2PI) / 2 - constant)
        doubt = wide * _wide_to_prior(w, log_w, half, gamma_constant) if wide > 0 else 0.0
        noises[k], ratios[k] = squares[k] / w, 1 / (share + (1 - share - wide) * fitted_to_prior + doubt)


@inline
def _wide_to_prior(w: float, log_w: float, half: float, constant: float) -> float:
    """Return the density of a uniform's fourth power over that of Gamma(half, half), which has this log `constant`."""
    return 0.25 * exp((0.25 - half) * log_w + half * w - constant) if w < 1 else 0.0


@inline
def _mixture(nu: float, square: float, residual: float, variance: float) -> tuple[float, float]:
    """Return the prior's share in the proposal, and the estimate of e²/σ²."""
    distance, spread = residual * residual / square, max(variance, 0.0) / square
    noise = (nu + distance) / (nu + 1)
    kept = noise / (noise + spread)  # the part of the residual that is error
    return _PRIOR_SHARE * spread / (spread + 0.5), kept * (kept * distance + spread)
