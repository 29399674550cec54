"""Writes out the matrix operations of a loop's body as scalar arithmetic, since a loop's kernel calls no other."""

import numpy as np

from pymc_latent import limits
from pymc_latent.graph._loops.body import LoopBody
from pymc_latent.graph.algebra import substitute
from pymc_latent.graph.errors import NoLoop, OverLimit
from pymc_latent.graph.expression import Expr
from pymc_latent.graph.rules import where
from pymc_latent.kernels.expression import operations as ops
from pymc_latent.kernels.expression.loops import InterpretedLoop, LinearLoop
from pymc_latent.kernels.linalg.solve import Solve


def inlined(expr: Expr, body: LoopBody) -> Expr:
    """Return `expr` without the linear solves and the large matrix products that change from step to step.

    Raises `NoLoop` if it calls any other kernel in each step.
    """
    graph = expr.graph
    nodes = Expr(graph, graph.ancestors(expr, known=~body.changing()))
    for head in nodes.ids[np.isin(nodes.op, (ops.CALL, ops.VECTOR))][::-1].tolist():  # so no later call is in the way
        arguments = graph.vector(head)
        if head in graph.matrices:
            results = (graph(graph.matrices[head]) @ arguments[:, None]).ravel()
        elif type(frame := graph.calls[head].frame) is Solve:
            n = frame.n
            results = graph.join(_eliminate(arguments[: n * n].reshape((n, n)), arguments[n * n :].reshape((n, -1))))
        else:
            nested = isinstance(frame, LinearLoop | InterpretedLoop)
            raise NoLoop(f"runs {'another recursion' if nested else type(frame).__name__} in each step")
        expr = substitute(expr, Expr(graph, head + 1 + np.arange(results.size)), results)
    return expr


def _eliminate(A: Expr, B: Expr) -> tuple[Expr, Expr]:
    """Return A⁻¹ B and det A, by Gauss-Jordan elimination. Rows are exchanged unless A is triangular."""
    graph, n = A.graph, A.shape[-1]
    if not limits.SOLVED_IN_LOOP.allows(n):
        raise OverLimit(limits.SOLVED_IN_LOOP)
    is_lower = not np.triu(A.ids != ops.ZERO, 1).any()
    rows, determinant = Expr(graph, np.hstack([A.ids, B.ids])), graph(1.0)
    for k in range(n):
        for i in (i for i in range(k + 1, n) if not is_lower and rows.ids[i, k] != ops.ZERO):
            larger = rows[k, k].apply(ops.ABS).apply(ops.LT, rows[i, k].apply(ops.ABS))
            rows.ids[[k, i], k:] = where(larger, rows[[i, k], k:], rows[[k, i], k:]).ids
            determinant = determinant * (1.0 - 2.0 * larger)
        determinant, others = determinant * rows[k, k], np.arange(n) != k
        rows.ids[k, k + 1 :] = (rows[k, k + 1 :] / rows[k, k]).ids
        rows.ids[others, k + 1 :] = (rows[others, k + 1 :] - rows[others, k : k + 1] * rows[k, k + 1 :]).ids
    return rows[:, n:], determinant
