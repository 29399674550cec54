"""Bridge sampling: the integral Z of a density f, from draws that follow f / Z.

For a normalised g, and shares s and 1 - s of the information, put a = s f / (s f + (1 - s) Z g).
Then s E_f[1 - a] = (1 - s) E_g[a]. The optimal bridge of Meng and Wong solves this for Z, with
averages in place of the expectations.
"""

from collections.abc import Callable
from typing import Any

import arviz as az
import numpy as np
from scipy import optimize, stats
from scipy.special import log_expit, logsumexp

from pymc_latent.montecarlo.estimates import Estimate

_FEWEST_DRAWS = 20


def bridge_sampling(
    draws: np.ndarray, log_density: Callable[[np.ndarray], np.ndarray], *, random_seed: Any = None
) -> Estimate:
    """Estimate log Z from draws (chain, draw, d) and log f, a function from (n, d) to (n,).

    The first half of each chain fits a normal g and the second half enters the estimate, since using
    the same draws for both biases it. Unconstrained coordinates suit that g best. The standard error
    allows for autocorrelation and for disagreement between chains.
    """
    draws = np.asarray(draws, dtype=float)
    if draws.ndim != 3 or draws.shape[1] < _FEWEST_DRAWS or not draws.size:
        raise ValueError(
            f"Bridge sampling needs draws of shape (chain, draw, d) with at least {_FEWEST_DRAWS} "
            f"in each chain, not {draws.shape}."
        )
    if not np.isfinite(draws).all():
        raise ValueError("The draws contain NaN or infinite values.")
    chains, length, size = draws.shape
    normal = _fit_normal(draws[:, : length // 2].reshape(-1, size))
    held_out = draws[:, length // 2 :].reshape(-1, size)
    fresh = normal.rvs(len(held_out), random_state=np.random.default_rng(random_seed)).reshape(-1, size)

    at_draws = (log_density(held_out) - normal.logpdf(held_out)).reshape(chains, -1)
    at_fresh = log_density(fresh) - normal.logpdf(fresh)
    at_fresh[np.isnan(at_fresh)] = -np.inf
    if not np.isfinite(at_draws).all():
        raise ValueError("The log-density is not finite at some of the draws, so they do not follow it.")
    if not np.isfinite(at_fresh.max()):
        raise ValueError("The log-density is -inf everywhere around the draws, or +inf somewhere.")
    log_odds = np.log(_ess(at_draws) / at_fresh.size)

    def log_terms(log_z: float) -> tuple[np.ndarray, np.ndarray]:
        return log_expit(log_z - log_odds - at_draws), log_expit(at_fresh + log_odds - log_z)

    def imbalance(log_z: float) -> float:
        from_draws, from_fresh = log_terms(log_z)
        return log_odds + logsumexp(from_draws) - logsumexp(from_fresh)

    # The imbalance rises with log Z, and has changed sign well within this distance of the ratios.
    reach = 50
    finite = np.concatenate([at_draws.ravel(), at_fresh[at_fresh > -np.inf]])
    log_z = optimize.brentq(imbalance, at_draws.min() - reach, finite.max() + reach, maxiter=1000)
    from_draws, from_fresh = (np.exp(terms - logsumexp(terms)) * terms.size for terms in log_terms(log_z))
    variance = from_draws.var(ddof=1) / _ess(from_draws) + from_fresh.var(ddof=1) / from_fresh.size
    return Estimate(float(log_z), float(np.sqrt(variance)))


def _fit_normal(points: np.ndarray) -> Any:
    try:
        root = np.linalg.cholesky(np.atleast_2d(np.cov(points, rowvar=False)))
    except np.linalg.LinAlgError:
        raise ValueError(
            "The draws have a singular covariance: a coordinate is constant or determined by the others, "
            "or there are too few draws."
        ) from None
    return stats.multivariate_normal(points.mean(axis=0), stats.Covariance.from_cholesky(root))


def _ess(values: np.ndarray) -> float:
    return float(az.ess(values, method="mean"))
