"""Vectorises a PyTensor `scan` over time, given the whole path of its recurrent states.

With the states given, no step has to wait for the one before. The loop's body is therefore converted for all time steps
at once into the symbolic scalar expressions that the compiled samplers evaluate.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import pytensor.tensor as pt
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import ancestors

from pymc_latent.graph.expression import Expr
from pymc_latent.graph.translate import Translator


def _lags(op: Any) -> list[Sequence[int]]:
    """Return the lags (negative integers) at which a `scan` reads each of its recurrent outputs."""
    return [*op.info.mit_sot_in_slices, *op.info.sit_sot_in_slices]


def starts_of(node: Any, translator: Translator) -> list[Expr]:
    """Return the initial values of each recurrent output of a `scan` node, each with shape (lags, ...)."""
    buffers = [*node.op.outer_mitsot(node.inputs), *node.op.outer_sitsot(node.inputs)]
    return [translator.expr(buffer)[: -min(lags)] for buffer, lags in zip(buffers, _lags(node.op), strict=True)]


def at_all_times(
    node: Any,
    translator: Translator,
    states: Sequence[Expr],
    wanted: Sequence[Any],
    draws: Mapping[Any, Expr] | None = None,
) -> list[Expr]:
    """Return the values that variables inside a PyTensor `scan` take at every time step, as symbolic arrays.

    `node` is the `scan`, and `wanted` are variables of its body. `states` holds the whole path of each recurrent
    output, beginning with its initial values, so the body can be vectorised over time with no loop. Each result has
    time as its first axis. It is an `Expr`, an array of the scalar expressions that the compiled samplers evaluate, and
    `translator` converts PyTensor variables to that form. `draws` gives the values over time of any random draws in the
    body.
    """
    op, outer, inner, n = node.op, node.inputs, node.op.inner_inputs, translator(node.inputs[0])
    over_time = [translator(sequence)[:n] for sequence in op.outer_seqs(outer)]
    for whole, lags in zip(states, _lags(op), strict=True):
        over_time += [whole[lag - min(lags) : lag - min(lags) + n] for lag in lags]
    series = dict(zip(inner, over_time, strict=False)) | dict(draws or {})
    stacked = {v: pt.tensor(dtype=v.type.dtype, shape=(None, *v.type.shape)) for v in series}
    used = set(ancestors(wanted, blockers=list(draws or ())))
    constants = zip(op.inner_non_seqs(inner), op.outer_non_seqs(outer), strict=True)
    givens = {stacked[v]: x for v, x in series.items()} | {v: translator(x) for v, x in constants if v in used}
    body = Translator(translator.graph, givens)
    return [
        body.expr(result).broadcast((n, *body.shape(result)[result.ndim - one.ndim :]))
        for one, result in zip(wanted, vectorize_graph(list(wanted), stacked), strict=True)
    ]
