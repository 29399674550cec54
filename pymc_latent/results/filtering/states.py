"""Draws of the latent states given the data up to each time: `pml.filtered_states`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from pymc.util import get_random_generator
from pytensor.graph.traversal import ancestors

from pymc_latent._compat import imputed_variables
from pymc_latent._version import __version__
from pymc_latent.data.arguments import entry_point, require_memory
from pymc_latent.graph.evaluate import Runner
from pymc_latent.graph.expression import Floats
from pymc_latent.kernels.expression.graph import NOBODY, SEVERAL
from pymc_latent.kernels.runtime.frame import OK
from pymc_latent.models._scope import factory_calls
from pymc_latent.results.draws import Fitted
from pymc_latent.results.filtering.filters import Filtered, Filters
from pymc_latent.results.filtering.likelihood import likelihood_states
from pymc_latent.results.matching import dims_of
from pymc_latent.terms.families import Family, family
from pymc_latent.terms.term import Variable

_COPIES = 2  # of the states' draws that are in memory at once, counting the deterministics


@entry_point
def filtered_states(idata: Any, *, model: Any = None, random_seed: Any = None) -> xr.Dataset:
    """Draw each latent state or regime at each time, given the data up to that time and each draw of the parameters.

    The posterior holds the states given all the data. These draws show what could be known of them at the time, except
    that the parameters have still seen all the data. The states of one time are drawn jointly; a draw is no path.

    Linear Gaussian models and regimes are filtered exactly, and a scalar path under other observations, such as a
    log-variance, by quadrature. Several states under counts are approximated by expectation propagation. Paths and
    factors with Student-t or Laplace errors, volatilities or regimes go through a particle filter, which warns of any
    rows where it is inaccurate. For any other model, a ValueError names the variable and the reason.

    Parameters
    ----------
    idata
        The result of `pml.sample` or `pm.sample`. It is not changed, and need not hold the paths.
    model : pm.Model, optional
        The model that was sampled, or one built again in the same way. By default the enclosing model, or else the
        factory's model that the result describes.
    random_seed : int or numpy.random.Generator, optional
        The seed of the draws.

    Returns
    -------
    xarray.Dataset
        Each path and Markov chain, and each `pm.Deterministic` whose entries depend on the states of one time, with the
        names and dimensions that they have in the posterior. A `KalmanLikelihood` named `y` gives `y_states`, and
        that of a factory gives `states`. A state is NaN until the data have made its flat prior proper.

    Examples
    --------
    >>> flow = pml.datasets.load("nile")["flow"]
    >>> idata = pml.sample(model=pml.models.local_level(flow), random_seed=1, progressbar=False)
    >>> pml.filtered_states(idata)["level"].dims
    ('chain', 'draw', 'time')
    """
    rng = get_random_generator(random_seed, copy=False)
    filters = Filters(idata, model, rng, draw=True, refusal="Cannot filter the states: ")
    fit, size = filters.fit, sum(latent.variable.size for latent in filters.latents)
    require_memory(_COPIES * fit.count * size, "The filtered states", "Pass fewer draws.")
    filtered = filters.run()
    found = _states(fit, filtered) | _deterministics(fit, filtered, [latent.variable for latent in filters.latents])
    _rename_centred(fit, filtered, found)
    likelihoods = [rv for rv in fit.model.observed_RVs if family(rv) is Family.KALMAN_LIKELIHOOD]
    for rv in likelihoods:
        dim = "state" if len(likelihoods) == 1 and "state" not in fit.model.coords else f"{rv.name}_state"
        draws = fit.labelled(rv.name, likelihood_states(fit, rv, rng), [dims_of(fit.model, rv.name, rv.ndim)[0], dim])
        call = next((call for call in factory_calls(fit.model) if call.name_for("y") == rv.name), None)
        if call is None or call.states is None:
            found[f"{rv.name}_states"] = draws
        else:
            found[call.name_for("states")] = draws.assign_coords({dim: np.asarray(call.states)})
    if not found:
        raise ValueError(
            "The model has no latent states to filter. It needs data that depend on a path (pm.AR, a random walk, "
            "StatePath or a `cumsum` of shocks) or a MarkovChain, or a KalmanLikelihood."
        )
    return xr.Dataset(found, attrs={"pymc_latent_version": __version__})


def _rename_centred(fit: Fitted, filtered: Sequence[Filtered], found: dict[str, xr.DataArray]) -> None:
    """Take each path that was built from shocks out from under their name. Keep it if no deterministic shows it."""
    shown = [fit.structure.translator.expr(v) for v in fit.model.deterministics if v.name in found]
    for latent in (latent for each in filtered for latent in each.group.timed if latent.variable.centring):
        path, reads = found.pop(latent.name), fit.structure.graph.descendants(latent.variable.leaves)
        if not any(reads[expr.ids].any() for expr in shown):
            found[f"{latent.name}_states"] = path


def _labelled(fit: Fitted, variable: Any, shape: Sequence[int], draws: Floats) -> xr.DataArray:
    return fit.labelled(variable.name, draws.reshape(fit.count, *shape).astype(variable.dtype, copy=False))


def _states(fit: Fitted, filtered: Sequence[Filtered]) -> dict[str, xr.DataArray]:
    """Label the draws of each variable that was filtered."""
    found: dict[str, xr.DataArray] = {}
    for group, _, draws in filtered:
        variables = [latent.variable for latent in group.timed]
        parts = np.split(draws, np.cumsum([variable.size for variable in variables])[:-1], axis=1)
        found |= {v.name: _labelled(fit, v.rv, v.leaves.shape, part) for v, part in zip(variables, parts, strict=True)}
    return found


def _deterministics(fit: Fitted, filtered: Sequence[Filtered], latents: Sequence[Variable]) -> dict[str, xr.DataArray]:
    """Evaluate the deterministics that the parameters and the states of one time determine, entry by entry."""
    structure, graph = fit.structure, fit.structure.graph
    drawn = [latent.variable for each in filtered for latent in each.group.timed]
    # The posterior draws of imputed values, and of whatever is drawn given a latent variable, have seen later data.
    smoothed = imputed_variables(fit.model) | {variable.rv for variable in latents}
    parameters = [v for v in structure.variables if v.name in fit.posterior and smoothed.isdisjoint(ancestors([v.rv]))]
    entries = {variable: structure.translator.expr(variable) for variable in fit.model.deterministics}
    unavailable = graph.descendants(structure.leaves(v for v in structure.variables if v not in (*drawn, *parameters)))
    times = [graph.propagate(clock.leaves, clock.times) for _, clock, _ in filtered]
    wanted = {
        variable: expr
        for variable, expr in entries.items()
        if not unavailable[expr.ids].any() and _runs_over_time([time[expr.ids] for time in times])
    }
    if not wanted:
        return {}
    reads = graph.join(wanted.values())
    used = [v for v in parameters if np.isin(v.leaves.ids, graph.ancestors(reads)).any()]
    runner = Runner(structure.leaves([*used, *drawn]), reads)
    results = {variable: np.empty((fit.count, *expr.shape)) for variable, expr in wanted.items()}
    for number, values in enumerate(fit.draws(used)):
        if runner(np.concatenate([values, *(each.values[number] for each in filtered)])) != OK:
            raise fit.impossible(number)
        for variable, expr in wanted.items():
            results[variable][number] = runner.state[expr]
    return {v.name: _labelled(fit, v, wanted[v].shape, draws) for v, draws in results.items()}


def _runs_over_time(times: Sequence[np.ndarray]) -> bool:
    """Return whether an array reads the states of several times, and each entry those of one time at most.

    `times` holds, for each group of states, the time that each entry reads, or else NOBODY or SEVERAL.
    """
    if any((own == SEVERAL).any() for own in times):
        return False
    return any(np.unique(own[own != NOBODY]).size > 1 for own in times)
