"""Chooses the starting values of discrete variables."""

import numpy as np

from pymc_latent.graph.components import owners
from pymc_latent.graph.evaluate import State
from pymc_latent.graph.expression import Floats
from pymc_latent.kernels.expression.graph import SEVERAL
from pymc_latent.reading.model import Structure
from pymc_latent.sweep.starts.profiles import Profile
from pymc_latent.terms.term import Switching, Variable


def draw_markov_chain(switching: Switching, state: State, rng: np.random.Generator) -> Floats:
    """Simulate a discrete Markov chain's path from its prior, at the transition probabilities in `state`."""
    cumulative = state.evaluate(switching.table).cumsum(axis=-1)[..., :-1]  # (kinds, k, k - 1)
    following = (cumulative[switching.kind] < rng.random(switching.kind.size)[:, None, None]).sum(axis=-1)  # (n, k)
    regimes = [0]
    for after in following.tolist():
        regimes.append(after[regimes[-1]])
    return np.array(regimes[1:], float)


def likeliest_labels(likelihood: Profile, count: int, state: State) -> Floats:
    """Assign each observation of a mixture to the component with the highest likelihood, to start a chain.

    Returns the new values of the discrete allocation variables, each from 0 to `count` - 1. `likelihood` gives the
    log-likelihood of the observations that each allocation governs, with the parameters held at the point `state`. An
    allocation keeps its current value if all components are equally likely.
    """
    present, log_likelihood = state[likelihood.leaves], likelihood.at(state)
    table = np.array([log_likelihood(np.full(present.size, k, float)) for k in range(count)])
    state[likelihood.leaves] = present
    return np.where(np.ptp(table, axis=0) > 0, table.argmax(axis=0), present)


def labels_rows(structure: Structure, variable: Variable) -> bool:
    """Return whether a discrete variable has a separate entry for each observation, or each group of them.

    That is so if it has several entries, and no observation or state transition depends on more than one of them. A
    mixture's labels qualify, but the inclusion indicators of a regression do not.
    """
    observed = set(structure.model.observed_RVs)
    terms = [term for term in structure.dependants(variable) if term.source in observed or term.transition]
    nodes = structure.graph.join(term.density.nodes for term in terms)
    return variable.size > 1 and bool(terms) and not (owners(nodes, variable.leaves.ravel()) == SEVERAL).any()
