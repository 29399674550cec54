"""Draw the latent scales of future Student-t shocks, given a scenario."""

import numpy as np

from pymc_latent.graph.expression import Floats
from pymc_latent.graph.indices import Ids

NORMAL = -1  # the group of a shock that has no latent scale
_SWEEPS = 60  # of the Markov chain, for each posterior draw


def draw_precisions(q: Floats, targets: Floats, group: Ids, nu: Floats, rng: np.random.Generator) -> Floats:
    """Draw the latent precisions w of Student-t shocks z, given the linear constraints q' z = targets, by MCMC.

    `q` is (draws, shocks, fixed), and `targets` is (draws, fixed, 1). `nu` and the result are (draws, groups), and the
    shocks of one `group` (shocks,) share a precision. Each sweep draws z given w, and w given z. That alone would keep
    an extreme scenario with whichever shock first explained it, so each sweep also proposes, with z integrated out,
    that one of the least precisions change places with any other.
    """
    (count, groups), draw = nu.shape, np.arange(len(nu))
    members = (group[:, None] == np.arange(groups)).astype(float)  # (shocks, groups)

    def given_precisions(w: Floats) -> tuple[Floats, Floats]:
        """Return the covariance of q' z, and the log-density of w and the targets, up to a constant."""
        covariance = q.mT @ (q * shock_variances(w, group)[..., None])
        square = (targets * np.linalg.solve(covariance, targets)).sum(axis=(1, 2))
        return covariance, ((nu * (np.log(w) - w)).sum(axis=1) - np.linalg.slogdet(covariance)[1] - square) / 2

    w = np.ones(nu.shape)
    for _ in range(_SWEEPS):
        rank = np.minimum(rng.geometric(0.5, count), groups) - 1
        low, other, swapped = w.argsort(axis=1)[draw, rank], rng.integers(groups, size=count), w.copy()
        swapped[draw, low], swapped[draw, other] = w[draw, other], w[draw, low]
        (covariance, old), (proposed, new) = given_precisions(w), given_precisions(swapped)
        accepted = rng.standard_exponential(count) > old - new
        w[accepted], covariance[accepted] = swapped[accepted], proposed[accepted]

        variances = shock_variances(w, group)[..., None]
        z = np.sqrt(variances) * rng.standard_normal(variances.shape)
        z += variances * (q @ np.linalg.solve(covariance, targets - q.mT @ z))
        w = rng.chisquare(nu + members.sum(axis=0)) / (nu + z[..., 0] ** 2 @ members)
    return w


def shock_variances(precisions: Floats, group: Ids) -> Floats:
    """Return the variance (draws, shocks) of each shock, given the latent `precisions` (draws, groups)."""
    return np.column_stack([1 / precisions, np.ones(len(precisions))])[:, group]
