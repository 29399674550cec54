"""Binomial, Poisson and negative binomial likelihoods, with a logit or a log link.

Each gives its exact log-density as a function of the linear predictor η. The sampler approximates that function by
Gaussian pseudo-observations, which are used only to build proposals: see `blocks.gaussian.pseudo_observations`.
"""

import numpy as np
from scipy import special
from scipy.special import gammaln

from pymc_latent.graph import stable
from pymc_latent.graph.expression import Expr, Floats
from pymc_latent.graph.rules import minimum, where
from pymc_latent.kernels.draws.counts import Counts
from pymc_latent.kernels.expression import operations as ops
from pymc_latent.terms.auxiliary import DrawFormula, uniform_from
from pymc_latent.terms.reader import Reader
from pymc_latent.terms.term import Link, Term

_HALF = 0.5  # of a count, added so that a zero has a finite logarithm
_POISSON_BEYOND = 1e10  # PyMC's negative binomial is a Poisson for a larger α


def _observed_counts(r: Reader) -> Floats | None:
    if not r.value.known.all():
        return None
    r.refuse(r.value.value < 0, "where a count cannot be negative.")
    return r.value.value


def read_binomial(r: Reader) -> Term | None:
    y, (n, p) = _observed_counts(r), r.parameters()
    if y is None or not n.known.all():
        return None
    r.refuse(y > n.value, "which is more than its number of trials.")
    return logit(r, n.value, p)


def logit(r: Reader, n: Floats, p: Expr) -> Term | None:
    """Return the binomial likelihood term for n trials with p = sigmoid(η), or None if p is not a sigmoid.

    Let s be 1 if successes are the commoner outcome and else -1, and m the count of the rarer outcome. Up to a
    constant, the log-density is -n log(1 + exp(-s η)) - m s η.
    """
    if not p.size or (p.op != ops.SIGMOID).any():
        return None
    y = r.value.value
    sign, fewer = np.where(2 * y > n, 1.0, -1.0), np.minimum(y, n - y)
    ways = np.where(fewer > 0, gammaln(n + 1) - gammaln(y + 1) - gammaln(n - y + 1), 0.0)

    def log_density(eta: Expr) -> Expr:
        against = eta * -sign
        return stable.softplus(against) * -n + (against * fewer + ways)

    fitted = np.log((y + _HALF) / (n - y + _HALF))
    return r.linked(Link(p.a, log_density, fitted, np.where(fewer == 0, sign, 0.0), r.graph.join([])))


def _log_of_mean(mean: Expr) -> Expr | None:
    """Return the linear predictor log(mean) if the mean has a log link, and else None.

    Some entries of the mean may be the constant zero, as under an exposure of zero.
    """
    return stable.log(mean) if mean.exponential.any() and (mean.exponential | (mean.ids == ops.ZERO)).all() else None


def read_poisson(r: Reader) -> Term | None:
    y, (mean,) = _observed_counts(r), r.parameters()
    if y is None or (predictor := _log_of_mean(mean)) is None:
        return None

    def log_density(eta: Expr) -> Expr:
        return r.graph(y).apply(ops.WHEN, eta * y - gammaln(y + 1)) - eta.exp()

    return r.linked(Link(predictor, log_density, np.log(y + _HALF), -1.0 * (y == 0), r.graph.join([])))


def read_negative_binomial(r: Reader) -> Term | None:
    """Return the likelihood term of negative binomial counts with a log link, or None if they have no such link.

    PyMC's parameters are α and p = α / (α + μ). With ψ = log(μ / α), the part of the log-density that depends on μ is y
    ψ - (y + α) log(1 + exp ψ).
    """
    y, (alpha, p) = _observed_counts(r), r.parameters()
    if y is None or not p.size or not alpha.non_negative.all():
        return None
    fixed = p.known & (p.value > 0) & (p.value < 1)  # as on rows without exposure
    if fixed.all() or (p.op[~fixed] != ops.SIGMOID).any():
        return None
    log_alpha, log_odds = stable.log(alpha), p.replaced(~fixed, p[~fixed].a)
    log_odds = log_odds.replaced(fixed, r.graph(special.logit(p.value[fixed])))
    # Given μ, the graph has made p the sigmoid of log α - log μ.
    from_mean = (log_odds.op == ops.SUB) & (log_odds.a.ids == log_alpha.ids)
    predictor = (log_alpha - log_odds).replaced(from_mean, log_odds[from_mean].b)
    rising = (alpha + y).apply(ops.GAMMALN) - alpha.apply(ops.GAMMALN)
    ways = where(alpha.apply(ops.LE, _POISSON_BEYOND), rising, log_alpha * y) - gammaln(y + 1)

    def log_density(eta: Expr) -> Expr:
        psi = eta - log_alpha
        return r.graph(y).apply(ops.WHEN, psi * y + ways) - (alpha + y) * stable.softplus(psi)

    variance = 1 / (y + _HALF) + 1 / alpha
    return r.linked(Link(predictor, log_density, np.log(y + _HALF), -1.0 * (y == 0), alpha, variance))


def _count(normals: Expr, a: Expr, b: Expr) -> Expr:
    """Turn standard normal noise into Poisson or binomial counts, by inverting their distribution function.

    The distribution is given by the recursion p(k + 1) / p(k) = (a + b k) / (k + 1). A Poisson has a = mean and b = 0.
    A binomial with n trials has a = n × odds and b = -odds.
    """
    frame = Counts(inputs=np.zeros(3 * a.size), outputs=np.zeros(a.size))
    return a.graph.call(frame, a.graph.join([uniform_from(normals), a, b.broadcast(a.shape)]), a.size)


def predict_binomial(r: Reader) -> DrawFormula:
    """Return a symbolic formula that imputes missing binomial counts from standard normal noise.

    The formula inverts the distribution function by a recursion in the odds. If p > 1/2, it draws the number of
    failures and subtracts that from n, so that the odds stay finite even at p = 1.
    """
    (n, p), z = r.parameters(), r.leaves(0.0)
    rarer = minimum(p, 1 - p)
    odds = rarer / (1 - rarer)
    count = _count(z, n * odds, -odds)
    return DrawFormula.from_normals(where(p.apply(ops.LE, 0.5), count, n - count), z)


def predict_poisson(r: Reader) -> DrawFormula:
    (mean,), z = r.parameters(), r.leaves(0.0)
    return DrawFormula.from_normals(_count(z, mean, r.graph(0.0)), z)


def predict_negative_binomial(r: Reader) -> DrawFormula:
    """Return a formula that draws missing negative binomial counts, as a Poisson with a gamma-distributed mean."""
    (alpha, p), z, unit = r.parameters(), r.leaves(0.0), r.leaves(1.0)
    mean = stable.divide(alpha * stable.subtract(r.graph(1.0), p), p)
    return DrawFormula(_count(z, mean * unit, r.graph(0.0)), normals=z, gammas=unit, shape=alpha)


def predict_geometric(r: Reader) -> DrawFormula:
    """Return a formula that draws missing numbers of trials up to the first success, by inversion."""
    (p,), z = r.parameters(), r.leaves(0.0)
    return DrawFormula.from_normals((z.apply(ops.LOG_NDTR) / stable.log1p(-p)).apply(ops.FLOOR) + 1, z)
