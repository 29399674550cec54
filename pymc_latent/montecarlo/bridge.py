"""Bridge sampling: estimate the normalising constant Z of a density f, from draws that follow f / Z.

Let g be a normalised proposal density, and let s and 1 - s be the shares of the total effective sample size that come
from the draws of f and of g. Put a = s f / (s f + (1 - s) Z g). Then s E_f[1 - a] = (1 - s) E_g[a]. The optimal bridge
of Meng and Wong solves this for Z, with averages in place of the expectations.

Label switching in a mixture gives f several modes, and the chains may have visited any subset of them. So f and g are
each summed over all relabellings, given as a finite group of linear maps (Frühwirth-Schnatter 2004). That multiplies
both integrals by the size of the group and leaves Z as their ratio, whether or not f is symmetric.
"""

from collections.abc import Callable
from typing import Any

import arviz as az
import numpy as np
from scipy import optimize, stats
from scipy.special import log_expit, logsumexp, softmax

from pymc_latent.data.notices import warn
from pymc_latent.montecarlo.estimates import Estimate

LogDensity = Callable[[np.ndarray], np.ndarray]

_FEWEST_DRAWS = 20
_ALIGNMENTS = 4  # rounds of fitting a normal and moving each draw to its likeliest image
_SYMMETRY_PROBES, _SYMMETRY_TOLERANCE = 4, 1e-6
_MOST_EVALUATIONS = 200_000  # of a density that is not symmetric, and so is needed at every image of every draw
_BALANCING_ROUNDS = 200
_LEAST_EVEN_WEIGHTS = 0.1  # their effective sample size, as a share of the draws


def bridge_sampling(
    draws: np.ndarray, log_density: LogDensity, *, group: np.ndarray | None = None, random_seed: Any = None
) -> Estimate:
    """Estimate the log normalising constant of a density f by bridge sampling, from MCMC draws of f.

    `draws` has shape (chain, draw, d). `log_density` is log f, a function from points of shape (n, d) to values of
    shape (n,).

    The first half of each chain is used to fit a normal proposal and the second half enters the estimate, since using
    the same draws for both biases it. The normal fits best in unconstrained coordinates. The standard error allows for
    autocorrelation and for disagreement between chains.

    `group` allows for label switching. It holds the matrices, of shape (maps, d, d), of a finite group of linear maps,
    such as the permutations of a mixture's components. The estimate includes the modes that these maps lead to, even if
    the draws never visit them.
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
    group = np.eye(size)[None] if group is None else group
    draws, labels = align(draws, group)
    normal = _fit_normal(draws[:, : length // 2].reshape(-1, size))

    is_symmetric = _is_symmetric(log_density, draws, group)
    thin = 1 if is_symmetric else min(-(-chains * length * len(group) // _MOST_EVALUATIONS), length // _FEWEST_DRAWS)
    held_out, labels = draws[:, length // 2 :: thin].reshape(-1, size), labels[:, length // 2 :: thin]
    fresh = normal.rvs(len(held_out), random_state=np.random.default_rng(random_seed)).reshape(-1, size)

    def log_ratios(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return log(p / q) at n points, where p is the target density and q is the normal proposal density.

        To allow for label switching, p and q are each summed over all the relabellings of the point, such as
        permutations of regimes. The log ratios have shape (n,). The second result is log p at every relabelling of each
        point, with shape (relabellings, n).
        """
        heights = _at_images(log_density, points, group[:1] if is_symmetric else group)
        heights = np.broadcast_to(np.where(np.isnan(heights), -np.inf, heights), (len(group), len(points)))
        return logsumexp(heights, axis=0) - logsumexp(_at_images(normal.logpdf, points, group), axis=0), heights

    (at_draws, heights), (at_fresh, _) = log_ratios(held_out), log_ratios(fresh)
    if not (np.isfinite(at_draws).all() and np.isfinite(heights[labels.ravel(), np.arange(labels.size)]).all()):
        raise ValueError("The log-density is not finite at some of the draws, so they do not follow it.")
    if not np.isfinite(at_fresh.max()):
        raise ValueError("The log-density is -inf everywhere around the draws, or +inf somewhere.")
    weights = np.ones(labels.size) if is_symmetric else _weights(heights, labels.ravel())
    return _solve(at_draws.reshape(chains, -1), weights.reshape(chains, -1), at_fresh)


def align(draws: np.ndarray, group: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Undo label switching: relabel MCMC draws, of shape (chain, draw, d), so that all lie in one mode.

    `group` holds the possible relabellings, as the matrices of a finite group. Return the relabelled draws and, for
    each, the index of the matrix that takes it back to the original draw. Only the first half of each chain is used to
    locate the mode.
    """
    chains, length, size = draws.shape
    if len(group) == 1:
        return draws, np.zeros((chains, length), int)
    points, inverses = draws.reshape(-1, size), np.linalg.inv(group)
    scale = np.sqrt(np.mean(np.square(group), axis=0) @ points.var(axis=0)).clip(np.finfo(float).tiny)
    labels = _at_images(lambda x: -np.square((x - points[0]) / scale).sum(axis=1), points, inverses).argmax(axis=0)

    def moved(labels: np.ndarray) -> np.ndarray:
        images = points.copy()
        for label in np.unique(labels):
            images[labels == label] = points[labels == label] @ inverses[label].T
        return images.reshape(draws.shape)

    for _ in range(_ALIGNMENTS):
        normal = _fit_normal(moved(labels)[:, : length // 2].reshape(-1, size))
        labels, before = _at_images(normal.logpdf, points, inverses).argmax(axis=0), labels
        if np.array_equal(labels, before):
            break
    return moved(labels), labels.reshape(chains, length)


def _at_images(function: LogDensity, points: np.ndarray, group: np.ndarray) -> np.ndarray:
    """Evaluate a function at every relabelling of each point, such as each permutation of mixture components.

    `points` has shape (n, d), and `group` holds one (d, d) matrix for each relabelling. The result has shape
    (relabellings, n).
    """
    return np.array([function(points @ matrix.T) for matrix in group])


def _is_symmetric(log_density: LogDensity, draws: np.ndarray, group: np.ndarray) -> bool:
    if len(group) == 1:
        return True
    points = draws.reshape(-1, draws.shape[-1])
    heights = _at_images(log_density, points[:: len(points) // _SYMMETRY_PROBES], group)
    return bool(np.isfinite(heights).all() and np.ptp(heights, axis=0).max() < _SYMMETRY_TOLERANCE)


def _weights(heights: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Return importance weights that correct for the share of time that chains spent in each label-switched mode.

    The draws have been mapped to one common labelling of, say, a mixture's components. With these weights, which have
    mean one, they follow the target density summed over all labellings. Weights are needed when the target is not
    symmetric in the labels, since the chains may not have visited each labelling in proportion to its mass.

    `heights`, of shape (labellings, n), holds the log-density of each of the n draws under each labelling. `labels`
    gives the labelling in which each draw was sampled.

    A draw sampled in labelling k has the density exp(heights[k]) / z[k], however long the chains stayed there. So the
    pooled draws follow the mixture of these densities, in the observed proportions. The unknown masses z are found by
    Geyer's (1994) reverse logistic regression.
    """
    visited, counts = np.unique(labels, return_counts=True)
    own, log_counts = heights[visited], np.log(counts)[:, None]
    log_masses = log_counts
    for _ in range(_BALANCING_ROUNDS):
        mixture = logsumexp(own + log_counts - log_masses, axis=0)
        log_masses, before = logsumexp(own - mixture, axis=1, keepdims=True), log_masses
        if np.ptp(log_masses - before) < _SYMMETRY_TOLERANCE:
            break
    weights = labels.size * softmax(logsumexp(heights, axis=0) - mixture)
    if 1 / np.mean(weights**2) < _LEAST_EVEN_WEIGHTS:
        warn(
            "The log evidence and its standard error are unreliable: a relabelling that the chains have not visited "
            "has much of the mass, and another shape than the draws. Run more chains, or give the labels one prior."
        )
    return weights


def _solve(at_draws: np.ndarray, weights: np.ndarray, at_fresh: np.ndarray) -> Estimate:
    """Return the optimal bridge estimate of a target's log normalising constant, with its standard error.

    Let f be the unnormalised target and g the normalised proposal. `at_draws` is log(f / g) at the MCMC draws of f, and
    `weights` holds their importance weights; both have shape (chain, draw). `at_fresh` is log(f / g) at independent
    draws of g.
    """
    log_odds = np.log(_ess(at_draws) / np.mean(weights**2) / at_fresh.size)

    def log_terms(log_z: float) -> tuple[np.ndarray, np.ndarray]:
        return log_expit(log_z - log_odds - at_draws), log_expit(at_fresh + log_odds - log_z)

    def imbalance(log_z: float) -> float:
        from_draws, from_fresh = log_terms(log_z)
        return log_odds + logsumexp(from_draws, b=weights) - logsumexp(from_fresh)

    # The imbalance rises with log Z, and has changed sign well within this distance of the ratios.
    reach = 50
    finite = np.concatenate([at_draws.ravel(), at_fresh[at_fresh > -np.inf]])
    log_z = optimize.brentq(imbalance, at_draws.min() - reach, finite.max() + reach, maxiter=1000)
    from_draws, from_fresh = log_terms(log_z)
    # Each term's relative distance from the mean of its kind.
    of_draws = weights * (np.exp(from_draws - logsumexp(from_draws, b=weights)) * weights.size - 1)
    of_fresh = softmax(from_fresh) * from_fresh.size - 1
    variance = of_draws.var(ddof=1) / _ess(of_draws) + of_fresh.var(ddof=1) / of_fresh.size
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
