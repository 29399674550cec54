"""Turns the scalar graph of one step into the instructions that `InterpretedLoop` runs."""

from collections import Counter
from typing import NamedTuple

import numpy as np

from pymc_latent.graph._loops.series import Packing, Taps, call_loop
from pymc_latent.graph.expression import Expr, Pullback
from pymc_latent.kernels.expression import operations as ops
from pymc_latent.kernels.expression.loops import MULTIPLY_ADD, InterpretedLoop
from pymc_latent.kernels.expression.operations import ONE, ZERO


class OneStep(NamedTuple):
    """One step of a loop, in a small graph of its own: `results` in terms of the leaves `inputs` and `lagged`."""

    inputs: Expr
    lagged: Expr  # one for each tap
    results: Expr  # one for each row of the loop's output


class _Instruction(NamedTuple):
    op: int
    result: int
    a: int
    b: int
    c: int = ZERO


def _instructions(results: Expr) -> list[_Instruction]:
    """List the instructions that compute `results`, with a node's number as its register.

    A product that only one sum uses is fused into that sum. The list is sorted by depth, so that neighbours are seldom
    waiting for each other. A long sum accumulates in its own register.
    """
    graph = results.graph
    minus_one, nodes = int(graph(-1.0).ids), Expr(graph, graph.ancestors(results))
    plain, sums = nodes[ops.ELEMENTWISE[nodes.op]], nodes.ids[nodes.op == ops.DOT]
    left, right, _ = graph.operands(sums)
    uses = Counter(np.concatenate([plain.a.ids, plain.b.ids, left, right, results.ids]).tolist())
    depth: Counter[int] = Counter()
    listed: list[tuple[int, _Instruction]] = []
    products: dict[int, _Instruction] = {}  # that have one use
    fused: set[int] = set()

    def emit(instruction: _Instruction) -> None:
        depth[instruction.result] = 1 + max(depth[instruction.a], depth[instruction.b], depth[instruction.c])
        listed.append((depth[instruction.result], instruction))

    for node, op, a, b in zip(*(x.tolist() for x in (nodes.ids, nodes.op, nodes.a.ids, nodes.b.ids)), strict=True):
        if op == ops.DOT:
            factors = zip(graph.nodes.left[a:b].tolist(), graph.nodes.right[a:b].tolist(), strict=True)
            for k, (x, y) in enumerate(sorted(factors, key=lambda pair: max(map(depth.__getitem__, pair)))):
                emit(_Instruction(MULTIPLY_ADD, node, x, y, node if k else ZERO))
        elif op == ops.MUL:
            emit(product := _Instruction(MULTIPLY_ADD, node, a, b))
            products |= {node: product} if uses[node] == 1 else {}
        elif op == ops.ADD and (a in products or b in products):
            other, term = sorted((a, b), key=lambda x: (x in products, depth[x]))
            fused.add(term)
            emit(products[term]._replace(result=node, c=other))
        elif op in (ops.ADD, ops.SUB):
            emit(_Instruction(MULTIPLY_ADD, node, b, ONE if op == ops.ADD else minus_one, a))
        elif ops.ELEMENTWISE[op]:
            emit(_Instruction(op, node, a, b))
    return [instruction for _, instruction in sorted(listed) if instruction.result not in fused]


def interpret(
    step: OneStep, series: Expr, taps: Taps, backwards: bool = False, pullback: Pullback | None = None
) -> Expr:
    """Return the results (m, n) of running `step` at each time, where its inputs are the `series` (k, n).

    The kernel's arguments are the series as `Packing` lays them out, and then the taps' initial values.
    """
    graph, packing = step.results.graph, Packing.of(series)
    code = np.array(_instructions(step.results), np.int64).reshape(-1, len(_Instruction._fields))
    loaded = graph.join([step.inputs[packing.fixed], step.inputs[~packing.fixed], step.lagged]).ids
    nodes = np.r_[loaded, np.setdiff1d(np.r_[code[:, 1:].ravel(), step.results.ids], loaded)]
    register = np.zeros(len(graph), np.int64)
    register[nodes] = np.arange(nodes.size)
    code[:, 1:] = register[code[:, 1:]]
    frame = InterpretedLoop(
        instructions=code.astype(np.uint32),
        registers=Expr(graph, nodes).value,
        fixed=int(packing.fixed.sum()),
        sequences=int((~packing.fixed).sum()),
        taps=np.column_stack([taps.row, taps.lag, packing.size + taps.first]).astype(np.uint32),
        results=register[step.results.ids].astype(np.uint32),
        n=packing.n,
        backwards=backwards,
        inputs=np.zeros(packing.size + taps.start.size),
        outputs=np.zeros(step.results.size * packing.n),
    )
    branches = bool((code[:, 0] == ops.WHEN).any())
    return call_loop(frame, series.graph.join([packing.pack(series), taps.start]), pullback, gated=branches)
