"""Chooses how strongly to overrelax a Gibbs draw that conditions on latent data, such as censored values.

If the latent data hold a share r of the information, successive plain draws have an autocorrelation of r. An
overrelaxed draw (Adler 1981) has the correlation -a with the previous one, about their conditional mean, which lowers
that autocorrelation to r - a(1 - r). Any a leaves the posterior invariant. We estimate r by the share of the
observations that are latent. Under stochastic volatility r is unknown, and near one where the coefficients can fit a
quiet stretch almost exactly. The gains multiply if both they and the log-variance are overrelaxed.
"""

from collections.abc import Sequence

from pymc_latent.blocks.block import Block
from pymc_latent.blocks.gaussian.block import GaussianBlock
from pymc_latent.blocks.gaussian.rows import transition_of
from pymc_latent.kernels.draws.mixture import SHOCK
from pymc_latent.reading.model import Structure
from pymc_latent.terms.term import Variable

_MOST = 0.8  # nearer to one, the squares of what already mixes well would move slowly


def relaxation(block: Block, variables: Sequence[Variable]) -> float:
    """Return Adler's overrelaxation coefficient for a Gibbs draw of `variables`, between 0 and 0.8.

    Overrelaxation offsets the autocorrelation that comes from conditioning on latent data, such as censored values or
    a path of log-variances, so the result is zero if the block has none. It is also zero if the variables' prior has
    unknown hyperparameters. Those depend on the variables' squares, which mix more slowly under overrelaxation.
    """
    structure, graph = block.structure, block.structure.graph
    paths = structure.leaves(v for v in structure.variables if v not in variables and transition_of(structure, v))
    variances = graph.join(term.rows.variance for v in variables for term in structure.dependants(v) if term.rows)
    is_volatile = graph.descendants(paths)[variances.ids].any()
    declared = sum(v.size for v in structure.variables if v not in variables and _is_censored(structure, v, variables))
    if not (is_volatile or declared or any(auxiliary.latent for auxiliary in block.auxiliaries)):
        return 0.0
    priors = {term for variable in variables for term in structure.own_terms(variable)}
    others = structure.leaves(v for v in structure.variables if v not in variables)
    if not priors.isdisjoint(structure.touched(graph.descendants(others))) or any(t.auxiliary for t in priors):
        return 0.0
    if is_volatile:
        return _MOST
    terms = {term: term.rows for v in variables for term in structure.dependants(v) if term not in priors}
    latent = declared + sum(term.auxiliary.leaves.size for term in terms if term.auxiliary and term.auxiliary.latent)
    seen = sum(rows.counts.sum() for rows in terms.values() if rows is not None) - latent
    return float(min(latent / max(seen, 1), _MOST))


def log_variance_relaxation(block: GaussianBlock) -> float:
    """Return Adler's overrelaxation coefficient for the draw of log-variance paths under stochastic volatility.

    A path is drawn given the indicators of a normal mixture, which makes successive draws highly correlated. The result
    is zero if the path's prior has parameters outside `block`, since those depend on its squared innovations, which
    overrelaxation slows. It is also zero with leverage, where the mixture approximation is too rough for longer moves.
    """
    if any(volatility.inputs.shape[0] > SHOCK for volatility in block.gaussian.volatilities):
        return 0.0
    structure = block.structure
    priors = {term for path in block.paths for term in structure.own_terms(path)}
    others = structure.leaves(v for v in structure.variables if v not in block.variables)
    return _MOST if priors.isdisjoint(structure.touched(structure.graph.descendants(others))) else 0.0


def _is_censored(structure: Structure, latent: Variable, variables: Sequence[Variable]) -> bool:
    """Return whether `latent` holds the unobserved values of censored normal data that depend on `variables`.

    It must have bounds or enter a `pm.Potential`, and enter no other density than its own.
    """
    terms = [term for term in structure.dependants(latent) if term.source not in structure.model.potentials]
    has_limits = latent.bounded or len(terms) < len(structure.dependants(latent))
    return (
        has_limits
        and len(terms) == 1
        and bool(terms[0].rows)
        and any(terms[0] in structure.dependants(v) for v in variables)
    )
