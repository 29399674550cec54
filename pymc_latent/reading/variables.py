"""Reads the free variables' bounds and transforms, and jitters values within those bounds."""

from collections.abc import Iterable
from types import NoneType
from typing import Any

import numpy as np
from pymc.distributions.transforms import Interval
from pymc.logprob.transforms import CircularTransform, IntervalTransform, LogOddsTransform, LogTransform
from pytensor.graph.traversal import ancestors
from scipy.special import expit

from pymc_latent._compat import default_transform, is_random
from pymc_latent.graph.errors import Unreadable
from pymc_latent.graph.evaluate import State, python_calls
from pymc_latent.graph.expression import Expr, Floats
from pymc_latent.graph.rules import maximum, minimum
from pymc_latent.graph.translate import Translator
from pymc_latent.kernels.expression import operations as ops
from pymc_latent.terms.families import COVARIANCES, Family, family
from pymc_latent.terms.term import Transform, Variable

_FIXED_RANGES = {NoneType: (-np.inf, np.inf), LogTransform: (0, np.inf), LogOddsTransform: (0, 1)}
_PERIODIC = (ops.SIN, ops.COS, ops.FLOOR)


def _range(translator: Translator, rv: Any, pymc_transform: Any) -> tuple[Expr, Expr] | None:
    """Return the lower and upper bounds that a PyMC transform, such as log or interval, imposes on a variable.

    `rv` is the variable, and the bounds are symbolic. The result is None unless `pymc_transform` is one of the known
    elementwise transforms.
    """
    kind, graph = type(pymc_transform), translator.graph
    if kind in _FIXED_RANGES:
        low, high = _FIXED_RANGES[kind]
        return graph(low), graph(high)
    if kind not in (Interval, IntervalTransform):
        return None
    *ends, _, _ = pymc_transform.get_a_and_b(rv.owner.inputs)
    lower, upper = (translator.expr(end) if hasattr(end, "owner") else graph(end) for end in ends)
    return lower, upper


def transform_graphs(rv: Any, pymc_transform: Any) -> list[Any]:
    """Return PyTensor graphs that contain every input on which a variable's transform depends."""
    if type(pymc_transform) in _FIXED_RANGES:
        return []
    image = pymc_transform.forward(rv.type(), *rv.owner.inputs)
    return [pymc_transform.backward(image, *rv.owner.inputs)]


def _follows_variables(rv: Any, pymc_transform: Any) -> bool:
    """Return whether a variable's transform depends on other random variables."""
    return any(map(is_random, ancestors(transform_graphs(rv, pymc_transform))))


def read_variable(translator: Translator, rv: Any, pymc_transform: Any) -> Variable:
    """Return a free variable with its bounds: those of its distribution's support, narrowed by its transform."""
    graph, leaves, default = translator.graph, translator.expr(rv), default_transform(rv)
    support, image = _range(translator, rv, default), _range(translator, rv, pymc_transform)
    lower, upper, foreign = graph(-np.inf), graph(np.inf), None
    if support is None or image is None:
        if type(pymc_transform) is not type(default) and _follows_variables(rv, pymc_transform):
            raise Unreadable(f"the transform of '{rv.name}' depends on other variables")
        foreign = f"it has the transform {type(default if image else pymc_transform).__name__}"
    elif all(b.known.all() or np.array_equal(a.ids, b.ids) for a, b in zip(support, image, strict=True)):
        ends = zip((maximum, minimum), support, image, strict=True)
        lower, upper = (own if np.array_equal(own.ids, end.ids) else tighter(own, end) for tighter, own, end in ends)
        sides = zip((lower, upper), support, image, strict=True)
        if any(not both.known.all() and both is not own and np.isfinite(end.value).any() for both, own, end in sides):
            foreign = "its transform narrows a support that depends on other variables"
    else:
        raise Unreadable(f"the transform of '{rv.name}' has bounds that depend on other variables")
    if rv.dtype in ("float16", "float32"):
        foreign = "it is not in double precision"
    graph.assume_non_negative(leaves[np.broadcast_to(lower.known & (lower.value >= 0), leaves.shape)])
    return Variable(rv, leaves, lower.broadcast(leaves.shape), upper.broadcast(leaves.shape), foreign)


def read_transform(translator: Translator, variable: Variable, value: Any, pymc_transform: Any) -> Transform | None:
    """Convert PyMC's unconstraining transform of a variable to expressions that the compiled samplers can evaluate.

    The result holds the forward map, its inverse and the log Jacobian. `value` is the variable's PyMC value variable.
    Returns None unless the transform can be compiled, depends on no other variable, and is either one to one or PyMC's
    circular transform.
    """
    graph, rv = translator.graph, variable.rv
    if pymc_transform is None:
        return None
    forward, free, backward = translate_transform(translator, rv, value, pymc_transform)  # may raise `Unreadable`
    if not variable.continuous or _follows_variables(rv, pymc_transform):
        return None
    try:
        log_jacobian = translator.given({value: free}).expr(pymc_transform.log_jac_det(value, *rv.owner.inputs)).sum()
    except (Unreadable, NotImplementedError):
        return None
    if python_calls(graph.join([forward, backward, log_jacobian])):
        return None
    transform = Transform(
        variable.leaves, free, forward, backward, log_jacobian, periodic=type(pymc_transform) is CircularTransform
    )
    return transform if transform.periodic or _is_one_to_one(transform) else None


def _is_one_to_one(transform: Transform) -> bool:
    """Return whether a transform is invertible: it has no periodic operation, and `forward` undoes `backward`."""
    graph = transform.free.graph
    between = graph.ancestors(transform.backward, known=~graph.descendants(transform.free))
    if np.isin(graph.nodes.op[between], _PERIODIC).any():
        return False
    state, offsets = State(graph), np.random.default_rng(0).uniform(0.5, 1.5, transform.free.shape)
    for free in (transform.free.value + offsets, -transform.free.value - offsets, offsets, -offsets):
        state[transform.free] = free
        state[transform.leaves] = state.evaluate(transform.backward)
        # Rounding can cost digits, or give NaN. A fold gives the other sign.
        if (abs(state.evaluate(transform.forward) + free) < 1e-6 * abs(free)).any():
            return False
    return True


def translate_transform(translator: Translator, rv: Any, value: Any, pymc_transform: Any) -> tuple[Expr, Expr, Expr]:
    """Return both directions of the transform between a variable x and its unconstrained value u, as expressions.

    The three results are u in terms of x, new expression-graph inputs to hold u, and x in terms of those inputs.
    """
    forward = translator.expr(pymc_transform.forward(rv, *rv.owner.inputs))
    free = translator.graph.leaves(State(translator.graph).evaluate(forward))
    return forward, free, translator.given({value: free}).expr(pymc_transform.backward(value, *rv.owner.inputs))


def count_states(translator: Translator, rv: Any) -> int:
    """Return how many values each entry of a Bernoulli, categorical or Markov chain can take; zero for any other."""
    kind, node = family(rv), rv.owner
    if kind in (Family.CATEGORICAL, Family.MARKOV_CHAIN):
        return translator.shape(node.op.dist_params(node)[0])[-1]
    return 2 if kind is Family.BERNOULLI else 0


def is_covariance(variable: Variable) -> bool:
    return family(variable.rv) in COVARIANCES


def disperse(state: State, variables: Iterable[Variable], rng: np.random.Generator, size: float) -> None:
    """Move variables at random within their supports, by up to `size` on the unconstrained scale."""
    for variable in variables:
        x = state[variable.leaves]
        step = rng.uniform(-1, 1, x.shape) * size
        if is_covariance(variable):
            root = np.linalg.cholesky(x) @ (np.eye(x.shape[-1]) + 0.4 * np.tril(step))
            state[variable.leaves] = root @ root.mT
        elif transform := variable.transform:
            state[transform.free] = state.evaluate(transform.forward) + rng.uniform(-1, 1, transform.free.shape) * size
            state[transform.leaves] = state.evaluate(transform.backward)
        elif variable.continuous and not variable.foreign:
            lower, upper = bounds_at(state, variable)
            state[variable.leaves] = shifted(x, lower, upper, step)


def bounds_at(state: State, variable: Variable) -> Floats:
    """Return a variable's lower and upper bounds at the point `state`, stacked along a new first axis of length 2."""
    bounds = state.graph.join([variable.lower, variable.upper])
    return (bounds.value if bounds.known.all() else state.evaluate(bounds)).reshape(2, *variable.leaves.shape)


def shifted(x: Floats, lower: Floats, upper: Floats, step: Floats | float) -> Floats:
    """Add `step` to bounded values on their unconstrained (log or logit) scale, and transform them back."""
    with np.errstate(all="ignore"):
        between = lower + (upper - lower) * expit(np.log((x - lower) / (upper - x)) + step)
        unbounded_below = np.where(np.isfinite(upper), upper - (upper - x) * np.exp(step), x + step)
        otherwise = np.where(np.isfinite(lower), lower + (x - lower) * np.exp(step), unbounded_below)
    return np.where(np.isfinite(upper - lower), between, otherwise)


def indicator_bounds(potential: Expr, leaves: Expr) -> tuple[Expr, Expr] | None:
    """Return the lower and upper bounds that a `pm.Potential` imposes on the sampled values `leaves`.

    Returns None unless the potential is a pure box constraint on those values: constant inside the box, and -inf
    outside.
    """
    graph = leaves.graph
    moving = graph.descendants(leaves)
    position = {node: k for k, node in enumerate(leaves.ids.tolist())}
    bounds = [graph(np.full(leaves.size, -np.inf)), graph(np.full(leaves.size, np.inf))]
    nodes = graph.nodes
    # Each pending node is part of the sum (None), or a condition that must be true or must be false.
    pending: list[tuple[int, bool | None]] = [(node, None) for node in potential.ids.ravel().tolist()]
    while pending:
        node, holds = pending.pop()
        op, a, b = nodes.op[node], int(nodes.a[node]), int(nodes.b[node])
        if not moving[node]:
            continue
        if holds is None and op == ops.DOT:
            left, right, _ = graph.operands(np.array([node]))
            if not (nodes.value[left] > 0).all() or not Expr(graph, left).known.all():
                return None
            pending += [(child, None) for child in right.tolist()]
        elif (holds is None and op == ops.ADD) or (holds, op) in ((True, ops.MUL), (False, ops.MAX)):
            pending += [(a, holds), (b, holds)]
        elif holds is None and op == ops.LOG:
            pending.append((a, True))
        elif holds is None and op == ops.WHEN and nodes.value[b] == -np.inf:
            pending.append((a, False))
        elif holds is None and op == ops.CHECKED:
            pending += [(a, True), (b, None)]
        elif holds is not None and op == ops.EQ and a == ops.ZERO:
            pending.append((b, not holds))
        elif holds is not None and op == ops.EQ and a == ops.ONE and nodes.op[b] in (ops.LT, ops.LE):
            pending.append((b, holds))
        elif holds is not None and op in (ops.LT, ops.LE) and moving[a] != moving[b]:
            leaf, limit = (a, b) if moving[a] else (b, a)
            side, end = int(bool(moving[a]) == holds), Expr(graph, limit)
            if nodes.op[leaf] == ops.MUL:  # such as a probit's latent value, times the sign of its observation
                (factor,), rest = Expr(graph, [leaf]).split()
                leaf, side, end = int(rest.ids[0]), side if factor > 0 else 1 - side, end / factor
            ends = {side: end}
            if side and nodes.op[leaf] == ops.ABS:  # an upper limit on the magnitude
                leaf, ends[0] = int(nodes.a[leaf]), -ends[side]
            if leaf not in position:
                return None
            for side, end in ends.items():
                bounds[side].ids[position[leaf]] = (maximum, minimum)[side](bounds[side][position[leaf]], end).ids
        else:
            return None
    return bounds[0], bounds[1]
