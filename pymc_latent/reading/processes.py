"""Reads autoregressions, random walks and state paths as terms with a `Transition`."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from pymc_latent.distributions.state_path import state_path_parameters
from pymc_latent.graph.algebra import ldl, solve_unit_lower
from pymc_latent.graph.evaluate import State
from pymc_latent.graph.expression import Expr
from pymc_latent.kernels.expression import operations as ops
from pymc_latent.reading.factors import Reader, as_vectors, variance_of, vector_parameters, whiten
from pymc_latent.terms.density import Density, Rows
from pymc_latent.terms.families import Family, family
from pymc_latent.terms.term import Term, Transition


def _concatenate(parts: list[Expr], axis: int) -> Expr:
    return Expr(parts[0].graph, np.concatenate([part.ids for part in parts], axis=axis))


def _scalar_process(r: Reader, start: Reader, later: Term, p: int) -> list[Term] | None:
    """A start and then innovations. A start that is not plainly normal is flat, with a term of its own."""
    first = start.read()
    if first is None or first.rows is None or later.rows is None:
        return None
    batch, extra = r.whole.shape[:-1], []
    if family(start.dist) is Family.NORMAL:
        opening = first.rows
        rows = Rows.join(r.graph, [opening, later.rows])
        term = replace(later, density=Density.of(r.graph, opening, later.density), rows=rows)
    else:
        opening, term, extra = Rows.of(r.whole[..., :p], r.graph(np.inf)), later, [first]
    residual = _concatenate([opening.residual.reshape((*batch, p)), later.rows.residual.reshape((*batch, -1))], -1)
    variance = _concatenate([opening.variance.reshape((*batch, p)), later.rows.variance.reshape((*batch, -1))], -1)
    exact = later.exact or first.exact
    return [
        replace(term, transition=Transition.scalar(r.whole, residual, variance, p - 1), exact=exact),
        *extra,
    ]


def _autoregression(r: Reader) -> list[Term] | None:
    op, (rho, sigma, init) = r.dist.owner.op, r.dist.owner.inputs[:3]
    rho, x, p = r.translator.expr(rho), r.whole, op.ar_order
    if x.shape[-1] < p:
        return None
    mean = rho[..., :1] if op.constant_term else r.graph(0.0)
    for lag in range(1, p + 1):
        mean = mean + rho[..., op.constant_term + lag - 1, None] * x[..., p - lag : x.shape[-1] - lag]
    rows = Rows.of(x[..., p:] - mean, variance_of(r.translator.expr(sigma)[..., None]))
    return _scalar_process(r, r.at(init, x[..., :p]), r.gaussian(rows, exact=bool(rows.identities.any())), p)


def _random_walk(r: Reader) -> list[Term] | None:
    init, innovation = r.dist.owner.inputs[:2]
    x = r.whole
    if family(init) is family(innovation) is Family.MV_NORMAL:
        start, later = r.at(init, x[..., 0, :]), r.at(innovation, x[..., 0, :])
        (a, P, inverse_P), (drift, W, inverse_W) = vector_parameters(start), vector_parameters(later)
        a, drift = (v.broadcast(x[..., 0, :].shape) if v.size > v.shape[-1] else v.ravel() for v in (a, drift))
        P, W = (m.reshape(m.shape[-2:]) if m.size == m.shape[-1] ** 2 else m[0] for m in (P, W))
        residual = x[..., 1:, :] - x[..., :-1, :] - drift[..., None, :]
        return [_vector_process(r, x, (x[..., 0, :] - a, P, inverse_P), (residual, W[..., None, :, :], inverse_W))]
    if family(innovation) not in (Family.NORMAL, Family.STUDENT_T) or init.owner.op.ndim_supp:
        return None
    # PyMC puts the time axis of the parameters first, with length one.
    steps = Expr(r.graph, np.moveaxis((x[..., 1:] - x[..., :-1]).ids, -1, 0))
    term = _TimeFirst(r.translator, r.source, innovation, steps).read()
    start = _TimeFirst(r.translator, r.source, init, Expr(r.graph, np.moveaxis(x.ids[..., :1], -1, 0)))
    return None if term is None else _scalar_process(r, start, term, 1)


class _TimeFirst(Reader):
    """Reads a value whose first axis is time, and lists its entries with time last."""

    def spread(self, x: Expr) -> Expr:
        return Expr(x.graph, np.moveaxis(x.broadcast(self.whole.shape).ids, 0, -1).ravel())


def _factor(matrix: Expr, is_precision: bool) -> tuple[Expr, Expr]:
    """L and D of the covariance."""
    if not is_precision:
        return ldl(matrix, singular=True)
    identity = matrix.graph(np.eye(matrix.shape[-1]))
    white, variance = whiten(identity, matrix[..., None, :, :], True)
    return solve_unit_lower(white.transposed[..., None, :, :], identity).transposed, variance[..., 0, :]


def _vector_process(r: Reader, x: Expr, start: tuple[Expr, Expr, bool], later: tuple[Expr, Expr, bool]) -> Term:
    """x (..., n, m), with the residual, matrix and `is_precision` of its start (..., m) and of its steps."""
    graph, (*batch, n, m) = r.graph, x.shape
    parts = [(start[0][..., None, :], start[1][..., None, :, :], start[2]), later]
    rows, vectors, kinds, loadings, variances = [], [], [], [], []
    noises: list[Expr] = []
    for residual, matrix, is_precision in parts:
        lower, noise = _factor(matrix, is_precision)
        variances.append(noise)
        # A variance that vanishes at a generic point vanishes everywhere, or the model is refused.
        noise = noise.replaced(State(graph).evaluate(noise) == 0, graph(0.0))
        rows.append(Rows.of(solve_unit_lower(lower, residual), noise))
        used = np.flatnonzero((matrix.ids != ops.ZERO).reshape(-1, m).any(axis=0))
        if used.size and residual.size:
            vectors.append(as_vectors(residual[..., used], matrix[..., used[:, None], used], is_precision))
        table = np.arange(noise.size // m).reshape(noise.shape[:-1]) + sum(len(d.ids) for d in noises)
        kinds.append(np.broadcast_to(table, residual.shape[:-1]))
        loadings.append(lower.reshape((-1, m, m)))
        noises.append(noise.reshape((-1, m)))
    loading, noise = _concatenate(loadings, 0), _concatenate(noises, 0)
    transition = Transition(
        value=x.reshape((-1, n, m)),
        residual=_concatenate([part[0].broadcast((*batch, *part[0].shape[-2:])) for part in parts], -2).reshape(
            (-1, n, m)
        ),
        kind=np.concatenate(kinds, axis=-1).reshape(-1, n),
        loading=loading,
        noise=noise,
        covariance=(loading * noise[:, None, :]) @ loading.transposed,
    )
    return r.gaussian(
        Rows.join(graph, rows), transition=transition, vectors=vectors, shock_variances=graph.join(variances)
    )


def _compact(x: Expr, core: int) -> Expr:
    """Shrink to length one each leading axis along which nothing changes."""
    for axis in range(len(x.shape) - core):
        first = x.ids.take([0], axis) if x.shape[axis] else x.ids
        x = Expr(x.graph, first) if (x.ids == first).all() else x
    return x


def _state_path(r: Reader) -> list[Term]:
    parameters = map(r.translator.expr, state_path_parameters(r.dist.owner))
    c, G, R, W, a, P = map(_compact, parameters, (1, 2, 2, 2, 1, 2))
    x = r.whole[..., None] if r.dist.owner.op.scalar else r.whole
    residual = x[..., 1:, :] - c - (G @ x[..., :-1, :, None])[..., 0]
    return [_vector_process(r, x, (x[..., 0, :] - a, P, False), (residual, R @ W @ R.transposed, False))]


PROCESSES: dict[Family, Callable[[Any], list[Term] | None]] = {
    Family.AR: _autoregression,
    Family.RANDOM_WALK: _random_walk,
    Family.STATE_PATH: _state_path,
}
