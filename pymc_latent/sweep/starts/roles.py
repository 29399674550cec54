"""Sorts a model's variables by how their starting values are chosen."""

import numpy as np

from pymc_latent.blocks.gaussian.rows import transition_of
from pymc_latent.reading.model import Structure
from pymc_latent.reading.variables import count_states
from pymc_latent.sweep.starts.coordinates import Coordinates
from pymc_latent.sweep.starts.discrete import labels_rows
from pymc_latent.sweep.starts.jitter import loose_variables
from pymc_latent.sweep.starts.levels import level_of
from pymc_latent.sweep.starts.profiles import Profile, profiles
from pymc_latent.terms.density import Density
from pymc_latent.terms.term import Variable

_MOST_ENTRIES = 200  # of a continuous variable that is drawn from its prior; a longer one is only jittered


class Roles:
    """A model's variables classified by role, so that each gets suitable starting values for the chains.

    The roles are scale parameters, location parameters, random effects and discrete variables. Creating this object
    adds nodes to the model's expression graph.
    """

    def __init__(self, structure: Structure) -> None:
        self._structure, loose = structure, loose_variables(structure, None)
        # An `initval` in the model is the user's choice of a region, so it is only jittered.
        declared = structure.model.rvs_to_initial_values
        variables = [v for v in structure.variables if v in loose and declared[v.rv] is None]
        self._find_parameters([v for v in variables if v.movable])
        self._find_effects()
        self._find_discrete([v for v in variables if "float" not in v.rv.dtype and not v.foreign])

    def _find_parameters(self, variables: list[Variable]) -> None:
        structure = self._structure
        short = [v for v in variables if v.size <= _MOST_ENTRIES and not transition_of(structure, v)]
        profiled = [c for v in short if (c := Coordinates(structure, v)).conditional]
        self.scales = [c for c in profiled if not c.is_location]
        self.locations = [c for c in profiled if c.is_location]
        means = [c.variable for c in self.locations]
        self.locations += [level for v in variables if (level := level_of(structure, v, means))]

    def _find_effects(self) -> None:
        """Find the random effects: the Gaussian paths and coefficients whose variance is itself inferred."""
        structure, graph = self._structure, self._structure.graph
        unbounded = [v for v in structure.variables if v.movable and not v.bounded and v not in structure.missing]
        variances = {v: graph.join(t.rows.variance for t in structure.own_terms(v) if t.rows) for v in unbounded}
        self.effects = [v for v in unbounded if not variances[v].known.all()]
        self.effects_in_means = {v for v in self.effects if self._enters_only_means(v)}
        below = graph.ancestors(graph.join(variances[v] for v in self.effects))
        self.scales_of_effects = {c for c in self.scales if np.isin(c.variable.leaves.ids, below).any()}
        latent = [v for v in structure.variables if v in self.effects or transition_of(structure, v)]
        self._latent_terms = {term for variable in latent for term in structure.dependants(variable)}
        self.scales_beside_latent = {c for c in self.scales if self._latent_terms & {*structure.dependants(c.variable)}}

    def _find_discrete(self, variables: list[Variable]) -> None:
        structure, graph = self._structure, self._structure.graph
        self.totals = {v: graph.join(term.density.total() for term in structure.dependants(v)) for v in variables}
        self.markov_chains = {v: t.switching for v in variables for t in structure.own_terms(v) if t.switching}
        others = [v for v in variables if v not in self.markov_chains]
        self.discrete = [c for v in others if (c := Coordinates(structure, v)).prior]
        self.labels = [v for v in variables if labels_rows(structure, v)]
        self.label_likelihoods = {v: profile for v in self.labels if (profile := self._likelihood_of_labels(v))}

    def _likelihood_of_labels(self, variable: Variable) -> Profile | None:
        """Return the log-likelihood as a function of each mixture indicator, for choosing their starting values.

        `variable` holds the indicators, each of which assigns some observations to a mixture component. Returns None if
        an observation depends on several indicators, or also depends on a latent path or a random effect.
        """
        structure = self._structure
        terms = [term for term in structure.dependants(variable) if term.source is not variable.rv]
        if not count_states(structure.translator, variable.rv) or not self._latent_terms.isdisjoint(terms):
            return None
        found = profiles(variable, Density.of(structure.graph, *(term.density for term in terms)))
        return found[0] if len(found) == 1 else None

    def _enters_only_means(self, variable: Variable) -> bool:
        moving = self._structure.graph.descendants(variable.leaves)
        terms = self._structure.dependants(variable)
        return all(term.rows is not None and not moving[term.rows.variance.ids].any() for term in terms)
