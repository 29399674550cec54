"""Leapfrog steps on a log-density that is a list of kernels.

Positions q are the unconstrained values. Momenta p, and forces T'∇log p(q), are in the coordinates of a `Metric`,
where the mass is the identity.
"""

import math

from pymc_latent.kernels.expression.tape import dot, gather, scatter
from pymc_latent.kernels.moves.metric import Metric, stretch
from pymc_latent.kernels.runtime.frame import (
    CRASHED,
    OK,
    Calls,
    Frame,
    Index,
    Matrix,
    Vector,
    execute,
    inline,
    routine,
    shared,
)

POSITION, GRADIENT, MOMENTUM, FORCE = range(4)  # the rows of a point
STATUS, EVALUATIONS = range(2)  # the entries of `Hamiltonian.tally`


class Hamiltonian(Frame):
    """With a position in the leaves `free`, `place` sets the variables, and `target` then `result` and `gradient`.

    If `whitened`, the density is a standard normal's times a weight, and `gradient` is that of the log weight alone.
    The normal's part of the flow is then exact, a rotation (Shahbaba, Lan, Johnson and Neal 2014).
    """

    free: Index
    place: Calls
    target: Calls
    result: int
    gradient: Index
    whitened: bool
    metric: Metric
    velocity: Vector  # (d,)
    tally: Vector
    memory: Vector = shared("memory")


@routine
def place(h: Hamiltonian, position: Vector) -> None:
    scatter(position, h.free, h.memory)
    execute(h.place)


@routine
def evaluate(h: Hamiltonian, point: Matrix) -> float:
    """Fill in the gradient and the force. Returns the log-density, or NaN unless it and they are finite."""
    place(h, point[POSITION])
    if h.tally[STATUS] != CRASHED:
        h.tally[STATUS] = execute(h.target)
    h.tally[EVALUATIONS] += 1
    gather(h.memory, h.gradient, point[GRADIENT])
    set_force(h, point)
    finite = math.isfinite(h.memory[h.result] + dot(point[FORCE], point[FORCE]))
    return h.memory[h.result] if finite and h.tally[STATUS] == OK else math.nan


@routine
def set_force(h: Hamiltonian, point: Matrix) -> None:
    force, gradient, scale = point[FORCE], point[GRADIENT], h.metric.scale
    for i in range(force.size):
        force[i] = scale[i] * gradient[i]
    stretch(h.metric, force)


@routine
def leapfrog(h: Hamiltonian, point: Matrix, step: float) -> float:
    """Returns the log-density, as `evaluate` does."""
    q, p, force, velocity, scale = point[POSITION], point[MOMENTUM], point[FORCE], h.velocity, h.metric.scale
    for i in range(p.size):
        p[i] += 0.5 * step * force[i]
    assign(velocity, p)
    if h.whitened:
        cos, sin = math.cos(step), math.sin(step)
        for i in range(q.size):
            q[i], p[i] = cos * q[i] + sin * velocity[i], cos * velocity[i] - sin * q[i]
    else:
        stretch(h.metric, velocity)
        for i in range(q.size):
            q[i] += step * scale[i] * velocity[i]
    log_density = evaluate(h, point)
    for i in range(p.size):
        p[i] += 0.5 * step * force[i]
    return log_density


@inline
def energy(point: Matrix, log_density: float) -> float:
    return 0.5 * dot(point[MOMENTUM], point[MOMENTUM]) - log_density


@routine
def assign(out: Vector, x: Vector) -> None:
    for i in range(out.size):
        out[i] = x[i]


@routine
def copy_rows(out: Matrix, point: Matrix, rows: int) -> None:
    for row in range(rows):
        assign(out[row], point[row])
