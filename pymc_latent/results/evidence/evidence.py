"""The log marginal likelihood of a fitted model: `pml.log_evidence`."""

from typing import Any

import arviz as az
import numpy as np
from pymc.util import get_random_generator

from pymc_latent.blocks.gaussian.block import GaussianBlock
from pymc_latent.blocks.gaussian.rows import transition_of
from pymc_latent.blocks.indicators import RegimeBlock
from pymc_latent.data.arguments import entry_point
from pymc_latent.data.notices import warn
from pymc_latent.graph.evaluate import Runner, schedule
from pymc_latent.graph.expression import Floats
from pymc_latent.kernels.runtime.frame import OK
from pymc_latent.montecarlo.bridge import align, bridge_sampling
from pymc_latent.montecarlo.estimates import Estimate
from pymc_latent.reading.variables import count_states
from pymc_latent.results.draws import Fitted
from pymc_latent.results.evidence.coordinates import UnconstrainedDraws
from pymc_latent.results.evidence.paths import Paths, exact_block
from pymc_latent.results.evidence.priors import require_normalised, require_whole_supports
from pymc_latent.results.evidence.relabellings import Relabellings
from pymc_latent.results.evidence.symmetries import find_group
from pymc_latent.results.rebuilding import model_of
from pymc_latent.sampling.diagnostics import ConvergenceWarning
from pymc_latent.sweep.discrete.regimes import RegimeTarget
from pymc_latent.sweep.marginal import GaussianTarget
from pymc_latent.terms.density import Density
from pymc_latent.terms.term import Declined, Term, Variable

_MOST_COORDINATES = 100  # in more dimensions, the fitted normal overlaps the posterior too little to trust `se`
_MOST_FILTERED_DRAWS = 2000  # the most draws to use if each costs a pass of the quadrature filter
_REPEATS = 10  # runs of the randomised quadrature filter, when no parameters remain for bridge sampling
_LARGEST_TRUSTED_SE = 0.2
_LARGEST_R_HAT = 1.1


@entry_point
def log_evidence(idata: Any, *, model: Any = None, random_seed: Any = None) -> Estimate:
    """Estimate the log marginal likelihood of the observed data, with its Monte Carlo standard error.

    Gaussian paths, coefficients and Markov regimes are integrated out exactly. Scalar paths with non-Gaussian
    observations, such as a log-variance, are integrated out by a randomised quadrature filter. Bridge sampling
    integrates over the remaining parameters. Modes that differ only in the labels of regimes or the signs of factors
    are included, whether or not the chains visited them. Every prior must be proper, with a known normalising constant.

    Parameters
    ----------
    idata
        The result of `pml.sample` or `pm.sample`. It need not hold the paths.
    model : pm.Model, optional
        The model that was sampled, or an equal one. By default the enclosing model, or else a factory's, from `idata`.

    Returns
    -------
    Estimate
        With `value` and `se`. The difference of two values on the same data is the log Bayes factor.
    """
    require_normalised(model_of(idata, model).root)
    fit, rng = Fitted(idata, model, uncentred=()), get_random_generator(random_seed, copy=False)
    require_whole_supports(fit.structure)
    paths = Paths(fit.structure)
    if shocks := [v.name for v in paths.variables if v.centring and v not in paths.integrated]:
        fit = Fitted(idata, model, uncentred=shocks)  # leave these shocks to bridge sampling, as they were sampled
        paths = Paths(fit.structure)
    density = _Integrated(fit, paths, rng)
    draws = density.draws
    if not draws.shape[-1]:
        values = density(np.zeros((_REPEATS, 0)))
        if not np.isfinite(values).all():
            raise fit.impossible(0)
        return Estimate(float(values.mean()), float((values - values[0]).std(ddof=1) / np.sqrt(_REPEATS)))
    group = find_group(draws, density, density.relabellings.searches())
    estimate = bridge_sampling(draws, density, group=group, random_seed=rng)
    if estimate.se > _LARGEST_TRUSTED_SE or _r_hat(align(draws, group)[0]) > _LARGEST_R_HAT:
        warn(
            f"The log evidence and its standard error of {estimate.se:.2g} are unreliable: the chains "
            "disagree, or have too few effective draws. Raise `draws` or `thin`.",
            ConvergenceWarning,
        )
    return estimate


def _r_hat(draws: Floats) -> float:
    """Return the largest R-hat over the parameters in `draws`, which has shape (chain, draw, parameters).

    Each chain is split in half first, so R-hat is defined even for a single chain.
    """
    half = draws.shape[1] // 2
    halves = np.concatenate([draws[:, :half], draws[:, -half:]])
    return max(float(az.rhat(halves[..., k])) for k in range(draws.shape[-1]))


class _Integrated:
    """The target of bridge sampling: the joint log-density of the data and the unconstrained parameters.

    Latent paths, regimes and Gaussian coefficients are integrated out. A call takes points (count, d) and returns their
    log-densities, and `draws` holds the posterior draws in the same coordinates.
    """

    def __init__(self, fit: Fitted, paths: Paths, rng: np.random.Generator) -> None:
        graph = fit.structure.graph
        covered, regimes = {term for lattice in paths.lattices for term in lattice.terms}, []
        for variable in (v for v in paths.variables if count_states(fit.structure.translator, v.rv)):
            regimes.append(_regime_block(paths, variable, covered))
            covered.update(paths.structure.dependants(variable))
        block = _gaussian_block(paths, covered)
        covered.update(block.gaussian.terms if block else [])
        gone = [
            *(v for lattice in paths.lattices for v in lattice.paths),
            *(block.variables if block else []),
            *(variable for regime in regimes for variable in regime.variables),
        ]
        parameters = [variable for variable in paths.variables if variable not in gone]
        _require_few(paths, parameters)
        coordinates = UnconstrainedDraws(fit, parameters)
        self.relabellings = Relabellings(paths.structure, coordinates.parts, gone)
        parts = [term.density for term in paths.terms if term not in covered]
        parts += [Density.of(graph, lattice.nodes[0, ~lattice.on_path]) for lattice in paths.lattices]
        frames = list(coordinates.frames)
        if block:
            marginal = GaussianTarget(block.components[0], density=False)
            static = np.ones(len(block.gaussian.rows), bool)
            for layout in block.layouts:
                static[layout.rows] = False
            others = (term.density.other for term in block.gaussian.terms)
            parts.append(Density.of(graph, block.gaussian.rows[static], marginal.log_density, *others))
            parts += [Density.of(graph, graph(block.elimination.log_jacobian))] if block.elimination else []
            frames += [*schedule(graph, graph.ancestors(marginal.reads)), *marginal.frames]
        for regime in regimes:
            integral = RegimeTarget(regime)
            terms = paths.structure.dependants(regime.variables[0])
            besides = [term.density.apart_from(graph.descendants(regime.leaves)) for term in terms]
            parts.append(Density.of(graph, integral.log_density, *besides))
            frames += [*schedule(graph, graph.ancestors(integral.reads)), *integral.frames]
        self._total = Density.of(graph, coordinates.log_jacobian, *parts).total()
        frames += schedule(graph, graph.ancestors(self._total))
        self._runner = Runner(coordinates.leaves, graph.join([]), frames)
        # The integral does not depend on the coefficients' current values, but a typical value limits rounding error.
        for variable in (v for v in (block.coefficients if block else []) if v.name in fit.posterior):
            self._runner.state[variable.leaves.ravel()] = fit.draws([variable]).mean(axis=0)
        self.draws, self._lattices = coordinates.draws, paths.lattices
        self._parameters = fit.structure.leaves(parameters)
        for lattice in paths.lattices:
            lattice.calibrate(self._parameters, fit.draws(parameters), rng)
        if paths.lattices:
            self.draws = self.draws[:, :: -(-np.prod(fit.shape) // _MOST_FILTERED_DRAWS)]

    def __call__(self, points: Floats) -> Floats:
        return np.array([self._at(point) for point in points])

    def _at(self, point: Floats) -> float:
        state = self._runner.state
        if self._runner(point) != OK or not np.isfinite(total := float(state[self._total])):
            return -np.inf
        parameters = state[self._parameters]
        return total + sum(lattice.filter(parameters)[0].sum() for lattice in self._lattices)


def _regime_block(paths: Paths, variable: Variable, taken: set[Term]) -> RegimeBlock:
    """Prepare to sum a discrete variable, such as Markov regimes, out of the marginal likelihood.

    The sum is done separately from the other integrals. A ValueError is therefore raised if a log-density term that
    depends on the variable also depends on a Gaussian latent path, or is in `taken`, the terms that other sums and
    integrals already cover.
    """
    structure = paths.structure
    taken = taken.union(*(structure.dependants(path) for path in paths.gaussian))
    try:
        if not taken.isdisjoint(structure.dependants(variable)):
            raise Declined("it shares a term with a path, or with another discrete variable")
        return RegimeBlock(structure, variable)
    except Declined as reason:
        raise ValueError(
            f"Cannot compute the evidence: the discrete {variable.name!r} cannot be summed out, since {reason}."
        ) from None


def _gaussian_block(paths: Paths, taken: set[Term]) -> GaussianBlock | None:
    """Choose the jointly Gaussian variables that the marginal likelihood integrates out in closed form.

    They are the linear Gaussian latent paths, and any coefficients that are jointly Gaussian with them. Coefficients
    are added greedily, the largest variable first, to leave few dimensions to bridge sampling. A variable is skipped if
    it appears in `taken`, the log-density terms that other sums and integrals already cover. Return None if no variable
    qualifies.
    """
    structure = paths.structure
    block = exact_block(structure, paths.gaussian) if paths.gaussian else None
    for variable in sorted(paths.variables, key=lambda variable: -variable.size):
        if transition_of(structure, variable) or variable.bounded:
            continue
        if taken.isdisjoint(structure.dependants(variable)):
            coefficients = [*(block.coefficients if block else []), variable]
            block = exact_block(structure, paths.gaussian, coefficients) or block
    return block


def _require_few(paths: Paths, parameters: list[Variable]) -> None:
    """Raise a ValueError if bridge sampling cannot handle the `parameters` that were not integrated out.

    That is so if they have more than 100 entries in all. It is also so if a noise variance of zero leaves them without
    a joint density.
    """
    size = sum(variable.size for variable in parameters)
    held = [variable for variable in paths.declined if variable in paths.structure.constrained]
    if size > _MOST_COORDINATES or held:
        largest = max(held or parameters, key=lambda variable: variable.size)
        reason = paths.declined.get(largest, "it is neither a path nor jointly Gaussian with the data")
        raise ValueError(
            f"Cannot compute the evidence: {largest.name!r} cannot be integrated out, since {reason}. That "
            f"leaves {size} numbers to bridge sampling, which takes up to {_MOST_COORDINATES}, and no path "
            "with singular noise."
        )
    moving = paths.structure.graph.descendants(paths.structure.leaves(paths.gaussian))
    for term in paths.terms:
        rows = term.density.rows
        if not moving[rows.residual[rows.deterministic].ids].all():
            raise ValueError(f"Cannot compute the evidence: {term.name!r} has a variance of zero.")
