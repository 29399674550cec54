"""Gives access to one variable's values, bounds and prior quantiles, for choosing the chains' starting points."""

from collections.abc import Callable, Sequence

import numpy as np

from pymc_latent.graph.evaluate import State
from pymc_latent.graph.expression import Floats
from pymc_latent.reading.model import Structure
from pymc_latent.reading.variables import bounds_at, count_states, shifted
from pymc_latent.sweep.starts.profiles import coordinates_of, profiles
from pymc_latent.terms.density import Density
from pymc_latent.terms.term import Variable

# A prior is tabulated at these distances from its centre, on the unconstrained scale. An improper one ends with them.
_DISTANCES = 2.0 ** np.arange(-36, 40, 2 / 3)
_FARTHEST_LOG = 70.0  # the same limit, where that scale is logarithmic


class Coordinates:
    """One variable's scalar entries, with the log-densities along each that are used to choose a chain's start.

    `prior`, `likelihood` and `conditional` (the full conditional) give those log-densities as lists of `Profile`s,
    which are empty where they are not available. A variable that can take either sign is treated as a *location*. Any
    other continuous variable is treated as a *scale*, and is searched in unconstrained coordinates.

    The variable may be an artificial one that shifts several model variables together. Those are then its `members`.
    """

    def __init__(self, structure: Structure, variable: Variable, members: Sequence[Variable] = ()) -> None:
        graph, self.variable, self.leaves = structure.graph, variable, coordinates_of(variable)
        self.members = list(members) or [variable]
        priors = [term for member in self.members for term in structure.own_terms(member)]
        others = [term for member in self.members for term in structure.dependants(member) if term not in priors]
        own, rest = (Density.of(graph, *(term.density for term in dict.fromkeys(terms))) for terms in (priors, others))
        self.prior, self._count = profiles(variable, own), count_states(structure.translator, variable.rv)
        self.conditional = (
            profiles(variable, Density.of(graph, own, rest)) if variable.continuous and self.prior else []
        )
        takes_either_sign = (variable.lower.value < 0).all() and (variable.upper.value > 0).all()
        self.is_location = bool(members) or bool(takes_either_sign and not variable.transform)
        self.likelihood = profiles(variable, rest) if self.conditional and self.is_location else []
        parents = structure.leaves(v for v in structure.variables if v not in self.members)
        self.has_parents = bool(np.isin(parents.ids, graph.ancestors(own.nodes)).any())

    def get(self, state: State) -> Floats:
        """Return this variable's values at the point `state`, on the unconstrained scale if it has a transform."""
        transform = self.variable.transform
        if transform:
            state[transform.free] = state.evaluate(transform.forward)
        return state[self.leaves]

    def set(self, state: State, values: Floats) -> None:
        """Set this variable's values at the point `state`. If it has a transform, `values` are unconstrained."""
        state[self.leaves] = values
        if transform := self.variable.transform:
            state[transform.leaves] = state.evaluate(transform.backward)

    def bounds(self, state: State) -> Floats:
        """Return the lower and upper bounds of the variable's entries at `state`, in an array of shape (2, entries).

        They are infinite for a discrete variable, and for one that is handled in unconstrained coordinates.
        """
        variable = self.variable
        if variable.transform or not variable.continuous:
            return np.array([[-np.inf], [np.inf]]).repeat(self.leaves.size, axis=1)
        return bounds_at(state, variable).reshape(2, -1)

    def _offsets(self) -> Floats:
        """Return the grid on which this variable's prior is tabulated, as signed distances from a central value.

        The table gives the prior quantiles from which the chains' starting values are drawn.
        """
        variable, distances = self.variable, _DISTANCES
        if not variable.continuous:
            distances = np.unique(np.ceil(distances))
        elif variable.transform and variable.transform.periodic:
            distances = np.linspace(0, np.pi, 20)[1:]
        elif variable.foreign or variable.bounded:
            distances = distances[distances < _FARTHEST_LOG]
        return np.r_[-distances[::-1], 0, distances]

    def quantile_function(self, state: State, centre: Floats) -> Callable[[Floats], Floats]:
        """Return an approximate quantile function of the prior of each of a variable's scalar entries.

        It serves to choose a chain's starting values. Each entry's prior density is tabulated on a grid around its
        value in `centre`, with the rest of the model held at `state`. The returned function maps one probability for
        each entry to that entry's quantile.
        """
        present, (lower, upper), offsets = self.get(state), self.bounds(state), self._offsets()
        edges = np.r_[offsets[0], (offsets[1:] + offsets[:-1]) / 2, offsets[-1]]
        grid = shifted(centre, lower, upper, offsets[:, None])  # (offsets, coordinates)
        log_mass = np.log(np.diff(edges))[:, None] + log_jacobian(grid, lower, upper)
        if self._count:  # a categorical's density is read for its states alone
            log_mass[(grid < 0) | (grid >= self._count)] = -np.inf
        for profile in self.prior:
            log_prior = profile.at(state)
            log_mass[:, profile.positions] += [log_prior(values) for values in grid[:, profile.positions]]
            self.set(state, present)
        mass = np.nan_to_num(np.exp(log_mass - log_mass.max(axis=0)))
        cumulative = np.vstack([np.zeros(centre.size), mass.cumsum(axis=0) / mass.sum(axis=0)])  # (edges, coordinates)

        def quantiles(probabilities: Floats) -> Floats:
            cell, column = np.maximum((cumulative < probabilities).sum(axis=0) - 1, 0), np.arange(centre.size)
            below, above = cumulative[cell, column], cumulative[cell + 1, column]
            offset = np.nan_to_num(edges[cell] + (probabilities - below) / (above - below) * np.diff(edges)[cell])
            return shifted(centre, lower, upper, offset if self.variable.continuous else np.round(offset))

        return quantiles


def unconstrained(x: Floats, lower: Floats, upper: Floats) -> Floats:
    """Map values between `lower` and `upper` to the real line, by the identity, a log or a logit."""
    logs = np.where(lower > -np.inf, np.log(x - lower), 0) - np.where(upper < np.inf, np.log(upper - x), 0)
    return np.where((lower == -np.inf) & (upper == np.inf), x, logs)


def log_jacobian(x: Floats, lower: Floats, upper: Floats) -> Floats:
    """Return the log Jacobian of the map from the unconstrained scale, up to a constant."""
    return np.where(lower > -np.inf, np.log(x - lower), 0) + np.where(upper < np.inf, np.log(upper - x), 0)
