"""The compiled leapfrog integrator of Hamiltonian Monte Carlo.

The log-density and its gradient are evaluated by running a list of compiled routines. A position q holds the
unconstrained values of the variables. The mass matrix is represented by a linear map T (a `Metric`) that standardises
the posterior. Momenta and forces T'∇log p(q) are held in the standardised coordinates, where the mass matrix is the
identity.
"""

import math

import numpy as np

from pymc_latent.kernels.expression.tape import dot, gather, scatter
from pymc_latent.kernels.moves.acceptance import is_valid
from pymc_latent.kernels.moves.metric import Metric, new_metric, stretch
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
    """The log-density, gradient and mass matrix that define the dynamics of Hamiltonian Monte Carlo.

    `memory` is the chain's array of values, and `free`, `result` and `gradient` are indices into it. To evaluate a
    position, its coordinates are written at `free`. The compiled routines `place` convert them to values of the model's
    variables. The routines `target` then write the log-density at `result`, and its gradient at `gradient`.

    If `whitened`, the density is a standard normal's times a weight, and the gradient is that of the log weight alone.
    The normal's part of the dynamics is then solved exactly, as a rotation (Shahbaba, Lan, Johnson and Neal 2014).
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
    """Set the model's variables from an unconstrained position."""
    scatter(position, h.free, h.memory)
    execute(h.place)


@routine
def evaluate(h: Hamiltonian, point: Matrix) -> float:
    """Return the log-density at an HMC point's position, and store its gradient in the point.

    The point also receives its *force*: the gradient in the coordinates where the mass matrix is the identity. The
    result is NaN if the computation fails, or if the log-density or the gradient is not finite.
    """
    place(h, point[POSITION])
    if h.tally[STATUS] != CRASHED:
        h.tally[STATUS] = execute(h.target)
    h.tally[EVALUATIONS] += 1
    gather(h.memory, h.gradient, point[GRADIENT])
    set_force(h, point)
    log_density = h.memory[h.result]
    return log_density if is_valid(h.tally[STATUS], log_density + dot(point[FORCE], point[FORCE])) else math.nan


@routine
def set_force(h: Hamiltonian, point: Matrix) -> None:
    """Transform an HMC point's gradient to the coordinates where the mass matrix is the identity.

    The result, which the leapfrog step adds to the momentum, is stored in the point's FORCE row.
    """
    force, gradient, scale = point[FORCE], point[GRADIENT], h.metric.scale
    for i in range(force.size):
        force[i] = scale[i] * gradient[i]
    stretch(h.metric, force)


@routine
def leapfrog(h: Hamiltonian, point: Matrix, step: float) -> float:
    """Advance a point by one leapfrog step in place. Return its new log-density, or NaN if that is not valid."""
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


def hamiltonian(free: Index, place: Calls, target: Calls, outputs: Index, whitened: bool = False) -> Hamiltonian:
    """Bundle a compiled log-density and gradient with an identity mass matrix, for Hamiltonian Monte Carlo.

    `free` and `outputs` are indices into the array that holds all of a chain's current values. `free` locates the
    unconstrained coordinates, and `outputs` the log-density followed by its gradient. The compiled routines `place` set
    the model's variables from the coordinates, and the routines `target` then compute the outputs.

    If `whitened`, the density is a standard normal's times a weight, the gradient is that of the log weight alone, and
    the mass matrix stays fixed.
    """
    return Hamiltonian(
        free=free,
        place=place,
        target=target,
        result=int(outputs[0]),
        gradient=outputs[1:],
        whitened=whitened,
        metric=new_metric(free.size, fixed=whitened),
        velocity=np.zeros(free.size),
        tally=np.array([OK, 0.0]),
    )
