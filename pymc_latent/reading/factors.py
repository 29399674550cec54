"""Reads each distribution of a model as a `Term`. A reader returns None to leave it as a plain log-density."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from pymc_latent import limits
from pymc_latent._compat import MatrixInverse
from pymc_latent.graph.algebra import Nonlinear, affine, ldl, solve_unit_lower
from pymc_latent.graph.errors import InvalidData
from pymc_latent.graph.evaluate import State
from pymc_latent.graph.expression import Expr
from pymc_latent.graph.indices import Ids, Mask
from pymc_latent.graph.rules import logical_not, maximum, minimum
from pymc_latent.graph.translate import Translator
from pymc_latent.kernels.expression import operations as ops
from pymc_latent.terms.density import Density, Rows
from pymc_latent.terms.families import Family, family
from pymc_latent.terms.term import Exceedance, Predictive, Scale, Term, Vectors, student_constant


def first_position(mask: Mask) -> str:
    """Where the first True is, for messages."""
    position = tuple(map(int, np.argwhere(np.atleast_1d(mask))[0]))
    return f"position {position[0] if len(position) == 1 else position}"


class Reader:
    """Reads one distribution at a value. With `select`, only those entries of a scalar family count."""

    def __init__(self, translator: Translator, source: Any, dist: Any, value: Expr, select: Any = ...) -> None:
        self.translator, self.graph = translator, translator.graph
        self.source, self.dist, self.whole, self.select = source, dist, value, select

    def at(self, dist: Any, value: Expr) -> "Reader":
        """A reader for a distribution inside this one."""
        return Reader(self.translator, self.source, dist, value, self.select)

    @property
    def value(self) -> Expr:
        return self.spread(self.whole)

    def spread(self, x: Expr) -> Expr:
        """One entry for each entry of the value."""
        return x.broadcast(self.whole.shape)[self.select].ravel()

    def parameters(self) -> list[Expr]:
        node = self.dist.owner
        return [self.spread(self.translator.expr(p)) for p in node.op.dist_params(node)]

    def gaussian(self, rows: Rows, **details: Any) -> Term:
        return Term(self.source, Density.of(self.graph, rows), rows, **details)

    def read(self) -> Term | None:
        reader = READERS.get(family(self.dist))
        return reader(self) if reader else None


def variance_of(sd: Expr) -> Expr:
    """sd², or NaN where sd is not positive. A constant zero stays: it declares an identity."""
    return sd.apply(ops.VARIANCE).replaced(sd.ids == ops.ZERO, sd.graph(0.0))


def _normal(r: Reader) -> Term:
    mean, sd = r.parameters()
    rows = Rows(r.value - mean, variance_of(sd))
    return r.gaussian(rows, exact=bool(rows.identities.any()))


def _log_normal(r: Reader) -> Term | None:
    if not (r.value.value > 0).all() or not r.value.known.all():
        return None
    mean, sd = r.parameters()
    rows = Rows(r.value.log() - mean, sd.apply(ops.VARIANCE))
    return Term(r.source, Density.of(r.graph, rows, -r.value.log()), rows)


def _flat(r: Reader) -> Term:
    return r.gaussian(Rows.join(r.graph, []))


def _common_factor(x: Expr) -> tuple[Expr, Expr]:
    """Write a vector as one scalar times a vector, where all its entries share a square root as a factor."""
    if x.size > 1 and (x.op == ops.MUL).all():
        for common, rest in ((x.a, x.b), (x.b, x.a)):
            if (common.ids == common.ids[0]).all() and common.op[0] == ops.SQRT:
                return common[0], rest
    return x.graph(1.0), x


def _student(r: Reader) -> Term:
    """Written so that a move of `nu`, or of a common scale, costs one logarithm for each observation."""
    nu, mean, sd = r.parameters()
    residual, (scale, unit) = r.value - mean, _common_factor(sd)
    common, own = scale * scale, unit * unit
    shape, spread = (nu + 1) * 0.5, nu * common + residual * residual / own
    constant = student_constant(nu) + shape * (nu * common).log() - scale.log()
    density = Density.of(r.graph, constant, -unit.log(), -shape * spread.log())
    scales = r.graph.leaves(np.ones(residual.size))
    rows = Rows(residual, sd.apply(ops.VARIANCE) / scales)
    return Term(r.source, density, rows, Scale(scales, shape, spread / (2 * common), nu))


def _beyond(r: Reader, seen: Rows, gap: Expr, sd: Expr, entries: Ids) -> Term:
    """Some rows seen exactly, and other `entries` of which it is only known that N(gap, sd²) was positive."""
    density = Density.of(r.graph, seen, (gap / sd.apply(ops.VARIANCE).sqrt()).apply(ops.LOG_NDTR))
    if not gap.size:
        return Term(r.source, density, seen)
    leaves = r.graph.leaves(np.abs(np.nan_to_num(State(r.graph).evaluate(sd), nan=1.0)))
    rows = Rows.join(r.graph, [seen, Rows(leaves - gap, sd.apply(ops.VARIANCE))])
    return Term(r.source, density, rows, Exceedance(leaves, gap, sd, r.graph.join([])), entries=entries)


def _limits(r: Reader) -> list[Expr]:
    return [r.spread(r.translator.expr(limit)) for limit in r.dist.owner.inputs[1:3]]


def _censored(r: Reader) -> Term | None:
    inner, (lower, upper) = r.dist.owner.inputs[0], _limits(r)
    if not r.graph.join([r.value, lower, upper]).known.all():
        return None
    y = r.value.value
    if (outside := (y < lower.value) | (y > upper.value)).any():
        where = np.zeros(r.whole.shape, bool)
        where[r.select] = outside.reshape(where[r.select].shape)
        raise InvalidData(
            f"'{r.source.name}' has the value {y[outside][0]:g} at {first_position(where)}, beyond its "
            "censoring limit. A censored value must be recorded as the limit itself."
        )
    if family(inner) is not Family.NORMAL or (lower.value == upper.value).any():
        return None
    mean, sd = r.at(inner, r.whole).parameters()
    low, high = y == lower.value, y == upper.value
    seen = ~(low | high)
    rows = Rows(r.value[seen] - mean[seen], sd[seen].apply(ops.VARIANCE))
    gap = r.graph.join([lower[low] - mean[low], mean[high] - upper[high]])
    return _beyond(r, rows, gap, r.graph.join([sd[low], sd[high]]), np.r_[np.flatnonzero(low), np.flatnonzero(high)])


def _probit_index(p: Expr) -> Expr | None:
    """The η with p = Φ(η). However Φ is spelled, it is erfc(-η / √2) / 2 in the graph."""
    below = Expr(p.graph, p.graph.ancestors(p))
    atoms = below[below.op == ops.ERFC]
    try:
        form = affine(p, atoms)
    except Nonlinear:
        return None
    one_each = np.array_equal(form.row, np.arange(p.size))
    if one_each and (form.coefficient.value == 0.5).all() and (form.offset.value == 0).all():
        return atoms[form.column].a * -math.sqrt(2)
    return None


def _bernoulli(r: Reader) -> Term | None:
    y = r.value.value
    if not r.value.known.all() or not np.isin(y, (0, 1)).all():
        return None
    index = _probit_index(r.parameters()[0])
    if index is None:
        return None
    return _beyond(r, Rows.join(r.graph, []), index * (2 * y - 1), r.graph(np.ones(y.size)), np.arange(y.size))


def _categorical(r: Reader) -> Term | None:
    if r.value.known.all() or r.select is not ...:
        return None
    p = r.translator.expr(r.dist.owner.inputs[-1])
    if not p.known.all() or not np.allclose(p.value.sum(-1), 1) or (p.value < 0).any():
        return None
    log_p, density = p.log(), r.graph(0.0)
    for k in range(p.shape[-1]):
        density = density + r.whole.apply(ops.EQ, k).apply(ops.WHEN, log_p[..., k])
    return Term(r.source, Density.of(r.graph, density))


def vector_parameters(r: Reader) -> tuple[Expr, Expr, bool]:
    """The mean of a multivariate normal, its covariance or precision, and whether that is the precision."""
    mean, matrix = r.dist.owner.op.dist_params(r.dist.owner)
    inner = matrix
    while inner.owner and getattr(inner.owner.op, "is_left_expand_dims", False):
        inner = inner.owner.inputs[0]
    inverted = inner.owner and type(getattr(inner.owner.op, "core_op", inner.owner.op)) is MatrixInverse
    return (
        r.translator.expr(mean),
        r.translator.expr(inner.owner.inputs[0] if inverted else matrix),
        bool(inverted),
    )


def whiten(residual: Expr, matrix: Expr, is_precision: bool) -> tuple[Expr, Expr]:
    """Residuals and variances (..., p) of each coordinate given the ones before it."""
    if not is_precision:
        lower, pivots = ldl(matrix)
        return solve_unit_lower(lower, residual), pivots
    lower, pivots = ldl(matrix[..., ::-1, ::-1])
    return (lower.transposed @ residual[..., ::-1, None])[..., ::-1, 0], 1 / pivots[..., ::-1]


def as_vectors(residual: Expr, matrix: Expr, is_precision: bool) -> Vectors:
    p = residual.shape[-1]
    matrices = matrix if matrix.size == p * p else matrix.broadcast((*residual.shape, p))
    return Vectors(residual.reshape((-1, p)), matrices.reshape((-1, p, p)), is_precision)


def conditional_rows(vectors: Vectors, hidden: Mask) -> tuple[Expr, Expr]:
    """`whiten`, with each vector's hidden coordinates taken after its others. Shapes are (N, p)."""
    residual, variance = vectors.residual.copy(), vectors.residual.copy()
    patterns, pattern = np.unique(hidden, axis=0, return_inverse=True)
    for k, order in enumerate(np.argsort(patterns, axis=1, kind="stable")):
        at = np.flatnonzero(pattern.ravel() == k)
        matrix = vectors.matrix if len(vectors.matrix.ids) == 1 else vectors.matrix[at]
        cells = (at[:, None], order)
        white, pivots = whiten(vectors.residual[cells], matrix[:, order[:, None], order], vectors.is_precision)
        residual.ids[cells], variance.ids[cells] = white.ids, pivots.ids
    return residual, variance


def _multivariate(r: Reader) -> Term | None:
    if r.whole.shape[-1] > limits.MATRIX.most:
        return None
    mean, matrix, is_precision = vector_parameters(r)
    vectors = as_vectors(r.whole - mean, matrix, is_precision)
    chosen = np.zeros(r.whole.shape, bool)
    chosen[r.select] = True
    chosen, seen = chosen.reshape(vectors.residual.shape), r.whole.known.reshape(vectors.residual.shape)
    residual, variance = conditional_rows(vectors, ~seen)
    rows = Rows(residual[chosen], variance[chosen])
    if rows.identities.any() and not seen.any():
        return None  # too nearly singular to whiten; only a path or an observation can keep an identity
    # Where a vector is partly missing, the observed part answers for the whole of it.
    listed = [vectors] if r.select is ... or (chosen & seen).any() else []
    return r.gaussian(rows, vectors=listed, exact=bool(rows.identities.any()))


def bounded_prior(r: Reader, term: Term) -> Term:
    """Add the rows that a truncated normal or uniform prior has inside its bounds."""
    kind = family(r.dist)
    if (
        kind not in (Family.TRUNCATED_NORMAL, Family.HALF_NORMAL, Family.UNIFORM, Family.HALF_FLAT)
        or r.select is not ...
    ):
        return term
    parameters = r.parameters()
    rows = Rows.join(r.graph, [])
    if kind in (Family.TRUNCATED_NORMAL, Family.HALF_NORMAL):
        rows = Rows(r.value - parameters[0], parameters[1].apply(ops.VARIANCE))
    return replace(term, own_rows=rows, parents=r.graph.join(parameters))


def predictive(r: Reader) -> Predictive | None:
    """How to draw the selected entries, given the others."""
    graph, kind, nothing = r.graph, family(r.dist), r.graph.join([])
    noise = graph.leaves(np.zeros(r.value.size))
    if kind is Family.NORMAL:
        mean, sd = r.parameters()
        return Predictive(mean + sd * noise, noise, nothing, nothing)
    if kind is Family.STUDENT_T:
        nu, mean, sd = r.parameters()
        scales = graph.leaves(np.ones(noise.size))
        return Predictive(mean + sd * noise / scales.sqrt(), noise, scales, nu * 0.5)
    if kind is Family.BERNOULLI:
        uniform = (noise * math.sqrt(0.5)).apply(ops.ERFC) * 0.5
        return Predictive(logical_not(r.parameters()[0].apply(ops.LE, uniform)), noise, nothing, nothing)
    if kind is Family.CENSORED and (inner := predictive(r.at(r.dist.owner.inputs[0], r.whole))):
        lower, upper = _limits(r)
        return replace(inner, value=minimum(maximum(inner.value, lower), upper))
    if kind is not Family.MV_NORMAL or r.whole.shape[-1] > limits.MATRIX.most:
        return None
    mean, matrix, is_precision = vector_parameters(r)
    value = r.whole.reshape((-1, r.whole.shape[-1])).copy()
    hidden = ~value.known
    shocks = value.replaced(hidden, noise)
    for j in range(value.shape[1]):  # each hidden coordinate is its conditional mean plus noise
        if (at := hidden[:, j]).any():
            value.ids[at, j] = ops.ZERO
            vectors = as_vectors(value.reshape(r.whole.shape) - mean, matrix, is_precision)
            residual, variance = conditional_rows(vectors, hidden)
            value.ids[at, j] = (variance[at, j].sqrt() * shocks[at, j] - residual[at, j]).ids
    return Predictive(value[hidden], noise, nothing, nothing)


READERS: dict[Family, Callable[[Reader], Term | None]] = {
    Family.NORMAL: _normal,
    Family.LOG_NORMAL: _log_normal,
    Family.FLAT: _flat,
    Family.GAP: _flat,
    Family.STUDENT_T: _student,
    Family.CENSORED: _censored,
    Family.BERNOULLI: _bernoulli,
    Family.CATEGORICAL: _categorical,
    Family.MV_NORMAL: _multivariate,
}
