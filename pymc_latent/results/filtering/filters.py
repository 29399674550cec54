"""Choose and run a filter for each group of latent variables in a fitted model."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from pymc_latent.data.notices import warn
from pymc_latent.graph.expression import Floats
from pymc_latent.results.draws import Fitted
from pymc_latent.results.evidence.paths import observed_part
from pymc_latent.results.filtering._particles.particle_filter import filter_particles
from pymc_latent.results.filtering.clock import Clock
from pymc_latent.results.filtering.equations import NoLinearForm
from pymc_latent.results.filtering.groups import (
    LatentGroup,
    Role,
    TimeAxisFinder,
    count_skipped,
    find_latents,
    latent_groups,
    without_gaps,
)
from pymc_latent.results.filtering.look_ahead import check_parameters, require_no_later_data
from pymc_latent.results.filtering.quadrature import filter_on_grid
from pymc_latent.results.filtering.sequential import filter_equations
from pymc_latent.results.filtering.series import read_observed
from pymc_latent.results.time.dynamics import Dynamics
from pymc_latent.results.time.future import Future
from pymc_latent.terms.families import Family, family
from pymc_latent.terms.term import Declined


class Filtered(NamedTuple):
    """The result of one group's filter: draws (draws, states), or scores (draws, 2, observations)."""

    group: LatentGroup
    clock: Clock
    values: Floats


class Filters:
    """The filters of a fitted model, which either `draw` its states or score its observations.

    Errors begin with `refusal`. `observed` lists the observations, and marks any that the filters have had to skip.
    """

    def __init__(self, idata: Any, model: Any, rng: np.random.Generator, draw: bool, refusal: str) -> None:
        self.fit = fit = Fitted(idata, model, uncentred=())
        self._rng, self._draw, self._refusal = rng, draw, refusal
        self._dynamics = Dynamics(Future(fit.model, fit.posterior, 1, rng))
        self._structure, self._variables = observed_part(fit.structure)
        self.observed = read_observed(self._structure, self._dynamics)
        self.latents = find_latents(self._structure, self._variables, self._dynamics, self.observed)

    def run(self) -> list[Filtered]:
        """Filter every group, or raise a ValueError that names a variable and the reason."""
        require_no_later_data(self.fit.structure, self._dynamics, self.observed, self._refusal)
        groups = latent_groups(self._structure, self.latents, self.observed)
        likelihoods = {each.term for each in self.observed if family(each.term.source) is Family.KALMAN_LIKELIHOOD}
        for group in (group for group in groups if not likelihoods.isdisjoint(group.terms)):
            raise ValueError(
                f"{self._refusal}{group.latents[0].name!r} cannot be integrated out, since the matrices of a "
                "KalmanLikelihood depend on it. Write its states as a StatePath."
            )
        found = [each for group in groups if group.timed or not self._draw for each in self._as_far_as_possible(group)]
        latent = {latent.variable for latent in self.latents}
        parameters = [variable for variable in self._variables if variable not in latent]
        if self._draw:
            terms = likelihoods.union(*(each.group.terms for each in found))
            parameters = [v for v in parameters if not terms.isdisjoint(self._structure.dependants(v))]
        finder = TimeAxisFinder(self._structure, self._variables, self._dynamics, self.observed)
        timed = {variable: finder.axis(variable) is not None for variable in parameters}
        check_parameters(self.fit.model, timed, self.observed, self._refusal, strict=self._draw)
        return found

    def _as_far_as_possible(self, group: LatentGroup) -> Iterator[Filtered]:
        """Filter a group. If no filter takes it, try without its missing data and its independent effects."""
        try:
            yield self._filter(group)
            return
        except Declined as reason:
            name = (group.having(Role.PATH, Role.CHAIN) or [group.latents[0].variable])[0].name
            error = ValueError(f"{self._refusal}{name!r} cannot be integrated out, since {reason}.")
        paths = [latent for latent in group.latents if latent.role in (Role.PATH, Role.CHAIN)]
        if paths == group.latents or (self._draw and group.having(Role.EFFECT)):
            raise error
        observed, gaps = without_gaps(self._structure, group), group.having(Role.GAP)
        dropped = {term for gap in gaps for term in self._structure.own_terms(gap)}
        structure = self._structure.restricted([term for term in group.terms if term not in dropped])
        try:
            found = [self._filter(part) for part in latent_groups(structure, paths, observed)]
        except Declined:
            raise error from None
        if count := count_skipped(observed) - count_skipped(group.observed):
            warn(
                f"{count} observations depend on the missing values {gaps[-1].name!r}, which can be integrated out "
                "only where they enter the mean linearly. Those observations are left out."
            )
        self.observed = [next((new for new in observed if new.term is old.term), old) for old in self.observed]
        self.latents = [latent for latent in self.latents if latent.variable not in group.having(Role.EFFECT)]
        yield from found

    def _filter(self, group: LatentGroup) -> Filtered:
        """Run the most accurate filter that applies, or raise `Declined`."""
        allowed = {*self.fit.model.observed_RVs, *(latent.variable.rv for latent in group.latents)}
        for term in (term for term in group.terms if term.source not in allowed):
            raise Declined(f"{term.name!r} depends on it, but is neither observed, normal nor a path")
        clock = Clock(self.fit.structure, group, self._dynamics.time_dims)
        if self._draw:
            clock.require_states_over_time()
        filters = [filter_equations]
        if len(group.having(Role.PATH)) == len(group.latents):
            filters.insert(1 if all(each.is_normal for each in group.observed) else 0, filter_on_grid)
        failures: dict[Any, ValueError] = {}
        for method in [*filters, filter_particles]:
            if method is filter_particles and not isinstance(failures[filter_equations], NoLinearForm):
                break
            try:
                return Filtered(group, clock, method(self.fit, group, clock, self._draw, self._rng))
            except ValueError as failure:  # among them a grid that would be too fine, which the other filter needs not
                failures[method] = failure
        faults = [failure for failure in failures.values() if not isinstance(failure, Declined)]
        reason = failures.get(filter_particles, failures[filter_equations])
        if isinstance(reason, NoLinearForm):  # then only the quadrature filter could have applied
            reason = failures.get(filter_on_grid, reason)
        raise faults[0] if faults else reason
