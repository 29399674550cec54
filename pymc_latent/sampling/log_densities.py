"""Add the groups `log_likelihood` and `log_prior` to a result, from PyMC's own densities at the stored draws."""

from typing import Any

from pymc_latent._compat import from_groups, pointwise_log_densities, to_groups
from pymc_latent.sampling.options import Options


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
    return from_groups(groups)
