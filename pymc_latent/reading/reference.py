"""PyMC's own evaluation of a model, by which our reading is judged. It uses none of that reading.

PyMC's graph is rewritten as `model.compile_logp()` rewrites it, and is then run by each operation's Python code,
so nothing is compiled. Its arithmetic is done in 64 bits, whatever type PyTensor has given to a literal.
"""

import contextlib
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property, reduce
from itertools import chain
from typing import Any

import numpy as np
import pytensor
import pytensor.scalar as ps
import pytensor.tensor as pt
from pymc.logprob.transforms import IntervalTransform
from pytensor.compile import SharedVariable
from pytensor.compile.mode import Mode
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.op import HasInnerGraph
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor.elemwise import CAReduce, Elemwise

from pymc_latent._compat import (
    REWRITING_PYTHON,
    copied_graphs,
    default_transform,
    in_terms_of,
    untransformed_log_densities,
)

Point = Callable[[Any], np.ndarray]  # gives the untransformed value of a free variable
_TOGETHER = 12  # variables whose graphs are built and rewritten at once: the time grows faster than their number
_WIDER = dict.fromkeys(("int8", "int16", "int32", "uint8", "uint16", "uint32"), "int64") | {"float32": "float64"}


class ReferenceDensity:
    """`logps` are PyMC's log-densities of each variable and potential, in terms of the inputs `values`."""

    def __init__(self, model: Any) -> None:
        self._model = model
        self.values = {rv: rv.type(name=rv.name) for rv in model.free_RVs}
        self._groups = _in_groups([*model.basic_RVs, *model.potentials])
        self.logps: dict[Any, Any] = {}
        for group in dict.fromkeys(self._groups.values()):
            self.logps |= untransformed_log_densities(model, self.values, group)
        self._rewritten: dict[tuple[Any, ...], _Rewritten] = {}

    @cached_property
    def _targets(self) -> dict[Any, Any]:
        """The log-densities, and -inf where a transform keeps its variable out."""
        targets = dict(self.logps)
        for rv, value in self.values.items():
            transform = self._model.rvs_to_transforms[rv]
            usual = transform is None or type(transform) is type(default_transform(rv))
            if not usual or isinstance(transform, IntervalTransform):
                (image,) = in_terms_of(self._model, self.values, [transform.forward(value, *rv.owner.inputs)])
                targets[rv] = pt.switch(pt.isnan(image).any(), -np.inf, targets[rv])
        return targets

    @cached_property
    def _entries(self) -> dict[Any, list[Any]]:
        """For each free variable, the variables and potentials whose density it enters."""
        owner = {value: rv for rv, value in self.values.items()}
        entries: dict[Any, list[Any]] = {rv: [] for rv in self.values}
        for source, target in self._targets.items():
            for value in filter(owner.__contains__, ancestors([target])):
                entries[owner[value]].append(source)
        return entries

    def entered_by(self, rvs: Iterable[Any]) -> list[Any]:
        """The variables and potentials whose density, by PyMC's own graph, these enter."""
        return list(dict.fromkeys(source for rv in rvs for source in self._entries[rv]))

    def densities(self, point: Point, sources: Iterable[Any]) -> dict[Any, np.ndarray]:
        """The log-density of each source, entry by entry."""
        wanted: dict[tuple[Any, ...], list[Any]] = {}
        for source in sources:
            wanted.setdefault(self._groups[source], []).append(source)
        parts: dict[Any, np.ndarray] = {}
        for group, some in wanted.items():
            if group not in self._rewritten:
                self._rewritten[group] = _Rewritten(self.values, {source: self._targets[source] for source in group})
            parts |= self._rewritten[group].evaluate(point, tuple(some))
        return parts

    def transform(self, rv: Any, free: np.ndarray) -> np.ndarray:
        """A variable's entries, given those on the unconstrained scale, and last the log Jacobian."""
        transform, value = self._model.rvs_to_transforms[rv], self._model.rvs_to_values[rv]
        if (key := (value,)) not in self._rewritten:
            own, inputs = value.type(), rv.owner.inputs
            graphs = {"value": transform.backward(own, *inputs), "log": transform.log_jac_det(own, *inputs).sum()}
            self._rewritten[key] = _Rewritten({own: own}, graphs)
        parts = self._rewritten[key].evaluate(lambda _: free, ("value", "log"))
        return np.concatenate(list(parts.values()))

    def deterministics(self, point: Point, variables: Sequence[Any]) -> dict[Any, np.ndarray]:
        parts: dict[Any, np.ndarray] = {}
        for group in dict.fromkeys(_in_groups(variables).values()):
            if group not in self._rewritten:
                graphs = in_terms_of(self._model, self.values, group)
                self._rewritten[group] = _Rewritten(self.values, dict(zip(group, graphs, strict=True)))
            parts |= self._rewritten[group].evaluate(point, group)
        return parts


def _in_groups(variables: Sequence[Any]) -> dict[Any, tuple[Any, ...]]:
    """The group of each. The outputs of one operation, as are the parts of a partly observed variable, share one."""
    by_node: dict[Any, list[Any]] = {}
    for variable in variables:
        by_node.setdefault(variable.owner or variable, []).append(variable)
    nodes = list(by_node.values())
    groups = [tuple(chain(*nodes[first : first + _TOGETHER])) for first in range(0, len(nodes), _TOGETHER)]
    return {variable: group for group in groups for variable in group}


class _Rewritten:
    """A copy of some graphs, rewritten once, of which any subset can be evaluated."""

    def __init__(self, inputs: dict[Any, Any], outputs: dict[Any, Any]) -> None:
        graphs = list(outputs.values())
        needed = set(ancestors(graphs))
        inputs = {rv: value for rv, value in inputs.items() if value in needed}
        roots = [*inputs.values(), *(v for v in ancestors(graphs) if isinstance(v, SharedVariable))]
        graph = FunctionGraph(roots, copied_graphs(roots, _in_64_bits(graphs)), clone=False)
        with np.errstate(all="ignore"):
            REWRITING_PYTHON.optimizer.rewrite(graph)
        _split_variadic(graph)
        self._inputs, self._outputs = inputs, dict(zip(outputs, graph.outputs, strict=True))
        self._functions: dict[tuple[Any, ...], tuple[list[Any], Callable[..., Any]]] = {}

    def evaluate(self, point: Point, keys: tuple[Any, ...]) -> dict[Any, np.ndarray]:
        """Flat arrays. Where PyTensor raises, as for an index out of range, each is one NaN."""
        if keys not in self._functions:
            outputs = [self._outputs[key] for key in keys]
            needed = set(ancestors(outputs))
            used = [rv for rv, value in self._inputs.items() if value in needed]
            inputs = [self._inputs[rv] for rv in used]
            self._functions[keys] = used, pytensor.function(inputs, outputs, Mode("py", None), accept_inplace=True)
        used, function = self._functions[keys]
        try:
            with np.errstate(all="ignore"):
                results = function(*(np.asarray(point(rv)).astype(rv.dtype) for rv in used))
        except Exception:
            results = [np.nan] * len(keys)
        return {key: np.ravel(result).astype(np.float64) for key, result in zip(keys, results, strict=True)}


def _in_64_bits(graphs: list[Any]) -> list[Any]:
    """The same graphs, with each elementwise operation on narrow numbers done in int64 or float64.

    PyTensor 2 holds a literal in the narrowest type that fits it. So the 2 b of `Laplace(0, 100)` overflows an int8.
    """
    widened: dict[Any, Any] = {}
    for node in toposort(graphs):
        inputs = [widened.get(variable, variable) for variable in node.inputs]
        if type(node.op) is Elemwise and not isinstance(node.op.scalar_op, ps.Cast | ps.Invert):
            if (wide := _WIDER.get(node.outputs[0].dtype)) == "float64":
                inputs = [variable.astype(wide) for variable in inputs]
            elif wide:  # the condition of a switch may be a float
                inputs = [variable.astype(_WIDER.get(variable.dtype, variable.dtype)) for variable in inputs]
        if any(new is not old for new, old in zip(inputs, node.inputs, strict=True)):
            widened.update(zip(node.outputs, _applied_to(node, inputs).outputs, strict=True))
    return [widened.get(graph, graph) for graph in graphs]


def _applied_to(node: Any, inputs: list[Any]) -> Any:
    """The node's operation on wider inputs. One whose types are fixed, such as a loop, gets them cast back."""
    if isinstance(node.op, CAReduce) and (wide := _WIDER.get(node.outputs[0].dtype)):
        return node.op.clone(dtype=wide).make_node(*inputs)  # it remembers the type of its result
    if not isinstance(node.op, HasInnerGraph):
        with contextlib.suppress(TypeError):
            return node.clone_with_new_inputs(inputs, strict=False)
    pairs = zip(inputs, node.inputs, strict=True)
    return node.clone_with_new_inputs([new if new.type == old.type else new.astype(old.dtype) for new, old in pairs])


def _split_variadic(graph: FunctionGraph) -> None:
    """Write sums and products in pairs: in Python, PyTensor loops over the entries of longer ones, or refuses them."""
    pairwise = {ps.Add: pt.add, ps.Mul: pt.mul}
    for node in graph.toposort():
        combine = pairwise.get(type(getattr(node.op, "scalar_op", None)))
        if combine and len(node.inputs) > 2:
            (output,) = node.outputs
            graph.replace(output, reduce(combine, (operand.astype(output.dtype) for operand in node.inputs)))
