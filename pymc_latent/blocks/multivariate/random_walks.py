"""Recognises a state-space system as a regression whose coefficients are independent random walks."""

from dataclasses import dataclass

import numpy as np

from pymc_latent.blocks.gaussian.component import Component
from pymc_latent.graph.evaluate import State
from pymc_latent.graph.expression import Expr
from pymc_latent.kernels.expression.operations import ONE, ZERO
from pymc_latent.kernels.filters.random_walks import START_VARIANCE
from pymc_latent.kernels.filters.system import Sparse, row_times
from pymc_latent.kernels.runtime.special import LOG_2PI

# A start that adds more than this multiple of the noise to a forecast's variance needs a diffuse initialisation.
_VAGUE = 1e9


@dataclass(frozen=True)
class WalkRegression:
    """The model x[0] ~ N(a, diag(p)), x[t] = x[t-1] + √q w[t], 0 = o[t] + z[t] x[t] + √H[t] v[t].

    A time without an observation has z = 0, o = 0 and H = 1.
    """

    leaves: Expr  # x: (n, k)
    prior: Expr  # a, p and q: (3, k)
    design: Expr  # z: (n, k)
    offsets: Expr  # o: (n,)
    variances: Expr  # H: (n,)

    @property
    def observations(self) -> Expr:
        return self.leaves.graph.join([self.design, self.offsets, self.variances])

    def log_density(self, state: State) -> float:
        """Return the joint log-density of the paths and the observations."""
        state.evaluate(self.leaves.graph.join([self.prior, self.observations]))
        x, (a, p, q) = state[self.leaves], state[self.prior]
        errors = state[self.offsets] + (state[self.design] * x).sum(axis=1)
        pairs = ((x[0] - a, p), (np.diff(x, axis=0), q), (errors, state[self.variances]))
        return float(sum(-0.5 * (e**2 / variance + np.log(variance) + LOG_2PI).sum() for e, variance in pairs))


def read_walks(component: Component, typical: State) -> WalkRegression | None:
    """Return a component as such a regression, if it is one and its parameters enter only a, p and q.

    Its start must not be vague beside the noise at the point `typical`.
    """
    if len(component.layouts) != 1 or component.drawn.size:
        return None
    (s,), graph = component.layouts, component.drawn.graph
    (n, k), time = s.states.shape, row_times(s)
    is_walk = len(s.noise) == 2 and _is_identity(s.transition, k, 1) and _is_identity(s.loading, k, 0)
    if not is_walk or (s.intercept[1] != ZERO).any() or (s.noise == ZERO).any() or (np.diff(s.first_row) > 1).any():
        return None
    design, offsets, variances = np.full((n, k), ZERO), np.full(n, ZERO), np.full(n, ONE)
    design[time[:, None], s.observed], offsets[time], variances[time] = s.design, s.offset[:, 0], s.variance
    parts = s.states, np.vstack([s.intercept[0], s.noise]), design, offsets, variances
    walks = WalkRegression(*(Expr(graph, ids) for ids in parts))
    if graph.descendants(component.parameters.leaves)[walks.observations.ids].any():
        return None
    start, z, noise = map(typical.copy().evaluate, (walks.prior[START_VARIANCE], walks.design, walks.variances))
    with np.errstate(invalid="ignore"):  # a flat start
        return walks if (z**2 @ start < _VAGUE * noise).all() else None


def _is_identity(matrix: Sparse, k: int, first_segment: int) -> bool:
    is_diagonal = matrix.row == matrix.column
    return is_diagonal.sum() == k and bool((matrix.nodes[first_segment:] == np.where(is_diagonal, ONE, ZERO)).all())
