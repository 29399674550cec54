"""Builds the log-densities and state equations of autoregressions, random walks and SDEs. Time is the last axis."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors
from pytensor.scan.op import Scan
from pytensor.tensor.subtensor import Subtensor

from pymc_latent._compat import is_random
from pymc_latent.augmentations.table import AUGMENTATIONS
from pymc_latent.graph import stable
from pymc_latent.graph.algebra import Nonlinear, affine
from pymc_latent.graph.errors import Unreadable
from pymc_latent.graph.expression import Expr
from pymc_latent.graph.loops import at_all_times, starts_of
from pymc_latent.graph.translate import Translator
from pymc_latent.reading.vector_processes import concatenate, state_path, vector_walk
from pymc_latent.terms.density import Density, Rows
from pymc_latent.terms.families import LOCATION_SCALE, Family, family
from pymc_latent.terms.reader import Reader, variance_of
from pymc_latent.terms.term import Term, Transition


def _autoregression(r: Reader) -> list[Term] | None:
    """Build the log-density terms of a `pm.AR`: its initial distribution, and its transitions for t ≥ p.

    The transitions are x[t] ~ N(c + Σ_k ρ_k x[t - k], σ²). `r` holds the distribution and its symbolic value x. Returns
    None if this form does not apply, as for a series shorter than the order p.
    """
    op, (rho, sigma, init) = r.dist.owner.op, r.dist.owner.inputs[:3]
    x, n, p = r.whole, r.whole.shape[-1], op.ar_order
    if n < p:
        return None
    rho = r.translator.expr(rho)
    mean, slopes = (rho[..., :1], rho[..., 1:]) if op.constant_term else (r.graph(0.0), rho)
    for k in range(1, p + 1):
        mean = mean + slopes[..., k - 1, None] * x[..., p - k : n - k]  # (..., n - p)
    rows = Rows.of(x[..., p:] - mean, variance_of(r.translator.expr(sigma)[..., None]))
    steps = r.gaussian(rows, exact=bool(rows.deterministic.any()))
    return _scalar_process(r, r.at(init, x[..., :p]), steps, p)


def _dummy_season(r: Reader) -> list[Term] | None:
    """Build the log-density and state equation of a `DummySeason`, or return None if it has batch axes."""
    variance, amplitude, period = map(r.translator.expr, r.dist.owner.op.dist_params(r.dist.owner))
    x, n, lags = r.whole, r.whole.shape[-1], int(period.value.flat[0]) - 1
    if x.shape != (n,) or n <= lags:
        return None
    shocks = x[lags:]
    for k in range(1, lags + 1):
        shocks = shocks + amplitude[lags:] / amplitude[lags - k : n - k] * x[lags - k : n - k]
    residual = concatenate([x[:lags], shocks], 0)
    return [r.gaussian(Rows.of(residual, variance), transition=Transition.scalar(x, residual, variance, lags - 1))]


def _random_walk(r: Reader) -> list[Term] | None:
    """Return the log-density and state equation of a `pm.RandomWalk` whose steps are conditionally normal.

    The steps may be normal, or normal given an auxiliary variable, as Student-t steps are. Otherwise returns None.
    """
    init, innovation = r.dist.owner.inputs[:2]
    if family(init) is family(innovation) is Family.MV_NORMAL:
        return vector_walk(r)
    gaussian = family(innovation) is Family.NORMAL or type(innovation.owner.op) in AUGMENTATIONS
    if not gaussian or init.owner.op.ndim_supp:
        return None
    x = r.whole
    steps = _TimeFirst.inside(r, innovation, x[..., 1:] - x[..., :-1]).read()
    if steps is None or steps.entries is not None:  # censored entries, whose rows are not in the order of time
        return None
    return _scalar_process(r, _TimeFirst.inside(r, init, x[..., :1]), steps, 1)


class _TimeFirst(Reader):
    """A log-density builder for a random walk's initial value or steps, whose parameters have time as first axis.

    PyMC puts time first in those distributions' parameters, whereas this library's state equations put it last. This
    class moves the axis when it broadcasts a parameter, so that the parameter lines up with the path's values.
    """

    @staticmethod
    def inside(r: Reader, dist: object, value: Expr) -> "_TimeFirst":
        return _TimeFirst(r.recognisers, r.translator, r.source, dist, Expr(r.graph, np.moveaxis(value.ids, -1, 0)))

    def spread(self, x: Expr) -> Expr:
        return Expr(x.graph, np.moveaxis(x.broadcast(self.whole.shape).ids, 0, -1).ravel())


def _euler_maruyama(r: Reader) -> list[Term] | None:
    """Build the log-density terms of a `pm.EulerMaruyama`: x[t] ~ N(x[t - 1] + f dt, g² dt), after its initial value.

    The drift f and the diffusion g are functions of x[t - 1]. The blocks prove for themselves whether they are linear.
    """
    op, (init, _, *parameters, _) = r.dist.owner.op, r.dist.owner.inputs
    x, value = r.whole, r.dist.type()
    if x.shape[-1] < 2:
        return None
    drift, diffusion = op.sde_fn(value[..., :-1], *(parameter[..., None] for parameter in parameters))
    moments = [value[..., :-1] + op.dt * drift, pt.sqrt(op.dt) * diffusion]
    mean, sd = map(r.translator.given({value: x}).expr, moments)
    rows = Rows.of(x[..., 1:] - mean, variance_of(sd))
    if len(rows) != x[..., 1:].size:
        return None
    return _scalar_process(r, _TimeFirst.inside(r, init, x[..., :1]), r.gaussian(rows), 1)


@dataclass(frozen=True)
class ShiftedReader(Reader):
    """The distribution of x = mean + scale * z, derived from that of z, which must be of a location-scale family.

    Then x belongs to the same family, with an adjusted location and scale.
    """

    mean: Any = None
    scale: Any = None

    def parameters(self) -> list[Expr]:
        *shape, location, spread = super().parameters()
        mean, scale = self.spread(self.mean), self.spread(self.scale)
        return [*shape, mean + scale * location, stable.multiply(stable.absolute(scale), spread)]


def _loop_of_draws(r: Reader) -> list[Term] | None:
    """Recognise a `CustomDist` written as a `scan` of random draws as a Markov path, and build its log-density.

    Each step of the `scan` must draw one number from a location-scale family, which it may shift and scale, as in an
    autoregression. The result is a list of one log-density term, which also records the path's state equation. Returns
    None for any other `CustomDist`.
    """
    op, x = r.dist.owner.op, r.whole
    returned = op.inner_outputs[r.dist.index].owner
    loop = returned.inputs[0].owner if returned and type(returned.op) is Subtensor else None
    if loop is None or type(loop.op) is not Scan or loop.op.info.as_while or len(x.shape) != 1:
        return None
    results = [output for output in loop.op.inner_outputs if hasattr(output.type, "dtype")]
    if len(results) != 1 or results[0].ndim or len(draws := [*filter(is_random, ancestors(results))]) != 1:
        return None
    (draw,) = draws
    if draw.ndim or family(draw) not in LOCATION_SCALE:
        return None
    arguments = zip(op.inner_inputs, r.dist.owner.inputs, strict=True)
    inside = Translator(r.graph, {v: r.translator(given) for v, given in arguments if hasattr(v.type, "dtype")})
    parameters, shocks = draw.owner.op.dist_params(draw.owner), r.graph.leaves(np.zeros(x.size))
    try:
        (start,) = starts_of(loop, inside)
        whole = concatenate([start, x], 0)
        if not np.array_equal(inside.given({returned.inputs[0]: whole}).expr(returned.outputs[0]).ids, x.ids):
            return None
        update, *values = at_all_times(loop, inside, [whole], [*results, *parameters], {draw: shocks})
        form = affine(update, shocks)
    except (Nonlinear, Unreadable, ValueError):  # or it does not feed back, or draws more than it returns
        return None
    if not np.array_equal(form.row, np.arange(x.size)):
        return None
    of_draw = Translator(r.graph, dict(zip(parameters, values, strict=True)))
    steps = ShiftedReader(r.recognisers, of_draw, r.source, draw, x, mean=form.offset, scale=form.coefficient).read()
    assert steps is not None and steps.rows is not None
    return [replace(steps, transition=Transition.scalar(x, steps.rows.residual, steps.rows.variance, lead=0))]


def _scalar_process(r: Reader, start: Reader, steps: Term, p: int) -> list[Term] | None:
    """Build the log-density and state equation of a univariate autoregression or random walk of order p.

    `start` gives the distribution of the first p values, and `steps` is the log-density of the later values given their
    past. Each of the two must be flat, normal, or normal given auxiliary variables such as latent scales. Otherwise the
    result is None.

    The result is a list of log-density terms, the first of which also holds the state equation. If the initial
    distribution is normal, that is the only term. Any other initial distribution, such as a Student-t, becomes a second
    term, and the state equation then starts from a flat prior.
    """
    first = start.read()
    if first is None or first.rows is None or steps.rows is None:
        return None
    exact = steps.exact or first.exact
    if family(start.dist) is not Family.NORMAL:
        flat = Rows.of(r.whole[..., :p], r.graph(np.inf))
        return [replace(steps, exact=exact, transition=_transition(r.whole, flat, steps.rows, p)), first]
    density = Density.of(r.graph, first.rows, steps.density)
    rows, transition = Rows.join(r.graph, [first.rows, steps.rows]), _transition(r.whole, first.rows, steps.rows, p)
    return [Term(r.source, density, rows, steps.auxiliary, exact=exact, transition=transition)]


def _transition(x: Expr, start: Rows, steps: Rows, p: int) -> Transition:
    """Return the state equation of a scalar process x of shape (..., n), from its innovations and their variances.

    `start` holds them for the first p values, and `steps` for the other n - p. They are flattened from the shapes (...,
    p) and (..., n - p).
    """
    batch = x.shape[:-1]
    residual = concatenate([start.residual.reshape((*batch, p)), steps.residual.reshape((*batch, -1))], -1)
    variance = concatenate([start.variance.reshape((*batch, p)), steps.variance.reshape((*batch, -1))], -1)
    return Transition.scalar(x, residual, variance, lead=p - 1)


PROCESSES: dict[Family, Callable[[Reader], list[Term] | None]] = {
    Family.AR: _autoregression,
    Family.DUMMY_SEASON: _dummy_season,
    Family.RANDOM_WALK: _random_walk,
    Family.EULER_MARUYAMA: _euler_maruyama,
    Family.STATE_PATH: state_path,
    Family.CUSTOM: _loop_of_draws,
}
