"""Numerically stable arithmetic on expressions, which avoids overflow in exponentials and cancellation in sums.

PyMC writes its densities plainly, as `log(1 - sigmoid(x))` or `log(sum(exp(x)))`, and relies on PyTensor's rewrites to
keep them finite. The same identities are applied here entry by entry as the graph is built, so they hold however the
expression is indexed, stacked or broadcast on the way.
"""

import math
from collections.abc import Callable

import numpy as np

from pymc_latent.graph.expression import Expr, Floats
from pymc_latent.graph.indices import Ids
from pymc_latent.kernels.expression import operations as ops
from pymc_latent.kernels.expression.operations import ONE, ZERO

_DEEPEST = 4  # how many nested sums or products are searched for exponentials, or for terms that cancel

# (f, r) -> (m, g, s), where 1 + r f(u) = m g(s u) has no cancellation.
_COMPLEMENTS = {
    (ops.SIGMOID, -1): (1, ops.SIGMOID, -1),
    (ops.EXP, -1): (-1, ops.EXPM1, 1),
    (ops.EXPM1, 1): (1, ops.EXP, 1),
    (ops.ERF, 1): (1, ops.ERFC, -1),
    (ops.ERF, -1): (1, ops.ERFC, 1),
    (ops.ERFC, -1): (1, ops.ERF, 1),
    (ops.ERFC, -0.5): (0.5, ops.ERFC, -1),
}


def _flat(x: Expr, y: Expr, shape: tuple[int, ...]) -> tuple[Expr, Expr]:
    return x.broadcast(shape).ravel(), y.broadcast(shape).ravel()


def _operands(x: Expr) -> tuple[Expr, Expr]:
    """Return the expressions a and b for which each entry of the symbolic array `x` is op(a, b).

    This lets numerically unstable formulas be recognised entry by entry. Where an entry is not the result of an
    elementwise operation, as for an input or a dot product, both are the constant zero.
    """
    elementwise = ops.ELEMENTWISE[x.op]
    return Expr(x.graph, np.where(elementwise, x.a.ids, ZERO)), Expr(x.graph, np.where(elementwise, x.b.ids, ZERO))


def add(x: Expr, y: Expr, sign: int = 1) -> Expr:
    """Return x + y, or x - y if `sign` is -1, rewritten to avoid cancellation in forms such as 1 - sigmoid(u)."""
    shape = np.broadcast_shapes(x.shape, y.shape)
    x, y = _flat(x, y, shape)
    result = x + y if sign > 0 else x - y
    for other, number, other_sign, number_sign in ((y, x, sign, 1), (x, y, 1, sign)):
        if (at := number.known & ~other.known & np.isfinite(number.value)).any():
            result.ids[at] = _plus_number(other[at], other_sign, number_sign * number.value[at], result[at]).ids
    if sign < 0:
        result = _cancelled(x, y, ops.ADD, ops.SUB, result)
    return result.reshape(shape)


def _plus_number(x: Expr, sign: int, number: Floats, plain: Expr) -> Expr:
    """Return the symbolic sum sign * x + number, simplified where possible to avoid floating-point cancellation.

    Constants are added to each other first, so that (α - 1) + 1 becomes α, and a complement such as 1 - sigmoid(u)
    becomes sigmoid(-u). `sign` is 1 or -1. `plain` is the same sum without simplification, and supplies the entries to
    which neither rule applies.
    """
    result, (factor, node), (a, b) = plain.copy(), x.split(), _operands(x)
    for op, inner, rest, inner_sign, rest_sign in (
        (ops.ADD, a, b, 1, 1),
        (ops.ADD, b, a, 1, 1),
        (ops.SUB, a, b, 1, -1),
        (ops.SUB, b, a, -1, 1),
    ):
        if (at := (x.op == op) & inner.known).any():
            total = x.graph(number[at] + sign * inner_sign * inner.value[at])
            result.ids[at] = add(total, rest[at], sign * rest_sign).ids
    for (op, ratio), (multiple, complement, direction) in _COMPLEMENTS.items():
        if (at := (node.op == op) & (sign * factor == ratio * number)).any():
            result.ids[at] = ((node[at].a * direction).apply(complement) * (multiple * number[at])).ids
    return result


def _cancelled(x: Expr, y: Expr, join: int, undo: int, plain: Expr, depth: int = _DEEPEST) -> Expr:
    """Cancel y symbolically in x - y or x / y, so that (a + y) - y and (a * y) / y both become exactly a.

    (`join`, `undo`) is (ADD, SUB) for a difference and (MUL, DIV) for a quotient. y is sought through `depth` nested
    operations of x. Entries in which it is not found are taken from `plain`, the unsimplified result.
    """
    result, (a, b) = plain.copy(), _operands(x)
    for op, own, rest in ((join, a, b), (join, b, a), (undo, a, b)):
        if depth and (at := np.flatnonzero((x.op == op) & ~y.known & ~own.known)).size:
            neutral, failed = (x.graph(np.full(at.size, value)) for value in (float(join == ops.MUL), np.nan))
            left = _cancelled(own[at], y[at], join, undo, failed, depth - 1).replaced(
                own.ids[at] == y.ids[at], neutral[0]
            )
            found = left.ids != failed.ids
            result.ids[at[found]] = left[found].apply(op, rest[at[found]]).ids
    return result


def subtract(x: Expr, y: Expr) -> Expr:
    return add(x, y, -1)


def multiply(x: Expr, y: Expr) -> Expr:
    return _product(x, y, ops.MUL)


def divide(x: Expr, y: Expr) -> Expr:
    """Return x / y, cancelling a common factor, and turning exp(a) / (exp(a) + exp(b)) into sigmoid(a - b)."""
    exact = y.known.all() and (np.abs(np.frexp(y.value)[0]) == 0.5).all()
    quotient = x * (1 / y.value) if exact else _product(x, y, ops.DIV)
    if y.known.all():
        return quotient
    x, y = _flat(x, y, quotient.shape)
    result = _cancelled(x, y, ops.MUL, ops.DIV, quotient.ravel())
    for own, rest in ((y.a, y.b), (y.b, y.a)):
        if (at := y.exponential & (y.op == ops.ADD) & (own.ids == x.ids)).any():
            result.ids[at] = (log(own[at]) - log(rest[at])).apply(ops.SIGMOID).ids
    return result.reshape(quotient.shape)


def _product(x: Expr, y: Expr, op: int) -> Expr:
    """Return x * y or x / y, as `op` says, merging exp(a) and exp(b) into one exponential to avoid overflow.

    They are not merged if x or y also has another factor that is not constant, unless the division normalises a
    probability, as in a softmax. Merging would hide a shared factor by which a model's structure is recognised. For
    example, the mean and the standard deviation of a return under stochastic volatility must visibly share exp(h / 2).
    """
    plain = x.apply(op, y)
    for gated, other in [(x, y), (y, x)] if op == ops.MUL else [(x, y)]:
        harmless = op == ops.MUL and other.known.all() and np.isfinite(other.value).all()
        if (gated.op == ops.WHEN).any() and not harmless:
            return _inside_gates(*_flat(gated, other, plain.shape), op).reshape(plain.shape)
    if not (x.exponential.any() and y.exponential.any()):
        return plain
    result, (x, y) = plain.ravel().copy(), _flat(x, y, plain.shape)
    at = np.flatnonzero(x.exponential & y.exponential)
    (x_rest, x_log), (y_rest, y_log) = _factors(x[at], sums=False), _factors(y[at], sums=op == ops.DIV)
    normalises = (op == ops.DIV) & np.isin(y[at].op, (ops.ADD, ops.DOT, ops.SIGMOID, ops.ERFC))
    joined = (x_log.ids != ZERO) & (y_log.ids != ZERO) & (normalises | (x_rest.known & y_rest.known))
    exponent = x_log[joined].apply(ops.ADD if op == ops.MUL else ops.SUB, y_log[joined])
    result.ids[at[joined]] = (x_rest[joined].apply(op, y_rest[joined]) * exponent.exp()).ids
    return result.reshape(plain.shape)


def _inside_gates(x: Expr, y: Expr, op: int) -> Expr:
    """Return x * y or x / y, with switch(c, a, 0) * y rewritten as switch(c, a * y, 0), and likewise for a quotient.

    The result is then zero where the switch is off, even if y is NaN or infinite there.
    """
    at = x.op == ops.WHEN
    inner = _product(x.replaced(at, x[at].b), y, op)
    return inner.replaced(at, x[at].a.apply(ops.WHEN, inner[at]))


def _factors(x: Expr, sums: bool, depth: int = _DEEPEST) -> tuple[Expr, Expr]:
    """Factor each entry of the symbolic vector `x` as rest * exp(exponent), and return (rest, exponent).

    The caller can then multiply or divide exponentials by adding or subtracting their exponents, which avoids overflow.
    With `sums`, a factor that is a sum of exponentials is moved into the exponent too, as its logarithm. `depth` limits
    how many levels of nested products and quotients are taken apart.
    """
    rest, exponent = x.copy(), x.graph(np.zeros(x.size))
    whole = (ops.FORMS[x.op] == ops.Form.EXPONENTIAL) | (sums & x.exponential & np.isin(x.op, (ops.ADD, ops.DOT)))
    rest.ids[whole], exponent.ids[whole] = ONE, log(x[whole]).ids
    for op, in_logs in ((ops.MUL, ops.ADD), (ops.DIV, ops.SUB)):
        if depth and (at := x.exponential & (x.op == op)).any():
            (a_rest, a_log), (b_rest, b_log) = (_factors(side, sums, depth - 1) for side in (x[at].a, x[at].b))
            rest.ids[at], exponent.ids[at] = a_rest.apply(op, b_rest).ids, a_log.apply(in_logs, b_log).ids
    return rest, exponent


def power(x: Expr, y: Expr) -> Expr:
    """Return x ** y, written as exp(y log x) if y varies and x is known to be non-negative."""
    if y.known.any() or not x.non_negative.all():
        return x.apply(ops.POW, y)
    exponent = y * log(x)
    return (exponent if (x.value > 0).all() and x.known.all() else y.apply(ops.WHEN, exponent)).exp()


def sqrt(x: Expr) -> Expr:
    """Return the square root of x, with sqrt(u * u) rewritten as |u|, which cannot overflow."""
    flat = x.ravel()
    at = (flat.op == ops.MUL) & (flat.a.ids == flat.b.ids)
    return flat.sqrt().replaced(at, absolute(flat[at].a)).reshape(x.shape)


def absolute(x: Expr) -> Expr:
    return x if x.non_negative.all() else x.apply(ops.ABS)


def softplus(x: Expr) -> Expr:
    return x.apply(ops.LOG_ADD_EXP, 0.0)


def log1mexp(x: Expr) -> Expr:
    """Return log(1 - exp(x)), cancelling it exactly where x is itself log(1 - exp(u)).

    That case arises when a log survival function is computed from a log distribution function.
    """
    flat = x.ravel()
    checked = flat.op == ops.CHECKED
    valid, inner = x.graph(np.ones(x.size)).replaced(checked, flat[checked].a), flat.replaced(checked, flat[checked].b)
    at = (inner.op == ops.LOG_SUB_EXP) & (inner.a.ids == ZERO)
    return (
        x.graph.apply(ops.LOG_SUB_EXP, 0.0, flat).replaced(at, valid[at].apply(ops.WHEN, inner[at].b)).reshape(x.shape)
    )


def log1p(x: Expr) -> Expr:
    return log(add(x.graph(1.0), x))


def log(x: Expr) -> Expr:
    """Return log(x), pushed through sums, products and powers so that it cancels the exponentials inside x."""
    graph, x = x.graph, _without_double_negatives(x)
    if not x.exponential.any():
        return _plain_log(x)
    logs = np.full(len(graph), -1)

    def of(nodes: Expr) -> Expr:
        if (plain := ~nodes.exponential).any():
            logs[nodes.ids[plain]] = _plain_log(nodes[plain]).ids
        return Expr(graph, logs[nodes.ids])

    for nodes in graph.in_batches(_made_of(x)):
        logs[nodes.ids] = _log_of_exponentials(nodes, of).ids
    return of(x.ravel()).reshape(x.shape)


def _without_double_negatives(x: Expr) -> Expr:
    """Simplify a * (b * e) to (a b) * e, where a and b are negative constants and e is exponential-like.

    Here e is an expression whose logarithm has a numerically stable form, such as exp(u) or erfc(u). The pattern arises
    from -(erf(u) - 1), for example. With the two signs cancelled, `log` can recognise e and use that form.
    """
    flat = x.ravel()
    outer, rest = flat.split()
    inner, rest = rest.split()
    at = (outer < 0) & (inner < 0) & rest.exponential
    return flat.replaced(at, rest[at] * (outer * inner)[at]).reshape(x.shape)


def _made_of(x: Expr) -> Ids:
    """Find the subexpressions of x whose logarithms are needed to compute log(x) without overflow.

    For x = exp(u) + exp(v), these are exp(u), exp(v) and x itself. The result holds their indices in the expression
    graph, with operands before the operations that use them.
    """
    graph, seen = x.graph, np.zeros(len(x.graph), bool)
    nodes = x.ravel()
    while (nodes := Expr(graph, np.unique(nodes.ids[nodes.exponential & ~seen[nodes.ids]]))).size:
        seen[nodes.ids] = True
        form, (left, right, _) = ops.FORMS[nodes.op], graph.operands(nodes.ids[nodes.op == ops.DOT])
        inner = (nodes.op != ops.DOT) & (form != ops.Form.EXPONENTIAL)
        first, second = nodes[inner & (form != ops.Form.GATE)].a, nodes[inner & (form != ops.Form.POWER)].b
        nodes = Expr(graph, np.r_[first.ids, second.ids, left, right])
    return np.flatnonzero(seen)


def _log_of_exponentials(nodes: Expr, of: Callable[[Expr], Expr]) -> Expr:
    """Return numerically stable logarithms of expressions that are built from exp, sigmoid or erfc.

    For example, log(exp(a)) becomes a, and the log of a sum becomes a log-sum-exp. All the expressions in `nodes` must
    have the same outermost operation. `of` is the function that returns the logarithms of their operands.
    """
    graph, op, a, b = nodes.graph, nodes.op[0], nodes.a, nodes.b
    if op == ops.DOT:
        left, right, group = graph.operands(nodes.ids)
        return _log_sums(of(Expr(graph, left)) + of(Expr(graph, right)), group)
    rules: dict[int, Callable[[], Expr]] = {
        ops.EXP: lambda: a,
        ops.SIGMOID: lambda: -softplus(-a),
        ops.ERFC: lambda: (a * -math.sqrt(2)).apply(ops.LOG_NDTR) + math.log(2),
        ops.ADD: lambda: of(a).apply(ops.LOG_ADD_EXP, of(b)),
        ops.SUB: lambda: of(a).apply(ops.LOG_SUB_EXP, of(b)),
        ops.MUL: lambda: of(a) + of(b),
        ops.DIV: lambda: of(a) - of(b),
        ops.SQRT: lambda: of(a) * 0.5,
        ops.VARIANCE: lambda: of(a) * 2.0,
        ops.POW: lambda: b.apply(ops.WHEN, b * of(a)),
        ops.WHEN: lambda: a.apply(ops.CHECKED, of(b)),
    }
    return rules[op]()


def _log_sums(logs: Expr, group: Ids) -> Expr:
    """Return the symbolic log-sum-exp of the entries of `logs` within each group.

    `group` gives each entry's group, and must be sorted. Neighbouring entries are combined in pairs by log-add-exp
    until each group has one left.
    """
    while (follows := np.r_[False, group[1:] == group[:-1]]).any():
        rank = np.arange(group.size) - np.searchsorted(group, group)
        second = np.flatnonzero(follows & (rank % 2 == 1))
        logs = logs.replaced(second - 1, logs[second - 1].apply(ops.LOG_ADD_EXP, logs[second]))[rank % 2 == 0]
        group = group[rank % 2 == 0]
    return logs


def _plain_log(x: Expr) -> Expr:
    """Return the symbolic log(x), using numerically accurate forms where x is 1 ± u or ±expm1(u).

    It makes no attempt to cancel the log against an exponential in x.
    """
    flat = x.ravel()
    op, a, b = flat.op, flat.a, flat.b
    factor, node = flat.split()
    cases: list[tuple[np.ndarray, Callable[[np.ndarray], Expr]]] = [
        ((op == ops.ADD) & (a.ids == ONE), lambda at: b[at].apply(ops.LOG1P)),
        ((op == ops.SUB) & (a.ids == ONE), lambda at: (-b[at]).apply(ops.LOG1P)),
        (op == ops.VARIANCE, lambda at: _plain_log(a[at]) * 2.0),
        ((node.op == ops.EXPM1) & (factor == 1), lambda at: node[at].a.apply(ops.LOG_SUB_EXP, 0.0)),
        ((node.op == ops.EXPM1) & (factor == -1), lambda at: x.graph.apply(ops.LOG_SUB_EXP, 0.0, node[at].a)),
    ]
    result, rest = flat.copy(), np.ones(flat.size, bool)
    for at, rule in cases:
        if at.any():
            result.ids[at], rest = rule(at).ids, rest & ~at
    result.ids[rest] = flat[rest].log().ids
    return result.reshape(x.shape)
