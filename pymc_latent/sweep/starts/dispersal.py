"""Chooses overdispersed starting points for the chains from the prior, so that R-hat can reveal a second mode.

The prior of each scalar parameter is cut at its quartiles into four intervals. The first two chains draw from the outer
intervals, and the next two from the inner ones, so a chain's start does not depend on how many chains follow it.

A draw from a vague prior can be useless: the density overflows there, or is so flat that a chain never finds the data.
So each draw is then moved uphill under its full conditional, until it is within reach of a mode. The search stops where
the density falls, so it stays with the mode near which it began, unless that mode is narrower than one step.

Discrete variables get their starting values first, followed by scale parameters, random effects and location
parameters. Last, the observations of a mixture are allocated to its components.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_latent.graph.evaluate import State
from pymc_latent.graph.expression import Floats
from pymc_latent.reading.model import Structure
from pymc_latent.reading.variables import count_states, disperse
from pymc_latent.sweep.starts.coordinates import Coordinates
from pymc_latent.sweep.starts.discrete import draw_markov_chain, likeliest_labels
from pymc_latent.sweep.starts.jitter import (
    can_replace,
    central_state,
    evaluate_or_nan,
    jittered,
    loose_variables,
    prior_sd,
)
from pymc_latent.sweep.starts.roles import Roles
from pymc_latent.sweep.starts.walks import climb, walk_location, walk_scale
from pymc_latent.terms.density import Rows
from pymc_latent.terms.term import Variable

_CENTRAL = (0.05, 0.95)  # the quantiles of its prior, between which a scale beside latent effects or paths starts
_EXTREMES = (1e-12, 1 - 1e-12)  # the probabilities of a discrete variable's least and greatest values
_QUARTERS = (-0.375, 0.375, -0.125, 0.125)  # their middles, as probabilities less one half, for each chain in turn
_WITHIN_QUARTER = 0.0625  # how far from that middle a probability lies at most
_ROUNDS = 2  # of fitting labels and parameters in turn
_FINEST = 0.002  # the shortest step of a location's walk: this much, or this share of a narrower prior

_Quantiles = Callable[[Floats], Floats]


class Dispersal:
    """Generates overdispersed starting points for a model's MCMC chains.

    The constructor adds all the expressions that are needed to the model's expression graph, so generating the points
    does not change that graph.
    """

    def __init__(self, structure: Structure) -> None:
        self._structure, self._roles = structure, Roles(structure)

    def states(self, initvals: Sequence[dict[Any, Any] | None], rngs: Sequence[np.random.Generator]) -> list[State]:
        """Return an overdispersed starting point for each chain, so that R-hat can reveal a second mode.

        `initvals` and `rngs` hold each chain's user-given initial values and its random generator. If the overdispersed
        point has zero density, or a far lower one than PyMC's jittered initial point, the chain starts at PyMC's point
        instead.
        """
        structure, roles, starts = self._structure, self._roles, []
        sides = {c: rngs[0].choice([-1, 1], c.leaves.size) for c in (*roles.discrete, *roles.scales, *roles.locations)}
        tables: dict[Coordinates, _Quantiles] = {}
        for number, (given, rng) in enumerate(zip(initvals, rngs, strict=True)):
            centre, loose = central_state(structure, given, rng), loose_variables(structure, given)
            near, quarter = jittered(structure, centre, loose, rng), _QUARTERS[number % len(_QUARTERS)]
            probabilities = {
                c: 0.5 + side * quarter + rng.uniform(-_WITHIN_QUARTER, _WITHIN_QUARTER, side.size)
                for c, side in sides.items()
            }
            chain = _PendingStart(near.copy(), centre, loose, probabilities, tables, rng)
            with np.errstate(all="ignore"):
                self._draw_discrete(chain, _EXTREMES[number] if number < len(_EXTREMES) else None)
                self._draw_continuous(chain)
                self._fit_labels(chain)
            starts.append(chain.state if can_replace(structure, chain.state, near) else near)
        return starts

    def _draw_discrete(self, chain: "_PendingStart", extreme: float | None) -> None:
        """Draw a chain's starting values of the discrete variables from their priors.

        With an `extreme` probability, binary indicators are set to that quantile, so that all are off or all are on.
        They may matter only together, and draws from their prior would seldom have them all on.
        """
        state = chain.state
        for variable, switching in self._roles.markov_chains.items():
            if variable in chain.loose:
                self._offer(state, variable, draw_markov_chain(switching, state, chain.rng))
        for c in (c for c in self._roles.discrete if c.variable in chain.loose):
            quantiles = chain.quantiles(c)
            is_label = c.variable in self._roles.labels
            self._offer(
                state, c.variable, quantiles(chain.rng.random(c.leaves.size) if is_label else chain.probabilities[c])
            )
            least, greatest = (quantiles(np.full(c.leaves.size, p)) for p in _EXTREMES)
            if extreme is not None and not is_label and (greatest - least <= 1).all():
                self._offer(state, c.variable, quantiles(np.full(c.leaves.size, extreme)))

    def _offer(self, state: State, variable: Variable, values: Floats) -> None:
        """Set a variable's starting values, unless they make a log-density term non-finite that was finite before."""
        totals, leaves = self._roles.totals[variable], variable.leaves.ravel()
        old, possible = state[leaves], np.isfinite(evaluate_or_nan(state, totals))
        state[leaves] = values
        if not np.isfinite(evaluate_or_nan(state, totals))[possible].all():
            state[leaves] = old

    def _draw_continuous(self, chain: "_PendingStart") -> None:
        """Draw a chain's starting values of the continuous variables: scales, then random effects, then locations.

        A variance that starts too large shrinks within a few sweeps. One that starts too small holds its random effects
        near zero, and they in turn keep it small. So while the scales' starts are searched for, the effects are
        jittered as widely as the data vary. The effects are then jittered afresh, by no more than their new prior sd.
        """
        state, near, widest = chain.state, chain.state.copy(), self._widest_jitter(chain.centre)
        for effect in self._roles.effects:
            disperse(state, [effect], chain.rng, widest[effect])
        scales = {}
        for c in (c for c in self._roles.scales if c.variable in chain.loose):
            quantiles = chain.quantiles(c)
            probabilities = chain.probabilities[c]
            scales[c] = walk_scale(
                c, state, quantiles(probabilities), outermost=(probabilities > 0.75) * 1.0 - (probabilities < 0.25)
            )
            if c in self._roles.scales_beside_latent:  # its peak is for effects or paths that do not fit the data yet
                scales[c] = np.clip(scales[c], *(quantiles(np.full(probabilities.size, p)) for p in _CENTRAL))
            if c in self._roles.scales_of_effects:
                c.set(state, scales[c])
        for effect in self._roles.effects:
            state[effect.leaves] = (chain.centre if effect in chain.loose else near)[effect.leaves]
            if effect in chain.loose:
                disperse(state, [effect], chain.rng, min(widest[effect], prior_sd(self._structure, effect, state)))
        # The other scales are still at their peaks, so the data set how far out a location may start.
        for c in (c for c in self._roles.locations if chain.loose.issuperset(c.members)):
            walk_location(c, state, chain.quantiles(c)(chain.probabilities[c]), c.get(chain.centre), chain.unit(c))
        for c, start in scales.items():
            c.set(state, start)

    def _fit_labels(self, chain: "_PendingStart") -> None:
        """Improve a chain's start in a mixture model, by alternately fitting allocations and component parameters.

        As in k-means, each round assigns the observations to their likeliest components, and then moves the components'
        parameters towards their conditional modes. Allocations drawn from the prior would make all components look
        alike. One component could then lose its observations, and wander under a vague prior without ever returning.
        """
        structure, state = self._structure, chain.state
        for variable, likelihood in ((v, p) for v, p in self._roles.label_likelihoods.items() if v in chain.loose):
            terms = {term for term in structure.dependants(variable) if term.source is not variable.rv}
            parameters = [c for c in (*self._roles.locations, *self._roles.scales) if chain.loose.issuperset(c.members)]
            parameters = [c for c in parameters if not terms.isdisjoint(structure.dependants(c.members[0]))]
            count = count_states(structure.translator, variable.rv)
            for _ in range(_ROUNDS if parameters else 0):
                self._offer(state, variable, likeliest_labels(likelihood, count, state))
                for c in parameters:
                    climb(c, state, chain.unit(c))

    def _widest_jitter(self, centre: State) -> dict[Variable, float]:
        """Return the largest amount by which each random effect's starting value may be jittered.

        The amount is 1, except for an effect that enters only the means of normal distributions. Such an effect may be
        on the scale of the data, so its amount is the larger of 1 and the root mean square of the observations'
        residuals. The residuals are evaluated at `centre`, the point around which the chains' starting values are
        spread.
        """
        observed = set(self._structure.model.observed_RVs)
        rows = Rows.join(centre.graph, (t.rows for t in self._structure.terms if t.source in observed and t.rows))
        size = np.sqrt(np.nansum(centre.evaluate(rows.residual) ** 2) / max(rows.counts.sum(), 1))
        return {
            effect: max(float(size), 1.0) if effect in self._roles.effects_in_means else 1.0
            for effect in self._roles.effects
        }


@dataclass
class _PendingStart:
    """One chain's overdispersed starting point while it is being built, with the settings for drawing it.

    `state` is the point so far, and `centre` is the central point around which the priors are tabulated. `loose` holds
    the variables whose starting values may be changed. `probabilities` gives the level of the prior quantile at which
    each entry is drawn. All chains share `tables`, the quantile functions of the priors.
    """

    state: State
    centre: State
    loose: set[Variable]
    probabilities: dict[Coordinates, Floats]
    tables: dict[Coordinates, _Quantiles]
    rng: np.random.Generator

    def quantiles(self, c: Coordinates) -> _Quantiles:
        """Return the quantile function of a variable's prior, tabulated anew if it depends on other variables."""
        if c.has_parents or c not in self.tables:
            self.tables[c] = c.quantile_function(self.state, c.get(self.centre))
        return self.tables[c]

    def unit(self, c: Coordinates) -> Floats:
        """Return the smallest step size to use when searching the posterior for a parameter's starting value.

        `c` holds the parameter's entries, and the result has a step size for each. It is a small fraction of the width
        of the prior's central 90% interval, with that width capped at 1.
        """
        low, high = (self.tables[c](np.full(c.leaves.size, p)) for p in _CENTRAL)
        return _FINEST * np.minimum(high - low, 1)
