"""Translates a PyTensor `scan` into the expression graph, as a loop."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import graph_inputs

from pymc_latent import limits
from pymc_latent._compat import INDEXING
from pymc_latent.graph._loops.body import LoopBody
from pymc_latent.graph._loops.inlining import inlined
from pymc_latent.graph.errors import NoLoop, OverLimit
from pymc_latent.graph.expression import Expr, Graph
from pymc_latent.graph.indices import Ids
from pymc_latent.graph.perform import is_real, retyped, runner, wide_dtype
from pymc_latent.kernels.expression import operations as ops

# Given the values of a step's inputs, returns the expressions for some of its outputs.
TranslateStep = Callable[[LoopBody, dict[Any, Any], list[Any]], list[Expr]]


class _Recurrent(NamedTuple):
    """An output of a `scan` that later steps read."""

    output: Any  # of the node
    update: Any  # the output of the step
    taps: list[Any]  # the inputs of the step that stand for its past
    lags: list[int]
    start: Expr  # (longest lag, ...)
    length: int | None  # of the node's output, or None if that is only the last value


def translate_scan(graph: Graph, node: Any, inputs: list[Any], translate_step: TranslateStep) -> list[Expr | None]:
    """Return the outputs of a `scan` node, given its `inputs` as numbers or expressions.

    A random generator is None, among both. Raises `NoLoop` or `OverLimit`, with the reason, if the loop cannot run in
    compiled code.
    """
    op, inner, n = node.op, list(node.op.inner_inputs), inputs[0]
    if op.info.as_while or isinstance(n, Expr):
        raise NoLoop("has no fixed number of steps")
    if op.info.n_mit_mot:
        raise NoLoop("is the gradient of another loop")
    if not all(is_real(v) for v, value in zip(node.inputs, inputs, strict=True) if value is not None) or n < 1:
        raise NoLoop("has no compiled form")
    body, states = LoopBody(graph, n := int(n)), _states(graph, node, inputs)
    _require_room(n, sum(state.start[0].size for state in states))
    givens = {v: body.sequence(graph(x)[:n]) for v, x in zip(op.inner_seqs(inner), op.outer_seqs(inputs), strict=True)}
    givens |= zip(op.inner_non_seqs(inner), op.outer_non_seqs(inputs), strict=True)
    outputs: dict[Any, Expr] = {}

    def solve(some: list[_Recurrent], mapped: list[Any]) -> list[Expr]:
        """Add the paths of some states to `outputs`, and return those of the step's further outputs `mapped`."""
        for state in some:
            givens.update(zip(state.taps, body.state(state.start, state.lags), strict=True))
        results = _each_inlined(translate_step(body, givens, [*(state.update for state in some), *mapped]), body)
        _require_room(n, sum(result.size for result in results))
        updates = [result.broadcast(state.start.shape[1:]) for state, result in zip(some, results, strict=False)]
        body.solve(graph.join(updates))
        for state, update in zip(some, updates, strict=True):
            whole = np.concatenate([state.start.ids, body.over_time(update).ids])
            outputs[state.output] = Expr(graph, whole[-1] if state.length is None else _stored(whole, state.length))
        return list(map(body.over_time, results[len(some) :]))

    if counters := [state for state in states if _is_counter(state, givens)]:
        solve(counters, [])  # first, so that what they index is known as data
    paths = solve([state for state in states if state.output not in outputs], op.inner_nitsot_outs(op.inner_outputs))
    for output, path, length in zip(op.outer_nitsot_outs(node.outputs), paths, op.outer_nitsot(inputs), strict=True):
        outputs[output] = Expr(graph, _stored(path.ids, int(length)))
    return list(map(outputs.get, node.outputs))


def _states(graph: Graph, node: Any, inputs: list[Any]) -> list[_Recurrent]:
    """List the recurrent outputs of a `scan`, apart from random generators."""
    op, info, states = node.op, node.op.info, []
    inner = iter(op.inner_inputs[info.n_seqs :])
    buffers = [graph(buffer) for buffer in (*op.outer_mitsot(inputs), *op.outer_sitsot(inputs))]
    for k, (buffer, taps) in enumerate(zip(buffers, (*info.mit_sot_in_slices, *info.sit_sot_in_slices), strict=True)):
        lags, past = [-tap for tap in taps], [next(inner) for _ in taps]
        states.append(
            _Recurrent(node.outputs[k], op.inner_outputs[k], past, lags, buffer[: max(lags)], len(buffer.ids))
        )
    for k, start in enumerate(op.outer_untraced_sit_sot(inputs), len(buffers) + info.n_nit_sot):
        last = next(inner)
        if start is not None:
            states.append(_Recurrent(node.outputs[k], op.inner_outputs[k], [last], [1], graph(start)[None], None))
    return states


def _is_counter(state: _Recurrent, givens: dict[Any, Any]) -> bool:
    """Return whether a state is a whole number that reads no other state."""
    read = {variable for variable in graph_inputs([state.update]) if not isinstance(variable, Constant)}
    return "int" in state.update.dtype and read <= {*state.taps, *givens}


def _require_room(n: int, per_step: int) -> None:
    if not limits.LOOP.allows(n * per_step):
        raise OverLimit(limits.LOOP)


def _each_inlined(results: list[Expr], body: LoopBody) -> list[Expr]:
    flat, ends = inlined(body.graph.join(results), body), np.cumsum([result.size for result in results])
    return [flat[end - result.size : end].reshape(result.shape) for result, end in zip(results, ends, strict=True)]


def _stored(whole: Ids, length: int) -> Ids:
    """Return what a `scan` leaves in a buffer of this length: the last values, or all of them and then zeros."""
    padding = np.full((max(length - len(whole), 0), *whole.shape[1:]), ops.ZERO)
    return np.concatenate([whole[max(len(whole) - length, 0) :], padding])


def for_each_datum(
    body: LoopBody, node: Any, inputs: list[Any], positions: list[int], apply: Callable[[list[Any]], list[Any]]
) -> list[Expr] | None:
    """Translate an operation of a loop's body whose inputs at `positions` are data that change from step to step.

    The indices in `y[t]` and `season[month]` are examples. The operation is translated by `apply` once for each
    distinct value of those inputs. Returns None if they are not data.
    """
    graph = body.graph
    if not positions or (data := body.as_data(graph.join(inputs[k] for k in positions))) is None:
        return None
    distinct, which = np.unique(data, axis=0, return_inverse=True)
    inputs, ends = list(inputs), np.cumsum([inputs[k].size for k in positions])
    columns = {
        k: values.reshape(-1, *inputs[k].shape).astype(wide_dtype(node.inputs[k].type.dtype))
        for k, values in zip(positions, np.split(distinct, ends[:-1], axis=1), strict=True)
    }
    only_moves = type(node.op) in INDEXING and 0 not in positions
    if only_moves:  # so it can run on the nodes' numbers, which is quick enough for a new index in every step
        inputs[0], apply = graph(inputs[0]).ids.astype(np.float64), runner(retyped(node, [0]))
    cases = [
        apply([columns[k][case, ...] if k in columns else value for k, value in enumerate(inputs)])
        for case in range(len(distinct))
    ]
    outputs = []
    for parts in zip(*cases, strict=True):
        ids = [np.asarray(part, np.int64) if only_moves else graph(part).ids for part in parts]
        if len({part.shape for part in ids}) > 1:
            raise NoLoop(f"uses {node.op}, whose shape changes from step to step")
        outputs.append(_in_turn(body, np.stack(ids), which.ravel()))
    return outputs


def _in_turn(body: LoopBody, cases: Ids, which: Ids) -> Expr:
    """Return an expression that in step t is the nodes `cases[which[t]]`, which may themselves depend on the step."""
    graph, changing = body.graph, body.changing()[cases]
    _require_room(body.n, cases[0].size)
    result = body.sequence(Expr(graph, np.where(changing, ops.ZERO, cases)[which])).ravel().copy()
    flat, changing = cases.reshape(len(cases), -1), changing.reshape(len(cases), -1)
    for entry in np.flatnonzero(changing.any(axis=0)):
        options = np.unique(flat[changing[:, entry], entry])
        if not limits.LOOKUP.allows(options.size):
            raise OverLimit(limits.LOOKUP)
        is_chosen = body.sequence(graph(flat[which, entry, None] == options))
        result.ids[entry] = (result[entry] + is_chosen.apply(ops.WHEN, Expr(graph, options)).sum()).ids
    return result.reshape(cases.shape[1:])
