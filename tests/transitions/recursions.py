"""Themes for the transition test whose models have loops. PyMC runs them as a `scan`, and a simulation in Python."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from tests.differential.recursions import loop_of_draws, scan
from tests.transitions.languages import Declared

N = 5


def _run(m, step, sequence, starts, *constants):
    """Return the path of the first of the states that `step` lists."""
    if isinstance(m, Declared):
        paths = scan(step, [sequence], [pt.as_tensor(start).astype("float64") for start in starts], *constants)
        return paths[0] if len(starts) > 1 else paths
    path = []
    for entry in sequence:
        starts = step(entry, *starts, *constants)
        path.append(starts[0])
    return m.stack(path)


def _unit(b):
    return b.parameter("beta", alpha=3, beta=3)


def _seen(b, mean):
    b.m.observe("y", "normal", N, mu=mean, sigma=b.scale(1.0) * b.m.blur)


def filtered_mean(b):
    """A mean that is a linear filter of a regressor, or a function of one or two nonlinear states."""
    m, rate = b.m, _unit(b)
    step, starts = b.pick(
        (lambda u, x, rate: [u + rate * x], [0.5]),
        (lambda u, x, rate: [u + 2 * rate * m.cos(x)], [0.5]),
        (lambda u, x, v, rate: [x + rate * v, v * rate + u * m.cos(x)], [0.5, rate]),
    )
    _seen(b, b.coefficients(()) * _run(m, step, b.numbers(N), starts, rate))


def recursive_variance(b):
    """A standard deviation as in GARCH, driven by residuals."""
    m, mean = b.m, b.coefficients((), "normal")
    step = lambda e, sd, a, c: [m.sqrt(0.3 + a * e**2 + c * sd**2)]  # noqa: E731
    m.observe("y", "normal", N, mu=mean, sigma=m.blur * _run(m, step, b.numbers(N) - mean, [1.0], _unit(b), _unit(b)))


def nonlinear_shocks(b):
    """A non-centred state whose recursion is not linear."""
    m, shocks = b.m, b.m.draw(b.name("coefficient"), "normal", N, mu=0.0, sigma=1.0)
    _seen(b, _run(m, lambda u, x, rate: [rate * m.cos(x) + u], b.scale() * shocks, [0.0], _unit(b)))


def latent_process(b):
    """An SDE or a loop of draws, whose drift may be linear and whose diffusion may be constant."""
    m, name, rate, sd, dt = b.m, b.name("path"), _unit(b), b.scale(), 0.5
    is_curved, is_scaled, is_sde = b.chance(0.3, "curved"), b.chance(0.3, "scaled"), b.chance(0.5, "SDE")

    def sde(x, rate, sd):
        return rate * (m.cos(x) if is_curved else 1 - x), sd * (1 + m.cos(x) / 3 if is_scaled else 1)

    def advance(x, rate, sd, shock):
        drift, diffusion = sde(x, rate, sd)
        return x + dt * drift + np.sqrt(dt) * diffusion * shock

    if not isinstance(m, Declared):
        shocks = m.rng.standard_normal((N, m.count))
        path = [shocks[0] if is_sde else advance(0.0, rate, sd, shocks[0])]
        for shock in shocks[1:]:
            path.append(advance(path[-1], rate, sd, shock))
        m.values[name] = x = np.array(path)
    elif is_sde:
        x = pm.EulerMaruyama(name, dt, sde, (rate, sd), init_dist=pm.Normal.dist(), shape=N, initval=np.zeros(N))
    else:
        dist = loop_of_draws(lambda *state: [advance(*state, pm.Normal.dist())], [np.float64(0)], N)
        x = pm.CustomDist(name, rate, sd, dist=dist)
    _seen(b, x)


LOOP_THEMES = [filtered_mean, recursive_variance, nonlinear_shocks, latent_process, latent_process]
