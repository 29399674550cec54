"""Rewrites a non-centred path, written as a `cumsum` or linear `scan` of shocks, in its centred parameterisation.

The recursion is x[t] = mean[t] + scale[t] z[t], with the mean linear in earlier states. If the shocks z are a free
variable, the states x are sampled in their place, and z = (x - mean) / scale is computed from them. For normal z, the
density of x, which includes the Jacobian 1 / |scale|, is that of a Gaussian Markov path. So the same samplers apply
however the user wrote the path.
"""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from pytensor.graph.traversal import ancestors, toposort
from pytensor.scan.op import Scan
from pytensor.tensor.extra_ops import CumOp

from pymc_latent.graph.algebra import Nonlinear, affine, substitute
from pymc_latent.graph.components import owners
from pymc_latent.graph.errors import Unreadable
from pymc_latent.graph.expression import Expr, Graph
from pymc_latent.graph.indices import Ids
from pymc_latent.graph.loops import at_all_times, starts_of
from pymc_latent.graph.translate import Translator
from pymc_latent.kernels.expression import operations as ops
from pymc_latent.kernels.expression.graph import SEVERAL
from pymc_latent.reading.processes import PROCESSES, ShiftedReader
from pymc_latent.reading.variables import count_states
from pymc_latent.reading.vector_processes import concatenate
from pymc_latent.terms.families import LOCATION_SCALE, Family, family
from pymc_latent.terms.reader import Reader
from pymc_latent.terms.term import Centring, Term, Transition, Variable

_Discrete = list[tuple[Expr, int]]  # the leaves of discrete variables, and how many values they take, if that is known
_SHORTEST = 5  # times in a path
_MOST_FIXED = 4  # times at its start that have no shock


@dataclass(frozen=True)
class _RecursiveOutput:
    """An output of a `cumsum` or `scan`, written as the recursion states[t] = update[t] over n times.

    `states` are new inputs of the expression graph that stand for the output's entries, and `update` gives each in
    terms of the earlier states. `positions`, of shape (n, ...), locates the states in the flattened PyTensor variable
    `output`.
    """

    output: Any
    positions: Ids
    states: Expr
    update: Expr


def _read_cumsum(node: Any, translator: Translator) -> tuple[list[_RecursiveOutput], dict[Any, Expr]]:
    """Write a `cumsum` as the recursion x[t] = x[t - 1] + step[t], with the states x as new unknowns.

    Returns that recursion in a list, and a mapping from the PyTensor output to x.
    """
    graph, (output,), axis = translator.graph, node.outputs, node.op.axis or 0
    steps = translator.expr(node.inputs[0])
    steps = steps.ravel() if node.op.axis is None else steps
    positions = np.moveaxis(np.arange(steps.size).reshape(steps.shape), axis, 0)
    whole = graph.leaves(np.zeros(steps.shape))
    states, update = whole.ravel()[positions], steps.ravel()[positions]
    update.ids[1:] = (states[:-1] + update[1:]).ids
    return [_RecursiveOutput(output, positions, states, update)], {output: whole}


def _read_scan(node: Any, translator: Translator) -> tuple[list[_RecursiveOutput], dict[Any, Expr]]:
    """Write each recurrent output of a `scan` as a recursion x[t] = f(earlier states), with x as new unknowns.

    Returns the recursions, and a mapping from each PyTensor output to its expression in those unknowns. Both are empty
    for an unsupported loop, such as one with a stopping condition.
    """
    graph, op, n = translator.graph, node.op, translator(node.inputs[0])
    starts = starts_of(node, translator)
    if isinstance(n, Expr) or op.info.as_while or len(node.outputs) != len(starts) + op.info.n_nit_sot or not starts:
        return [], {}
    wholes = [concatenate([start, graph.leaves(np.zeros((n, *start.shape[1:])))], 0) for start in starts]
    results = at_all_times(node, translator, wholes, op.inner_outputs)
    recursions = [
        _RecursiveOutput(output, np.arange(whole.size).reshape(whole.shape)[-n:], whole[-n:], update)
        for output, whole, update in zip(node.outputs, wholes, results, strict=False)
    ]
    return recursions, dict(zip(node.outputs, [*wholes, *results[len(wholes) :]], strict=True))


@dataclass(frozen=True)
class Centred:
    """The result of reparameterising a model's non-centred latent paths, so that states are sampled and not shocks.

    `givens` maps each random variable, and each output of a `cumsum` or `scan` recursion, to its expression in the
    quantities now sampled. `leaves` maps each free variable that might serve as a path's shocks to the quantities
    sampled for it: the path's states if it was reparameterised, and otherwise its own entries. `centrings` maps each
    reparameterised variable to the change of variables between its shocks and the states.
    """

    givens: dict[Any, Any]
    leaves: dict[Any, Expr]
    centrings: dict[Any, Centring]

    def substituted(self, old: Expr, new: Expr) -> "Centred":
        """Return a copy of this reparametrised model, with `new` substituted for `old` in all its expressions.

        It serves, for example, to replace a path's shocks z by (x - mean) / scale, once its states x are the unknowns.
        """

        def anew(x: Any) -> Any:
            return substitute(x, old, new) if isinstance(x, Expr) else x

        return Centred(
            {key: anew(value) for key, value in self.givens.items()},
            self.leaves,
            {rv: replace(c, mean=anew(c.mean), scale=anew(c.scale)) for rv, c in self.centrings.items()},
        )


def _operations(model: Any) -> list[Any]:
    """Return the `scan` and `cumsum` nodes of a model's PyTensor graph, in topological order."""
    nodes = toposort([*model.basic_RVs, *model.potentials])
    return [node for node in nodes if type(node.op) is Scan or (type(node.op) is CumOp and node.op.mode == "add")]


def recursion_inputs(model: Any) -> list[Any]:
    """Return the free variables that feed a `cumsum` or a `scan`, whether or not it is a linear Markov path."""
    read = set(ancestors([x for node in _operations(model) for x in node.inputs], blockers=model.free_RVs))
    return [rv for rv in model.free_RVs if rv in read]


def centre(model: Any, graph: Graph, givens: dict[Any, Any], kept: Collection[str]) -> Centred:
    """Reparametrise a model's non-centred latent paths, so that the states are sampled in place of their shocks.

    This applies to paths that the model builds from shocks by a linear recursion, with `cumsum` or `scan`. The
    variables named in `kept` stay as they are declared.
    """
    families = (*LOCATION_SCALE, Family.RANDOM_WALK)
    shocks = [rv for rv in model.free_RVs if family(rv) in families and rv.name not in kept and rv.dtype == "float64"]
    shocks = [rv for rv in shocks if model.rvs_to_transforms[rv] is None and givens[rv].size >= _SHORTEST]
    centred, declared = Centred(givens, {rv: givens[rv] for rv in shocks}, {}), Translator(graph, givens)
    discrete = [(givens[rv], count_states(declared, rv)) for rv in model.free_RVs if "float" not in rv.dtype]
    for node in _operations(model) if shocks else ():
        try:
            centred = _centre_operation(node, centred, declared, discrete) or centred
        except (Nonlinear, Unreadable):
            continue
    centrings = {rv: replace(c, shocks=centred.givens[rv]) for rv, c in centred.centrings.items()}
    return replace(centred, centrings=centrings)


def _centre_operation(node: Any, centred: Centred, declared: Translator, discrete: _Discrete) -> Centred | None:
    """Rewrite one `cumsum` or `scan` in the centred parameterisation, with its states as unknowns in place of shocks.

    `node` is the PyTensor operation, and `centred` is the model as reparametrised so far. The result is a copy of
    `centred` in which this operation is centred too. It is None if the path is too short, or if one of the operation's
    outputs is not driven by a free variable that can serve as its shocks.
    """
    graph = declared.graph
    read = _read_scan if type(node.op) is Scan else _read_cumsum
    recursions, outputs = read(node, Translator(graph, centred.givens))
    if not recursions or len(recursions[0].positions) < _SHORTEST:
        return None
    states = graph.join(recursion.states for recursion in recursions)
    affine(graph.join(recursion.update for recursion in recursions), states)  # or it is not linear
    # The updates travel with the values, so that each change of leaves reaches them too.
    centred = replace(centred, givens=centred.givens | outputs | {r.states: r.update for r in recursions})
    for recursion in recursions:
        update = centred.givens[recursion.states]
        used = np.isin(np.arange(len(graph)), graph.ancestors(update))
        candidates = [rv for rv, leaves in centred.leaves.items() if used[leaves.ids].sum() >= _SHORTEST - 1]
        candidates.sort(key=lambda rv: (rv in centred.centrings, family(rv) is Family.RANDOM_WALK))
        options = (_driven_by(rv, replace(recursion, update=update), centred, declared, discrete) for rv in candidates)
        if (found := next(filter(None, options), None)) is None:
            return None
        centred = found
    return replace(centred, givens={key: x for key, x in centred.givens.items() if not isinstance(key, Expr)})


def _driven_by(
    rv: Any, recursion: _RecursiveOutput, centred: Centred, declared: Translator, discrete: _Discrete
) -> Centred | None:
    """Reparameterise a non-centred latent path, so that its states x are sampled in place of its shocks z.

    `rv` is the random variable z, and `recursion` is the `cumsum` or `scan` that computes x[t] = mean[t] + scale[t]
    z[t]. `centred` holds the model's expressions under the reparameterisations made so far, and the result is a copy in
    which z is replaced by (x - mean) / scale.

    The result is None unless the map from shocks to states is one to one. Each state must have exactly one shock of its
    own, with a nonzero scale, apart from a few initial states that have none.
    """
    graph, old = declared.graph, centred.leaves[rv]
    states, per_time = recursion.states.ravel(), recursion.states[0].size
    try:
        form = affine(recursion.update.ravel(), old.ravel())
    except Nonlinear:
        return None
    fixed = states.size - form.row.size
    one_each = np.array_equal(form.row, np.arange(fixed, states.size)) and np.unique(form.column).size == form.row.size
    if not one_each or fixed % per_time or fixed > _MOST_FIXED * per_time or form.row.size < 2 * per_time:
        return None
    if not _never_zero(form.coefficient, states, discrete) or (
        family(rv) is Family.RANDOM_WALK and (form.coefficient.ids != ops.ONE).any()
    ):
        return None
    earlier, later = (np.array(np.unravel_index(form.column[k], old.shape)) for k in (0, per_time))
    if np.count_nonzero(later - earlier) != 1:
        return None

    mean, scale, own = form.offset[fixed:], form.coefficient, states[fixed:]
    before = centred.centrings.get(rv)
    if before is None:
        before = Centring(graph(np.zeros(old.shape)), graph(np.ones(old.shape)), old, old, old, 0)
    at = np.unravel_index(form.column, old.shape)
    after = replace(
        before,
        mean=before.mean.replaced(at, mean + scale * before.mean[at]),
        scale=before.scale.replaced(at, scale * before.scale[at]),
        states=before.states.replaced(at, declared.expr(recursion.output).ravel()[recursion.positions.ravel()[fixed:]]),
        time=int(np.flatnonzero(later - earlier)[0]),
        backwards=bool((later < earlier).any()),
    )
    centred = Centred(centred.givens, centred.leaves | {rv: old.replaced(at, own)}, centred.centrings | {rv: after})
    centred = centred.substituted(old[at], (own - mean) / scale)
    for last in range(fixed, 0, -per_time):  # each may read those before it
        centred = centred.substituted(states[last - per_time : last], form.offset[last - per_time : last])
    return centred


def _never_zero(scale: Expr, states: Expr, discrete: _Discrete) -> bool:
    """Return whether `scale`, in a state equation x = mean + scale z, is almost surely nonzero and free of x.

    `states` holds the states x. Only if `scale` is nonzero and does not depend on them can the shocks z be recovered
    from the states. A smooth function of continuous variables is assumed to be nonzero almost surely. If `scale`
    depends on one of the discrete variables in `discrete`, the test is repeated at each value of that variable.
    """
    graph = scale.graph
    below = Expr(graph, graph.ancestors(scale))
    for leaves, count in discrete:
        if np.isin(leaves.ids, below.ids).any():
            several = (owners(scale, leaves.ravel()) == SEVERAL).any()
            tried = (_never_zero(substitute(scale, leaves, graph(k)), states, discrete) for k in range(count))
            return count > 0 and not several and all(tried)
    jumps = (ops.PIECEWISE[below.op] & (below.op != ops.ABS)) | (below.op == ops.CALL)
    numbers = scale[scale.known].value
    return not (jumps.any() or np.isin(states.ids, below.ids).any() or (~np.isfinite(numbers) | (numbers == 0)).any())


@dataclass(frozen=True)
class _OfStates(ShiftedReader):
    """The distribution of a path's states, derived from that of its shocks, and flattened with time last."""

    centring: Any = None

    def spread(self, x: Expr) -> Expr:
        ids = np.moveaxis(x.broadcast(self.whole.shape).ids, self.centring.time, -1)
        return Expr(x.graph, (ids[..., ::-1] if self.centring.backwards else ids).ravel())


def read_centred(r: Reader, variable: Variable) -> list[Term]:
    """Rewrite the prior of a path that the model builds from shocks as a log-density of its states.

    This turns a non-centred parameterisation into the centred one. `r` gives access to the shocks' distribution, and
    `variable` holds the states and the change of variables from shocks to states. The result is a list of log-density
    terms, which also record the path's state equation.
    """
    centring = variable.centring
    assert centring is not None
    if family(r.dist) is Family.RANDOM_WALK:  # with a scale of one, so its own terms need no Jacobian
        terms = PROCESSES[Family.RANDOM_WALK](r) or []
        return [
            replace(t, transition=replace(t.transition, value=variable.leaves.reshape(t.transition.value.shape)))
            if t.transition
            else t
            for t in terms
        ]
    shifted = _OfStates(
        r.recognisers,
        r.translator,
        r.source,
        r.dist,
        variable.leaves,
        mean=centring.mean,
        scale=centring.scale,
        centring=centring,
    )
    term = shifted.read()
    assert term is not None and term.rows is not None
    shape = (-1, variable.leaves.shape[centring.time])
    value, residual, variance = (x.reshape(shape) for x in (shifted.value, term.rows.residual, term.rows.variance))
    return [replace(term, transition=Transition.scalar(value, residual, variance, lead=0))]
