"""PyMC's initial point, and jitter around it."""

from typing import Any

import numpy as np
from pymc.exceptions import SamplingError

from pymc_latent._compat import starting_values
from pymc_latent.graph.evaluate import State
from pymc_latent.graph.expression import Expr, Floats
from pymc_latent.reading.model import Structure
from pymc_latent.reading.variables import disperse
from pymc_latent.terms.term import Variable

_SIZES = (1.0,) * 10 + (0.5, 0.2, 0.1, 0.01, 1e-3, 1e-4, 1e-5, 1e-6, 1e-8, 1e-10, 0.0)  # of the jitter in each try
# A unit of jitter in the coefficient of an unscaled regressor can put a start absurdly far out. So the log-density
# may fall by no more than this many times its size at PyMC's point, plus as much for each of its terms.
_FARTHEST = 1e3


def initial_state(structure: Structure, initvals: dict[Any, Any] | None, rng: np.random.Generator) -> State:
    """Return PyMC's initial point, jittered as for NUTS."""
    return jittered(structure, central_state(structure, initvals, rng), loose_variables(structure, initvals), rng)


def central_state(structure: Structure, initvals: dict[Any, Any] | None, rng: np.random.Generator) -> State:
    """Return PyMC's initial point, with the user's `initvals`."""
    model, start = structure.model, structure.start
    if initvals or any(isinstance(value, str) for value in model.rvs_to_initial_values.values()):
        start = starting_values(model, initvals, int(rng.integers(2**30)))
    for variable in structure.variables:
        if np.shape(start[variable.name]) != variable.leaves.shape and np.size(start[variable.name]) != 1:
            shapes = f"{np.shape(start[variable.name])}, not {variable.leaves.shape}"
            raise ValueError(f"The initial value of '{variable.name}' has shape {shapes}.")
    return structure.state_at(start)


def loose_variables(structure: Structure, initvals: dict[Any, Any] | None) -> set[Variable]:
    """Return the variables whose starts may move: not what the user has set, an identity holds, or is missing."""
    fixed, values = {getattr(key, "name", key) for key in initvals or {}}, structure.model.rvs_to_values
    free = {variable for variable in structure.variables if fixed.isdisjoint([variable.name, values[variable.rv].name])}
    return free - {*structure.constrained, *structure.missing}


def jittered(structure: Structure, base: State, loose: set[Variable], rng: np.random.Generator) -> State:
    """Jitter by up to one on the unconstrained scale, or by a smaller prior sd. If that is absurd, by less."""
    model, lowest = structure.model, _lowest(structure, base)
    reach = {v: min(prior_sd(structure, v, base), 1.0) for v in structure.variables if v in loose}
    for size in _SIZES:
        state = base.copy()
        for variable, farthest in reach.items():
            disperse(state, [variable], rng, size * farthest)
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


def can_replace(structure: Structure, state: State, other: State) -> bool:
    """Decide whether a start is as usable as another: its density is not absurdly lower, nor zero in more terms."""
    total, lowest = evaluate_or_nan(state, structure.total), _lowest(structure, other)
    if not (lowest < total < np.inf or total == lowest == -np.inf):
        return False
    impossible = set(_impossible_for_pymc(structure, state))
    return not impossible or impossible <= set(_impossible_for_pymc(structure, other))


def evaluate_or_nan(state: State, expr: Expr) -> Floats:
    """An operation that is called through Python may raise at a point that nobody chose, as for an index too large."""
    try:
        return state.evaluate(expr)
    except Exception:
        return np.full(expr.shape, np.nan)


def _lowest(structure: Structure, state: State) -> float:
    """Return the log-density below which a start is absurd, beside this one."""
    total = float(np.nan_to_num(state.evaluate(structure.total), nan=-np.inf, neginf=-np.inf))
    return total - _FARTHEST * (abs(total) + structure.density.nodes.size)


def _impossible_for_pymc(structure: Structure, state: State) -> list[Any]:
    sources = [source for source in structure.reference.logps if source not in structure.exact]
    parts = structure.reference.densities(structure.point(state), sources)
    return [source for source, part in parts.items() if not np.isfinite(part).all()]


def prior_sd(structure: Structure, variable: Variable, state: State) -> float:
    """Return the least sd among the rows of an unbounded variable's Gaussian prior. Any other prior gives infinity."""
    variances = structure.graph.join(term.rows.variance for term in structure.own_terms(variable) if term.rows)
    if variable.bounded or not variances.size:
        return np.inf
    return float(np.sqrt(np.nan_to_num(state.evaluate(variances), nan=np.inf).min()))
