"""Write an equation of the description of time as values = mean + noise, whatever its distribution is called."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from pymc_latent.graph.algebra import Nonlinear, affine
from pymc_latent.graph.expression import Expr
from pymc_latent.results.linear.noise import ROLES, Noise, by_time, location_and_noise
from pymc_latent.results.time.equations import Equation
from pymc_latent.results.time.families import DistSpec, read_spec
from pymc_latent.results.time.future import Future
from pymc_latent.results.time.paths import PATHS
from pymc_latent.terms.families import Family, family, family_name


class NotLinear(Exception):
    """Raised when a model is not linear with normal or Student-t errors. The message names the variable and why."""


@dataclass(frozen=True, eq=False)
class LinearEquation:
    """The future `values` of the variable of `source`, which are `mean` plus `noise`.

    `leaves`, `values` and `mean` have the shape (steps, entries). The values are the leaves, or their logarithms for a
    log-normal. The states of a `KalmanLikelihood` have an equation of their own, in which `last_state` holds the leaves
    of the last fitted state.
    """

    source: Equation
    leaves: Expr
    values: Expr
    mean: Expr
    noise: Noise
    last_state: Expr | None = None

    @property
    def is_logarithm(self) -> bool:
        return self.source.family is Family.LOG_NORMAL

    @property
    def name(self) -> str:
        """The name of the variable. That of a series with missing lags is used in place of its residual's."""
        name = self.source.variable.name
        return name.removesuffix("_equation") if self.source.is_residual else name


def linear_equations(future: Future, wanted: Sequence[Equation], among: Sequence[Equation]) -> list[LinearEquation]:
    """Return the equations `wanted` in linear form, with all those `among` the others on which their means depend.

    A mean in which a path multiplies a lag is linear only given that path. The paths in such a mean are its drifting
    coefficients, and are left out, to be drawn beforehand.
    """
    found: dict[Equation, list[LinearEquation]] = {}
    pending = list(wanted)
    while pending:
        if (equation := pending.pop()) not in found:
            found[equation] = _FORMS.get(equation.family, _independent)(future, equation)
            means = future.graph.join(each.mean for each in found[equation])
            read = read_by(means, among)
            drifting = _drifting_coefficients(means, read)
            pending += [each for each in read if each not in drifting]
    ordered = dict.fromkeys([*(equation for equation in among if equation in found), *wanted])
    return [each for equation in ordered for each in found[equation]]


def read_by(expr: Expr, equations: Iterable[Equation]) -> list[Equation]:
    """Return those `equations` on whose future `expr` depends."""
    nodes = expr.graph.ancestors(expr)
    return [equation for equation in equations if np.isin(equation.ahead.ids, nodes).any()]


def _drifting_coefficients(means: Expr, read: Sequence[Equation]) -> list[Equation]:
    """Return the latent paths among the equations that `means` `read`, if one of them multiplies an observed series."""
    paths = [each for each in read if each.family in PATHS]
    if not paths or not (series := [each.ahead for each in read if each not in paths]):
        return []
    try:
        slopes = affine(means, means.graph.join(series)).coefficient
    except Nonlinear:
        return []
    return paths if read_by(slopes, paths) else []


def _independent(future: Future, equation: Equation) -> list[LinearEquation]:
    spec = _require_known(equation.spec, equation, "it is")
    location, noise = location_and_noise(spec, equation.axis, [parameter.expr for parameter in equation.parameters])
    leaves = _by_step(equation.ahead, equation.axis)
    values = leaves.log() if equation.family is Family.LOG_NORMAL else leaves
    return [LinearEquation(equation, leaves, values, _flat(location, future.steps), noise)]


def _random_walk(future: Future, equation: Equation) -> list[LinearEquation]:
    spec = _require_known(read_spec(future, equation.dist.owner.inputs[1]), equation, "its steps are")
    if family(spec.dist) is Family.LOG_NORMAL:
        raise NotLinear(f"the steps of {equation.variable.name!r} are log-normal")
    drift, noise = location_and_noise(spec, 0, [parameter.expr for parameter in equation.parameters])
    return [_of_path(equation, _lagged(equation, 1)[..., 0] + _flat(drift, future.steps), noise)]


def _autoregression(future: Future, equation: Equation) -> list[LinearEquation]:
    op, batch = equation.dist.owner.op, equation.ahead.shape[:-1]
    rho, sigma = (parameter.expr for parameter in equation.parameters)
    rho = rho.broadcast((*batch, rho.shape[-1])).reshape((-1, rho.shape[-1]))  # (series, constant and lags)
    mean = (_lagged(equation, op.ar_order)[..., None, :] @ rho[:, -op.ar_order :, None])[..., 0, 0]
    noise = Noise(scale=sigma.broadcast(batch).reshape((1, -1, 1)))
    return [_of_path(equation, mean + rho[:, 0] if op.constant_term else mean, noise)]


def _dummy_season(future: Future, equation: Equation) -> list[LinearEquation]:
    node, steps = equation.dist.owner, future.steps
    _, amplitude, period = node.op.dist_params(node)
    lags, length = int(future.now(period)) - 1, equation.past.size + steps
    amplitudes = future.later(amplitude, equation.variable.name).broadcast((length,))
    weights = -amplitudes[-steps:, None] / amplitudes[_positions_of_lags(length, steps, lags)]
    mean = (_lagged(equation, lags) @ weights[..., None])[..., 0]
    return [_of_path(equation, mean, Noise(scale=equation.parameters[0].expr.sqrt().reshape((-1, 1, 1))))]


def _state_path(future: Future, equation: Equation) -> list[LinearEquation]:
    batch = equation.ahead.shape[: equation.axis + 1]
    return [_of_path(equation, *_transition(equation, _lagged(equation, 1), batch))]


def _kalman_likelihood(future: Future, equation: Equation) -> list[LinearEquation]:
    A, F, V = (parameter.expr for parameter in equation.parameters[-3:])
    states = future.graph.leaves(np.ones((future.steps + 1, F.shape[-1])))  # the last fitted one, and the future
    mean, noise = _transition(equation, states[:-1, :, None], (future.steps,))
    y, signal = _by_step(equation.ahead, 0), A + (F @ states[1:, :, None])[..., 0]
    return [
        LinearEquation(equation, states[1:], states[1:], mean, noise, last_state=states[0]),
        LinearEquation(equation, y, y, signal, Noise(covariance=V[:, None])),
    ]


def _transition(equation: Equation, before: Expr, batch: tuple[int, ...]) -> tuple[Expr, Noise]:
    """Return the mean and noise of x[t] = c + G x[t-1] + R w[t], given the states `before` (steps, entries, 1)."""
    c, G, R, W = (
        by_time(parameter.expr, batch, len(batch) - 1, parameter.expr.shape[-rank:])
        for parameter, rank in zip(equation.parameters, (1, 2, 2, 2), strict=False)
    )
    steps = batch[-1]
    mean = c + (G @ before.reshape((steps, -1, G.shape[-1], 1)))[..., 0]
    return _flat(mean, steps), Noise(covariance=W, loading=R)


_FORMS: dict[Family, Callable[[Future, Equation], list[LinearEquation]]] = {
    Family.AR: _autoregression,
    Family.DUMMY_SEASON: _dummy_season,
    Family.KALMAN_LIKELIHOOD: _kalman_likelihood,
    Family.RANDOM_WALK: _random_walk,
    Family.STATE_PATH: _state_path,
}


def _require_known(spec: DistSpec | None, equation: Equation, subject: str) -> DistSpec:
    if spec is None or family(spec.dist) not in ROLES:
        kind = family_name(equation.dist if spec is None else spec.dist)
        raise NotLinear(f"it involves {equation.variable.name!r}, and {subject} {kind}, not normal or Student-t")
    return spec


def _of_path(equation: Equation, mean: Expr, noise: Noise) -> LinearEquation:
    leaves = _by_step(equation.ahead, equation.axis)
    return LinearEquation(equation, leaves, leaves, mean, noise)


def _lagged(equation: Equation, lags: int) -> Expr:
    """Return the lags 1 to `lags` of a path's future values, with the shape (steps, entries, lags)."""
    steps = equation.ahead.shape[equation.axis]
    whole = _by_step(equation.before(steps), equation.axis)
    return whole[_positions_of_lags(whole.shape[0], steps, lags)].transposed


def _positions_of_lags(length: int, steps: int, lags: int) -> np.ndarray:
    return np.arange(length - steps, length)[:, None] - np.arange(1, lags + 1)


def _by_step(entries: Expr, axis: int) -> Expr:
    return Expr(entries.graph, np.moveaxis(entries.ids, axis, 0).reshape(entries.shape[axis], -1))


def _flat(by_vector: Expr, steps: int) -> Expr:
    return by_vector.broadcast((steps, *by_vector.shape[1:])).reshape((steps, -1))
