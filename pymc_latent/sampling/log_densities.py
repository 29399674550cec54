"""Add the groups `log_likelihood` and `log_prior` to a result, from PyMC's own densities at the stored draws."""

import contextlib
from typing import Any

import numpy as np
import xarray as xr
from pytensor.graph.traversal import ancestors

from pymc_latent._compat import from_groups, pointwise_log_densities, to_groups
from pymc_latent.graph.errors import Unreadable
from pymc_latent.graph.evaluate import Runner
from pymc_latent.graph.expression import Expr, Floats
from pymc_latent.graph.rules import maximum, minimum
from pymc_latent.kernels.expression import operations as ops
from pymc_latent.reading.model import Structure, read_model
from pymc_latent.sampling.options import Options
from pymc_latent.sampling.planning.exact import CENSORED
from pymc_latent.steps.sites import censored_block
from pymc_latent.terms.families import Family, family


def wanted_log_densities(model: Any, options: Options, var_names: list[str] | None) -> dict[str, list[Any]]:
    """Return the variables whose pointwise `log_likelihood` or `log_prior` is requested in `idata_kwargs`.

    The answer maps each requested group to its random variables. A request that names an unknown variable, or that
    needs draws which `var_names` leaves out, raises a `ValueError` now rather than after sampling.
    """
    wanted = {}
    for group, names in options.log_densities.items():
        known = {rv.name: rv for rv in (model.free_RVs if group == "log_prior" else model.observed_RVs)}
        names = list(names) if isinstance(names, list | tuple | set) else [names] if isinstance(names, str) else known
        if unknown := [name for name in names if name not in known]:
            raise ValueError(f"`{group}` in `idata_kwargs` has {unknown[0]!r}, which is not among {list(known)}.")
        if absent := [rv.name for rv in model.free_RVs if var_names is not None and rv.name not in var_names]:
            raise ValueError(f"`{group}` in `idata_kwargs` needs the draws of {absent[0]!r}. Add it to `var_names`.")
        if names:
            wanted[group] = [known[name] for name in names]
    return wanted


def with_log_densities(result: Any, model: Any, wanted: dict[str, list[Any]], options: Options) -> Any:
    """Return the result with pointwise `log_likelihood` or `log_prior` groups added, as requested.

    `wanted` maps the name of each group to the variables whose log-densities are evaluated at the posterior draws.
    """
    if not wanted or "posterior" not in (groups := to_groups(result)):
        return result
    for group, variables in wanted.items():
        groups[group] = pointwise_log_densities(
            model, variables, groups["posterior"], options.idata, options.compile_kwargs
        )
    if "log_likelihood" in wanted:
        with contextlib.suppress(Unreadable):
            groups["log_likelihood"] = _with_censored_rows(groups["log_likelihood"], model, groups["posterior"])
    return from_groups(groups)


def _with_censored_rows(group: xr.Dataset, model: Any, posterior: xr.Dataset) -> xr.Dataset:
    """Add to a `log_likelihood` group the censored observations that a Tobit model declares as latent variables.

    The likelihood of each is the probability of its censoring interval. ArviZ compares models on a single variable, so
    these terms are merged into a partly observed variable, or appended to the model's only observed variable. Failing
    both, they are stored under the latent variable's name.
    """
    normals = [rv for rv in model.free_RVs if family(rv) is Family.NORMAL]
    parents = set(ancestors([x for rv in model.basic_RVs for x in rv.owner.inputs]))
    latent = [rv for rv in normals if rv not in parents and (model.potentials or model.rvs_to_transforms[rv])]
    if not latent:
        return group
    structure = read_model(model, uncentred=frozenset(model.named_vars))
    for variable in (structure.variable(rv.name) for rv in latent):
        if not CENSORED.suits(structure, variable):
            continue
        (sites,), name = censored_block(structure, variable).classes, variable.name
        low, high = ((limit - sites.mean) / sites.sd for limit in (sites.lower, sites.upper))
        # The interval is reflected into the left tail, where Φ keeps its digits.
        ends = structure.graph.join([minimum(high, -low), -maximum(high, -low)]).apply(ops.LOG_NDTR)
        near, far = np.split(_at_draws(structure, ends, posterior), 2, axis=-1)
        rows = near + np.log(-np.expm1(far - near))
        is_censored = (sites.lower.value != -np.inf) | (sites.upper.value != np.inf)  # a row with no limit is missing
        whole = name.removesuffix("_unobserved")
        if whole != name and f"{whole}_observed" in group:
            is_seen, name = structure.translator.expr(model[whole]).known.ravel(), f"{whole}_observed"
            places = np.r_[np.flatnonzero(is_seen), np.flatnonzero(~is_seen)[is_censored]]
            rows = np.concatenate([group[name], rows[..., is_censored]], axis=-1)[..., np.argsort(places)]
        elif len(model.observed_RVs) == 1:
            name = model.observed_RVs[0].name
            rows = np.concatenate(
                [group[name].to_numpy().reshape(*rows.shape[:2], -1), rows[..., is_censored]], axis=-1
            )
        else:
            rows = rows[..., is_censored]
        group, dim = group.drop_vars(name, errors="ignore"), f"{name}_row"
        group = group.drop_vars(dim, errors="ignore")
        group = group.assign({name: (("chain", "draw", dim), rows)}).assign_coords({dim: np.arange(rows.shape[-1])})
    return group


def _at_draws(structure: Structure, expr: Expr, posterior: xr.Dataset) -> Floats:
    """Evaluate a vector of expressions at each posterior draw, as an array (chain, draw, entries)."""
    shape, runner = (
        (posterior.sizes["chain"], posterior.sizes["draw"]),
        Runner(structure.leaves(structure.variables), expr),
    )
    draws = np.concatenate([posterior[v.name].to_numpy().reshape(*shape, -1) for v in structure.variables], axis=-1)
    values = np.empty((*shape, expr.size))
    for position in np.ndindex(shape):
        runner(draws[position])
        values[position] = runner.state[expr]
    return values
