"""Find the data that a model uses both as observations and as their lags, and continue them with the forecast.

The graph shows a lag when one array, a `pm.Data` or a constant tensor, reaches both the observed value of a variable
and the parameters of a distribution, as in `pm.Normal("y", rho * data[:-1], observed=data[1:])`.
"""

from collections.abc import Collection, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from pytensor.graph.traversal import ancestors
from pytensor.scalar import Cast, Sub
from pytensor.tensor.math import Dot
from pytensor.tensor.shape import Shape, Shape_i

from pymc_latent._compat import ASSIGNING, INDEXING, is_random
from pymc_latent.graph.algebra import substitute
from pymc_latent.graph.errors import Unreadable
from pymc_latent.graph.expression import Expr, Floats
from pymc_latent.graph.indices import Mask
from pymc_latent.kernels.expression import operations as ops
from pymc_latent.results.time.families import LOCATIONS, before_broadcast
from pymc_latent.results.time.future import Future
from pymc_latent.results.time.translation import FAILURES
from pymc_latent.terms.families import Family, family

Futures = dict[Any, tuple[int, Expr]]  # the time axis of each variable, and the leaves that stand for its future
# How to undo an operation: its unknown operand, from its result and its other operand.
_UNDO_FIRST = {
    ops.ADD: lambda result, other: result - other,
    ops.SUB: lambda result, other: result + other,
    ops.MUL: lambda result, other: result / other,
    ops.DIV: lambda result, other: result * other,
    ops.LOG: lambda result, _: result.exp(),
    ops.LOG1P: lambda result, _: result.apply(ops.EXPM1),
    ops.EXP: lambda result, _: result.log(),
    ops.SQRT: lambda result, _: result * result,
}
_UNDO_SECOND = _UNDO_FIRST | {
    ops.SUB: lambda result, other: other - result,
    ops.DIV: lambda result, other: other / result,
}


@dataclass(frozen=True, eq=False)
class Response:
    """An observed variable whose values are taken from data that also supply lags.

    `value` is the tensor of its observations, and `data` maps the arrays behind it to their time axes. `mean` is None,
    unless the variable is a residual: observed at zero, with a symmetric distribution around `mean - value`. That is
    how a model states the density of a series with missing values. If the residual is `(value - mean) @ U`, as in a
    recursive VAR, `mixing` is U. `is_fed_back` is False if only the observations hold lags, as differences do.
    """

    variable: Any
    value: Any
    data: dict[Any, int]
    mean: Any = None
    mixing: Any = None
    is_fed_back: bool = True


def find_responses(future: Future, time_dims: Collection[str]) -> list[Response]:
    """Return the observed variables whose data also reach the parameters of a distribution, and the residuals."""
    model, found = future.model, []
    for rv in model.observed_RVs:
        value, mean, mixing = _as_residual(future, rv) or (_without_cast(model.rvs_to_values[rv]), None, None)
        sources = _sources(future, [value])
        shared = regressors(future, future.now.shape(value), None if mean is None else [mean]) if sources else []
        used = [data for data in sources if data in shared] or ([] if mean is None else sources)
        axes = {data: _time_axis(future, value, data, time_dims) for data in used}
        if data := {data: axis for data, axis in axes.items() if axis is not None}:
            found.append(Response(rv, value, data, mean, mixing))
        elif data := _differenced(future, value, sources, time_dims):
            found.append(Response(rv, value, data, is_fed_back=False))
    return [response for response in found if not _is_start(future, response, found)]


def regressors(future: Future, shape: tuple[int, ...], tensors: list[Any] | None = None) -> list[Any]:
    """Return the arrays of data that reach `tensors`, by default the parameters of any distribution, time by time.

    `shape` is that of an observed variable. The search stops at summaries, such as a mean that scales a prior.
    """
    parameters = (tensor for rv in future.model.basic_RVs for tensor in rv.owner.inputs)
    return _sources(future, parameters if tensors is None else tensors, max(shape, default=1) // 2 + 1)


def continue_data(future: Future, responses: list[Response], partial: Mapping[Any, Floats]) -> Futures:
    """Extend the data behind `responses` by the future values of those variables, which are still to be drawn.

    Return each variable's time axis, and the leaves that stand for its future. A variable is left out if its data
    cannot be recovered from it. Data that have been extended stay as they are. `partial` has the future of others, with
    NaN where it is to follow from the variables.
    """
    graph = future.graph
    axes = {data: axis for each in responses for data, axis in each.data.items() if data not in future.extended}
    longer = {data: future.with_unknown(data, axis, partial.get(data)) for data, axis in axes.items()}
    unknown = graph.join(longer.values())
    unknown = unknown[~unknown.known]
    trial, ahead = future.extension(longer), {}
    for response in responses:
        with suppress(*FAILURES):
            past, whole = future.now.expr(response.value), trial.expr(response.value)
            axis = int(np.argmax(np.subtract(whole.shape, past.shape)))
            again, new = (Expr(graph, ids) for ids in np.split(whole.ids, [past.shape[axis]], axis))
            if new.shape[axis] == future.steps:
                future.require_same_past(past, again, response.variable.name)
                ahead[response.variable] = axis, new

    solution, leaves = _solve(future, unknown, ahead)
    for data, series in longer.items():
        future.replace(data, Expr(graph, np.vectorize(lambda node: solution.get(node, node))(series.ids)))
        if unexplained := [node for node in series.ids[~series.known].tolist() if node not in solution]:
            future.forbid(np.array(unexplained), data)
    return leaves


def skips_first_time(future: Future, value: Any, data: Any, axis: int) -> bool:
    """Return whether the observations `value` leave out the first time of `data`, as they do if it is only a lag."""
    return not _times_used(future, value, data, axis)[0]


def _times_used(future: Future, value: Any, data: Any, axis: int) -> Mask:
    entries = future.graph.leaves(np.ones(future.now.shape(data)))
    used = future.graph.ancestors(future.extension({data: entries}, steps=0).expr(value))
    return np.asarray(np.isin(np.moveaxis(entries.ids, axis, 0), used).reshape(entries.shape[axis], -1).any(axis=1))


def _differenced(future: Future, value: Any, sources: list[Any], time_dims: Collection[str]) -> dict[Any, int]:
    """Return the time axes of the `pm.Data` among `sources` of which `value` uses every time, and yet has fewer."""
    size = future.now.expr(value).size
    longer = [data for data in sources if data in future.model.data_vars and size < future.now(data).size < 2 * size]
    axes = {data: _time_axis(future, value, data, time_dims) for data in longer}
    return {
        data: axis for data, axis in axes.items() if axis is not None and _times_used(future, value, data, axis).all()
    }


def _is_start(future: Future, response: Response, others: list[Response]) -> bool:
    """Return whether a variable holds only the first values of data that a larger one continues."""
    size = future.now.expr(response.value).size
    for other in (other for other in others if future.now.expr(other.value).size > size):
        for data in response.data.keys() & other.data.keys():
            used = _times_used(future, response.value, data, other.data[data])
            if not used[used.size // 2 :].any():
                return True
    return False


def is_observed_at_zero(future: Future, rv: Any) -> bool:
    """Return whether `rv` is observed at zero throughout, with a symmetric distribution, as a residual is."""
    return rv in future.model.observed_RVs and family(rv) in LOCATIONS and not np.any(future.now(rv))


def _as_residual(future: Future, rv: Any) -> tuple[Any, Any, Any] | None:
    """Return the series, its mean and any mixing matrix, if `rv` is a residual; see `Response`."""
    if not is_observed_at_zero(future, rv):
        return None
    location, mixing = before_broadcast(rv.owner.op.dist_params(rv.owner)[LOCATIONS[family(rv)]]), None
    is_product = location.owner is not None and type(getattr(location.owner.op, "core_op", location.owner.op)) is Dot
    if is_product and family(rv) in (Family.NORMAL, Family.STUDENT_T):
        location, mixing = location.owner.inputs
        if location.ndim != 2 or future.now.shape(mixing) != future.now.shape(rv)[-1:] * 2:
            return None
    if not _is_difference(location):
        return None
    first, second = location.owner.inputs
    readings = [(first, second), (second, first)]
    while _is_difference(first):  # as in y - a - b
        first, second = first.owner.inputs[0], first.owner.inputs[1] + second
        readings.append((first, second))
    # If all parameters are fixed, the mean too is made of data. But it takes more operations.
    for series, mean in sorted(readings, key=lambda reading: len(list(ancestors(reading[:1])))):
        is_whole = series.ndim == rv.ndim and future.now.shape(series) == future.now.shape(rv)
        if is_whole and np.isin(future.now.expr(series).op, (ops.CONST, ops.LEAF)).all() and _sources(future, [series]):
            return series, mean, mixing
    return None


def _is_difference(tensor: Any) -> bool:
    return tensor.owner is not None and type(getattr(tensor.owner.op, "scalar_op", None)) is Sub


def _without_cast(value: Any) -> Any:
    is_cast = value.owner is not None and type(getattr(value.owner.op, "scalar_op", None)) is Cast
    return value.owner.inputs[0] if is_cast else value


def _sources(future: Future, tensors: Iterable[Any], least: int = 1) -> list[Any]:
    """Return the arrays of data whose values reach `tensors`, through arrays of at least `least` entries."""
    stack, seen = list(tensors), {}
    while stack:
        top = stack.pop()
        if top in seen or not getattr(top.type, "ndim", 0) or top in future.model.basic_RVs:
            continue
        seen[top] = top.owner is None
        if top.owner is None or type(op := top.owner.op) in (Shape, Shape_i):
            continue
        if least == 1 or is_random(top) or _may_have_entries(future, top, least):
            is_indexed = isinstance(op, INDEXING) and not future.now.expr(top.owner.inputs[0]).size < least
            stack += top.owner.inputs[: 1 if is_indexed else 2 if isinstance(op, ASSIGNING) else None]
    return [variable for variable, is_data in seen.items() if is_data]


def _may_have_entries(future: Future, tensor: Any, least: int) -> bool:
    try:
        return bool(np.prod(future.now.shape(tensor)) >= least)
    except Unreadable:
        return True


def _time_axis(future: Future, value: Any, data: Any, time_dims: Collection[str]) -> int | None:
    """Return the axis of `data` that is time, or None if the observations `value` grow along none."""
    if data.ndim == 1:
        return 0
    shape, before = future.now.shape(data), future.now.shape(value)
    dims = future.model.named_vars_to_dims.get(data.name) or [None] * data.ndim
    ranks = {}
    for axis in range(data.ndim):
        trial = future.extension({data: future.with_unknown(data, axis)}, windows={max(before)})
        with suppress(*FAILURES):
            if trial.shape(value) != before:
                ranks[axis] = dims[axis] in time_dims, skips_first_time(future, value, data, axis), shape[axis]
    return max(ranks, key=ranks.__getitem__, default=None)


def _solve(future: Future, unknown: Expr, ahead: Futures) -> tuple[dict[int, int], Futures]:
    """Express the `unknown` future data by the future observations, which `ahead` has in terms of those data.

    Return a map from each unknown that could be solved for to its solution, as node numbers, and the time axis and the
    leaves of each variable that could be used.
    """
    graph, solution = future.graph, dict[int, int]()
    leaves: Futures = {}
    transformed: Futures = {}
    for variable, (axis, new) in ahead.items():
        nodes = new.ids.ravel().tolist()
        if not np.isin(nodes, unknown.ids).all():
            transformed[variable] = axis, graph.leaves(np.ones(new.shape))
        elif len(set(nodes) - solution.keys()) == new.size:  # the observations are entries of the data
            solution |= {node: node for node in nodes}
            leaves[variable] = axis, new
    for step in range(future.steps):
        for variable, (axis, observations) in transformed.items():
            old, known = (Expr(graph, list(nodes)) for nodes in (solution, solution.values()))
            formulas = Expr(graph, ahead[variable][1].ids.take(step, axis)).ravel()
            formulas = substitute(formulas, old, known) if solution else formulas
            left = unknown[~np.isin(unknown.ids, old.ids)]
            if (found := _undo(formulas, Expr(graph, observations.ids.take(step, axis)).ravel(), left)) is None:
                return _solve(future, unknown, {other: each for other, each in ahead.items() if other is not variable})
            solution |= found
    return solution, leaves | transformed


def _undo(formulas: Expr, results: Expr, unknown: Expr) -> dict[int, int] | None:
    """Solve formulas[i] = results[i], each for one `unknown` that it uses once. Return None if that cannot be done."""
    moving, found = formulas.graph.descendants(unknown), {}
    for entry in range(formulas.size):
        formula, result = formulas[entry], results[entry]
        while (op := int(formula.op)) in _UNDO_FIRST:
            first, second = moving[formula.a.ids], moving[formula.b.ids] and not ops.UNARY[op]
            if first == second:
                return None
            undo, inner, other = (_UNDO_FIRST, formula.a, formula.b) if first else (_UNDO_SECOND, formula.b, formula.a)
            formula, result = inner, undo[op](result, other)
        if formula.ids not in unknown.ids or int(formula.ids) in found:
            return None
        found[int(formula.ids)] = int(result.ids)
    return found
