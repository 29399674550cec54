"""Accept-reject: draw x from g and keep it with probability f(x) / (c g(x)), where f ≤ c g."""

from typing import Any

import numpy as np
from scipy import optimize

from pymc_latent.data.arguments import entry_point
from pymc_latent.montecarlo.estimates import positive_count
from pymc_latent.montecarlo.proposal import Proposal
from pymc_latent.montecarlo.target import DirectTarget, as_target, log_ratios

_BATCH = 2000
# A searched bound is raised by 1%, so that the optimiser's own error cannot break it.
_MARGIN = 0.01
# A bound that is attained exactly may be exceeded by rounding.
_ROUNDING = 1e-9
# Sampling stops when so many proposals show a rate below the lowest.
_PATIENCE = 50_000
_LOWEST_RATE = 1e-4


@entry_point
def accept_reject(
    target: Any = None,
    draws: int = 1000,
    *,
    proposal: Any = None,
    log_bound: float | None = None,
    random_seed: Any = None,
) -> Any:
    """Draw independently and exactly from a density, by accept-reject sampling.

    Parameters
    ----------
    target
        A PyMC model (by default the enclosing one), or a vectorised log-density, known up to a constant.
    draws
        The number of accepted draws.
    proposal
        A frozen SciPy distribution. For a model it acts on the transformed free variables, and is by
        default a Student-t fitted at the mode.
    log_bound
        The largest value of log target minus log proposal. By default it is searched for.

    Returns
    -------
    What `pm.sample` returns, with one chain. `posterior.attrs` holds `acceptance_rate` and `log_bound`.

    Raises
    ------
    ValueError
        If a proposal breaks the bound, or fewer than one in 10,000 would be accepted.
    """
    draws = positive_count(draws, "draws")
    log_bound = checked_log_bound(log_bound)
    rng = np.random.default_rng(random_seed)
    density = as_target(target, "accept_reject")
    envelope = density.proposal(proposal)
    bound = _search_bound(density, envelope, rng) if log_bound is None else log_bound

    kept, accepted, proposed = [], 0, 0
    while accepted < draws:
        points = envelope.draw(_BATCH, rng)
        ratios = log_ratios(density, envelope, points)
        if ratios.max() > bound + _ROUNDING:
            raise ValueError(
                f"The bound is broken: log(target / proposal) is {ratios.max():.6g} at "
                f"{points[ratios.argmax()]}, above {bound:.6g}, so the draws would not follow the target. "
                "Pass a larger `log_bound` or a proposal with heavier tails."
            )
        kept.append(points[ratios - bound > -rng.standard_exponential(_BATCH)])
        accepted, proposed = accepted + len(kept[-1]), proposed + _BATCH
        if proposed >= _PATIENCE and accepted < _LOWEST_RATE * proposed:
            raise ValueError(
                f"Only {accepted} of {proposed} proposals were accepted under the log bound {bound:.6g}. "
                "The bound is too loose, or the proposal is far from the target or has lighter tails."
            )
    variables = density.variables(np.concatenate(kept)[:draws])
    return density.labels.posterior(variables, acceptance_rate=accepted / proposed, log_bound=bound)


def checked_log_bound(log_bound: float | None) -> float | None:
    """Return a user's `log_bound` as a float, or None if none is given. Raise unless it is finite."""
    if log_bound is not None and not np.isfinite(log_bound):
        raise ValueError(f"`log_bound` must be finite, not {log_bound}.")
    return None if log_bound is None else float(log_bound)


def _search_bound(target: DirectTarget, proposal: Proposal, rng: np.random.Generator) -> float:
    """Return an upper bound on log(target / proposal), found by numerical maximisation.

    The search starts from the best of some proposed points, and of the same points stretched into the tails.
    """

    def ratios(points: np.ndarray) -> np.ndarray:
        values = target.logp(points) - (logpdf := proposal.logpdf(points))
        return np.where(np.isnan(values) | np.isinf(logpdf), -np.inf, values)

    pilot = proposal.draw(_BATCH // 2, rng)
    center = proposal.center
    spread = np.median(np.abs(pilot - center), axis=0)
    simplex = np.vstack([np.zeros(center.size), np.eye(center.size)])
    peaks = []
    with np.errstate(all="ignore"):
        for stretch in (1, 3, 10):
            points = center + stretch * (pilot - center)
            values = ratios(points)
            for best in np.argsort(values)[-3:]:
                if values[best] > -np.inf:
                    found = optimize.minimize(
                        lambda z: -ratios((center + spread * z)[None])[0],
                        start := (points[best] - center) / spread,
                        method="Nelder-Mead",
                        options={"initial_simplex": start + simplex},
                    )
                    peaks.append(-found.fun)
    if not peaks:
        raise ValueError("The target's density is zero at every point tried: the proposal misses it.")
    if max(peaks) == np.inf:
        raise ValueError("No bound exists: the ratio of target to proposal is infinite somewhere.")
    return float(max(peaks) + _MARGIN)
