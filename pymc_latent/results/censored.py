"""Posterior draws of the latent values behind censored observations: `pml.impute_censored`."""

from typing import Any

import numpy as np
from pymc.util import get_random_generator
from scipy import stats

from pymc_latent._compat import from_groups
from pymc_latent.data.arguments import entry_point
from pymc_latent.results.draws import Fitted
from pymc_latent.terms.families import Family, family


@entry_point
def impute_censored(idata: Any, *, model: Any = None, random_seed: Any = None) -> Any:
    """Draw the latent, uncensored values of each observed `pm.Censored` normal, once for each posterior draw.

    Returns a copy of `idata` whose posterior also has `y_uncensored` for each such `y`. It equals the data where they
    are exact, lies beyond the limit where they are censored, and is unrestricted where they are missing.
    """
    fit, rng, drawn = Fitted(idata, model), get_random_generator(random_seed, copy=False), {}
    translator = fit.structure.translator
    for rv in fit.model.observed_RVs:
        partial = family(rv) is Family.PARTLY_OBSERVED
        dist, name = (rv.owner.inputs[0], rv.name.removesuffix("_observed")) if partial else (rv, rv.name)
        if family(dist) is not Family.CENSORED or family(normal := dist.owner.inputs[0]) is not Family.NORMAL:
            continue
        data = translator.expr(fit.model.named_vars[name])
        y = np.where(data.known, data.value, np.nan)
        parameters = [*normal.owner.op.dist_params(normal.owner), *dist.owner.inputs[1:3]]
        nodes = [translator.expr(parameter).broadcast(y.shape) for parameter in parameters]
        mean, sd, lower, upper = np.moveaxis(fit.values(data.graph.join(nodes).reshape((4, *y.shape))), 1, 0)
        values = np.broadcast_to(y, mean.shape).copy()
        hidden = (y == lower) | (y == upper) | np.isnan(y)
        low, high = np.where(y == upper, y, -np.inf), np.where(y == lower, y, np.inf)
        if hidden.any():
            a, b = (((limit - mean) / sd)[hidden] for limit in (low, high))
            values[hidden] = stats.truncnorm.rvs(a, b, mean[hidden], sd[hidden], random_state=rng)
        drawn[f"{name}_uncensored"] = fit.labelled(name, values)
    if not drawn:
        raise ValueError("The model has no observed `pm.Censored` variable around a `pm.Normal.dist`.")
    groups = {name: group.copy() for name, group in fit.groups.items()}
    return from_groups(groups | {"posterior": fit.posterior.assign(drawn)})
