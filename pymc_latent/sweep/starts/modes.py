"""Searches among the local modes of a factor model's posterior, to find a starting point for a chain.

With fewer factors than groups of correlated series, there is a mode for each choice of the groups that the factors
follow. Most have negligible mass, yet the sampler cannot leave them. So each factor in turn is replaced by weighted
means of other groups, a few Gibbs sweeps follow each replacement, and the chain starts from the result with the highest
density. Every chain searches independently, so chains can still end in different modes of similar density.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from pymc.exceptions import SamplingError

from pymc_latent._threads import raise_if_cancelled
from pymc_latent.blocks.block import Block
from pymc_latent.blocks.gaussian.block import GaussianBlock
from pymc_latent.blocks.gaussian.log_conditionals import repair_path
from pymc_latent.blocks.multivariate.factors import Factors, factor_block
from pymc_latent.blocks.multivariate.orbits import OrbitBlock
from pymc_latent.graph.actions import Action
from pymc_latent.graph.evaluate import State
from pymc_latent.graph.expression import Expr, Floats
from pymc_latent.graph.indices import Ids, Mask
from pymc_latent.kernels.draws.driver import Sweep
from pymc_latent.kernels.runtime.frame import TUNING
from pymc_latent.sweep.machine import Machine
from pymc_latent.sweep.marginal import GaussianTarget
from pymc_latent.sweep.program import Program
from pymc_latent.terms.density import Rows

_REFITS, _SETTLING, _SCORED = 4, 16, 10  # a trial's sweeps: with no draw of the factors, then whole, then scored too
_GROUPS = 4  # that are tried in place of each factor
_MOST_ROUNDS, _CLEAR_GAIN = 4, 10.0  # another round follows one that gains this much log-density
_SPARSEST = 0.1  # the least share of the table of times and series that must be observed
_TINY = 1e-6  # the least share of a series' variance that counts as unexplained

Updates = Sequence[tuple[Block, list[Action]]]


def mode_searches(updates: Updates) -> list["ModeSearch"]:
    """Return a search for a good starting mode for each factor model that has an `Interweave` step among `updates`.

    Models that cannot be searched are skipped. That includes those with stochastic volatility, where the density at a
    few draws is too noisy to compare modes.
    """
    searches = []
    for orbits in (block for block, _ in updates if isinstance(block, OrbitBlock)):
        structure, factors = orbits.structure, orbits.factors
        is_volatile = any(isinstance(block, GaussianBlock) and block.gaussian.volatilities for block, _ in updates)
        is_drawn = {*factors.variables} <= {variable for block, _ in updates for variable in block.drawn}
        time, series = _cells(factors)
        is_panel = time.size >= _SPARSEST * (time.max() + 1) * (series.max() + 1)
        is_panel &= all(len(factors.each) < factor.entries.size == factors.time.max() + 1 for factor in factors.each)
        if is_drawn and is_panel and not is_volatile and (block := factor_block(structure, factors)):
            searches.append(ModeSearch(factors, block, updates))
    return searches


def _cells(factors: Factors) -> tuple[Ids, Ids]:
    """Return the time index and the series index of each observation in a factor model.

    Observations belong to the same series if they have the same loading on their last factor.
    """
    form = factors.form
    last = np.flatnonzero(np.diff(form.row, append=-1))
    _, loading = form.coefficient[last].split()
    return factors.time[form.column[last]], np.unique(loading.ids, return_inverse=True)[1]


class ModeSearch:
    """A search among a factor model's posterior modes, for a chain's starting point.

    `block` is the Gaussian block that holds the factors, and `updates` are the updates of one Gibbs sweep.
    """

    def __init__(self, factors: Factors, block: GaussianBlock, updates: Updates) -> None:
        structure, graph, (component,) = block.structure, block.structure.graph, block.components
        self._factors, self._block, target = factors, block, GaussianTarget(component)
        self._entries = (
            graph.join(factor.entries for factor in factors.each).reshape((len(factors.each), -1)).transposed
        )

        # A mode's height is the density with the factors integrated out, and positive variables on the log scale.
        rows = Rows.join(graph, (term.rows for term in block.gaussian.terms if term.rows))
        joint = rows[rows.touching(graph.descendants(block.gaussian.leaves))].total()
        positive = graph.join(v.leaves[v.lower.value == 0] for v in structure.variables if v.continuous)
        self._height = structure.total - joint + target.log_density + positive.log().sum()
        measure = [*target.prepare, *target.evaluated().actions, Action([], self._height, graph.join([]))]

        whole = [action for _, actions in updates for action in actions]
        given_factors = [a for other, actions in updates if {*other.drawn}.isdisjoint(block.drawn) for a in actions]
        self._refit, self._sweep, self._measure = (Program(structure, some) for some in (given_factors, whole, measure))

    def improve(self, start: State, rng: np.random.Generator) -> State:
        """Return a point in the highest mode that the search finds from `start`."""
        height, best = self._trial(start.copy(), rng)
        for _ in range(_MOST_ROUNDS if height > -np.inf else 0):
            before = height
            for direction in range(self._entries.shape[1]):
                for replaced in self._replacements(best, direction):
                    height, best = max((height, best), self._trial(replaced, rng), key=lambda trial: trial[0])
            if height < before + _CLEAR_GAIN:
                break
        return best if height > -np.inf else start

    def _trial(self, state: State, rng: np.random.Generator) -> tuple[float, State]:
        """Run a few Gibbs sweeps from `state`, and return a score for the mode that they reach, and the final state.

        The score is the mean log-density over the last sweeps, with the factors integrated out, or -inf if sampling
        fails.
        """
        raise_if_cancelled()
        machine, heights = Machine(self._sweep, state, rng), []
        refit, sweep, measure = (machine.link(Sweep(calls=p.frames)) for p in (self._refit, self._sweep, self._measure))
        machine.clock[TUNING] = True
        try:
            for run in [refit] * _REFITS + [sweep] * _SETTLING:
                run()
            for _ in range(_SCORED):
                sweep()
                measure()
                heights.append(state[self._height])
        except SamplingError:
            return -np.inf, state
        return float(np.mean(heights)) if np.isfinite(heights).all() else -np.inf, state

    def _replacements(self, state: State, direction: int) -> Iterator[State]:
        """Yield copies of `state` with one linear combination of the factors replaced by the mean of a group of series.

        `direction` indexes the combinations, which are uncorrelated and ordered by how precisely the data measure them.
        """
        (time, series), factors = _cells(self._factors), state[self._entries]  # (n, k)
        panel = np.full((len(factors), series.max() + 1), np.nan)
        panel[time, series] = state.evaluate(self._factors.form.offset)
        seen, centre = ~np.isnan(panel), factors.mean(axis=0)
        panel = _residuals(np.nan_to_num(panel), seen, np.zeros((len(panel), 0)))[0]
        white, sizes, axes = np.linalg.svd(factors - centre, full_matrices=False)
        _, loadings = _residuals(panel, seen, white)  # over the noise's standard deviations: (series, k)
        _, turn = np.linalg.eigh(loadings.T @ loadings)
        combinations = white @ turn
        unexplained, _ = _residuals(panel, seen, np.delete(combinations, direction, axis=1))
        for summary in _group_summaries(unexplained, seen, is_dynamic=bool(self._block.paths)):
            combinations[:, direction], replaced = summary, state.copy()
            replaced[self._entries] = centre + combinations @ turn.T * sizes @ axes
            for layout in self._block.layouts:
                replaced.evaluate(Expr(state.graph, np.unique(layout.nodes)))
                repair_path(layout, replaced, replaced[self._block.components[0].coefficients])
            yield replaced


def _residuals(panel: Floats, seen: Mask, regressors: Floats) -> tuple[Floats, Floats]:
    """Regress the `seen` values of each series of `panel` (n, m) on a constant and the `regressors` (n, k).

    Returns the residuals, which are zero where not seen, and the slopes (m, k). Both are divided by the norm of each
    series' residuals.
    """
    X = np.c_[np.ones(len(panel)), regressors]
    grams = np.tensordot(seen, X[:, :, None] * X[:, None, :], (0, 0))  # (m, 1 + k, 1 + k)
    coefficients = (np.linalg.pinv(grams) @ (panel.T @ X)[..., None])[..., 0]
    left = seen * (panel - X @ coefficients.T)
    norms = np.linalg.norm(left, axis=0)
    norms[norms <= _TINY * np.linalg.norm(panel, axis=0)] = np.inf
    return left / norms, coefficients[:, 1:] / norms[:, None]


def _group_summaries(panel: Floats, seen: Mask, is_dynamic: bool) -> Iterator[Floats]:
    """Yield candidate factors (n,), each a weighted mean of a different group of correlated series in `panel` (n, m).

    The series and the results have unit norm. A group forms around the series that best predicts the others and, if
    `is_dynamic`, its own next value. The group's mean is regressed out of all series before the next group is chosen.
    """
    for _ in range(_GROUPS):
        correlations = panel.T @ panel
        np.fill_diagonal(correlations, abs((panel[1:] * panel[:-1]).sum(axis=0)) if is_dynamic else 0.0)
        anchor = np.log(np.maximum(1 - correlations**2, _TINY)).sum(axis=0).argmin()
        weights = correlations[anchor] ** 3
        weights[anchor] = abs(weights).max()
        summary = panel @ weights
        if not (norm := np.linalg.norm(summary)) > 0:
            return
        yield summary / norm
        panel = seen * (panel - np.outer(summary, summary @ panel) / norm**2)
