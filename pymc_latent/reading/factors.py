"""Reads the scalar distributions that need no auxiliary. A reader returns None to leave a plain log-density."""

from dataclasses import replace

from pymc_latent.kernels.expression import operations as ops
from pymc_latent.terms.auxiliary import Recipe
from pymc_latent.terms.density import Density, Rows
from pymc_latent.terms.families import Family, family
from pymc_latent.terms.reader import Reader, variance_of
from pymc_latent.terms.term import BoundedPrior, GaussianForm, Term

_NORMAL_WITHIN_BOUNDS = (Family.TRUNCATED_NORMAL, Family.HALF_NORMAL)
_FLAT_WITHIN_BOUNDS = (Family.UNIFORM, Family.HALF_FLAT)


def normal(r: Reader) -> Term:
    mean, sd = r.parameters()
    rows = Rows(r.value - mean, variance_of(sd))
    return r.gaussian(rows, exact=bool(rows.identities.any()))


def normal_predictive(r: Reader) -> Recipe:
    mean, sd = r.parameters()
    z = r.leaves(0.0)
    return Recipe.from_normals(mean + sd * z, z)


def log_normal(r: Reader) -> Term | None:
    """Positive data y, as normal rows in log y and the Jacobian 1 / y."""
    if not (r.value.value > 0).all() or not r.value.known.all():
        return None
    mean, sd = r.parameters()
    log_y = r.value.log()
    rows = Rows(log_y - mean, sd.apply(ops.VARIANCE))
    return Term(r.source, Density.of(r.graph, rows, -log_y), GaussianForm(rows))


def flat(r: Reader) -> Term:
    return r.gaussian(Rows.join(r.graph, []))


def bounded_prior(r: Reader, term: Term) -> Term:
    """Add the rows that a truncated normal or uniform prior has inside its bounds."""
    kind = family(r.dist)
    if kind not in (*_NORMAL_WITHIN_BOUNDS, *_FLAT_WITHIN_BOUNDS) or r.select is not ...:
        return term
    parameters, rows = r.parameters(), Rows.join(r.graph, [])
    if kind in _NORMAL_WITHIN_BOUNDS:
        mean, sd, *_ = parameters
        rows = Rows(r.value - mean, sd.apply(ops.VARIANCE))
    return replace(term, bounded=BoundedPrior(rows, parents=r.graph.join(parameters)))
