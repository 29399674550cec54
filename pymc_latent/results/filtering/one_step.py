"""One-step-ahead predictive densities and standardised errors: `pml.one_step_ahead`."""

from typing import Any

import numpy as np
import xarray as xr
from pymc.util import get_random_generator

from pymc_latent._compat import from_groups
from pymc_latent._version import __version__
from pymc_latent.data.arguments import entry_point
from pymc_latent.graph.expression import Floats
from pymc_latent.results.filtering.filters import Filters
from pymc_latent.results.filtering.likelihood import likelihood_scores
from pymc_latent.results.filtering.quadrature import evaluate_scores
from pymc_latent.results.filtering.unscored import require_all_data_scored
from pymc_latent.results.matching import dims_of
from pymc_latent.terms.families import Family, family


@entry_point
def one_step_ahead(idata: Any, *, model: Any = None, random_seed: Any = None) -> Any:
    """Compute each observation's predictive log-density and error given the earlier ones, at each parameter draw.

    Latent paths, regimes and missing lags are integrated out by the filters of `filtered_states`. Observations of the
    same time are conditioned on in the order in which they appear. A ValueError is raised if a prediction would depend
    on a later observation, or if some of the data are not observed variables and so would get no prediction.

    Parameters
    ----------
    idata
        The result of `pml.sample` or `pm.sample`. It is not changed, and need not hold the paths.
    model : pm.Model, optional
        The model that was sampled, or one built again in the same way. By default the enclosing model, or else the
        factory's model that the result describes.
    random_seed : int or numpy.random.Generator, optional
        The seed of the particle filter, and of the quadrature filter's random shifts.

    Returns
    -------
    InferenceData or DataTree
        The groups of `idata` and two more. `log_likelihood` is for `az.loo` and `az.compare`. If some values of `y` are
        missing, or serve only to fix a diffuse initial state, it holds the others as the vector `y_observed`.
        `standardized_errors` holds (y - mean) / sd of the prediction, for normal, Student-t and Laplace observations.

    Examples
    --------
    >>> flow = pml.datasets.load("nile")["flow"]
    >>> idata = pml.sample(model=pml.models.local_level(flow), random_seed=1, progressbar=False)
    >>> pml.one_step_ahead(idata).log_likelihood["y"].dims
    ('chain', 'draw', 'time')
    """
    rng = get_random_generator(random_seed, copy=False)
    filters = Filters(idata, model, rng, draw=False, refusal="Cannot predict one step ahead: ")
    fit, densities, errors = filters.fit, {}, {}
    require_all_data_scored(fit.model, fit.structure.translator)
    for name, scores in _scores_by_series(filters).items():
        log_density, error = scores.swapaxes(0, 1)
        defined = ~np.isnan(log_density).all(axis=0)
        if defined.all():
            densities[name] = fit.labelled(name, log_density, dims_of(fit.model, name, defined.ndim)[: defined.ndim])
        else:
            densities[f"{name}_observed"] = fit.labelled(name, log_density[:, defined], [f"{name}_observed_dim_0"])
        if not np.isnan(error).all():
            errors[name] = fit.labelled(name, error)
    if not densities:
        raise ValueError("The model has no observations to predict.")
    attrs = {"pymc_latent_version": __version__}
    groups = {name: group.copy() for name, group in fit.groups.items() if name != "standardized_errors"}
    groups["log_likelihood"] = xr.Dataset(densities, attrs=attrs)
    return from_groups(groups | ({"standardized_errors": xr.Dataset(errors, attrs=attrs)} if errors else {}))


def _scores_by_series(filters: Filters) -> dict[str, Floats]:
    """Return each series' log-densities and standardised errors, (draws, 2, *shape), with NaN where it has none."""
    fit, found = filters.fit, {}
    for each in filters.observed:
        if not (each.is_entrywise or each.is_by_vector or family(each.term.source) is Family.KALMAN_LIKELIHOOD):
            raise ValueError(f"The density of {each.term.name!r} cannot be split into one for each observation.")
    filtered = {
        each.term: scores
        for group, clock, values in filters.run()
        for each, scores in zip(group.observed, clock.split(values), strict=True)
    }
    for each in filters.observed:
        name, shape = each.series.name, (fit.count, 2, *each.values.shape)
        if family(each.term.source) is Family.KALMAN_LIKELIHOOD:
            found[name] = likelihood_scores(fit, each.term.source).reshape(shape)
            continue
        scores = filtered.pop(each.term) if each.term in filtered else evaluate_scores(fit, each.entries.nodes)
        scores[..., each.skipped] = np.nan
        if each.is_by_vector or each.positions.size == each.values.size:
            found[name] = scores.reshape(shape if each.is_entrywise else shape[:-1])
        else:
            whole = found[name] = found[name] if name in found else np.full(shape, np.nan)
            whole.reshape(fit.count, 2, -1)[..., each.positions] = scores
    return found
