"""Convergence checks after sampling: divergences, NUTS tree depth, stuck variables, R-hat and ESS.

To keep the checks cheap, a variable with many elements is checked only at evenly spaced ones.
"""

import math
from typing import Any

import arviz as az
import numpy as np
import xarray as xr

from pymc_latent._compat import imputed_variables, to_groups
from pymc_latent.data.notices import collected_warnings, warn
from pymc_latent.sampling.default_priors import check_default_variances
from pymc_latent.sampling.planning.pilot import checked_entries

_LARGEST_R_HAT = 1.01
_LEAST_ESS_PER_CHAIN = 100
_AIM_PER_CHAIN = 400  # effective draws; with fewer, chance alone often puts one R-hat of many above its limit
_RELIABLE_PER_CHAIN = 10  # a smaller effective sample size is often an overestimate
_FEWEST_DRAWS = 100
_MOST_TOO_DEEP = 0.05  # the share of draws, as in PyMC


class ConvergenceWarning(UserWarning):
    """A warning that the chains may not represent the posterior, as after a high R-hat, a low ESS or divergences."""


def check_result(result: Any, model: Any, convergence: bool) -> None:
    """Warn if a default prior dominates a variance and, if `convergence` is set, if the chains have not converged."""
    if convergence:
        _check_convergence(result, model)
    check_default_variances(to_groups(result)["posterior"], model)


def _check_convergence(result: Any, model: Any) -> None:
    """Warn once of any divergences, deep NUTS trees, too few draws, stuck variables and poor mixing."""
    groups = to_groups(result)
    posterior, imputed = groups["posterior"], imputed_variables(model)
    free = {rv.name for rv in model.free_RVs if "float" in rv.dtype and rv not in imputed}
    chains, draws = posterior.sizes["chain"], posterior.sizes["draw"]
    problems = []
    stats = groups.get("sample_stats", {})
    if "diverging" in stats and (count := int(stats["diverging"].sum())):
        problems.append(f"There were {count} divergences after tuning. Raise `target_accept`, or reparameterise.")
    if "reached_max_treedepth" in stats and (share := float(stats["reached_max_treedepth"].mean())) > _MOST_TOO_DEEP:
        problems.append(f"NUTS reached its greatest depth in {share:.0%} of the draws. Raise `max_treedepth`.")
    if draws < _FEWEST_DRAWS:
        problems.append(f"{draws} draws a chain are too few to check convergence. Begin with 1,000.")
    else:
        names, columns, stuck = [], [], []
        for name, variable in posterior.data_vars.items():
            values = variable.to_numpy().reshape(chains, draws, -1)
            size = values.shape[-1]
            picked = values[..., checked_entries(size)].astype(np.float64)
            varies = np.ptp(picked, axis=(0, 1)) > 1e-12 * np.abs(picked).max(axis=(0, 1), initial=0)
            stuck += [name] if name in free and size and not varies.any() else []
            names += [name] * int(varies.sum())
            columns.append(picked[..., varies])
        if stuck:
            problems.append(f"{_listed(stuck)} never moved.")
        if names:
            entries = xr.Dataset({"x": (("chain", "draw", "entry"), np.concatenate(columns, -1))})
            problems += _mixing(np.array(names), entries, int(posterior.attrs.get("thin", 1)))
    if problems:
        warn(" ".join(problems), ConvergenceWarning)


def _listed(names: Any) -> str:
    return ", ".join(f"'{name}'" for name in dict.fromkeys(names))


def _mixing(names: np.ndarray, draws: xr.Dataset, thin: int) -> list[str]:
    """Check R-hat and the effective sample size, and return the sentences of a warning about them.

    There is one sentence if an R-hat is too high, one if an ESS is too low, and then advice on how many draws to take.
    The list is empty if all is well. `draws` holds one array of shape (chain, draw, entry), in which each entry is a
    scalar element of some variable. `names` gives that variable's name for each entry.
    """
    chains, problems = draws.sizes["chain"], []
    with collected_warnings(Warning):
        ess = az.ess(draws)["x"].to_numpy()
        r_hat = az.rhat(draws)["x"].to_numpy() if chains > 1 else np.ones(names.size)
    if (high := r_hat > _LARGEST_R_HAT).any():
        problems.append(
            f"R-hat is above {_LARGEST_R_HAT} for {_listed(names[high])}, at up to {r_hat[high].max():.3f}."
        )
    if (low := ess < _LEAST_ESS_PER_CHAIN * chains).any():
        problems.append(
            f"The effective sample size is under {_LEAST_ESS_PER_CHAIN} a chain for {_listed(names[low])}, "
            f"down to {ess[low].min():.0f} in all."
        )
    return [*problems, _advice(draws.sizes["draw"], thin, ess[high | low].min() / chains)] if problems else []


def _advice(draws: int, thin: int, effective: float) -> str:
    """Return a sentence that says how many draws, or how much thinning, would give enough effective draws.

    `effective` is the ESS of one chain of `draws` draws. It is assumed to grow in proportion to the chain's length.
    """
    needed = draws * max(_AIM_PER_CHAIN / effective, 2) if effective > 0 else draws * _AIM_PER_CHAIN
    unit = 10 ** int(math.log10(needed))
    needed = unit * math.ceil(needed / unit)
    ways = f"`draws={needed}`, or `thin={thin * math.ceil(needed / draws)}` to store no more"
    if effective >= _RELIABLE_PER_CHAIN:
        return f"About {needed:,} draws a chain would do: set {ways}."
    return f"It takes {needed:,} draws a chain or more, unless the chains are in separate modes. Try {ways}."
