"""The joint distribution of a linear Gaussian model's last states, given all the data and each posterior draw."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pymc_latent.graph.expression import Expr, Floats
from pymc_latent.kernels.sequential.gaussian_sum import COLUMNS
from pymc_latent.results.draws import Fitted
from pymc_latent.results.filtering.clock import Clock
from pymc_latent.results.filtering.equations import LinearEquations
from pymc_latent.results.filtering.groups import LatentGroup, find_latents
from pymc_latent.results.filtering.plan import plan_filter
from pymc_latent.results.filtering.sequential import build_filter, run_at_each_draw
from pymc_latent.results.filtering.series import read_terms
from pymc_latent.results.time.dynamics import Dynamics
from pymc_latent.terms.density import Density
from pymc_latent.terms.term import Declined, Term, Variable


class LastStateFilter:
    """A Kalman filter over the paths and missing lags `variables`, on which the normal `terms` depend.

    Every other variable is held at its draws. The constructor raises `Declined` if the model is not linear.
    """

    def __init__(self, fit: Fitted, dynamics: Dynamics, variables: Sequence[Variable], terms: Sequence[Term]) -> None:
        structure, others = fit.structure, [term for term in terms if all(term.source is not v.rv for v in variables)]
        for term in (term for term in others if term.rows is None or term.auxiliary):
            raise Declined(f"{term.name!r} depends on it, and is not normal")
        normal = [replace(term, density=Density.of(structure.graph, term.rows)) for term in others if term.rows]
        observed = read_terms(structure, dynamics, normal)
        group = LatentGroup(find_latents(structure, variables, dynamics, observed), list(terms), observed)
        self._fit, self._clock = fit, Clock(structure, group, dynamics.time_dims)
        self._equations = LinearEquations(structure, group)

    def last_moments(self, states: Expr) -> tuple[Floats, Floats]:
        """Return the mean (draws, k) of k entries of the variables, and a root (draws, k, k) of their covariance."""
        equations, count = self._equations, self._fit.count
        number = np.zeros(len(states.graph), np.int64)
        number[equations.unknowns.ids] = np.arange(equations.unknowns.size)
        wanted, plan = number[states.ids], plan_filter(equations, self._clock, clear=False)
        plan.draw(wanted.tolist())  # which keeps them in the filter to the end
        inner, kernel, reads = build_filter(equations, plan, np.zeros(equations.unknowns.size, np.int64))
        mixture, slots = inner.mixture, plan.slots()[0][wanted]
        means, covariances = np.empty((count, slots.size)), np.empty((count, slots.size, slots.size))
        for draw in run_at_each_draw(self._fit, kernel, reads):
            columns = mixture.columns[: mixture.counts[COLUMNS], slots]
            if columns[mixture.is_flat[: len(columns)] > 0].any():
                raise Declined("the data do not make its flat prior proper")
            means[draw] = mixture.means[0, slots]
            covariances[draw] = mixture.covariances[0][slots[:, None], slots] + columns.T @ columns
        return means, _roots(covariances)


def _roots(covariances: Floats) -> Floats:
    """Return square roots of covariances that may be singular, and whose variables may have any units."""
    sd = np.sqrt(np.maximum(np.diagonal(covariances, axis1=1, axis2=2), 0))[..., None]
    unit = np.where(sd > 0, sd, 1.0)
    values, vectors = np.linalg.eigh(covariances / unit / unit.mT)
    return sd * vectors * np.sqrt(np.maximum(values, 0))[:, None]
