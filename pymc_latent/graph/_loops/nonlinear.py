"""Recursions that are not linear in their states, and their gradients.

For x[t] = f(taps[t], inputs[t]), the adjoint λ of x obeys a linear recursion backwards in time, whose coefficients are
the Jacobian of f in the taps. With few states that Jacobian, and the inputs' adjoints given λ, are vectorised over
time. With many, one backward loop interprets the reverse-mode derivative of f, and no Jacobian is formed.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pymc_latent.graph._loops.instructions import OneStep, interpret
from pymc_latent.graph._loops.linear import Links, linear_recursion
from pymc_latent.graph._loops.replay import Replay
from pymc_latent.graph._loops.series import Packing, Taps
from pymc_latent.graph.expression import Expr
from pymc_latent.graph.gradient import gradient
from pymc_latent.graph.indices import Ids, Mask, grouped, ranges
from pymc_latent.kernels.expression.operations import ONE, ZERO

_FEW_STATES = 4  # on one cycle; the Jacobian takes a pass over the step for each
_MOST_VECTORISED = 400_000  # times by operations by passes; beyond it the vectors leave the cache and are slow to build


class _SolvedLoop(NamedTuple):
    """A loop after its forward pass, with the values (..., n) of its step's inputs and taps."""

    step: OneStep
    taps: Taps
    inputs: Expr
    lagged: Expr
    wanted: Mask  # the inputs that are not data


def nonlinear_recursion(step: OneStep, series: Expr, taps: Taps, cycle: Ids) -> Expr:
    """Return the states (m, n) that `step` computes from the `series` (k, n) and from their own past.

    States with different labels in `cycle` (m,) do not depend on each other.
    """
    graph, packing, wanted = series.graph, Packing.of(series), np.count_nonzero(~series.known, axis=1) > 0

    def pullback(arguments: Expr, states: Expr, adjoint: Expr) -> Expr:
        own, shape = replace(taps, start=arguments[packing.size :]), (-1, packing.n)
        forward = _SolvedLoop(step, own, packing.unpack(arguments), own.values(states.reshape(shape)), wanted)
        adjoint, vectorised = adjoint.reshape(shape), _suits_jacobian(step, cycle, packing.n)
        of_wanted, of_start = _by_jacobian(forward, adjoint, cycle) if vectorised else _by_loop(forward, adjoint)
        of_inputs = Expr(graph, np.full(forward.inputs.shape, ZERO)).replaced(wanted, of_wanted)
        return graph.join([packing.pull_back(Expr(graph, np.full(of_inputs.shape, ONE)), of_inputs), of_start])

    return interpret(step, series, taps, pullback=pullback)


def _suits_jacobian(step: OneStep, cycle: Ids, n: int) -> bool:
    """Return whether vectorised derivatives are cheaper than a backward loop."""
    passes, operations = int(np.bincount(cycle).max()), step.results.graph.ancestors(step.results).size
    return passes == 1 or (passes <= _FEW_STATES and passes * operations * n <= _MOST_VECTORISED)


def _by_jacobian(forward: _SolvedLoop, adjoint: Expr, cycle: Ids) -> tuple[Expr, Expr]:
    """Return the adjoints of the wanted inputs (k, n) and of the taps' initial values, by vectorised derivatives."""
    step, taps, graph, small = forward.step, forward.taps, adjoint.graph, forward.step.results.graph
    over_time = Replay(small, graph, adjoint.shape[-1])
    over_time.bind(small.join([step.inputs, step.lagged]), graph.join([forward.inputs, forward.lagged]))
    row, tap, slopes = _jacobian(step, taps, cycle)
    links = Links(row, taps.row[tap], taps.lag[tap], over_time(slopes))
    total = linear_recursion(adjoint, links.transposed(), backwards=True)
    time, link = ranges(0 * links.lag, links.lag)
    at = taps.first[tap[link]] + time
    of_start = graph.dot(total[row[link], time], links.coefficient[link, time], at, taps.start.size)
    seeds = small.leaves(np.zeros(step.results.size))
    over_time.bind(seeds, total)
    return over_time(gradient(step.results, step.inputs[forward.wanted], seeds)), of_start


def _jacobian(step: OneStep, taps: Taps, cycle: Ids) -> tuple[Ids, Ids, Expr]:
    """Return the row, the tap and the value of each derivative of a step's results that is not always zero.

    One reverse pass serves a state of every cycle, since cycles share no tap.
    """
    small, members = step.results.graph, grouped(np.arange(cycle.size), cycle)
    rows, columns, slopes = [], [], []
    for k in range(max(map(len, members))):
        chosen = np.array([some[k] for some in members if k < len(some)])
        row_of_cycle = np.zeros(cycle.max() + 1, np.int64)
        row_of_cycle[cycle[chosen]] = chosen
        slope = gradient(step.results[chosen], step.lagged)
        live = np.flatnonzero(slope.ids != ZERO)
        rows.append(row_of_cycle[cycle[taps.row[live]]])
        columns.append(live)
        slopes.append(slope[live])
    return np.concatenate(rows), np.concatenate(columns), small.join(slopes)


def _by_loop(forward: _SolvedLoop, adjoint: Expr) -> tuple[Expr, Expr]:
    """Return the same adjoints as `_by_jacobian`, by a backward loop whose states are the adjoints of the taps."""
    step, taps, graph, small = forward.step, forward.taps, adjoint.graph, forward.step.results.graph
    count, m = taps.row.size, step.results.size
    direct, later = small.leaves(np.zeros(m)), small.leaves(np.zeros(count))
    leaves = small.join([step.lagged, step.inputs[forward.wanted]])
    backward = OneStep(
        inputs=small.join([step.inputs, step.lagged, direct]),
        lagged=later,
        results=gradient(step.results, leaves, direct + later.sum_by(taps.row, m)),
    )
    series = graph.join([forward.inputs, forward.lagged, adjoint]).reshape((-1, adjoint.shape[-1]))
    results = interpret(backward, series, Taps(np.arange(count), taps.lag, graph(np.zeros(taps.start.size))), True)
    time, tap = ranges(0 * taps.lag, taps.lag)
    return results[count:], results[tap, time]
