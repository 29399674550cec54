"""PyMC's own log-density of a model, evaluated as an independent check on the compiled log-density.

PyMC derives the log-density graph, which is rewritten as `model.compile_logp()` rewrites it and then run by each
operation's Python code, so nothing is compiled. None of this package's translation of the model is used. The arithmetic
is done in 64 bits, whatever type PyTensor has given to a literal. To save time, models that differ only in their data
share the derivation and the rewriting (see `caches`).
"""

import contextlib
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property, lru_cache, reduce
from itertools import chain
from typing import Any

import numpy as np
import pytensor
import pytensor.scalar as ps
import pytensor.tensor as pt
from pymc.logprob.transforms import IntervalTransform
from pytensor.compile import SharedVariable
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.mode import Mode
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.op import HasInnerGraph
from pytensor.graph.traversal import ancestors, toposort
from pytensor.scan.op import Scan
from pytensor.tensor.elemwise import CAReduce, Elemwise

from pymc_latent._compat import REWRITING_PYTHON, copied_graphs, default_transform, in_terms_of
from pymc_latent.reading.caches.formulas import NARROW_INTEGERS, log_densities
from pymc_latent.reading.caches.templates import NoTemplate, Template, describe
from pymc_latent.reading.numpy_ops import PythonScan, call_numpy_directly

Point = Callable[[Any], np.ndarray]  # gives the untransformed value of a free variable
_TOGETHER = 12  # variables whose graphs are built and rewritten at once: the time grows faster than their number
_MOST_TEMPLATES = 64  # whose rewritten graphs are kept
_WIDER = dict.fromkeys(NARROW_INTEGERS, "int64") | {"float32": "float64"}


class ReferenceDensity:
    """PyMC's own log-density of a model, evaluated at untransformed values of the free variables.

    `logps` holds the graph of each random variable's and potential's log-density, in terms of the inputs `values`.
    """

    def __init__(self, model: Any) -> None:
        self._model = model
        self.values = {rv: rv.type(name=rv.name) for rv in model.free_RVs}
        self._groups = _in_groups([*model.basic_RVs, *model.potentials])
        self.logps = log_densities(model, self.values, list(dict.fromkeys(self._groups.values())))
        self._graphs: dict[tuple[Any, ...], _Graphs] = {}

    @cached_property
    def _targets(self) -> dict[Any, Any]:
        """PyMC's log-density graph of each random variable and potential, restricted to the range of any transform.

        A transform can narrow a variable's support, as `ordered` does, so the log-density is -inf outside its range.
        """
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
        """The random variables and potentials whose log-density depends on each free variable."""
        owner = {value: rv for rv, value in self.values.items()}
        entries: dict[Any, list[Any]] = {rv: [] for rv in self.values}
        for source, target in self._targets.items():
            for value in filter(owner.__contains__, ancestors([target])):
                entries[owner[value]].append(source)
        return entries

    def entered_by(self, rvs: Iterable[Any]) -> list[Any]:
        """Return the random variables and potentials whose log-density, in PyMC's graph, depends on any of `rvs`."""
        return list(dict.fromkeys(source for rv in rvs for source in self._entries[rv]))

    def densities(self, point: Point, sources: Iterable[Any]) -> dict[Any, np.ndarray]:
        """Return the elementwise log-density of each random variable or potential in `sources`, as a flat array."""
        wanted: dict[tuple[Any, ...], list[Any]] = {}
        for source in sources:
            wanted.setdefault(self._groups[source], []).append(source)
        parts: dict[Any, np.ndarray] = {}
        for group, some in wanted.items():
            if group not in self._graphs:
                self._graphs[group] = _Graphs(self.values, {source: self._targets[source] for source in group})
            parts |= self._graphs[group].evaluate(point, some)
        return parts

    def transform(self, rv: Any, free: np.ndarray) -> np.ndarray:
        """Map the unconstrained values `free` to the variable's own scale, using PyMC's transform.

        Returns one vector: the flattened constrained values, followed by the log Jacobian.
        """
        transform, value = self._model.rvs_to_transforms[rv], self._model.rvs_to_values[rv]
        if (key := (value,)) not in self._graphs:
            own, inputs = value.type(), rv.owner.inputs
            graphs = {"value": transform.backward(own, *inputs), "log": transform.log_jac_det(own, *inputs).sum()}
            self._graphs[key] = _Graphs({own: own}, graphs)
        parts = self._graphs[key].evaluate(lambda _: free, ("value", "log"))
        return np.concatenate(list(parts.values()))

    def deterministics(self, point: Point, variables: Sequence[Any]) -> dict[Any, np.ndarray]:
        """Return PyMC's value of each of these model expressions at a point, as a flat array."""
        parts: dict[Any, np.ndarray] = {}
        for group in dict.fromkeys(_in_groups(variables).values()):
            if group not in self._graphs:
                graphs = in_terms_of(self._model, self.values, group)
                self._graphs[group] = _Graphs(self.values, dict(zip(group, graphs, strict=True)))
            parts |= self._graphs[group].evaluate(point, group)
        return parts


def _in_groups(variables: Sequence[Any]) -> dict[Any, tuple[Any, ...]]:
    """Split PyMC variables into small groups, and return a dict from each variable to its group.

    The PyTensor graphs of one group are built and optimised together. Groups are small because the time that this takes
    grows faster than the number of variables. The outputs of one operation, such as the observed and missing parts of a
    partly observed variable, share a group.
    """
    by_node: dict[Any, list[Any]] = {}
    for variable in variables:
        by_node.setdefault(variable.owner or variable, []).append(variable)
    nodes = list(by_node.values())
    groups = [tuple(chain(*nodes[first : first + _TOGETHER])) for first in range(0, len(nodes), _TOGETHER)]
    return {variable: group for group in groups for variable in group}


class _Graphs:
    """An evaluator of named PyTensor graphs, which reuses the rewritten graphs of models that differ only in data.

    The cached graphs are rewritten with most constants replaced by inputs, so they can miss a stabilising rewrite and
    overflow where PyMC does not. Any result that is not finite is therefore computed again, from a graph that is
    rewritten with its own constants.
    """

    def __init__(self, values: dict[Any, Any], outputs: dict[Any, Any]) -> None:
        self._rvs = {value: rv for rv, value in values.items()}
        self._outputs = dict(zip(outputs, _in_64_bits(list(outputs.values())), strict=True))
        self._own: dict[tuple[Any, ...], tuple[_Rewritten, list[Any]]] = {}
        self._shared: tuple[_Rewritten, list[Any]] | None = None
        with contextlib.suppress(NoTemplate), np.errstate(all="ignore"):
            self._shared = _from_template(list(self._outputs.values()))

    def evaluate(self, point: Point, keys: Sequence[Any]) -> dict[Any, np.ndarray]:
        """Evaluate the PyTensor graphs named by `keys` at a PyMC point, and return a flat array for each key."""
        everything = tuple(self._outputs)
        if self._shared is None:
            return self._run(*self._rewritten_alone(everything), point, everything, keys)
        parts = self._run(*self._shared, point, everything, keys)
        for key in [key for key, part in parts.items() if not np.isfinite(part).all()]:
            parts |= self._run(*self._rewritten_alone((key,)), point, (key,), (key,))
        return parts

    def _rewritten_alone(self, keys: tuple[Any, ...]) -> tuple["_Rewritten", list[Any]]:
        """Apply PyMC's stabilising rewrites to the PyTensor graphs named by `keys`, for this model alone.

        Models that differ only in their data normally share one rewritten copy, in which inputs replace most constants.
        That copy can miss a rewrite and overflow, so here the actual constants stay in place. Returns the rewritten
        graphs and their inputs.
        """
        if keys not in self._own:
            self._own[keys] = _with_own_constants([self._outputs[key] for key in keys])
        return self._own[keys]

    def _run(
        self, rewritten: "_Rewritten", arguments: list[Any], point: Point, held: tuple[Any, ...], keys: Sequence[Any]
    ) -> dict[Any, np.ndarray]:
        """Evaluate some of PyMC's graphs, such as log-densities, at a point, and return their values by name.

        `rewritten` holds the graphs after PyMC's rewrites, `held` names all of them in order, and `keys` names those
        that are wanted. `arguments` gives the source of each input: a constant array, a shared variable, or a variable
        whose value is taken from `point`.
        """

        def argument(position: int) -> Any:
            if isinstance(source := arguments[position], np.ndarray):
                return source
            if isinstance(source, SharedVariable):
                return np.asarray(source.get_value(borrow=True))
            return np.asarray(point(self._rvs[source])).astype(source.dtype)

        return dict(zip(keys, rewritten.evaluate(argument, tuple(map(held.index, keys))), strict=True))


def _from_template(graphs: list[Any]) -> tuple["_Rewritten", list[Any]]:
    """Return the cached rewriting of graphs of this structure, and its inputs' sources, or raise `NoTemplate`."""
    template, arguments = describe(_with_python_loops(graphs, _from_template))
    if rewritten := _rewritten_template(template, pytensor.config.floatX, pytensor.config.cast_policy):
        return rewritten, arguments
    raise NoTemplate


def _with_own_constants(graphs: list[Any]) -> tuple["_Rewritten", list[Any]]:
    """Rewrite graphs with their constants in place, and return the result and its inputs."""
    graphs = _with_python_loops(graphs, _with_own_constants)
    roots = [v for v in ancestors(graphs) if v.owner is None and not isinstance(v, Constant)]
    return _Rewritten(roots, graphs), roots


def _with_python_loops(graphs: list[Any], rewrite: Callable[[list[Any]], tuple["_Rewritten", list[Any]]]) -> list[Any]:
    """Return copies of graphs in which each plain `scan` is a `PythonScan`, whose step `rewrite` has stabilised."""
    copies: dict[Any, Any] = {}
    for node in toposort(graphs):
        inputs, op = [copies.get(variable, variable) for variable in node.inputs], node.op
        is_dense = all(type(variable.type) is pt.TensorType for variable in node.outputs)
        if type(op) is Scan and is_dense and not (op.info.as_while or op.info.n_mit_mot):
            own = [variable.type() for variable in op.inner_inputs]
            step, arguments = rewrite(_in_64_bits(_inner_outputs(op, own)))
            constants = [argument for argument in arguments if isinstance(argument, np.ndarray)]
            position = {id(argument): k for k, argument in enumerate([*own, *constants])}
            kinds = tuple((variable.dtype, variable.type.broadcastable) for variable in node.outputs)
            op = PythonScan(op.info, step, tuple(position[id(argument)] for argument in arguments), kinds)
            inputs += [pt.constant(constant, dtype=constant.dtype) for constant in constants]
        if op is not node.op or any(new is not old for new, old in zip(inputs, node.inputs, strict=True)):
            outputs = Apply(op, inputs, [variable.type() for variable in node.outputs]).outputs
            copies.update(zip(node.outputs, outputs, strict=True))
    return [copies.get(graph, graph) for graph in graphs]


def _inner_outputs(op: Any, inputs: Sequence[Any]) -> list[Any]:
    """Return a copy of an operation's inner graph on these inputs. In PyTensor 3 the original is immutable."""
    copies = dict(zip(op.inner_inputs, inputs, strict=True))
    for node in toposort(op.inner_outputs):
        copy = Apply(node.op, [copies.get(v, v) for v in node.inputs], [v.type() for v in node.outputs])
        copies.update(zip(node.outputs, copy.outputs, strict=True))
    return [copies.get(v, v) for v in op.inner_outputs]


@lru_cache(_MOST_TEMPLATES)
def _rewritten_template(template: Template, *settings: str) -> "_Rewritten | None":
    """Return PyTensor graphs with PyMC's rewrites applied, cached for models that differ only in their data.

    `template` lists the graphs' operations, with placeholders for the data. Returns None if the graphs cannot be built
    and rewritten from that alone, as when an operation needs the value of a constant that has become a placeholder.
    `settings` are the PyTensor options that affect the graphs. They serve only as part of the cache's key.
    """
    try:
        return _Rewritten(*template.build())
    except Exception:  # a fault of the graph itself is raised again when it is rewritten with its constants
        return None


class _Rewritten:
    """An evaluator of PyTensor expressions, such as PyMC's log-densities, after rewriting them for numerical stability.

    Several threads may use it at once.
    """

    def __init__(self, inputs: list[Any], outputs: list[Any]) -> None:
        graph = FunctionGraph(inputs, copied_graphs(inputs, outputs), clone=False)
        with np.errstate(all="ignore"):
            REWRITING_PYTHON.optimizer.rewrite(graph)
        _inline_subgraphs(graph)
        _split_variadic(graph)
        call_numpy_directly(graph)
        self.inputs, self.outputs = inputs, list(graph.outputs)
        self._idle: dict[tuple[int, ...], tuple[list[int], Callable[..., Any]]] = {}

    def evaluate(self, argument: Callable[[int], Any], wanted: tuple[int, ...]) -> list[np.ndarray]:
        """Evaluate some outputs of a numerically stabilised PyTensor graph, and return them as flat arrays.

        `wanted` holds the positions of those outputs, and `argument(k)` returns the value of the graph's input k. If
        PyTensor raises an error, as for an index out of range, each output is a single NaN.
        """
        # A function is taken out while it runs. One that raises is not put back, since it still holds its arguments.
        idle = self._idle.pop(wanted, None)
        used, function = idle or self._function(wanted)
        try:
            with np.errstate(all="ignore"):
                results = function(*map(argument, used))
            self._idle[wanted] = used, function
        except Exception:
            results = [np.nan] * len(wanted)
        return [np.ravel(result).astype(np.float64) for result in results]

    def _function(self, wanted: tuple[int, ...]) -> tuple[list[int], Callable[..., Any]]:
        outputs = [self.outputs[k] for k in wanted]
        needed = set(ancestors(outputs))
        used = [k for k, v in enumerate(self.inputs) if v in needed and not isinstance(v, SharedVariable)]
        inputs = [self.inputs[k] for k in used]
        return used, pytensor.function(inputs, outputs, Mode("py", None), accept_inplace=True)


def _in_64_bits(graphs: list[Any]) -> list[Any]:
    """Return copies of PyTensor graphs in which elementwise operations are computed in int64 or float64.

    This prevents overflow, because PyTensor 2 stores a literal in the narrowest type that fits it. In `Laplace(0,
    100)`, for example, the scale b = 100 is an int8, and the log-density's 2 * b overflows.
    """
    widened: dict[Any, Any] = {}
    for node in toposort(graphs):
        inputs = [widened.get(variable, variable) for variable in node.inputs]
        if type(node.op) is Elemwise and not isinstance(node.op.scalar_op, ps.Cast | ps.Invert):
            if (wide := _WIDER.get(node.outputs[0].dtype)) == "float64":
                inputs = [_cast(variable, wide) for variable in inputs]
            elif wide:  # the condition of a switch may be a float
                inputs = [_cast(variable, _WIDER.get(variable.dtype, variable.dtype)) for variable in inputs]
        if any(new is not old for new, old in zip(inputs, node.inputs, strict=True)):
            widened.update(zip(node.outputs, _applied_to(node, inputs).outputs, strict=True))
    return [widened.get(graph, graph) for graph in graphs]


def _cast(variable: Any, dtype: str) -> Any:
    if variable.dtype != dtype and isinstance(variable, pt.TensorConstant):
        return variable.type.clone(dtype=dtype).make_constant(variable.data.astype(dtype))
    return variable.astype(dtype)


def _applied_to(node: Any, inputs: list[Any]) -> Any:
    """Rebuild a PyTensor node with new `inputs`, which may have been upcast to 64 bits.

    If the operation cannot take the wider dtypes, as a `scan` cannot, the inputs are cast back to their original ones.
    """
    pairs = list(zip(inputs, node.inputs, strict=True))
    if all(new is old or new.dtype == old.dtype for new, old in pairs) and type(node.op) is Elemwise:
        return Apply(node.op, inputs, [output.type.make_variable() for output in node.outputs])  # skips type inference
    if isinstance(node.op, CAReduce) and (wide := _WIDER.get(node.outputs[0].dtype)):
        return node.op.clone(dtype=wide).make_node(*inputs)  # it remembers the type of its result
    if not isinstance(node.op, HasInnerGraph):
        with contextlib.suppress(TypeError):
            return node.clone_with_new_inputs(inputs, strict=False)
    return node.clone_with_new_inputs([new if new.type == old.type else new.astype(old.dtype) for new, old in pairs])


def _split_variadic(graph: FunctionGraph) -> None:
    """Replace each sum or product of three or more operands by operations on pairs, in place.

    Without a compiler, PyTensor loops over the entries of a longer one, or refuses it.
    """
    pairwise = {ps.Add: pt.add, ps.Mul: pt.mul}
    for node in graph.toposort():
        combine = pairwise.get(type(getattr(node.op, "scalar_op", None)))
        if combine and len(node.inputs) > 2:
            (output,) = node.outputs
            graph.replace(output, reduce(combine, (operand.astype(output.dtype) for operand in node.inputs)))


def _inline_subgraphs(graph: FunctionGraph) -> None:
    """Replace PyTensor's operations that are defined by a graph, as its softmax is from version 3, in place.

    It would compile their graphs to C, whatever the mode.
    """
    for node in graph.toposort():
        if isinstance(node.op, OpFromGraph) and type(node.op).__module__.startswith("pytensor.tensor"):
            graph.replace_all(list(zip(node.outputs, _inner_outputs(node.op, node.inputs), strict=True)))
