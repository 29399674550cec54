"""Condition the first future shock of a path on the last observation, where the two are correlated.

In a volatility model with leverage, a return's mean depends on the next shock to the log-variance. The last return has
no next shock, so the fitted model gives it its marginal distribution. The extended model has that shock, which must
then be drawn given the return.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_latent.graph.algebra import Nonlinear, affine
from pymc_latent.graph.expression import Expr, Floats
from pymc_latent.results.time.equations import Equation
from pymc_latent.results.time.families import LOCATIONS, DistSpec
from pymc_latent.results.time.future import Future
from pymc_latent.results.time.paths import next_moments
from pymc_latent.terms.families import Family, family

# A grid for the log of a Student-t error's latent precision. For a smooth density, a sum over an even grid converges
# geometrically.
_LOG_PRECISIONS = np.arange(-400, 81) * 0.05


@dataclass(frozen=True, eq=False)
class CorrelatedShock:
    """An observation that depends on the standard normal shock u of a path's first future state.

    The state is `mean + sd * u`. The observation is `value`, and its `error`, or distance from its marginal mean, is
    `slope * u + scale * e`. Here e is standard normal, or Student-t if `nu` is not None. All are scalar expressions.
    """

    path: Equation
    mean: Expr
    sd: Expr
    value: Expr
    error: Expr
    slope: Expr
    scale: Expr
    nu: Expr | None

    def draw(self, future: Future) -> Floats:
        """Draw the path's first future state (draws,), given the observation."""
        mean, sd, error, slope, scale = (
            np.broadcast_to(future.values(part), future.count)
            for part in (self.mean, self.sd, self.error, self.slope, self.scale)
        )
        rest = scale**2
        if self.nu is not None:
            rest = rest / _latent_precision(future.values(self.nu), error, slope, scale, future.rng)
        total = slope**2 + rest
        return mean + sd * (slope * error / total + np.sqrt(rest / total) * future.rng.standard_normal(future.count))


def find_leverage(future: Future, spec: DistSpec, values: Expr, paths: Iterable[Equation], owner: str) -> Any:
    """Return the `CorrelatedShock` by which one of the observations `values` depends on a path's next state, or None.

    `spec` is the distribution of the observations. The fitted model must give that one the mean and variance which it
    has with the state integrated out, or else the two models would disagree about the past.
    """
    kind = family(spec.dist)
    if kind not in (Family.NORMAL, Family.STUDENT_T) or len(values.shape) != 1:
        return None
    tensors, n = [tensor for tensor, _ in spec.parameters()], values.size
    for path in (path for path in paths if len(path.past.shape) == 1):
        state, location = path.ahead[:1], future.later(tensors[LOCATIONS[kind]], owner).ravel()[:n]
        (moved,) = np.nonzero(future.graph.descendants(state)[location.ids])
        if moved.size != 1 or (moments := next_moments(future, path.dist, path.past, owner)) is None:
            continue
        *old_nu, old_mean, old_scale = (_entry(future.now.expr(tensor), moved[0]) for tensor in tensors)
        *nu, new_mean, scale = (_entry(future.later(tensor, owner), moved[0]) for tensor in tensors)
        try:
            line = affine(new_mean.ravel(), state)
        except Nonlinear:
            continue
        (mean, sd), weight = moments, line.coefficient.sum()
        marginal, slope = line.offset[0] + weight * mean, weight * sd
        if future.graph.descendants(path.ahead)[future.graph.join([marginal, scale, *nu]).ids].any():
            continue
        inflation = nu[0] / (nu[0] - 2) if nu else 1.0
        old = [(old_mean - marginal) / old_scale + 1, old_scale * old_scale * inflation, *old_nu]
        new = [future.graph(1.0), slope * slope + scale * scale * inflation, *nu]
        if all(future.agree(*pair) for pair in zip(old, new, strict=True)):
            future.accept_changes(future.graph.join([new_mean, scale]))
            value = values[moved[0]]
            return CorrelatedShock(path, mean, sd, value, value - marginal, slope, scale, nu[0] if nu else None)
    return None


def _entry(parameter: Expr, time: int) -> Expr:
    return parameter.ravel()[time if parameter.size > 1 else 0]


def _latent_precision(nu: Floats, error: Floats, slope: Floats, scale: Floats, rng: np.random.Generator) -> Floats:
    """Draw the precision w of a Student-t part, given `error` ~ N(0, slope² + scale² / w), on a grid."""
    nu, error, slope, scale = (values[:, None] for values in (nu, error, slope, scale))
    precisions = np.exp(_LOG_PRECISIONS)
    total = slope**2 + scale**2 / precisions
    log_weights = (nu * (_LOG_PRECISIONS - precisions) - np.log(total) - error**2 / total) / 2
    # The Gumbel-max trick: the argmax after adding Gumbel noise is a draw with these weights.
    return precisions[(log_weights + rng.gumbel(size=log_weights.shape)).argmax(axis=1)]
