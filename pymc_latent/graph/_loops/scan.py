"""Translates a PyTensor `scan` into the expression graph, as a loop."""

from collections.abc import Callable
from typing import Any

import numpy as np

from pymc_latent import limits
from pymc_latent._compat import INDEXING
from pymc_latent.graph._loops.body import LoopBody
from pymc_latent.graph._loops.inlining import inlined
from pymc_latent.graph.errors import NoLoop, OverLimit
from pymc_latent.graph.expression import Expr, Graph
from pymc_latent.graph.indices import Ids
from pymc_latent.graph.perform import is_real, retyped, runner, wide_dtype
from pymc_latent.kernels.expression import operations as ops

# Given the values of a step's inputs, returns the expressions for its outputs.
TranslateStep = Callable[[LoopBody, list[Any]], list[Expr]]


def translate_scan(graph: Graph, node: Any, inputs: list[Any], translate_step: TranslateStep) -> list[Expr]:
    """Return the outputs of a `scan` node, given its `inputs` as numbers or expressions.

    Raises `NoLoop` or `OverLimit`, with the reason, if it cannot run in compiled code.
    """
    op, info, n = node.op, node.op.info, inputs[0]
    if info.as_while or isinstance(n, Expr):
        raise NoLoop("has no fixed number of steps")
    if info.n_mit_mot:
        raise NoLoop("is the gradient of another loop")
    if not all(map(is_real, node.outputs)) or n < 1:
        raise NoLoop("has no compiled form")
    body = LoopBody(graph, n := int(n))
    buffers = [graph(buffer) for buffer in (*op.outer_mitsot(inputs), *op.outer_sitsot(inputs))]
    lags = [[-tap for tap in taps] for taps in (*info.mit_sot_in_slices, *info.sit_sot_in_slices)]
    starts = [buffer[: max(own)] for buffer, own in zip(buffers, lags, strict=True)]
    # An untraced state has only its last value as its output.
    untraced = [graph(start)[None] for start in op.outer_untraced_sit_sot(inputs)]
    states = list(zip([*starts, *untraced], [*lags, *[[1]] * len(untraced)], strict=True))
    _require_room(n, sum(start[0].size for start, _ in states))

    arguments = [body.sequence(graph(sequence)[:n]) for sequence in op.outer_seqs(inputs)]
    arguments += [lagged for start, own in states for lagged in body.state(start, own)]
    results = _each_inlined(translate_step(body, [*arguments, *op.outer_non_seqs(inputs)]), body)
    traced, mapped = len(starts), len(starts) + info.n_nit_sot
    recurrent = zip([*results[:traced], *results[mapped:]], states, strict=True)
    updates = [result.broadcast(start.shape[1:]) for result, (start, _) in recurrent]
    _require_room(n, sum(result.size for result in results))
    body.solve(graph.join(updates))

    paths = [body.over_time(update) for update in updates]
    wholes = [np.concatenate([start.ids, path.ids]) for start, path in zip(starts, paths, strict=False)]
    wholes += [body.over_time(result).ids for result in results[traced:mapped]]
    lengths = [*(len(buffer.ids) for buffer in buffers), *map(int, op.outer_nitsot(inputs))]
    stored = [Expr(graph, _stored(whole, length)) for whole, length in zip(wholes, lengths, strict=True)]
    return [*stored, *(path[-1] for path in paths[traced:])]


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
