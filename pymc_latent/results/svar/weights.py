"""Importance weights for rotations under zero restrictions (Arias, Rubio-Ramírez and Waggoner 2018).

Write the VAR as A y[t] = F[1] y[t-1] + ... + F[p] y[t-p] + shocks. The target is the posterior of (A, F), with a
uniform rotation, on the surface where the restricted effects are zero. Rotations are proposed one column at a time, so
their distribution depends on the order of the shocks. By the coarea formula, the ratio of the two densities is

    sqrt(det(D D')) / (product over the shocks j of sqrt(det(Z[j] P[j] Z[j]'))).

D is the derivative of the restricted effects by (A, F), the rows of Z[j] give those of shock j from its column of the
rotation, and P[j] projects out the columns before it. The paper takes the same ratio by numerical derivatives.
"""

import numpy as np

from pymc_latent.graph.expression import Floats
from pymc_latent.graph.indices import Ids, Mask
from pymc_latent.results.svar.restrictions import LONG_RUN


def log_volume(effects: Floats, columns: Floats, zeros: Mask, lags: int) -> Floats:
    """Return log sqrt(det(D D')) for each rotation, of which the restricted shocks have the `columns` (n, m, shocks).

    `effects` (n, runs, series, m) holds the effects before rotating, on impact and in any long run, and `zeros` (2,
    series, shocks) marks those that are restricted. On impact they are M = inv(A), and in the long run M = inv(A - F[1]
    - ... - F[p]). The derivative of M[i, j] by each of these matrices is the outer product of row i and column j of M,
    up to its sign.
    """
    run, series, shock = np.nonzero(zeros)
    rows = effects[:, run, series]
    rotated = (effects @ columns[:, None]).mT[:, run, shock]
    shared_matrices = 1 + lags * np.outer(run == LONG_RUN, run == LONG_RUN)
    return np.linalg.slogdet(shared_matrices * (rows @ rows.mT) * (rotated @ rotated.mT))[1] / 2


def resample(draws: Ids, log_weights: Floats, count: int, rng: np.random.Generator) -> tuple[Ids, float]:
    """Choose `count` of some weighted rotations, which belong to the posterior `draws`.

    The posterior draws are resampled systematically, and each that survives keeps its place. Return the chosen
    rotations, and the effective sample size of the weights, with those of one posterior draw added up.
    """
    weights = np.exp(log_weights - log_weights.max())
    by_draw = np.argsort(draws, kind="stable")
    cumulative = np.cumsum(weights[by_draw])
    totals = np.bincount(draws, weights, count)
    ends = np.cumsum(totals)

    points = (rng.uniform() + np.arange(count)) / count * ends[-1]
    copies = np.bincount(np.searchsorted(ends, points), minlength=count)
    source = np.arange(count)
    source[copies == 0] = rng.permutation(np.repeat(source, np.maximum(copies - 1, 0)))

    within = np.searchsorted(cumulative, ends[source] - rng.uniform(size=count) * totals[source])
    first, stop = (np.searchsorted(draws[by_draw], source, side) for side in ("left", "right"))
    return by_draw[np.clip(within, first, stop - 1)], float(totals.sum() ** 2 / (totals**2).sum())
