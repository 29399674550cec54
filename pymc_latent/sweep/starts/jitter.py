"""Makes starting states from PyMC's initial point, with random jitter."""

from typing import Any

import numpy as np
from pymc.exceptions import SamplingError

from pymc_latent._compat import starting_values
from pymc_latent.blocks.gaussian.rows import transition_of
from pymc_latent.distributions.ascending import ascending_part
from pymc_latent.graph.evaluate import State
from pymc_latent.graph.expression import Expr, Floats
from pymc_latent.graph.indices import Mask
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
    """Return the variables whose starting values may be jittered or dispersed.

    That excludes those in `initvals` or whose transform gives their start, those in a deterministic constraint, and
    missing data.
    """
    fixed, values = {getattr(key, "name", key) for key in initvals or {}}, structure.model.rvs_to_values
    orders = {rv.name: ascending_part(transform) for rv, transform in structure.model.rvs_to_transforms.items()}
    fixed |= {name for name, order in orders.items() if order and order.start is not None}
    free = {variable for variable in structure.variables if fixed.isdisjoint([variable.name, values[variable.rv].name])}
    return free - {*structure.constrained, *structure.missing}


def jittered(structure: Structure, base: State, loose: set[Variable], rng: np.random.Generator) -> State:
    """Return a chain's starting point, made by adding random jitter to the variables `loose` of the point `base`.

    The jitter is up to one on the unconstrained scale, or up to the prior sd if that is smaller. It is redrawn, and
    then made smaller and smaller, until the log-density is finite and not far below that of `base`. Raises
    `SamplingError` if the log-density is not finite even without jitter, unless only a `pm.Potential` is the cause.
    """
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


def volatile_shocks(structure: Structure, moved: Mask) -> dict[Variable, Expr]:
    """Return the latent variables with stochastic volatility, each with the residuals of its Gaussian prior.

    Only residuals count whose variances depend on a path among the graph nodes `moved`.
    """
    graph, found = structure.graph, {}
    paths = [v for v in structure.variables if transition_of(structure, v) and moved[v.leaves.ids].any()]
    if not paths:
        return {}
    scaled = graph.descendants(structure.leaves(paths))
    for variable in (v for v in structure.variables if v not in structure.missing and v not in structure.constrained):
        priors = (term.rows for term in structure.own_terms(variable) if term.rows)
        if (shocks := graph.join(rows.residual[scaled[rows.variance.ids]] for rows in priors)).size:
            found[variable] = shocks
    return found


def jitter_zero_shocks(
    structure: Structure, state: State, shocks: dict[Variable, Expr], rng: np.random.Generator
) -> list[Variable]:
    """Jitter each variable whose `shocks` are all exactly zero at `state`, and return those variables.

    PyMC starts a factor or a trend at its prior mean. The likelihood of its log-variances is unbounded there, so their
    first update would send them hundreds below zero. Such states have probability zero, so the posterior is unaffected.
    """
    at_mean = [variable for variable, residuals in shocks.items() if not state.evaluate(residuals).any()]
    for variable in at_mean:
        disperse(state, [variable], rng, min(prior_sd(structure, variable, state), 1.0))
    return at_mean


def can_replace(structure: Structure, state: State, other: State) -> bool:
    """Return whether `state` is an acceptable starting point for a chain, in place of the fallback `other`.

    Its log-density must not be far below that of `other`. Every term of PyMC's log-density that is finite at `other`
    must be finite at `state` too.
    """
    total, lowest = evaluate_or_nan(state, structure.total), _lowest(structure, other)
    if not (lowest < total < np.inf or total == lowest == -np.inf):
        return False
    impossible = set(_impossible_for_pymc(structure, state))
    return not impossible or impossible <= set(_impossible_for_pymc(structure, other))


def evaluate_or_nan(state: State, expr: Expr) -> Floats:
    """Evaluate an expression at a state, and return NaN if that raises, as an index out of range does."""
    try:
        return state.evaluate(expr)
    except Exception:
        return np.full(expr.shape, np.nan)


def _lowest(structure: Structure, state: State) -> float:
    """Return the threshold that the log-density of a chain's randomised starting point must exceed.

    The threshold lies far below the model's log-density at the reference point `state`, so that only extremely
    improbable starts are rejected.
    """
    total = float(np.nan_to_num(state.evaluate(structure.total), nan=-np.inf, neginf=-np.inf))
    return total - _FARTHEST * (abs(total) + structure.density.nodes.size)


def _impossible_for_pymc(structure: Structure, state: State) -> list[Any]:
    """Return the random variables and potentials whose log-density, as PyMC computes it, is not finite at a state."""
    sources = [source for source in structure.reference.logps if source not in structure.exact]
    parts = structure.reference.densities(structure.point(state), sources)
    return [source for source, part in parts.items() if not np.isfinite(part).all()]


def prior_sd(structure: Structure, variable: Variable, state: State) -> float:
    """Return the smallest standard deviation in a variable's Gaussian prior, to limit the jitter of its start.

    The standard deviations are conditional ones, such as those of a random walk's innovations, evaluated at the point
    `state`. The result is infinity if the variable is bounded or its prior is not Gaussian.
    """
    variances = structure.graph.join(term.rows.variance for term in structure.own_terms(variable) if term.rows)
    if variable.bounded or not variances.size:
        return np.inf
    return float(np.sqrt(np.nan_to_num(state.evaluate(variances), nan=np.inf).min()))
