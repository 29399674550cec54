"""Recognises spike-and-slab priors: Bernoulli switches that each multiply one coefficient of a Gaussian block."""

from collections.abc import Sequence

import numpy as np

from pymc_latent import limits
from pymc_latent.blocks.gaussian.block import GaussianBlock
from pymc_latent.blocks.indicators import tabulate
from pymc_latent.graph.algebra import Nonlinear, affine, substitute
from pymc_latent.graph.components import owners
from pymc_latent.graph.evaluate import State
from pymc_latent.graph.indices import Ids
from pymc_latent.kernels.expression.graph import NOBODY, SEVERAL
from pymc_latent.kernels.expression.operations import ZERO
from pymc_latent.kernels.runtime.special import LOG_2PI
from pymc_latent.reading.model import Structure
from pymc_latent.terms.density import Rows
from pymc_latent.terms.families import Family, family
from pymc_latent.terms.term import Declined, Variable


class SelectionBlock(GaussianBlock):
    """A Gibbs block of regression coefficients with a spike-and-slab prior, and their inclusion indicators.

    It may also hold Gaussian state paths. Each Bernoulli indicator multiplies one coefficient: that of indicator k is
    in row `positions[k]` of the coefficients' precision matrix.
    """

    def __init__(
        self, structure: Structure, switch: Variable, paths: Sequence[Variable], coefficients: Sequence[Variable]
    ) -> None:
        if family(switch.rv) is not Family.BERNOULLI or switch in structure.missing:
            raise Declined("it is not a Bernoulli variable")
        if not limits.SELECTED.allows(structure.leaves(coefficients).size):
            raise Declined(f"the block is over {limits.SELECTED}")
        if any(variable.bounded or variable.foreign for variable in coefficients):
            raise Declined("coefficients with bounds or constraints cannot be integrated out")
        super().__init__(structure, paths, coefficients, whole=True, plain=True)
        self.variables.append(switch)
        self.switches, own = switch.leaves.ravel(), structure.own_terms(switch)
        if strangers := [term for term in structure.dependants(switch) if term not in (*own, *self.gaussian.terms)]:
            raise Declined(f"it also enters '{strangers[0].name}'")
        self.gaussian.require_fixed(self.switches)
        columns, self._slabs, self._slabs_at_zero = self._match()
        self.positions = self.components[0].equations.ordering.position[columns]
        self._priors, _ = tabulate(own, self.switches, 2, chain=False)
        self.log_odds = self._priors[:, 1] - self._priors[:, 0] + self._slabs_at_zero.pointwise() + LOG_2PI / 2

    def _match(self) -> tuple[Ids, Rows, Rows]:
        """Find the regression coefficient that each spike-and-slab indicator multiplies, and that coefficient's prior.

        Returns three things, each in the order of the indicators. The first is the coefficients' positions among all
        the block's coefficients. The second is their normal slab priors, each written as a residual ~ N(0, variance),
        where the residual is the coefficient's deviation from its prior mean, up to sign. The third is the same priors
        evaluated at a coefficient of zero.

        Raises `Declined` unless each indicator multiplies exactly one coefficient, which has an independent prior and
        no other use.
        """
        structure, rows, switches = self.structure, self.gaussian.rows, self.switches
        graph, count = structure.graph, structure.leaves(self.coefficients).size
        form = affine(rows.residual, structure.leaves([*self.coefficients, *self.paths]))
        unlike = Declined("its entries do not each multiply one coefficient, and nothing else")
        besides = [form.offset, rows.variance]
        besides += [part for path in self.gaussian.transitions for part in (path.residual, path.covariance)]
        besides += [term.link.others for term in self.gaussian.terms if term.link]
        owner = owners(form.coefficient, switches)
        gated, columns = owner != NOBODY, np.full(switches.size, -1)
        if (owners(graph.join(besides), switches) != NOBODY).any() or (owner == SEVERAL).any():
            raise unlike
        columns[owner[gated]] = form.column[gated]
        one_each = (columns[owner[gated]] == form.column[gated]).all() and np.unique(columns).size == columns.size
        try:
            vanish = (substitute(form.coefficient[gated], switches, graph(0.0)).ids == ZERO).all()
        except Nonlinear:
            raise unlike from None
        if not (one_each and vanish and columns.min() >= 0 and columns.max() < count):
            raise unlike
        priors = np.flatnonzero(~gated & np.isin(form.column, columns))
        in_transitions = graph.ancestors(graph.join(path.residual for path in self.gaussian.transitions))
        alone = ((np.bincount(form.row)[form.row[priors]] == 1) & (abs(form.coefficient[priors].value) == 1)).all()
        used = np.isin(structure.leaves(self.coefficients).ids[columns], in_transitions).any()
        if not alone or used or not np.array_equal(np.sort(form.column[priors]), np.sort(columns)):
            raise Declined("the coefficients that it switches must have independent proper priors, and no other use")
        priors = priors[np.argsort(form.column[priors])][np.argsort(np.argsort(columns))]
        slabs = rows[form.row[priors]]
        return columns, slabs, Rows(form.offset[form.row[priors]], slabs.variance)

    def checked_subsets(self) -> list[list[Variable]]:
        return [self.variables]

    def perturb(self, state: State, subset: int, rng: np.random.Generator, size: float) -> None:
        possible = np.isfinite(state.evaluate(self._priors))
        state[self.switches] = np.argmax(possible * rng.random(possible.shape), axis=1)
        super().perturb(state, subset, rng, size)

    def log_conditional(self, state: State, subset: int) -> float:
        """Return the log full conditional of a spike-and-slab model's indicators, coefficients and any states.

        It is evaluated at the point `state`, up to a constant, and serves to check the sampler against PyMC's
        log-density. It is computed as the Gaussian conditional of the coefficients and states, with every indicator on
        and the excluded coefficients at zero, plus the log priors of the indicators and of the excluded coefficients.

        `subset` selects which set of variables is being checked. Here there is only one set, so it is 0.
        """
        on, masked = state[self.switches] != 0, state.copy()
        masked[self.switches], masked[self.components[0].drawn[self.positions[~on]]] = 1, 0
        slabs = state.evaluate(self._slabs.pointwise())
        when_off = slabs + state.evaluate(self._priors[:, 1] - self.log_odds) + LOG_2PI / 2
        priors = np.where(on, state.evaluate(self._priors[:, 1]), when_off)
        return super().log_conditional(masked, subset) + float(priors.sum())
