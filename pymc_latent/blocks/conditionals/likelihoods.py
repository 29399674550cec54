"""Recognises likelihoods conjugate to a beta, gamma or Dirichlet prior, and derives their sufficient statistics."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pymc_latent.blocks.conditionals.powers import powers_of
from pymc_latent.graph import stable
from pymc_latent.graph.algebra import Nonlinear, affine
from pymc_latent.graph.expression import Expr
from pymc_latent.kernels.expression import operations as ops
from pymc_latent.reading.model import Structure
from pymc_latent.reading.variables import count_states
from pymc_latent.terms.families import Family, family
from pymc_latent.terms.reader import Reader
from pymc_latent.terms.term import Declined, Term, Variable


@dataclass(frozen=True)
class Likelihood:
    """A log-likelihood as a function of a vector u of probabilities or rates, up to a constant.

    Each entry contributes `events * log(u) + failures * log(1 - u) - exposure * u`. A field that is None counts as 0.
    """

    u: Expr
    events: Expr
    failures: Expr | None = None
    exposure: Expr | None = None


def _binomial(r: Reader) -> Likelihood:
    *trials, p = r.parameters()
    return Likelihood(p, r.value, failures=(trials[0] if trials else 1) - r.value)


def _negative_binomial(r: Reader) -> Likelihood:
    successes, p = r.parameters()
    return Likelihood(p, successes, failures=r.value)


def _waiting_times(r: Reader) -> Likelihood:
    *shape, scale = r.parameters()
    return Likelihood(1 / scale, shape[0] if shape else _ones(r), exposure=r.value)


def _survival_times(r: Reader) -> Likelihood | None:
    """Return the likelihood of the rate of right-censored exponential times, or None for any other `pm.Censored`."""
    dist, *limits = r.dist.owner.inputs[:3]
    lower, upper = (r.spread(r.translator.expr(limit)) for limit in limits)
    if family(dist) is not Family.EXPONENTIAL or not (lower.known & (lower.value < 0)).all():
        return None
    return Likelihood(_waiting_times(r.at(dist, r.whole)).u, r.value.apply(ops.LT, upper), exposure=r.value)


def _categorical(r: Reader) -> Likelihood:
    p = r.by_category(r.whole.shape)
    return Likelihood(p.ravel(), r.value[:, None].apply(ops.EQ, np.arange(p.shape[1])).ravel())


def _multinomial(r: Reader) -> Likelihood | None:
    trials, _ = r.dist.owner.op.dist_params(r.dist.owner)
    if r.select is not ... or not r.translator.expr(trials).known.all():
        return None
    return Likelihood(r.by_category(r.whole.shape[:-1]).ravel(), r.value)


def _ones(r: Reader) -> Expr:
    return r.spread(r.graph(1.0))


LIKELIHOODS: dict[Family, Callable[[Reader], Likelihood | None]] = {
    **dict.fromkeys((Family.BERNOULLI, Family.BINOMIAL), _binomial),
    Family.NEGATIVE_BINOMIAL: _negative_binomial,
    Family.GEOMETRIC: lambda r: Likelihood(r.parameters()[0], _ones(r), failures=r.value - 1),
    Family.POISSON: lambda r: Likelihood(r.parameters()[0], r.value, exposure=_ones(r)),
    **dict.fromkeys((Family.EXPONENTIAL, Family.GAMMA), _waiting_times),
    Family.CENSORED: _survival_times,
    Family.CATEGORICAL: _categorical,
    Family.MULTINOMIAL: _multinomial,
}


def likelihood_of(structure: Structure, term: Term) -> Likelihood | None:
    """Return a factor of the joint density as a function of its probability or rate parameter, in conjugate form.

    Return None unless it is a Markov chain or has a family in `LIKELIHOODS`, such as the binomial or the Poisson.
    """
    if term.source in structure.model.potentials:
        return None
    r = structure.reader(term.source)
    if not term.switching:
        return read(r) if (read := LIKELIHOODS.get(family(r.dist))) else None
    table, kind = term.switching.table, term.switching.kind
    now = r.value[:, None].apply(ops.EQ, np.arange(table.shape[-1]))  # (n, k)
    # At the start of a series all the rows are alike, so any state may stand for the one before.
    moves = now[np.arange(kind.size) - 1][:, :, None] * now[:, None, :]
    cells = np.arange(table.size).reshape(table.shape)[kind]
    return Likelihood(table.ravel(), moves.sum_by(cells, table.size))


def statistics(structure: Structure, variable: Variable, term: Term, prior: Family) -> tuple[Expr, Expr]:
    """Return the sufficient statistics that one likelihood factor, `term`, adds to a variable's conjugate prior.

    `prior` is the prior's family. For a beta, the statistics are each entry's successes and failures; for a gamma or an
    inverse-gamma, its events and exposure; for a Dirichlet, its count and zero. Raises `Declined` if the factor is not
    conjugate.
    """
    x = variable.leaves.ravel()
    try:
        if likelihood := likelihood_of(structure, term):
            return _of_likelihood(structure, x, likelihood, prior)
        return _of_log_density(x, term, prior)
    except Nonlinear:
        named = f"the Potential '{term.name}'" if term.source in structure.model.potentials else f"'{term.name}'"
        raise Declined(f"it enters {named} in a way that its prior is not conjugate to") from None


def _of_likelihood(structure: Structure, x: Expr, likelihood: Likelihood, prior: Family) -> tuple[Expr, Expr]:
    graph, (events, failures, exposure) = x.graph, (likelihood.events, likelihood.failures, likelihood.exposure)
    is_rate = prior in (Family.GAMMA, Family.INVERSE_GAMMA)
    data = graph.join(part for part in (events, failures, exposure) if part is not None)
    if is_rate != (exposure is not None) or graph.descendants(x)[data.ids].any():
        raise Nonlinear
    switches = structure.leaves(v for v in structure.variables if count_states(structure.translator, v.rv) == 2)
    distinct, row = np.unique(likelihood.u.ids, return_inverse=True)
    totals = graph(np.zeros((x.size, 2)))
    for counts, complement in [(events, False)] + ([] if failures is None else [(failures, True)]):
        p = powers_of(Expr(graph, distinct), x, switches, complement)
        entry, power = np.searchsorted(x.ids, p.node.ids), p.power * (-1 if prior is Family.INVERSE_GAMMA else 1)
        if (p.is_complement.any() and prior is not Family.BETA) or (is_rate and not (p.is_alone & (power == 1)).all()):
            raise Nonlinear
        added = p.gate.apply(ops.WHEN, counts.sum_by(row, distinct.size)[p.row] * power)
        totals += added.sum_by(2 * entry + p.is_complement, totals.size).reshape(totals.shape)
        if exposure is not None:
            added = p.gate.apply(ops.WHEN, exposure.sum_by(row, distinct.size)[p.row] * p.multiple)
            return totals[:, 0], added.sum_by(entry, x.size)
    return totals[:, 0], totals[:, 1]


def _of_log_density(x: Expr, term: Term, prior: Family) -> tuple[Expr, Expr]:
    """Return the two conjugate updates to the parameters of x's prior, from a log-density such as a Potential.

    They are read from the coefficients of log x and of the family's other sufficient statistic: log(1 - x) for a beta,
    x for a gamma, or 1 / x for an inverse-gamma. Raises `Nonlinear` unless the log-density is linear in these.
    """
    graph, sign = x.graph, -1.0 if prior is Family.INVERSE_GAMMA else 1.0
    second = {Family.BETA: [stable.log1p(-x)], Family.GAMMA: [x], Family.INVERSE_GAMMA: [1 / x]}.get(prior, [])
    statistic = graph.join([x.log(), *second])
    if term.density.rows.touching(graph.descendants(x)).any():
        raise Nonlinear
    form = affine(term.density.other, statistic if prior is Family.GAMMA else graph.join([statistic, x]))
    if (form.column >= statistic.size).any():
        raise Nonlinear
    first, other = (form.coefficient.sum_by(form.column, 2 * x.size).reshape((2, -1))[k] for k in range(2))
    return first * sign, other if prior is Family.BETA else -other
