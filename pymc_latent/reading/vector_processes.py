"""Builds the log-densities and state equations of multivariate Gaussian paths, whose noise may be singular.

A path has shape (..., n, m), for n times and m states.
"""

from dataclasses import replace

import numpy as np

from pymc_latent.distributions.state_path import state_path_parameters
from pymc_latent.graph.algebra import ldl, solve_unit_lower
from pymc_latent.graph.evaluate import State
from pymc_latent.graph.expression import Expr
from pymc_latent.graph.indices import Ids
from pymc_latent.kernels.expression import operations as ops
from pymc_latent.reading.multivariate import VectorNormal, whiten
from pymc_latent.terms.density import Rows
from pymc_latent.terms.reader import Reader
from pymc_latent.terms.term import Term, Transition, Vectors


def concatenate(parts: list[Expr], axis: int) -> Expr:
    return Expr(parts[0].graph, np.concatenate([part.ids for part in parts], axis=axis))


class _Shocks:
    """The Gaussian innovations of a multivariate state path, with their covariance factorised as L D L'.

    One instance describes either the initial state's deviation from its mean or the innovations at the later times.
    `residual` holds these vectors, and has shape (..., times, m) for m states. `matrix`, of shape (..., times, m, m),
    is their covariance, or their precision if `is_precision`. The leading axes of `matrix` broadcast.
    """

    def __init__(self, residual: Expr, matrix: Expr, is_precision: bool = False) -> None:
        self.residual, self.matrix, self.is_precision = residual, matrix, is_precision
        self.loading, self.variances = self._factorise()
        # A variance that vanishes at a generic point vanishes everywhere, or the model is refused.
        vanishes = State(matrix.graph).evaluate(self.variances) == 0
        self.noise = self.variances.replaced(vanishes, matrix.graph(0.0))

    def _factorise(self) -> tuple[Expr, Expr]:
        """Return the unit lower triangular L (..., m, m) and the diagonal D (..., m) of the covariance L D L'."""
        if not self.is_precision:
            return ldl(self.matrix, singular=True)
        identity = self.matrix.graph(np.eye(self.matrix.shape[-1]))
        columns, variances = whiten(identity, self.matrix[..., None, :, :], is_precision=True)  # those of L⁻¹
        return solve_unit_lower(columns.transposed[..., None, :, :], identity).transposed, variances[..., 0, :]

    def rows(self) -> Rows:
        """Decorrelate a vector path's Gaussian innovations, and return the scalar residuals and their variances.

        If the innovations have the covariance L D L', with L unit lower triangular and D diagonal, the result says that
        L⁻¹ residual ~ N(0, D).
        """
        return Rows.of(solve_unit_lower(self.loading, self.residual), self.noise)

    def vectors(self) -> list[Vectors]:
        """Return the innovation vectors with their covariance or precision, for a conjugate update of that matrix.

        States that have no noise are left out. The list has one item, or is empty if no state has noise.
        """
        noisy = np.flatnonzero((self.matrix.ids != ops.ZERO).reshape(-1, self.matrix.shape[-1]).any(axis=0))
        if not noisy.size or not self.residual.size:
            return []
        return [Vectors.of(self.residual[..., noisy], self.matrix[..., noisy[:, None], noisy], self.is_precision)]

    @property
    def kinds(self) -> int:
        """The number of covariance matrices stored for these innovations: one if all times and series share it."""
        return self.noise.size // self.noise.shape[-1]

    def kind(self) -> Ids:
        """Return, for each innovation vector of a multivariate process, the index of its covariance matrix.

        A covariance matrix that is shared across times or series is stored only once, and the indices refer to the
        stored matrices. The result has shape (..., times).
        """
        return np.broadcast_to(np.arange(self.kinds).reshape(self.noise.shape[:-1]), self.residual.shape[:-1])


class _LoadedShocks(_Shocks):
    """The innovations R w of a state-space model, where R loads r shocks w ~ N(0, W) onto the states.

    If exactly r states have noise, and their rows of R are constant, the density is written in terms of w. Later
    analysis can then see that W is the covariance of w, and that it does not enter the other states' deterministic
    equations.
    """

    def __init__(self, residual: Expr, R: Expr, W: Expr) -> None:
        super().__init__(residual, R @ W @ R.transposed)
        (m, r), self._shocks = R.shape[-2:], None
        noisy = (self.noise.ids != ops.ZERO).reshape(-1, m)
        if R.size == m * r and (noisy == noisy[0]).all() and noisy[0].sum() == r:
            self._noisy, self._R = noisy[0], R.reshape((m, r))
            if (square := self._R[self._noisy]).known.all():
                self._shocks = _Shocks(residual[..., self._noisy] @ R.graph(np.linalg.inv(square.value).T), W)

    def rows(self) -> Rows:
        if self._shocks is None:
            return super().rows()
        noisy, shocks, white = self._noisy, self._shocks.residual, self._shocks.rows()
        scale = abs(np.linalg.det(self._R[noisy].value)) ** (1 / noisy.sum())  # carries the Jacobian into the rows
        residual, variance = self.residual.copy(), self.residual.graph(np.zeros(self.residual.shape))
        residual.ids[..., noisy] = (white.residual * scale).ids.reshape(shocks.shape)
        variance.ids[..., noisy] = (white.variance * scale**2).ids.reshape(shocks.shape)
        if not noisy.all():
            residual.ids[..., ~noisy] = (self.residual[..., ~noisy] - shocks @ self._R[~noisy].transposed).ids
        return Rows.of(residual, variance)

    def vectors(self) -> list[Vectors]:
        return super().vectors() if self._shocks is None else self._shocks.vectors()


def state_path(r: Reader) -> list[Term]:
    """Build the log-density of a `StatePath`, the latent states of a linear-Gaussian state-space model.

    The states follow x[0] ~ N(a, P) and x[t] ~ N(c + G x[t - 1], R W R'). `r` holds the distribution and its symbolic
    value x.
    """
    c, G, R, W, a, P = map(r.translator.expr, state_path_parameters(r.dist.owner))
    c, a = (_compact(vector, core=1) for vector in (c, a))
    G, R, W, P = (_compact(matrix, core=2) for matrix in (G, R, W, P))
    x = r.whole[..., None] if r.dist.owner.op.scalar else r.whole
    start = _Shocks((x[..., 0, :] - a)[..., None, :], P[..., None, :, :])
    residual, enters = x[..., 1:, :] - c - (G @ x[..., :-1, :, None])[..., 0], R.ids != ops.ZERO
    selects = (R.ids[enters] == ops.ONE).all() and max(enters.sum(axis=-1).max(), enters.sum(axis=-2).max()) <= 1
    steps = _Shocks(residual, R @ W @ R.transposed) if selects or not residual.size else _LoadedShocks(residual, R, W)
    return [_path_term(r, x, start, steps)]


def vector_walk(r: Reader) -> list[Term]:
    """Return the log-density and state equation of a multivariate Gaussian random walk.

    `r` holds the PyMC distribution and its symbolic value x. The first value x[0] and the steps x[t] - x[t - 1] are
    multivariate normal.
    """
    x, (init, innovation) = r.whole, r.dist.owner.inputs[:2]
    first, later = (_timeless(r.at(dist, x[..., 0, :])) for dist in (init, innovation))
    start = _Shocks(x[..., :1, :] - first.mean[..., None, :], first.matrix[..., None, :, :], first.is_precision)
    moves = x[..., 1:, :] - x[..., :-1, :]
    steps = _Shocks(moves - later.mean[..., None, :], later.matrix[..., None, :, :], later.is_precision)
    return [_path_term(r, x, start, steps)]


def _timeless(r: Reader) -> VectorNormal:
    """Return the mean and the covariance or precision of a multivariate random walk's first value or increments.

    `r` supplies the multivariate normal distribution in question. PyMC adds a time axis of length one to its
    parameters, and that axis is removed here.
    """
    normal = VectorNormal.of(r)
    mean, matrix = normal.mean, normal.matrix
    mean = mean.broadcast(r.whole.shape) if mean.size > mean.shape[-1] else mean.ravel()
    matrix = matrix[0] if matrix.size > matrix.shape[-1] ** 2 else matrix.reshape(matrix.shape[-2:])
    return replace(normal, mean=mean, matrix=matrix)


def _compact(x: Expr, core: int) -> Expr:
    """Undo the broadcasting of a symbolic vector or matrix `x` over batch and time axes, to avoid repeated work.

    Each such axis along which `x` does not vary is cut to length one. The last `core` axes are those of the vector or
    matrix itself, and are left alone.
    """
    for axis in range(len(x.shape) - core):
        first = x.ids.take([0], axis) if x.shape[axis] else x.ids
        x = Expr(x.graph, first) if (x.ids == first).all() else x
    return x


def _path_term(r: Reader, x: Expr, start: _Shocks, steps: _Shocks) -> Term:
    rows = Rows.join(r.graph, [start.rows(), steps.rows()])
    return r.gaussian(rows, vectors=[*start.vectors(), *steps.vectors()], transition=_transition(x, start, steps))


def _transition(x: Expr, start: _Shocks, steps: _Shocks) -> Transition:
    """Return the Gaussian state equation of a vector-valued path x, of shape (..., n, m) for n times and m states.

    `start` holds the initial state's deviation from its mean, and its covariance. `steps` holds the innovations at the
    later times, and their covariances.
    """
    *batch, n, m = x.shape
    both = (start, steps)
    residual = concatenate([part.residual.broadcast((*batch, *part.residual.shape[-2:])) for part in both], -2)
    kind = np.concatenate([start.kind(), start.kinds + steps.kind()], axis=-1)  # (..., n)
    loading = concatenate([part.loading.reshape((-1, m, m)) for part in both], 0)  # (kinds, m, m)
    noise = concatenate([part.noise.reshape((-1, m)) for part in both], 0)  # (kinds, m)
    return Transition(
        value=x.reshape((-1, n, m)),
        residual=residual.reshape((-1, n, m)),
        kind=kind.reshape(-1, n),
        loading=loading,
        noise=noise,
        covariance=(loading * noise[:, None, :]) @ loading.transposed,
        shock_variances=x.graph.join(part.variances for part in both),
    )
