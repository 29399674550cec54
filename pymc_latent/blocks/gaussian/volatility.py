"""Reads rows whose log-variance is affine in a block, and the leverage that ties them to its path."""

from dataclasses import dataclass

import numpy as np

from pymc_latent.graph.algebra import Nonlinear, affine, exponentials, substitute
from pymc_latent.graph.evaluate import State
from pymc_latent.graph.expression import Expr
from pymc_latent.graph.indices import Ids
from pymc_latent.kernels.runtime.special import LOG_2PI
from pymc_latent.terms.density import Rows
from pymc_latent.terms.term import Declined, Transition


@dataclass(frozen=True)
class Volatility:
    """Rows with e ~ N(0, exp(l)), and the private leaves of the Gaussian that stands in for them.

    `inputs` and `outputs` are those of `kernels.draws.mixture`. `excess` is the exact log-density less the stand-in's.
    """

    name: str
    inputs: Expr
    outputs: Expr
    rows: Rows
    excess: Expr


def read_volatility(name: str, rows: Rows, block: Expr, transitions: list[Transition]) -> Volatility:
    """Read rows whose variance depends on the block's leaves. Leverage rewrites an entry of `transitions`."""
    graph = block.graph
    try:
        row, factors, power = exponentials(rows.variance, block)
        unit = substitute(rows.variance, factors, graph(1.0))
    except Nonlinear:
        raise Declined(f"it enters the variance of '{name}' other than through exp()") from None
    log_variance = graph.dot(graph(power), factors.a, row, len(rows)) + unit.log()
    tied = np.flatnonzero(graph.descendants(block)[rows.residual.ids])
    outputs = graph.leaves(np.array([[0.0], [1.0], [0.3], [-0.2]])[: 4 if tied.size else 2].repeat(len(rows), 1))
    residual, coupling, excess = rows.residual, [], graph(0.0)
    if tied.size:
        refusal = Declined(f"it enters both the mean and the variance of '{name}', other than as leverage")
        if not np.array_equal(np.sort(row), np.arange(len(rows))) or (power != 2).any():
            raise refusal
        try:
            residual, shift = _standardised_mean(rows.residual, factors[np.argsort(row)], unit, block)
            which, state, weight = _match_innovations(shift[tied], transitions)
        except Nonlinear:
            raise refusal from None
        # N(r; 0, W) N(e; s a r, s²) = N(e; 0, s² f) N(r; a W ε / √f, W / f), with f = 1 + a² W and ε = e / (s √f).
        path = transitions[which]
        innovations, variances = path.residual.ravel(), path.noise[path.kind.ravel(), 0]
        r, W = innovations[state], variances[state]
        strength = weight * W.sqrt()
        inflation = 1 + strength * strength
        log_variance = log_variance.replaced(tied, log_variance[tied] + inflation.log())
        sd = (W / inflation).sqrt()
        line = Rows(r - strength * sd * (outputs[2, tied] + outputs[3, tied] * log_variance[tied]), W / inflation)
        shape = path.kind.shape
        innovations, variances = (
            innovations.replaced(state, line.residual),
            variances.replaced(state, line.variance),
        )
        transitions[which] = Transition.scalar(
            path.value[..., 0], innovations.reshape(shape), variances.reshape(shape), path.lead
        )
        zeros = graph(np.zeros(len(rows)))
        coupling = [zeros.replaced(tied, r / sd), zeros.replaced(tied, strength)]
        standard = residual[tied] * (log_variance[tied] * -0.5).exp()
        excess = Rows(r - strength * sd * standard, line.variance).total() - line.total()
    stand_in = Rows(outputs[0] - log_variance, outputs[1])
    exact = (log_variance + residual * residual * (-log_variance).exp() + LOG_2PI).sum() * -0.5
    inputs = graph.join([residual, log_variance, *coupling]).reshape((-1, len(rows)))
    return Volatility(name, inputs, outputs, stand_in, excess + exact - stand_in.total())


def _standardised_mean(residual: Expr, factor: Expr, unit: Expr, block: Expr) -> tuple[Expr, Expr]:
    """Write residual = e - s k, where s = factor √unit is the standard deviation and e is free of the block."""
    atoms, own = np.unique(factor.ids, return_inverse=True)
    form = affine(residual, Expr(residual.graph, atoms))
    if (form.column != own[form.row]).any() or block.graph.descendants(block)[form.offset.ids].any():
        raise Nonlinear(0)
    return form.offset, form.coefficient.sum_by(form.row, residual.size) * (-1 / unit.sqrt())


def _match_innovations(shift: Expr, transitions: list[Transition]) -> tuple[int, Ids, Expr]:
    """Find the path, the states and the weights a for which shift = a * that state's innovation."""
    for which, path in enumerate(transitions):
        form = affine(shift, path.value)
        last = np.flatnonzero(np.diff(form.row, append=-1))
        if path.value.shape[-1] > 1 or last.size < shift.size:
            continue
        state, weight = form.column[last], form.coefficient[last]
        left, right = (
            State(shift.graph).evaluate(shift.graph.join([shift, weight * path.residual.ravel()[state]])).reshape(2, -1)
        )
        if np.unique(state).size == state.size and np.allclose(left, right, rtol=1e-8, atol=1e-10 * np.abs(left).max()):
            return which, state, weight
    raise Nonlinear(0)
