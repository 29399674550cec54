"""Builds cache keys for PyTensor graphs, so that graphs differing only in data are optimised just once.

A key, called a template, lists a graph's operations. Arithmetic on constants is done first, and each result that the
rest of the graph uses becomes an input of any length. What PyTensor's rewrites look for stays in the template: which
axes have length one, which constants are equal, and the constants that occur in their patterns, such as the 1 of `log(1
+ x)`.

The cached graph is built from the template alone. So it holds no model and no data, and is the same whichever model
asked for it first.
"""

from typing import Any, NamedTuple

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.op import HasInnerGraph
from pytensor.graph.traversal import toposort
from pytensor.scalar.basic import LogicalComparison
from pytensor.tensor.basic import AllocEmpty
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.shape import Shape, Shape_i, specify_broadcastable
from pytensor.tensor.type_other import NoneConst, NoneTypeT

_LIBRARIES = ("pytensor", "pymc", "pymc_latent")
_PATTERN_CONSTANTS = (0, 0.5, 1, 2, np.inf)  # with either sign
_NEAR = 1e-4  # relative; some rewrites take a constant within 1e-5 of one for one
_MOST_NODES = 5000  # of a graph that is worth keeping in memory
_ARITHMETIC = (ps.Add, ps.Sub, ps.Mul, ps.TrueDiv, LogicalComparison)
_FILL = Elemwise(ps.second)


class NoTemplate(Exception):
    """The error for a PyTensor graph that cannot be cached, such as one with a loop or a user's own operation."""


class _Kind(NamedTuple):
    """A PyTensor variable's type without its lengths: its dtype, and which axes have length one (None for a scalar)."""

    dtype: str
    broadcastable: tuple[bool, ...] | None


class _Placeholder(NamedTuple):
    """A stand-in for a variable, data array or constant in the cache key of a PyTensor graph.

    The key, a `Template`, describes a graph without its data, so that graphs of the same structure need be optimised
    only once. A placeholder records only a type (`kind`) and a position among the graph's arguments (`number`), and its
    value is supplied at evaluation. A constant stays in the key itself only if PyTensor's rewrites may look for its
    value, like the 1 of `log(1 + x)`.
    """

    kind: _Kind
    number: int


class _Literal(NamedTuple):
    """A scalar constant that PyTensor's rewrites may need to see, such as the 1 that turns `log(1 + x)` into `log1p`.

    Most constants in a log-density graph are replaced by inputs, so that models that differ only in their data can
    share one rewritten copy of the graph. A constant of this class keeps its value, so that such rewrites still apply.
    """

    kind: _Kind
    data: bytes


class _Result(NamedTuple):
    """A description of one computed variable of a PyTensor graph: the operation and inputs that produce it.

    It is an item of a `Template`, which lists a graph's variables without its data. The template serves as a cache key,
    so that graphs of the same structure need be optimised only once. `operands` are the indices of the operation's
    inputs in that list, and `output` says which of the operation's outputs this variable is.
    """

    kind: _Kind
    op: Any
    operands: tuple[int, ...]
    output: int


class Template(NamedTuple):
    """The structure of some PyTensor graphs, with their data arrays replaced by placeholders.

    It is hashable, and serves as a cache key. Models that differ only in their data can thus share one copy of the
    graphs, on which PyTensor's rewrites are run only once. `entries` describes each variable of the graphs, in
    topological order, and `outputs` says which of those entries are the graphs' results.
    """

    entries: tuple[_Placeholder | _Literal | _Result | None, ...]  # None is an omitted operand
    outputs: tuple[int, ...]

    def build(self) -> tuple[list[Any], list[Any]]:
        """Build new PyTensor graphs from this template, and return their input variables and their output variables.

        The template lists the operations of some original graphs without their data, which the new graphs take as
        inputs. So one optimised copy can serve all the models that differ only in their data.
        """
        inputs: list[Any] = []
        variables: list[Any] = []
        for entry in self.entries:
            if entry is None:
                variables.append(NoneConst)
                continue
            dtype, broadcastable = entry.kind
            if isinstance(entry, _Result):
                variable = entry.op.make_node(*(variables[k] for k in entry.operands)).outputs[entry.output]
                if broadcastable and any(broadcastable):  # a length of one may have followed from other lengths
                    variable = specify_broadcastable(variable, *np.flatnonzero(broadcastable).tolist())
            elif isinstance(entry, _Literal):
                number = np.frombuffer(entry.data, dtype).reshape([1] * len(broadcastable or ())).copy()
                variable = (ps if broadcastable is None else pt).constant(number, dtype=dtype)
            else:
                shape = [1 if is_one else None for is_one in broadcastable or ()]
                variable = ps.ScalarType(dtype)() if broadcastable is None else pt.tensor(dtype=dtype, shape=shape)
                inputs.append(variable)
            variables.append(variable)
        return inputs, [variables[k] for k in self.outputs]


def describe(outputs: list[Any]) -> tuple[Template, list[Any]]:
    """Split PyTensor graphs into a hashable description of their structure, and the inputs and data they use.

    The description, a `Template`, is a cache key that lets graphs of the same structure share one optimised copy. It is
    returned with a list of what each of its inputs stands for: a constant array, or an input variable of the graphs.

    Raises `NoTemplate` for a very large graph, a user's own operation, an operation that holds an inner graph or a
    function, or a value that is not a dense array.
    """
    nodes, writer = list(toposort(outputs)), _Writer()
    if len(nodes) > _MOST_NODES or not all(map(is_plain, {id(node.op): node.op for node in nodes}.values())):
        raise NoTemplate
    for node in nodes:
        writer.add_node(node)
    positions = tuple(map(writer.position, outputs))
    return Template(tuple(writer.entries), positions), writer.arguments


class _Writer:
    """Records the operations of a PyTensor graph, leaving out its data, to make a cache key for the graph's structure.

    Optimising a graph is slow, so graphs that differ only in their data share one optimised copy, which is stored under
    that key (a `Template`). The graph's nodes must be added in topological order. The data that were left out are
    collected in `arguments`.
    """

    def __init__(self) -> None:
        self.entries: dict[Any, int] = {}
        self.arguments: list[Any] = []
        self._positions: dict[Any, int] = {}
        self._folded: dict[Any, Any] = {}
        self._arrays: dict[tuple[Any, ...], list[tuple[np.ndarray, int]]] = {}

    def add_node(self, node: Any) -> None:
        """Record one PyTensor operation in a `Template`, the cache key that describes a graph's structure.

        The key omits the data, so that models which differ only in their data can share one rewritten graph. An
        operation whose result is already known, because its inputs are constant or it takes a static shape, is
        evaluated now and not recorded.
        """
        op, kinds = node.op, [_kind(variable) for variable in node.outputs]
        numbers = [self._number(variable) for variable in node.inputs]
        if type(op) in (Shape, Shape_i) and None not in (shape := node.inputs[0].type.shape):
            self._folded[node.outputs[0]] = np.array(shape[op.i] if type(op) is Shape_i else shape, np.int64)
        elif all(number is not None for number in numbers) and type(op) is not AllocEmpty:
            self._folded.update(zip(node.outputs, fold(node, numbers), strict=True))
        else:
            # The literals 5, 2.5 and 2.3 have three dtypes in PyTensor 2, and NumPy would convert them all anyway.
            is_arithmetic = type(op) is Elemwise and isinstance(op.scalar_op, _ARITHMETIC)
            dtype = "float64" if is_arithmetic and ps.upcast(*(v.dtype for v in node.inputs)) == "float64" else None
            operands = tuple(self.position(variable, dtype) for variable in node.inputs)
            for k, (variable, kind) in enumerate(zip(node.outputs, kinds, strict=True)):
                self._positions[variable] = self._add(_Result(kind, op, operands, k))

    def position(self, variable: Any, dtype: str | None = None) -> int:
        """Return a PyTensor variable's index in the cache key being built, appending the variable if it is new.

        The key, a `Template`, lists a graph's inputs, constants and operations without its data, so that graphs of the
        same structure can share one optimised copy. Operations refer to their operands by these indices. A constant is
        cast to `dtype`, if that is given.
        """
        if isinstance(variable.type, NoneTypeT):
            return self._add(None)
        if not hasattr(variable.type, "dtype"):  # a slice among the indices of an array
            raise NoTemplate
        if (number := self._number(variable)) is not None:
            dtype = dtype or variable.dtype
            is_bare, array = _kind(variable).broadcastable is None, np.asarray(number, dtype)
            kind = _Kind(dtype, None if is_bare else tuple(length == 1 for length in array.shape))
            return self._add_constant(kind, array)
        if variable not in self._positions:
            self._positions[variable] = self._add_input(_kind(variable), variable)
        return self._positions[variable]

    def _number(self, variable: Any) -> Any:
        return variable.data if isinstance(variable, Constant) else self._folded.get(variable)

    def _add(self, entry: Any) -> int:
        return self.entries.setdefault(entry, len(self.entries))

    def _add_input(self, kind: _Kind, argument: Any) -> int:
        self.arguments.append(argument)
        return self._add(_Placeholder(kind, len(self.arguments)))

    def _add_constant(self, kind: _Kind, array: np.ndarray) -> int:
        """Record one constant of a PyTensor graph in the graph's template, and return its index in the template.

        A template lists a graph's operations without its data. It lets models that differ only in their data share one
        optimised graph, so that PyTensor's rewrites run only once. The constant therefore becomes an input of the
        template, unless the rewrites may look for its value, like the 1 of `log(1 + x)`, in which case the value is
        kept. `kind` holds the constant's dtype and broadcastable axes.
        """
        first = array.flat[:1]
        if not (array.size and _is_in_patterns(first.item()) and array.tobytes() == first.tobytes() * array.size):
            return self._add_array(kind, array)
        literal = self._add(_Literal(_Kind(kind.dtype, kind.broadcastable and (True,) * array.ndim), first.tobytes()))
        if array.size == 1:
            return literal
        return self._add(_Result(kind, _FILL, (self._add_array(kind, array), literal), 0))

    def _add_array(self, kind: _Kind, array: np.ndarray) -> int:
        """Replace a constant array by an input in the template of a PyTensor graph, and return the input's position.

        A template lists a graph's operations without its data, so that models that differ only in their data can share
        one optimised copy of the graph. Equal arrays share one input, as PyTensor would merge them.
        """
        similar = self._arrays.setdefault((kind, array.shape, array.flat[:1].tobytes()), [])
        for other, position in similar:
            if other is array or np.array_equal(other, array):
                return position
        similar.append((array, position := self._add_input(kind, array)))
        return position


def _is_in_patterns(number: Any) -> bool:
    return any(size * (1 - _NEAR) <= abs(number) <= size * (1 + _NEAR) for size in _PATTERN_CONSTANTS)


def _kind(variable: Any) -> _Kind:
    if type(variable.type) is pt.TensorType:
        return _Kind(variable.dtype, variable.type.broadcastable)
    if type(variable.type) is ps.ScalarType:
        return _Kind(variable.dtype, None)
    raise NoTemplate


def is_plain(op: Any) -> bool:
    """Return whether a PyTensor operation can safely be part of the key under which rewritten graphs are cached.

    Operations that compare equal must compute the same thing. So the operation must come from a known library, be
    compared by its properties, and hold no inner graph or arbitrary callable. Two operations that hold the same Python
    function, as ODE solvers can, compare equal even if a global that it reads has changed.
    """
    is_comparable = hasattr(op, "__props__") or isinstance(op, ps.ScalarOp)
    if not is_comparable or isinstance(op, HasInnerGraph) or not is_from_library(type(op)):
        return False
    held = (getattr(op, name, None) for name in ("scalar_op", "core_op", *getattr(op, "__props__", ())))
    return all(is_plain(part) for part in held if callable(part) and not isinstance(part, type | ps.ScalarType))


def is_from_library(definition: Any) -> bool:
    """Return whether a class or a function is defined by PyTensor, PyMC or this package."""
    return getattr(definition, "__module__", "").partition(".")[0] in _LIBRARIES


def fold(node: Any, numbers: list[Any]) -> list[Any]:
    """Evaluate a PyTensor node on constant inputs, and return its outputs.

    A copy of the node is run, so that the user's graph is not modified.
    """
    node = Apply(node.op, node.inputs, [output.type.make_variable() for output in node.outputs])
    storage = {v: [x] for v, x in zip(node.inputs, numbers, strict=True)} | {v: [None] for v in node.outputs}
    try:
        node.op.make_thunk(node, storage, {v: [v in node.inputs] for v in storage}, [], impl="py")()
    except Exception as error:  # such as a failed check, which a rewrite turns into -inf
        raise NoTemplate from error
    return [storage[output][0] for output in node.outputs]
