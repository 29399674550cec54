"""Recognises stochastic volatility, with or without leverage: a log-variance that is affine in Gaussian states.

Without leverage, an observation's residual is e ~ N(0, s²), with s² = exp(l). With leverage, its mean is s a r, where r
~ N(0, W) is an innovation of the log-variance path. The joint density of e and r is then factorised the other way
round, so that the observation is again free of r. With f = 1 + a² W and ε = e / (s √f),

    N(r; 0, W) N(e; s a r, s²) = N(e; 0, s² f) N(r; a W ε / √f, W / f).

`kernels.draws.mixture` then approximates the first factor by a Gaussian in l, and ε in the second by a linear function
of l.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pymc_latent.blocks.identities import generic_points
from pymc_latent.graph.algebra import Nonlinear, affine, exponentials, substitute
from pymc_latent.graph.expression import Expr, Floats
from pymc_latent.graph.indices import Ids
from pymc_latent.kernels.draws.mixture import G_MEAN, G_VARIANCE, LINE_INTERCEPT, LINE_SLOPE
from pymc_latent.kernels.runtime.special import LOG_2PI
from pymc_latent.terms.density import Rows
from pymc_latent.terms.term import Declined, Transition

# The initial (mean, variance) and (intercept, slope) in `outputs`. The line is not zero, so the self-check tests it.
_FIRST_GAUSSIAN, _FIRST_LINE = [0.0, 1.0], [0.3, -0.2]


@dataclass(frozen=True)
class Volatility:
    """Stochastic volatility observations e ~ N(0, exp(l)), with a normal-mixture approximation to log e².

    Given the indicator of its mixture component, each observation acts as a Gaussian pseudo-observation of the
    log-variance l, so that l can be drawn by a Gaussian sampler. `rows` holds the pseudo-observations' residuals and
    variances. The sampler of the indicators, `kernels.draws.mixture`, reads e and l from `inputs`, and writes the
    chosen components' means and variances to `outputs`. With leverage, each has two more rows. `excess` is the exact
    log-density minus the Gaussian approximation.
    """

    name: str
    inputs: Expr  # RESIDUAL and LOG_VARIANCE, then with leverage SHOCK and STRENGTH: (2 or 4, rows)
    outputs: Expr  # G_MEAN and G_VARIANCE, then with leverage LINE_INTERCEPT and LINE_SLOPE: (2 or 4, rows)
    rows: Rows
    excess: Expr


class _Variance(NamedTuple):
    """Observation variances written as products of exponentials, in order to recognise stochastic volatility.

    Here variance[i] = unit[i] Π factor[e] ** power[e], where the product is over the e with row[e] == i. Each factor is
    the exponential of an expression in the latent Gaussian variables being sampled, such as a log-volatility path.
    `unit` does not depend on those variables.
    """

    unit: Expr
    row: Ids
    factor: Expr
    power: Floats

    def log(self) -> Expr:
        graph, exponent = self.unit.graph, self.factor.a
        return graph.dot(graph(self.power), exponent, self.row, self.unit.size) + self.unit.log()


class _Leverage(NamedTuple):
    """The leverage effect in a stochastic volatility model: how each return depends on a shock to the log-variance.

    A return with standard deviation s has the conditional mean s a r, where r ~ N(0, W) is an innovation of a latent
    log-variance path. `rows` lists those returns, and `which` is the index of that path. For each of them, `strength`
    holds a √W, and `state` holds the position of r among the path's flattened innovations.
    """

    rows: Ids
    which: int
    state: Ids
    strength: Expr


class Returns(NamedTuple):
    """The observations of a stochastic volatility model, as `residual` ~ N(0, exp(`log_variance`)).

    With `leverage`, each is correlated with a shock to the log-variance, and this is its distribution with that shock
    integrated out.
    """

    residual: Expr
    log_variance: Expr
    leverage: _Leverage | None


def read_volatility(name: str, rows: Rows, block: Expr, transitions: list[Transition]) -> Volatility:
    """Recognise a stochastic volatility likelihood, and return its Gaussian approximation for sampling log-variances.

    `block` holds the latent Gaussian variables being sampled, such as a log-variance path. `rows` holds the residuals
    and variances of normal observations, whose variances depend on `block`. `name` is the observations' name in error
    messages. Raise `Declined` if they do not have stochastic volatility form.

    `transitions` lists the latent paths' transition densities. With leverage, this list is changed in place: the
    log-variance path's transition density is replaced by its transition density given the observations.
    """
    graph = block.graph
    residual, log_variance, leverage = read_returns(name, rows, block, transitions)
    first_outputs = _FIRST_GAUSSIAN + _FIRST_LINE if leverage else _FIRST_GAUSSIAN
    outputs = graph.leaves(np.array(first_outputs)[:, None].repeat(len(rows), axis=1))
    coupling, excess = [], graph(0.0)
    if leverage:
        path, tied, strength = transitions[leverage.which], leverage.rows, leverage.strength
        innovation = innovations(path)[leverage.state]  # r and W

        # Given ε, the innovation is N(strength sd ε, sd²). The path takes it with the line in place of ε.
        left_over = innovation.variance / (1 + strength * strength)
        sd = left_over.sqrt()
        line = outputs[LINE_INTERCEPT, tied] + outputs[LINE_SLOPE, tied] * log_variance[tied]
        given_line = Rows(innovation.residual - strength * sd * line, left_over)
        transitions[leverage.which] = _with_innovations(path, leverage.state, given_line)

        zeros = graph(np.zeros(len(rows)))
        coupling = [zeros.replaced(tied, innovation.residual / sd), zeros.replaced(tied, strength)]
        epsilon = residual[tied] * (log_variance[tied] * -0.5).exp()
        excess = Rows(innovation.residual - strength * sd * epsilon, left_over).total() - given_line.total()
    pseudo = Rows(outputs[G_MEAN] - log_variance, outputs[G_VARIANCE])
    exact = (log_variance + residual * residual * (-log_variance).exp() + LOG_2PI).sum() * -0.5
    inputs = graph.join([residual, log_variance, *coupling]).reshape((-1, len(rows)))
    return Volatility(name, inputs, outputs, pseudo, excess + exact - pseudo.total())


def read_returns(name: str, rows: Rows, block: Expr, transitions: list[Transition]) -> Returns:
    """Return the residuals, log-variances and any leverage effect of normal observations with stochastic volatility.

    `rows` holds the observations' residuals and variances, and `block` the latent Gaussian variables that set those
    variances. `transitions` lists the latent paths' transition densities. If the observations do not have stochastic
    volatility form, raise `Declined` with a message that calls them `name`.
    """
    variance = read_variance(name, rows.variance, block)
    log_variance = variance.log()
    tied = np.flatnonzero(block.graph.descendants(block)[rows.residual.ids])
    if not tied.size:
        return Returns(rows.residual, log_variance, None)
    try:
        residual, shift = _standardised_mean(rows.residual, variance, block)
        which, state, weight = _match_innovations(shift[tied], transitions)
    except Nonlinear:
        raise Declined(f"it enters both the mean and the variance of '{name}', other than as leverage") from None
    strength = weight * innovations(transitions[which]).variance[state].sqrt()
    log_variance = log_variance.replaced(tied, log_variance[tied] + (1 + strength * strength).log())
    return Returns(residual, log_variance, _Leverage(tied, which, state, strength))


def read_variance(name: str, variance: Expr, block: Expr) -> _Variance:
    """Write observation variances as exponentials of latent log-volatilities, times a factor free of them.

    This is the form that the stochastic volatility sampler needs. `block` holds the entries of the latent Gaussian
    variables. If `variance` depends on them other than through exp(), raise `Declined`, which means that this sampler
    does not apply. Its message gives `name`, the variable whose variances these are.
    """
    try:
        row, factor, power = exponentials(variance, block)
        return _Variance(substitute(variance, factor, block.graph(1.0)), row, factor, power)
    except Nonlinear:
        raise Declined(f"it enters the variance of '{name}' other than through exp()") from None


def _standardised_mean(residual: Expr, variance: _Variance, block: Expr) -> tuple[Expr, Expr]:
    """Split residuals as e - s k, where s is their stochastic volatility, as a step in detecting leverage.

    Under leverage, a return's mean is its standard deviation s times a multiple of the log-variance's shock. The result
    is (e, k), where k is the part of the mean that scales with s, in units of s, and e is the residual without that
    part. Raises `Nonlinear` if the residuals do not have this form, or if e depends on `block`, the values being
    sampled.
    """
    one_factor_each = np.array_equal(np.sort(variance.row), np.arange(residual.size))
    if not one_factor_each or (variance.power != 2).any():
        raise Nonlinear
    factors, own_factor = np.unique(variance.factor.ids[np.argsort(variance.row)], return_inverse=True)
    form = affine(residual, Expr(residual.graph, factors))
    if (form.column != own_factor[form.row]).any() or block.graph.descendants(block)[form.offset.ids].any():
        raise Nonlinear
    return form.offset, form.coefficient.sum_by(form.row, residual.size) * (-1 / variance.unit.sqrt())


def _match_innovations(shift: Expr, transitions: list[Transition]) -> tuple[int, Ids, Expr]:
    """Detect leverage in stochastic volatility, by matching each observation's mean to a latent path's innovation.

    `shift` is the observations' conditional mean divided by their standard deviation, and `transitions` are the state
    equations of the latent paths. Under leverage, shift[i] = weight[i] * innovation[state[i]], where the innovations
    are those of one scalar path. The result holds that path's index in `transitions`, and the arrays `state` and
    `weight`. Raises `Nonlinear` if no path fits.

    An innovation, such as h[t] - φ h[t-1], has a coefficient of 1 on the latest state that it involves. So for each
    path, `state[i]` must be the latest state in shift[i], and `weight[i]` its coefficient there. The path fits if the
    equation then holds for every value of every variable.
    """
    for which, path in enumerate(transitions):
        form = affine(shift, path.value)
        latest = np.flatnonzero(np.diff(form.row, append=-1))  # the last entry of each row
        if path.value.shape[-1] > 1 or latest.size < shift.size:
            continue
        state, weight = form.column[latest], form.coefficient[latest]
        candidate = weight * path.residual.ravel()[state]
        if np.unique(state).size == state.size and _are_identical(shift, candidate):
            return which, state, weight
    raise Nonlinear


def _are_identical(x: Expr, y: Expr) -> bool:
    pairs = (point.evaluate(x.graph.join([x, y])).reshape(2, -1) for point in generic_points(x.graph))
    return all(np.allclose(a, b, rtol=1e-8, atol=1e-10 * np.abs(a).max()) for a, b in pairs)


def innovations(path: Transition) -> Rows:
    """Return the innovations of a scalar Markov path, one for each time, together with their variances."""
    return Rows(path.residual.ravel(), path.noise[path.kind.ravel(), 0])


def _with_innovations(path: Transition, state: Ids, new: Rows) -> Transition:
    """Return a copy of a univariate Gaussian state equation, with new innovations and variances at some times.

    `state` holds the flat positions of those times in the path, and `new` holds the expressions for the new innovations
    and their variances. With leverage, this conditions the log-variance's innovations on the observed returns.
    """
    old, shape = innovations(path), path.kind.shape
    residual, variance = old.residual.replaced(state, new.residual), old.variance.replaced(state, new.variance)
    return Transition.scalar(path.value[..., 0], residual.reshape(shape), variance.reshape(shape), path.lead)
