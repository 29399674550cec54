"""Convergence checks after sampling: divergences, NUTS tree depth, stuck variables, R-hat and ESS.

If the run has a target ESS, every scalar entry of every variable is checked. Otherwise a large variable is checked only
at evenly spaced entries.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from pymc_latent._compat import imputed_variables, to_groups
from pymc_latent.data.notices import warn
from pymc_latent.sampling.default_priors import check_default_priors
from pymc_latent.sampling.lengths import DEFAULT_DRAWS, FEWEST_DRAWS, Lengths
from pymc_latent.sampling.mixing import LARGEST_R_HAT, Mixing, assess, rank_diagnostics
from pymc_latent.sampling.planning.pilot import checked_entries
from pymc_latent.sampling.regime_order import check_regime_order

_LEAST_ESS_PER_CHAIN = 100
_AIM_PER_CHAIN = 400  # effective draws; with fewer, chance alone often puts one R-hat of many above its limit
_PAST_TARGET = 1.5  # the margin by which advice aims past a target ESS
_HUGE_R_HAT = 100  # as when each chain keeps a discrete value of its own
_DRIFTING_R_HAT = 1.05
_RELIABLE_PER_CHAIN = 10  # a smaller effective sample size is often an overestimate
_MOST_TOO_DEEP = 0.05  # the share of draws, as in PyMC

Advise = Callable[[Mixing], str]


class ConvergenceWarning(UserWarning):
    """A warning that the chains may not represent the posterior, as after a high R-hat, a low ESS or divergences."""


def check_result(
    result: Any, model: Any, convergence: bool, lengths: Lengths, mixing: Mixing | None, advise: Advise
) -> None:
    """Warn if a default prior or the regimes' order decides the answer and, if `convergence`, of poor mixing.

    `mixing` holds the final ESS and R-hat values, if they were already computed to decide when to stop sampling.
    `advise` says which of the user's steps is to blame for them, if any.
    """
    if convergence:
        _check_convergence(result, model, lengths, mixing, advise)
    posterior = to_groups(result)["posterior"]
    check_default_priors(posterior, model)
    check_regime_order(posterior, model)


def _check_convergence(result: Any, model: Any, lengths: Lengths, mixing: Mixing | None, advise: Advise) -> None:
    """Warn once of any divergences, deep NUTS trees, too few draws, stuck variables and poor mixing."""
    groups = to_groups(result)
    posterior, imputed = groups["posterior"], imputed_variables(model)
    free = {rv.name for rv in model.free_RVs if "float" in rv.dtype and rv not in imputed}
    chains, draws, thin = posterior.sizes["chain"], posterior.sizes["draw"], int(posterior.attrs["thin"])
    problems = []
    stats = groups.get("sample_stats", {})
    if "diverging" in stats and (count := int(stats["diverging"].sum())):
        problems.append(f"There were {count} divergences after tuning. Raise `target_accept`, or reparameterise.")
    if "reached_max_treedepth" in stats and (share := float(stats["reached_max_treedepth"].mean())) > _MOST_TOO_DEEP:
        problems.append(f"NUTS reached its greatest depth in {share:.0%} of the draws. Raise `max_treedepth`.")
    if draws < FEWEST_DRAWS:
        problems.append(f"{draws} draws a chain are too few to check convergence. Begin with 1,000.")
    else:
        tables = {name: x.to_numpy().reshape(chains, draws, -1) for name, x in posterior.data_vars.items()}
        picked = {name: x[..., checked_entries(x.shape[2])].astype(float) for name, x in tables.items() if x.size}
        if stuck := [name for name, x in picked.items() if name in free and not _varies(x)]:
            problems.append(f"{_listed(stuck)} never moved.")
        found = mixing or (assess(tables, lengths.target_ess) if lengths.target_ess else _spot_check(picked))
        if found and found.failing.any():
            problems += _failures(found, per_chain=not lengths.target_ess)
            if lengths.chosen and not mixing:
                problems.append("`pm.sample` ran these chains and cannot continue them, so no lengths were chosen.")
            could_go_on = mixing is not None and lengths.chosen != ("tune",)
            problems.append(_why_stopped(found, posterior.attrs) if could_go_on else _advice(found, thin))
            problems += filter(None, [advise(found)])
    if problems:
        warn(" ".join(problems), ConvergenceWarning)


def _listed(names: Any) -> str:
    return ", ".join(f"'{name}'" for name in dict.fromkeys(names))


def _varies(draws: np.ndarray) -> bool:
    return bool(np.any(np.ptp(draws, axis=(0, 1)) > 1e-12 * np.abs(draws).max(axis=(0, 1))))


def _spot_check(picked: dict[str, np.ndarray]) -> Mixing | None:
    """Compute ESS and R-hat from each variable's draws (chain, draw, entry), for a run with no target ESS.

    The result carries the default thresholds for a warning. It is None if `picked` is empty.
    """
    if not picked:
        return None
    names = np.array([name for name, x in picked.items() for _ in range(x.shape[2])])
    entries = np.moveaxis(np.concatenate(list(picked.values()), axis=2), 2, 0)
    (_, chains, draws), found = entries.shape, rank_diagnostics(entries)
    varies, limit = ~np.isnan(found[0]), LARGEST_R_HAT if chains > 1 else np.inf
    ess, within, r_hat = found[:, varies]
    return Mixing(names[varies], ess, within, r_hat, chains, draws, _LEAST_ESS_PER_CHAIN * chains, limit)


def _failures(mixing: Mixing, per_chain: bool) -> list[str]:
    """Return a sentence that names the variables whose R-hat is too high, and one for those whose ESS is too low."""
    sentences = []
    if (high := mixing.r_hat > mixing.largest_r_hat).any():
        names = _listed(mixing.names[high])
        largest = f"up to {mixing.r_hat.max():.3f}" if mixing.r_hat.max() < _HUGE_R_HAT else f"over {_HUGE_R_HAT}"
        sentences.append(f"R-hat is above {mixing.largest_r_hat:.3g} for {names}, at {largest}.")
    if (low := mixing.ess < mixing.target_ess).any():
        least = f"{_LEAST_ESS_PER_CHAIN} a chain" if per_chain else f"{mixing.target_ess:g}"
        sentences.append(
            f"The effective sample size is under {least} for {_listed(mixing.names[low])}, "
            f"down to {mixing.least_ess:.0f} in all."
        )
    return sentences


def _needed_draws(mixing: Mixing) -> tuple[int, bool]:
    """Estimate the draws per chain needed for an adequate ESS, and return that with whether the estimate is reliable.

    The ESS is assumed to grow in proportion to the number of draws.
    """
    effective = mixing.ess[mixing.failing].min() / mixing.chains
    aim = max(_AIM_PER_CHAIN, _PAST_TARGET * mixing.target_ess / mixing.chains)
    needed = mixing.draws * max(aim / effective, 2)
    unit = 10 ** int(math.log10(needed))
    return unit * math.ceil(needed / unit), effective >= _RELIABLE_PER_CHAIN


def _advice(mixing: Mixing, thin: int) -> str:
    """Return a sentence that says how many draws, or how much thinning, would give enough effective draws."""
    needed, reliable = _needed_draws(mixing)
    ways = f"`draws={needed}`, or `thin={thin * math.ceil(needed / mixing.draws)}` to store no more"
    if reliable:
        return f"About {needed:,} draws a chain would do: set {ways}."
    return f"It takes {needed:,} draws a chain or more, unless the chains are in separate modes. Try {ways}."


def _why_stopped(mixing: Mixing, attrs: dict[str, Any]) -> str:
    """Return a message that says why a run of automatic length stopped without converging, and what to do."""
    tune, thin = attrs["tuning_steps"], attrs["thin"]
    stopped = f"Sampling stopped after {tune + mixing.draws * thin:,} sweeps a chain"
    if mixing.disagreeing:
        return (
            f"{stopped}, because the chains disagree: each mixes well alone, in a mode of its own. More sweeps are "
            "unlikely to help. Compare the chains. If the modes are relabellings or changes of sign, rule out all but "
            "one with a constraint; if one is negligible, start in the other with `initvals`."
        )
    needed, reliable = _needed_draws(mixing)
    thin *= math.ceil(needed / mixing.draws)
    draws = "" if mixing.draws == DEFAULT_DRAWS else f"draws={mixing.draws}, "
    ways = f"`{draws}tune={max(tune, mixing.draws * thin // 10)}, thin={thin}`"
    if reliable and mixing.r_hat.max() < _DRIFTING_R_HAT:
        return f"{stopped}, short of convergence. The chains are only slow: set {ways}, or reparameterise."
    return (
        f"{stopped}, since converging would pass the cap on work. The chains are slow, and each is still drifting. "
        "Check that the posterior is proper and that the data or the priors identify these variables. If so, "
        f"reparameterise, or try {ways} or more."
    )
