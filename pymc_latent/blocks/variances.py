"""Recognises variances and precisions x with a conjugate prior.

Take N Gaussian residuals r ~ N(0, v), with each v proportional to x, and a further log-density term a log x. They turn
a prior InverseGamma(shape, rate) into InverseGamma(shape + N/2 - a, rate + x Σ r²/2v). With v proportional to 1/x, they
turn Gamma(shape, rate) into Gamma(shape + N/2 + a, rate + Σ r²/2v / x). In both rates, x cancels.

A Weibull prior on a variance, such as an exponential prior on its square root, leaves that inverse gamma times
exp(-(x / scale)^power), which is also drawn exactly.
"""

import numpy as np

from pymc_latent.blocks.block import Block, not_gaussian, require_movable
from pymc_latent.graph.algebra import Nonlinear, affine, degree
from pymc_latent.graph.components import owners
from pymc_latent.graph.evaluate import State
from pymc_latent.graph.expression import Expr
from pymc_latent.kernels.expression.graph import SEVERAL
from pymc_latent.kernels.expression.operations import LOG
from pymc_latent.reading.model import Structure
from pymc_latent.terms.density import Rows
from pymc_latent.terms.families import Family, family, family_name
from pymc_latent.terms.term import Declined, Term, Variable

_FLAT = (Family.HALF_FLAT, Family.LOG_FLAT)
_CONJUGATE = (Family.INVERSE_GAMMA, Family.GAMMA, Family.EXPONENTIAL, Family.WEIBULL, *_FLAT)
_AS_VARIANCE, _AS_PRECISION = 1, -1  # the degree in x of a row's variance


def _parameters(structure: Structure, variable: Variable) -> list[Expr]:
    """Return the parameters of a variable's prior, each with one entry for each of the variable's."""
    node = variable.rv.owner
    return [structure.translator.expr(v).broadcast(variable.leaves.shape).ravel() for v in node.op.dist_params(node)]


def gamma_prior(structure: Structure, variable: Variable, inverse: bool) -> tuple[Expr, Expr]:
    """Return the shape and rate of each entry's gamma or inverse-gamma prior. A flat prior has a rate of zero."""
    graph, kind = structure.graph, family(variable.rv)
    if kind in _FLAT:
        flat_shape = 0.0 if kind is Family.LOG_FLAT else -1.0 if inverse else 1.0
        return graph(np.full(variable.size, flat_shape)), graph(np.zeros(variable.size))
    p = _parameters(structure, variable)
    shape, scale = [graph(np.ones(variable.size)), *p] if kind is Family.EXPONENTIAL else p
    return shape, scale if inverse else 1 / scale  # the scale of x is the rate of 1 / x


class VarianceBlock(Block):
    """A variance or precision with a conjugate full conditional: InverseGamma(shape, rate) if `inverse`, else Gamma.

    Under a Weibull prior, `weibull` holds that prior's power and scale, and the density has its exponential factor too.
    """

    def __init__(self, structure: Structure, variable: Variable) -> None:
        require_movable(structure, [variable])
        graph, x, kind = structure.graph, variable.leaves.ravel(), family(variable.rv)
        if kind not in _CONJUGATE:
            raise Declined(f"its prior is {family_name(variable.rv)}, not inverse-gamma, gamma or Weibull")
        if (variable.lower.value != 0).any() or (variable.upper.value != np.inf).any():
            raise Declined("its transform truncates it")
        terms = [term for term in structure.dependants(variable) if term.source is not variable.rv]
        power, parts, degrees = graph(np.zeros(x.size)), [], set()
        for term in terms:
            if term.rows is None:
                power = power + self._power_of(structure, term, x)
            else:
                rows, found = self._scaled_rows(term, term.rows, x)
                parts.append(rows)
                degrees |= found
        self.inverse = kind in (Family.INVERSE_GAMMA, Family.WEIBULL) or (kind in _FLAT and degrees != {_AS_PRECISION})
        if degrees - {_AS_VARIANCE if self.inverse else _AS_PRECISION}:
            role = "a variance, as an inverse-gamma or Weibull" if self.inverse else "a precision, as a gamma"
            raise Declined(f"it is not everywhere proportional to {role} prior needs")
        self.weibull = _parameters(structure, variable) if kind is Family.WEIBULL else None
        if self.weibull:
            shape, rate = -self.weibull[0], graph(np.zeros(x.size))
        else:
            shape, rate = gamma_prior(structure, variable, self.inverse)
        rows = Rows.join(graph, parts)
        owner = owners(rows.variance, x)
        half_squares = rows.squares(owner, x.size) * 0.5
        self.leaves = x
        self.shape = shape + np.bincount(owner, rows.counts, x.size) / 2 + (-power if self.inverse else power)
        self.rate = rate + (half_squares * x if self.inverse else half_squares / x)
        super().__init__(structure, [variable], [term.auxiliary for term in terms if term.auxiliary])

    @staticmethod
    def _power_of(structure: Structure, term: Term, x: Expr) -> Expr:
        """Return the coefficient a of a log-density term a log x, as in a Jeffreys prior, or raise `Declined`.

        The term may take the logarithm of any power of x, such as 1 / x.
        """
        below = Expr(x.graph, x.graph.ancestors(term.density.other))
        logs = below[(below.op == LOG) & x.graph.descendants(x)[below.ids]]
        powers, entries = degree(logs.a, x), owners(logs.a, x)
        if not np.isfinite(powers).all() or (entries == SEVERAL).any():
            raise not_gaussian(structure, term)
        try:
            form = affine(term.density.other, logs)
        except Nonlinear:
            raise not_gaussian(structure, term) from None
        if structure.graph.descendants(x)[structure.graph.join([form.offset, form.coefficient]).ids].any():
            raise not_gaussian(structure, term)
        return (form.coefficient * powers[form.column]).sum_by(entries[form.column], x.size)

    @staticmethod
    def _scaled_rows(term: Term, rows: Rows, x: Expr) -> tuple[Rows, set[float]]:
        """Select the Gaussian residuals whose variance is proportional to x or to 1 / x, for a conjugate update of x.

        `rows` holds the residuals and variances of the log-density term `term`. Returns the selected ones, and the set
        of the powers of x (1 or -1) in their variances. Raises `Declined` if x enters the term in any other way.
        """
        moving = x.graph.descendants(x)
        rows = rows[rows.touching(moving)]
        in_mean, in_variance = degree(rows.nodes, x).reshape(2, -1)
        if (in_mean != 0).any() or (term.auxiliary and moving[term.auxiliary.frozen.ids].any()):
            raise Declined(f"it also enters '{term.name}' other than through its variance")
        if not np.isin(in_variance, (_AS_PRECISION, 0, _AS_VARIANCE)).all():
            raise Declined(f"the variance of '{term.name}' is not proportional to it or to its reciprocal")
        # The degree is measured in all entries of x at once, so it would miss a ratio of two entries.
        if (owners(rows.nodes, x) == SEVERAL).any():
            raise Declined(f"several of its entries enter one element of '{term.name}'")
        return rows[in_variance != 0], set(in_variance[in_variance != 0])

    def log_conditional(self, state: State, subset: int) -> float:
        shape, rate, x = state.evaluate(self.shape), state.evaluate(self.rate), state[self.leaves]
        if self.weibull:
            power, scale = map(state.evaluate, self.weibull)
            return float((-(shape + 1) * np.log(x) - rate / x - (x / scale) ** power).sum())
        if self.inverse:
            return float((-(shape + 1) * np.log(x) - rate / x).sum())
        return float(((shape - 1) * np.log(x) - rate * x).sum())
