"""Disperses the overall level of a latent path, or of a set of random effects, between the chains' starts.

Given its neighbours, one entry of a path can hardly move, and nor can a hierarchical mean given its effects. So
dispersing one entry at a time would miss a wide prior on their common level. Here that level is treated as one more
location parameter, which shifts all of them together.
"""

import numpy as np

from pymc_latent.graph.evaluate import State
from pymc_latent.graph.expression import Expr, Floats
from pymc_latent.reading.model import Structure
from pymc_latent.sweep.starts.coordinates import Coordinates
from pymc_latent.terms.term import Transform, Variable


class Level(Coordinates):
    """An artificial location parameter that shifts all entries of a latent path or of random effects together.

    It lets the chains start at different overall levels, which changing one entry at a time would not achieve.
    `members` are the variables that it shifts, and its value is the first entry of the first of them.
    """

    def __init__(self, structure: Structure, members: list[Variable]) -> None:
        graph, leaves = structure.graph, structure.leaves(members)
        level, self._distances = graph.leaves(np.zeros(1)), graph.leaves(np.zeros(leaves.size))
        transform = Transform(leaves, level, leaves[:1], level + self._distances, graph(0.0))
        far = graph(np.full(leaves.size, np.inf))
        super().__init__(structure, Variable(members[0].rv, leaves, -far, far, None, transform), members)
        self.has_parents = True  # its prior depends on the distances

    def get(self, state: State) -> Floats:
        values = state[self.variable.leaves]
        state[self._distances] = values - values[0]
        return super().get(state)


def level_of(structure: Structure, variable: Variable, locations: list[Variable]) -> Level | None:
    """Return the overall level of a latent path or of random effects, as one scalar in which chains' starts can differ.

    Changing the level shifts every entry of `variable` by the same amount. `locations` lists the model's location
    parameters, and any that acts as the prior mean of `variable` is shifted too. Returns None unless `variable` is an
    unbounded vector with a Gaussian prior. Also returns None if every density that depends on `variable` is Gaussian,
    since the level then has a single mode.
    """
    graph, own = structure.graph, structure.own_terms(variable)
    others = [term for term in structure.dependants(variable) if term not in own]
    if variable.size == 1 or variable.bounded or variable.foreign or not all(term.rows for term in own):
        return None
    if all(term.density.other.known.all() for term in others):
        return None
    residual = graph.join(term.rows.residual for term in own if term.rows)
    below, members = graph.ancestors(residual), [variable]
    for parent in (v for v in locations if v is not variable and not v.bounded and np.isin(v.leaves.ids, below).any()):
        if (
            _shift_in(residual, structure.leaves([*members, parent]))
            < _shift_in(residual, structure.leaves(members)) / 2
        ):
            members.append(parent)
    return Level(structure, members)


def _shift_in(residual: Expr, leaves: Expr) -> float:
    """Measure how strongly a Gaussian prior resists shifting several variables by the same amount.

    `residual` holds the prior's residuals (value minus mean), and `leaves` holds the variables' entries. The result is
    the total absolute change in the residuals when 1 is added to every one of those entries.
    """
    state = State(leaves.graph)
    before = state.evaluate(residual)
    state[leaves] += 1
    return float(abs(state.evaluate(residual) - before).sum())
