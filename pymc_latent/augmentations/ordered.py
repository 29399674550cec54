"""Ordered logit and probit likelihoods: the category is the number of cutpoints that lie below η + noise.

η is the linear predictor, and the noise is logistic or normal. PyMC keeps only a `Categorical` with a table of
probabilities. So η and the cutpoints are guessed from its graph, and a guess is confirmed if rebuilding the table from
it gives identical expressions.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pymc as pm
import pytensor.scalar as ps
from pytensor.graph.traversal import ancestors
from pytensor.tensor.elemwise import DimShuffle

from pymc_latent import limits
from pymc_latent._compat import is_random
from pymc_latent.graph import stable
from pymc_latent.graph.expression import Expr
from pymc_latent.graph.indices import Ids
from pymc_latent.graph.rules import accumulate, fold, picked, sum_last
from pymc_latent.kernels.expression import operations as ops
from pymc_latent.terms.auxiliary import DrawFormula, uniform_from
from pymc_latent.terms.checks import valid_probabilities
from pymc_latent.terms.density import Density
from pymc_latent.terms.reader import Reader
from pymc_latent.terms.term import Link, Term

_MOST_GUESSES = 4


def _logistic_between(a: Expr, b: Expr, width: Expr) -> Expr:
    """Return log(F(a) - F(b)) for the logistic distribution function F, given `width` = a - b."""
    return stable.log1mexp(-width) - stable.softplus(-a) - stable.softplus(b)


def _normal_between(a: Expr, b: Expr, width: Expr) -> Expr:
    """Return log(Φ(a) - Φ(b)). `width` is unused, and is there to match `_logistic_between`."""
    return a.apply(ops.LOG_NDTR).apply(ops.LOG_SUB_EXP, b.apply(ops.LOG_NDTR))


def _probabilities(r: Reader) -> Expr:
    """Return a `Categorical`'s probabilities with shape (n, K): one row of K categories for each of its n entries.

    For a partly observed variable, these are only the entries being handled: the observed ones, or the missing ones.
    """
    p = r.translator.expr(r.dist.owner.inputs[-1])
    return p.broadcast((*r.whole.shape, p.shape[-1]))[r.select].reshape((-1, p.shape[-1]))


def read(r: Reader) -> Term | None:
    if not r.value.known.all():
        return _free(r)
    p, y = _probabilities(r), r.value.value.astype(np.int64)
    r.refuse((y < 0) | (y >= p.shape[-1]), f"where the categories are 0 to {p.shape[-1] - 1}.")
    for table, eta, cutpoints, sigma in () if p.known.all() else _guesses(r):
        rebuilt = r.translator.expr(table)
        if rebuilt.shape[-1] == p.shape[-1] and (rows := _matching_rows(p.ids, rebuilt.ids)) is not None:
            batch, scale = rebuilt.shape[:-1], r.translator.expr(sigma) if sigma is not None else r.graph(1.0)
            if not scale.non_negative.all():
                return None
            scale = scale.broadcast(batch).ravel()[rows]
            cuts = r.translator.expr(cutpoints).broadcast((*batch, p.shape[-1] - 1)).reshape((-1, p.shape[-1] - 1))
            return _term(r, y, r.translator.expr(eta).broadcast(batch).ravel()[rows], cuts[rows], scale, sigma is None)
    return None


def _free(r: Reader) -> Term | None:
    """Build the log-prior term of an unobserved `Categorical` variable s with the probabilities p.

    The log-probability log p[s] is written as the sum over k of 1(s = k) log p[k], which needs no indexing by a random
    variable. The term also checks, as PyMC does, that the probabilities are non-negative and sum to one. The result is
    None if the variable is partly observed or has too many categories.
    """
    if r.select is not ... or not limits.LOOKUP.allows((p := _probabilities(r)).shape[-1]):
        return None
    return Term(r.source, Density.of(r.graph, picked(stable.log(p), r.value), valid_probabilities(p)))


def _term(r: Reader, y: Ids, eta: Expr, cuts: Expr, scale: Expr, logistic: bool) -> Term:
    """Return the likelihood of an ordered logit (if `logistic`) or probit, with observed categories y.

    The likelihood is expressed as a function of η minus the midpoint of the two cutpoints around the observed category,
    or the single cutpoint of an end category. A Gaussian approximation in that difference, used for proposals, then
    stays accurate when the cutpoints change.
    """
    last, each = cuts.shape[-1], np.arange(y.size)
    low, high = cuts[each, np.maximum(y - 1, 0)], cuts[each, np.minimum(y, last - 1)]
    side, inner = 1.0 * (y == last) - (y == 0), (y > 0) & (y < last)
    middle, half = low.replaced(inner, (low[inner] + high[inner]) * 0.5), (high - low) * 0.5 / scale

    def log_density(predictor: Expr) -> Expr:
        x = predictor / scale
        ends = x[~inner] * side[~inner]
        result = x.replaced(~inner, -stable.softplus(-ends) if logistic else ends.apply(ops.LOG_NDTR))
        between = _logistic_between if logistic else _normal_between
        return result.replaced(inner, between(x[inner] + half[inner], x[inner] - half[inner], 2 * half[inner]))

    link = Link(eta - middle, log_density, side, side, r.graph.join([cuts, scale]))
    in_order = fold(stable.multiply, cuts[:, :-1].apply(ops.LE, cuts[:, 1:])) if last > 1 else r.graph(1.0)
    return r.linked(link, in_order.apply(ops.CHECKED, log_density(link.predictor)))


def _guesses(r: Reader) -> Iterator[tuple[Any, Any, Any, Any]]:
    """Yield candidates (probabilities, η, cutpoints, σ) for a `Categorical` that may be an ordered logit or probit.

    Both families subtract the cutpoints and `η[..., None]` from one another, so each subtraction of that form in the
    PyTensor graph suggests a candidate. The probabilities are rebuilt from the candidate, for the caller to compare
    with the actual ones. σ is the probit's noise scale, and is None for a logit.
    """
    p = r.dist.owner.inputs[-1]
    below = [v for v in ancestors([p], blockers=[v for v in ancestors([p]) if is_random(v)]) if v.owner]

    def operands(kind: type) -> list[Any]:
        return [v.owner.inputs for v in below if type(getattr(v.owner.op, "scalar_op", None)) is kind]

    sigmas = list(dict.fromkeys(_without_new_axes(divisor) for _, divisor in operands(ps.TrueDiv)))[:_MOST_GUESSES]
    for first, second in [pair for pair in operands(ps.Sub) if any(map(_is_padded, pair))][:_MOST_GUESSES]:
        if _is_padded(second):
            eta, cutpoints = second.owner.inputs[0], first
            yield pm.OrderedLogistic.compute_p(eta, cutpoints), eta, cutpoints, None
        for sigma in sigmas if _is_padded(first) else ():
            eta, cutpoints = first.owner.inputs[0], second
            if sigma.ndim <= eta.ndim:
                yield pm.OrderedProbit.compute_p(eta, cutpoints, sigma), eta, cutpoints, sigma


def _is_padded(x: Any) -> bool:
    return bool(x.owner) and type(x.owner.op) is DimShuffle and x.owner.op.new_order == (*range(x.ndim - 1), "x")


def _without_new_axes(x: Any) -> Any:
    while x.owner and type(x.owner.op) is DimShuffle and not x.owner.op.drop:
        x = x.owner.inputs[0]
    return x


def _matching_rows(wanted: Ids, table: Ids) -> Ids | None:
    """For each row of the integer matrix `wanted`, find an equal row in `table`. Return their indices, or None.

    A row identifies the expressions for one observation's K category probabilities. A match for every row confirms that
    the model's probabilities, `wanted` of shape (n, K), are those of the ordered logit or probit that gave `table`. The
    result is None if some row has no match. `wanted` has fewer rows than `table` if data are missing.
    """
    table = table.reshape(-1, wanted.shape[-1])
    _, first, kind = np.unique(np.vstack([table, wanted]), axis=0, return_index=True, return_inverse=True)
    rows = first[kind.ravel()[len(table) :]]
    return rows if (rows < len(table)).all() else None


def predictive(r: Reader) -> DrawFormula:
    """Return a symbolic formula that imputes missing values of a categorical variable from its distribution.

    The formula turns standard normal noise into uniforms, and inverts the cumulative probabilities. So it works for any
    category probabilities, and not only for those of an ordinal regression.
    """
    z, below = r.leaves(0.0), accumulate(stable.add, _probabilities(r)[:, :-1])
    return DrawFormula.from_normals(sum_last(below.apply(ops.LE, uniform_from(z)[:, None])), z)
