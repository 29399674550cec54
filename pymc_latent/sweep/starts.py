"""Dispersed starting points."""

from typing import Any

import numpy as np
from pymc.exceptions import SamplingError

from pymc_latent._compat import starting_values
from pymc_latent.graph.evaluate import State
from pymc_latent.reading.model import Structure
from pymc_latent.reading.variables import disperse
from pymc_latent.terms.term import Variable

_SIZES = (1.0,) * 10 + (0.5, 0.2, 0.1, 0.01, 1e-3, 1e-4, 1e-5, 1e-6, 1e-8, 1e-10, 0.0)  # of the jitter in each try
# A unit of jitter in the coefficient of an unscaled regressor can put a start absurdly far out. So the log-density
# may fall by no more than this many times its size at PyMC's point, plus as much for each of its terms.
_FARTHEST = 1e3


def initial_state(structure: Structure, initvals: dict[Any, Any] | None, rng: np.random.Generator) -> State:
    """PyMC's starting point, jittered as for NUTS. What the user set, or an identity holds, stays put."""
    model, start = structure.model, structure.start
    if initvals or any(isinstance(value, str) for value in model.rvs_to_initial_values.values()):
        start = starting_values(model, initvals, int(rng.integers(2**30)))
    for variable in structure.variables:
        if np.shape(start[variable.name]) != variable.leaves.shape and np.size(start[variable.name]) != 1:
            shapes = f"{np.shape(start[variable.name])}, not {variable.leaves.shape}"
            raise ValueError(f"The initial value of '{variable.name}' has shape {shapes}.")
    base = structure.state_at(start)
    fixed = {getattr(key, "name", key) for key in initvals or {}}
    loose = [
        variable
        for variable in structure.variables
        if fixed.isdisjoint([variable.name, model.rvs_to_values[variable.rv].name])
        and variable not in (*structure.constrained, *structure.missing)
    ]
    reach = {variable: _reach(structure, variable, base) for variable in loose}
    unjittered = np.nan_to_num(base.evaluate(structure.total), nan=-np.inf, neginf=-np.inf)
    lowest = unjittered - _FARTHEST * (abs(unjittered) + structure.density.nodes.size)
    for size in _SIZES:
        state = base.copy()
        for variable in loose:
            disperse(state, [variable], rng, size * reach[variable])
        # PyMC's steps cannot start where a probability rounds to zero.
        if lowest < state.evaluate(structure.total) < np.inf and (
            not size or not _impossible_for_pymc(structure, state)
        ):
            return state
    refused = _impossible_for_pymc(structure, base)
    invalid = [
        term
        for term in structure.terms
        if (term.source in refused or term.exact) and not np.isfinite(base.evaluate(term.density.total()))
    ]
    # A limit that a Potential sets is reached by the first truncated draw.
    if all(term.source in model.potentials for term in invalid):
        return base
    raise SamplingError(
        f"The log-density of {', '.join(repr(term.name) for term in invalid)} is not finite at the initial point. "
        "Check its parameters and data, or give `initvals`."
    )


def _impossible_for_pymc(structure: Structure, state: State) -> list[Any]:
    sources = [source for source in structure.judge.logps if source not in structure.exact]
    parts = structure.judge.densities(structure.point(state), sources)
    return [source for source, part in parts.items() if not np.isfinite(part).all()]


def _reach(structure: Structure, variable: Variable, state: State) -> float:
    """One, or the standard deviation of a narrower Gaussian prior."""
    variances = structure.graph.join(term.density.rows.variance for term in structure.own_terms(variable))
    if variable.bounded or not variances.size:
        return 1.0
    return float(np.sqrt(np.nan_to_num(state.evaluate(variances), nan=1.0).min(initial=1.0)))
