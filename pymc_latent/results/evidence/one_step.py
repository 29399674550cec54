"""One-step-ahead predictive densities and standardised errors: `pml.one_step_ahead`."""

import math
from typing import Any

import numpy as np
import xarray as xr
from pymc.util import get_random_generator

from pymc_latent._compat import from_groups
from pymc_latent._version import __version__
from pymc_latent.blocks.gaussian.block import GaussianBlock
from pymc_latent.data.arguments import entry_point
from pymc_latent.data.notices import warn
from pymc_latent.graph.expression import Expr, Floats
from pymc_latent.reading.recursions import recursion_inputs
from pymc_latent.results.draws import Fitted
from pymc_latent.results.evidence.filtering import block_places, filter_block, filter_likelihood
from pymc_latent.results.evidence.lattice import Lattice, read_entries
from pymc_latent.results.evidence.order import Places, require_time_order
from pymc_latent.results.evidence.paths import Paths
from pymc_latent.results.evidence.unscored import require_all_data_scored
from pymc_latent.terms.families import Family, family
from pymc_latent.terms.term import Term

_REFUSAL = "Cannot predict one step ahead: "
_MANY = 10  # a variable with at least this many entries may be a latent path that was not recognised


@entry_point
def one_step_ahead(idata: Any, *, model: Any = None, random_seed: Any = None) -> Any:
    """Compute each observation's predictive log-density and error given the earlier ones, at each parameter draw.

    Latent paths are integrated out: by the Kalman filter where the observations are Gaussian, and by a randomised
    quadrature filter for a scalar path with other observations, such as a log-variance. Observations of the same time
    are conditioned on in the order in which they appear. A ValueError is raised if a prediction would depend on a later
    observation, or if some of the data would get no prediction.

    Parameters
    ----------
    idata
        The result of `pml.sample` or `pm.sample`. It is not changed, and need not hold the paths.
    model : pm.Model, optional
        The model that was sampled, or an equal one. By default the enclosing model, or else a factory's, from `idata`.

    Returns
    -------
    A result of the type that `pml.sample` returns, with the groups of `idata` and two more.

    `log_likelihood`
        For `az.loo` and `az.compare`. If some values of `y` are missing, or serve only to fix a diffuse initial state,
        it holds the others as the vector `y_observed`.
    `standardized_errors`
        (y - mean) / sd of the prediction, for normal, Student-t and Laplace observations; otherwise NaN.
    """
    fit, rng = Fitted(idata, model, uncentred=()), get_random_generator(random_seed, copy=False)
    paths = Paths(fit.structure)
    block = GaussianBlock(paths.structure, paths.gaussian) if paths.gaussian else None
    require_all_data_scored(fit.model, fit.structure.translator)
    _require_filterable(fit, paths)
    require_time_order(fit.structure, paths.integrated, _places(fit, paths, block))
    found = filter_block(fit, block) if block else {}
    for lattice in paths.lattices:
        found |= _filter_lattice(fit, lattice, rng)
    densities, errors = {}, {}
    for rv in fit.model.observed_RVs:
        terms, size = [t for t in paths.terms if t.source is rv], np.size(fit.structure.translator(rv))
        if not size:
            continue
        values = found[terms[0]] if terms[0] in found else _without_path(fit, terms[0])
        if len(terms) > 1 or values.shape[-1] != size or (terms[0].transition and rv.ndim > 1):
            raise ValueError(f"The density of {rv.name!r} cannot be split into one for each observation.")
        name, values = _on_own_shape(fit, rv, values)
        defined = ~np.isnan(values[:, 0]).all(axis=0)
        if defined.all():
            densities[name] = fit.labelled(name, values[:, 0])
        else:
            vector = fit.labelled("", values[:, 0][:, defined])
            densities[f"{name}_observed"] = vector.rename(_dim_0=f"{name}_observed_dim_0")
        if not np.isnan(values[:, 1]).all():
            errors[name] = fit.labelled(name, values[:, 1])
    if not densities:
        raise ValueError("The model has no observations to predict.")
    attrs = {"pymc_latent_version": __version__}
    groups = {name: group.copy() for name, group in fit.groups.items() if name != "standardized_errors"}
    groups["log_likelihood"] = xr.Dataset(densities, attrs=attrs)
    return from_groups(groups | ({"standardized_errors": xr.Dataset(errors, attrs=attrs)} if errors else {}))


def _require_filterable(fit: Fitted, paths: Paths) -> None:
    for variable in (v for v in paths.variables if family(v.rv) is Family.MARKOV_CHAIN):
        raise ValueError(f"{_REFUSAL}the draws of the regimes {variable.name!r} depend on later data. Use `backtest`.")
    for variable, reason in paths.declined.items():
        raise ValueError(f"{_REFUSAL}{variable.name!r} cannot be integrated out, since {reason}.")
    for variable in (v for v in paths.variables if family(v.rv) is Family.GAP):
        raise ValueError(f"{_REFUSAL}the draws of the missing lags {variable.name!r} depend on later data.")
    _check_unread_paths(fit, paths)
    integrated = paths.integrated
    allowed = {*fit.model.observed_RVs, *(path.rv for path in integrated)}
    for path in integrated:
        for term in (t for t in paths.structure.dependants(path) if t.source not in allowed):
            raise ValueError(
                f"{_REFUSAL}{term.name!r} depends on the path {path.name!r}, but is neither observed nor a path."
            )


def _check_unread_paths(fit: Fitted, paths: Paths) -> None:
    """Warn of a variable that looks like a latent path but was not recognised, and so is not integrated out.

    Its posterior draws depend on all the data, so one-step-ahead densities that condition on them may be too
    optimistic. A variable is suspected if it has more than half as many entries as there are observations, or an axis
    as long as the data. If such a variable is the input of a `cumsum` or `scan`, a ValueError is raised instead.
    """
    integrated = paths.integrated
    shapes = [np.shape(fit.structure.translator(rv)) for rv in fit.model.observed_RVs]
    observations = sum(map(math.prod, shapes))
    times = max((length for shape in shapes for length in shape), default=0)
    recursive = recursion_inputs(fit.model)
    for variable in (v for v in paths.variables if v not in integrated):
        if 2 * variable.size <= max(observations, 2) and not (times >= _MANY and times in variable.leaves.shape):
            continue
        if variable.rv in recursive:
            raise ValueError(
                f"{_REFUSAL}{variable.name!r} drives a `cumsum` or `scan` that is not read as a path, and its draws "
                "depend on later data. Use `backtest`."
            )
        if variable.size >= _MANY:
            warn(
                f"{variable.name!r} has {variable.size} entries for {observations} observations, and is not a path. "
                "The densities are given its draws, which depend on all the data, so they may be too optimistic."
            )


def _places(fit: Fitted, paths: Paths, block: GaussianBlock | None) -> dict[str, Places]:
    """Find when each observation is processed by the filters that integrate out the latent paths.

    A filter's one-step predictive density of an observation is conditional on those that it processed earlier. The
    result maps each observed variable's name to three arrays of that variable's shape: which filter takes each
    observation, the time of the latest state on which it depends, and its position in that filter's sequence.
    """
    found = block_places(block) if block else {}
    for lattice in paths.lattices:
        places = lattice.places()
        places[0] += 1 + max((np.nanmax(other[0], initial=0) for other in found.values()), default=0)  # new systems
        found |= lattice.by_observer(places)
    by_variable, result = {term.source: places for term, places in found.items()}, {}
    for rv in fit.model.observed_RVs:
        size = np.size(fit.structure.translator(rv))
        places = by_variable.get(rv, np.full((len(Places._fields), size), np.nan))
        if size and places.shape[-1] == size:  # any other is refused when it is scored
            name, (whole,) = _on_own_shape(fit, rv, places[None])
            result[name] = Places(*whole)
    return result


def _given(fit: Fitted, nodes: Expr) -> Floats:
    """Return the log-densities and standardised errors of observations that depend on no latent path.

    They need no filter, and are simply evaluated at each posterior draw. `nodes` has shape (3, observations), and holds
    the expressions for their log-densities, residuals and variances. The result has shape (draws, 2, observations).
    """
    log_density, residual, variance = np.moveaxis(fit.values(nodes), 1, 0)
    return np.stack([log_density, residual / np.sqrt(variance)], axis=1)


def _without_path(fit: Fitted, term: Term) -> Floats:
    if family(term.source) is Family.KALMAN_LIKELIHOOD:
        return filter_likelihood(fit, term)
    return _given(fit, read_entries(fit.structure, term).nodes)


def _filter_lattice(fit: Fitted, lattice: Lattice, rng: np.random.Generator) -> dict[Term, Floats]:
    leaves, draws = fit.inputs(lattice.reads)
    lattice.calibrate(leaves, draws, rng)
    result = np.empty((len(draws), 2, lattice.on_path.size))
    result[..., ~lattice.on_path] = _given(fit, lattice.nodes[:, ~lattice.on_path])
    for position, values in enumerate(draws):
        result[position][:, lattice.on_path] = filtered = lattice.filter(values)
        if not np.isfinite(filtered[0]).all():
            raise fit.impossible(position)
    return lattice.by_observer(result)


def _on_own_shape(fit: Fitted, rv: Any, values: Floats) -> tuple[str, Floats]:
    """Reshape a flat array of per-observation results to the shape of the observed variable `rv`.

    `values` has shape (draws, quantities, observations). Return the variable's name and the reshaped array. If `rv` is
    the `y_observed` part of a variable `y` with missing data, the name and shape are those of `y`, with NaN at its
    missing entries.
    """
    translator, name = fit.structure.translator, rv.name.removesuffix("_observed")
    if name == rv.name or f"{name}_unobserved" not in fit.model.named_vars:
        return rv.name, values.reshape(*values.shape[:2], *np.shape(translator(rv)))
    seen = translator.expr(fit.model.named_vars[name]).known
    whole = np.full((*values.shape[:2], *seen.shape), np.nan)
    whole[:, :, seen] = values
    return name, whole
