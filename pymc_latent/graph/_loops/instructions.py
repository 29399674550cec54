"""Turns the scalar graph of one step into the instructions that `InterpretedLoop` runs."""

from collections import Counter
from typing import NamedTuple

import numpy as np

from pymc_latent.graph._loops.series import Packing, Taps, call_loop
from pymc_latent.graph.expression import Expr, Pullback
from pymc_latent.graph.indices import Ids
from pymc_latent.kernels.expression import operations as ops
from pymc_latent.kernels.expression.loops import FIRST, MULTIPLY_ADD, NEITHER, THIRD, InterpretedLoop
from pymc_latent.kernels.expression.operations import ONE, ZERO


class OneStep(NamedTuple):
    """One step of a loop, in a small graph of its own: `results` in terms of the leaves `inputs` and `lagged`."""

    inputs: Expr
    lagged: Expr  # one for each tap
    results: Expr  # one for each row of the loop's output


class _Instruction(NamedTuple):
    """An operation on the registers a, b and c, which are numbered as the nodes that they hold."""

    op: int
    a: int
    b: int
    c: int = ZERO


def _definitions(results: Expr) -> dict[int, _Instruction]:
    """Return the instruction for each node below `results`, in topological order.

    A product that only one sum uses is fused into that sum. A long sum has further nodes for its partial sums.
    """
    graph = results.graph
    minus_one, nodes = int(graph(-1.0).ids), Expr(graph, graph.ancestors(results))
    plain = nodes[ops.ELEMENTWISE[nodes.op]]
    left, right, _ = graph.operands(nodes.ids[nodes.op == ops.DOT])
    uses = Counter(np.concatenate([plain.a.ids, plain.b.ids, left, right, results.ids]).tolist())
    spare, products, defined = iter(graph.leaves(np.zeros(left.size)).ids.tolist()), set(), {}
    for node, op, a, b in zip(*(x.tolist() for x in (nodes.ids, nodes.op, nodes.a.ids, nodes.b.ids)), strict=True):
        if op == ops.DOT:
            total, factors = ZERO, zip(graph.nodes.left[a:b].tolist(), graph.nodes.right[a:b].tolist(), strict=True)
            for k, (x, y) in enumerate(factors, a + 1):
                defined[partial := node if k == b else next(spare)] = _Instruction(MULTIPLY_ADD, x, y, total)
                total = partial
        elif op == ops.MUL:
            defined[node] = _Instruction(MULTIPLY_ADD, a, b)
            products |= {node} if uses[node] == 1 else set()
        elif op == ops.ADD and (term := max(products & {a, b}, default=None)):
            defined[node] = defined.pop(term)._replace(c=a if term == b else b)
        elif op in (ops.ADD, ops.SUB):
            defined[node] = _Instruction(MULTIPLY_ADD, b, ONE if op == ops.ADD else minus_one, a)
        elif ops.ELEMENTWISE[op]:
            defined[node] = _Instruction(op, a, b)
    return defined


def _instructions(results: Expr) -> Ids:
    """Return the rows of `InterpretedLoop.instructions` that compute `results`, with nodes in place of registers.

    Each instruction follows that of its deepest operand where it can, and then takes that result without a load.
    """
    defined, depth = _definitions(results), Counter[int]()
    for node, (_, *operands) in defined.items():
        depth[node] = 1 + max(depth[operand] for operand in operands)
    rows, stack, last = [], results.ids.tolist(), None
    while stack:
        if (node := stack[-1]) not in defined:
            stack.pop()
            continue
        op, a, b, c = defined[node]
        if waiting := [operand for operand in (a, b, c) if operand in defined]:
            stack += sorted(waiting, key=depth.__getitem__, reverse=True)
            continue
        if b == last and (op == MULTIPLY_ADD or ops.COMMUTATIVE[op]):
            a, b = b, a
        rows.append((op, FIRST if a == last else THIRD if c == last else NEITHER, node, a, b, c))
        del defined[last := node]
    return np.array(rows, np.int64).reshape(-1, 6)


def interpret(
    step: OneStep, series: Expr, taps: Taps, backwards: bool = False, pullback: Pullback | None = None
) -> Expr:
    """Return the results (m, n) of running `step` at each time, where its inputs are the `series` (k, n).

    The kernel's arguments are the series as `Packing` lays them out, and then the taps' initial values.
    """
    graph, packing = step.results.graph, Packing.of(series)
    code = _instructions(step.results)
    loaded = graph.join([step.inputs[packing.fixed], step.inputs[~packing.fixed], step.lagged]).ids
    nodes = np.r_[loaded, np.setdiff1d(np.r_[code[:, 2:].ravel(), step.results.ids], loaded)]
    register = np.zeros(len(graph), np.int64)
    register[nodes] = np.arange(nodes.size)
    code[:, 2:] = register[code[:, 2:]]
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
