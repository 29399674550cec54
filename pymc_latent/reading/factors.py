"""Builds the log-densities of scalar distributions that need no data augmentation, such as the normal.

A function returns None where its special form does not apply, and PyMC's own log-density formula is then used.
"""

from dataclasses import replace

import numpy as np

from pymc_latent import limits
from pymc_latent.graph import stable
from pymc_latent.graph.expression import Expr
from pymc_latent.graph.rules import picked
from pymc_latent.kernels.expression import operations as ops
from pymc_latent.terms.auxiliary import DrawFormula
from pymc_latent.terms.checks import valid_probabilities
from pymc_latent.terms.density import Density, Rows
from pymc_latent.terms.families import Family, family
from pymc_latent.terms.reader import Reader, variance_of
from pymc_latent.terms.term import BoundedPrior, Switching, Term

_NORMAL_WITHIN_BOUNDS = (Family.TRUNCATED_NORMAL, Family.HALF_NORMAL)
_FLAT_WITHIN_BOUNDS = (Family.UNIFORM, Family.HALF_FLAT)


def normal(r: Reader) -> Term:
    """Build the term that a normally distributed variable contributes to the model's joint log-density.

    The returned `Term` stores the residual x - μ and the variance σ² of each entry, so that samplers can recognise
    Gaussian full conditionals. `r` supplies the variable's symbolic value x and its parameters.
    """
    mean, sd = r.parameters()
    rows = Rows(r.value - mean, variance_of(sd))
    return r.gaussian(rows, exact=bool(rows.deterministic.any()))


def normal_predictive(r: Reader) -> DrawFormula:
    """Return the formula that draws the missing values of a normal variable."""
    mean, sd = r.parameters()
    z = r.leaves(0.0)
    return DrawFormula.from_normals(mean + sd * z, z)


def log_normal(r: Reader) -> Term | None:
    """Rewrite the likelihood of log-normal data y as a normal likelihood of log y times the Jacobian 1 / y.

    The result is a `Term`, the data's contribution to the model's log-density. Its normal part has the residuals log y
    - μ. Returns None unless y is constant data, or has a variance of zero, for which PyMC has no density.
    """
    mean, sd = r.parameters()
    if not r.value.known.all() and not (sd.ids == ops.ZERO).any():
        return None
    r.refuse(r.value.known & (r.value.value <= 0), "but a log-normal is positive. Make it NaN if it is missing.")
    log_y = r.value.log()
    rows = Rows(log_y - mean, variance_of(sd))
    return Term(r.source, Density.of(r.graph, rows, -log_y), rows, exact=bool(rows.deterministic.any()))


def log_normal_predictive(r: Reader) -> DrawFormula:
    """Return the formula that draws the missing values of a log-normal variable."""
    logs = normal_predictive(r)
    return replace(logs, value=logs.value.apply(ops.EXP))


def flat(r: Reader) -> Term:
    """Return the log-density term of a flat prior, marked as Gaussian so that conjugate normal updates accept it.

    A Gaussian term is stored as a list of normal residuals with their variances. For a flat prior the list is empty.
    """
    return r.gaussian(Rows.join(r.graph, []))


def markov_chain(r: Reader) -> Term | None:
    """Return a discrete Markov chain's log-density: the sum of the log-probabilities of its start and transitions.

    The result also records which transition matrix applies at each time, for the sampler of the regimes. Returns None
    if the chain is partly observed or has too many states.
    """
    P, first, _ = map(r.translator.expr, r.dist.owner.op.dist_params(r.dist.owner))
    (*batch, n), k, s = r.whole.shape, P.shape[-1], r.value
    if r.select is not ... or not limits.LOOKUP.allows(k):
        return None
    r.refuse(s.known & ~np.isin(s.value, np.arange(k)), f"where the states are 0 to {k - 1}.")
    starts = first[..., None, None, :].broadcast((*batch, 1, k, k))
    matrices = np.concatenate([starts.ids, P.broadcast((*batch, n - 1, k, k)).ids], axis=-3).reshape(-1, k, k)
    distinct, kind = np.unique(matrices, axis=0, return_inverse=True)
    table, before = Expr(r.graph, distinct), s[np.arange(s.size) - 1].replaced(slice(None, None, n), r.graph(0.0))
    moves = picked(picked(stable.log(table)[kind.ravel()], s[:, None]), before)
    return Term(
        r.source, Density.of(r.graph, moves, valid_probabilities(table)), switching=Switching(table, kind.ravel())
    )


def bounded_prior(r: Reader, term: Term) -> Term:
    """Mark a truncated normal or uniform prior as Gaussian within its bounds, so that Gaussian updates can use it.

    `term` is the prior's exact log-density. The result is a copy that also records the untruncated normal, as the
    residuals (value minus mean) and their variances. A uniform prior is flat within its bounds, and so has no
    residuals. Half-normal and half-flat priors are treated likewise. For any other distribution, `term` is returned
    unchanged.
    """
    kind = family(r.dist)
    if kind not in (*_NORMAL_WITHIN_BOUNDS, *_FLAT_WITHIN_BOUNDS) or r.select is not ...:
        return term
    parameters, rows = r.parameters(), Rows.join(r.graph, [])
    if kind in _NORMAL_WITHIN_BOUNDS:
        mean, sd, *_ = parameters
        rows = Rows(r.value - mean, sd.apply(ops.VARIANCE))
    return replace(term, bounded=BoundedPrior(rows, parents=r.graph.join(parameters)))
