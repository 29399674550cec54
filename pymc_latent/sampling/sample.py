"""`pml.sample`."""

import json
import numbers
import os
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import psutil
import pymc as pm
from pymc.util import get_random_generator

from pymc_latent._compat import sampling_result
from pymc_latent._version import __version__
from pymc_latent.sampling.assign import Plan
from pymc_latent.sampling.chains import CompiledChains
from pymc_latent.sampling.diagnostics import check_convergence
from pymc_latent.sampling.starts import initial_state
from pymc_latent.sampling.through_pymc import sample_through_pymc
from pymc_latent.structure.graph import Expr
from pymc_latent.structure.perform import Unreadable

FORMAT_VERSION = 1  # of what a result records about itself


def sample(
    draws: int = 1000,
    *,
    tune: int = 1000,
    chains: int | None = None,
    cores: int | None = None,
    random_seed: Any = None,
    step: Any = None,
    model: Any = None,
    var_names: Sequence[str] | None = None,
    thin: int = 1,
    initvals: Any = None,
    progressbar: bool = True,
    compute_convergence_checks: bool = True,
) -> Any:
    """Sample a model's posterior, drawing exactly whatever can be, in compiled code.

    Arguments mean what they do in `pm.sample`. When no step of PyMC's takes part, the sweep runs with no
    Python in it, and chains run on threads. Ctrl-C returns the draws so far; if a step fails, the exception
    carries them as its `idata`.

    Parameters
    ----------
    draws : int
        Draws kept in each chain.
    tune : int
        Sweeps that are run first, and dropped.
    chains, cores : int, optional
        By default up to four cores, and as many chains, but at least two. The draws do not depend on `cores`.
    step : step or list of steps, optional
        These are kept, and the other variables are assigned as `explain` shows.
    var_names : list of str, optional
        The free variables and deterministics to store. By default all.
    thin : int
        Sweeps for each kept draw.
    initvals : dict or list of dicts, optional
        Starting values, for all chains or for each. Other variables start dispersed.

    Returns
    -------
    `InferenceData` on PyMC 5 and `DataTree` on PyMC 6, as from `pm.sample`.
    """
    model = pm.modelcontext(model)
    cores = min(4, available_cores()) if cores is None else cores
    chains = max(2, cores) if chains is None else chains
    require_counts(draws=draws, chains=chains, cores=cores, thin=thin)
    require_counts(least=0, tune=tune)
    initvals = list(initvals) if isinstance(initvals, list | tuple) else [initvals] * chains
    if len(initvals) != chains:
        raise ValueError(f"`initvals` has {len(initvals)} entries for {chains} chains.")
    random_seed = np.random.SeedSequence().entropy if random_seed is None else random_seed
    rngs = get_random_generator(random_seed).spawn(chains)
    recorded, plan = _recorded(model, var_names), Plan(model, step)
    outputs = _outputs(plan, recorded)
    _require_memory(model, outputs, chains * draws)
    structure, steps = plan.structure, plan.steps
    if structure is not None and steps or not model.free_RVs:
        assert structure is not None
        starts = [
            (initial_state(structure, given, rng), rng) for given, rng in zip(initvals, rngs, strict=True)
        ]
    if structure is not None and plan.compiled and outputs is not None:
        run = CompiledChains(structure, steps, outputs, starts, (tune, draws, thin)).run(cores, progressbar)
        posterior = {v.name: run.posterior[v.name].astype(v.dtype, copy=False) for v in recorded}
        attrs = {"sampling_time": run.seconds, "tuning_steps": tune}
        result = None if run.empty else sampling_result(model, posterior, run.stats, attrs)
        _describe(result, model, steps, random_seed, thin)
        if run.stopped_by is not None and (
            result is None or not isinstance(run.stopped_by, KeyboardInterrupt)
        ):
            run.stopped_by.idata = result  # type: ignore[attr-defined]
            raise run.stopped_by
        if run.stopped_by is not None:
            warnings.warn("Sampling was interrupted: these are the draws so far.", stacklevel=2)
            return result
    else:
        if structure is not None and steps:
            initvals = [
                {v.name: state[v.leaves].astype(v.rv.dtype) for v in structure.variables}
                for state, _ in starts
            ]
        steps = plan.all_steps() if steps else []
        options = {
            "tune": tune,
            "chains": chains,
            "cores": cores,
            "initvals": initvals,
            "progressbar": progressbar,
        }
        names = None if var_names is None else [variable.name for variable in recorded]
        result = sample_through_pymc(
            model, steps or None, draws, thin, random_seed=rngs[0], var_names=names, **options
        )
        _describe(result, model, steps, random_seed, thin)
    if compute_convergence_checks:
        check_convergence(result, model)
    return result


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def require_counts(least: int = 1, **counts: Any) -> None:
    for name, count in counts.items():
        if not isinstance(count, numbers.Integral) or count < least:
            raise ValueError(f"`{name}` must be a whole number, at least {least}, not {count!r}.")


def _recorded(model: Any, var_names: Sequence[str] | None) -> list[Any]:
    variables = model.unobserved_RVs
    if var_names is not None:
        names = [var_names] if isinstance(var_names, str) else list(var_names)
        known = [variable.name for variable in variables]
        if unknown := [name for name in names if name not in known]:
            raise ValueError(
                f"`var_names` has {unknown[0]!r}, which is not among the model's variables {known}."
            )
        variables = [variable for variable in variables if variable.name in names]
    if not variables:
        raise ValueError("There is nothing to sample: no free variable or deterministic would be stored.")
    return variables


def _outputs(plan: Plan, recorded: list[Any]) -> dict[str, Expr] | None:
    if plan.structure is None:
        return None
    try:
        return {variable.name: plan.structure.translator.expr(variable) for variable in recorded}
    except Unreadable:
        return None


def _require_memory(model: Any, outputs: dict[str, Expr] | None, count: int) -> None:
    if outputs is None:
        sizes = {name: value.size for name, value in model.initial_point(0).items()}
    else:
        sizes = {name: expr.size for name, expr in outputs.items()}
    needed, free = 8 * count * sum(sizes.values()), psutil.virtual_memory().available
    if needed > free:
        largest = max(sizes, key=sizes.__getitem__)
        raise MemoryError(
            f"The draws would take {needed / 1e9:.1f} GB, and {free / 1e9:.1f} GB are free. Keep fewer `draws` "
            f"with a larger `thin`, or leave '{largest}' out of `var_names`."
        )


def _describe(result: Any, model: Any, steps: list[Any], seed: Any, thin: int) -> None:
    """Record how a result was made, in attributes that NetCDF can hold."""
    if result is None:
        return
    assigned = {model.values_to_rvs[value].name: type(step).__name__ for step in steps for value in step.vars}
    plain = isinstance(seed, numbers.Integral | list | tuple | np.ndarray)
    attrs = {
        "pymc_latent_version": __version__,
        "pymc_latent_format": FORMAT_VERSION,
        "random_seed": json.dumps(np.asarray(seed).tolist()) if plain else type(seed).__name__,
        "steps": json.dumps({rv.name: assigned.get(rv.name, "PyMC's choice") for rv in model.free_RVs}),
        "thin": thin,
    }
    result.posterior.attrs.update(attrs)
