"""PyTensor operations that run as plain NumPy calls, so that PyMC's log-density is quick to evaluate, uncompiled.

They serve the independent check in `reference`, and share no code with the translation that it checks.
"""

import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.op import Op
from pytensor.graph.traversal import toposort
from pytensor.tensor.elemwise import Elemwise

# On NumPy's scalars, Python's operators give the same results as these functions, ten times sooner.
_ON_SCALARS: dict[Any, Callable[..., Any]] = {
    np.add: operator.add,
    np.subtract: operator.sub,
    np.multiply: operator.mul,
    np.true_divide: operator.truediv,
    np.negative: operator.neg,
    np.absolute: operator.abs,
    np.square: lambda x: x * x,
    np.sqrt: lambda x: np.float64(math.sqrt(x) if x >= 0 else math.nan),
    np.less: operator.lt,
    np.greater: operator.gt,
    np.where: lambda condition, yes, no: np.float64(yes if condition else no),
}


def call_numpy_directly(graph: FunctionGraph) -> None:
    """Replace elementwise operations, in place, by calls of the NumPy functions that PyTensor names for them.

    On short arrays, PyTensor's wrapper takes several times as long as the function.
    """
    for node in graph.toposort():
        spec = getattr(node.op, "nfunc_spec", None) if type(node.op) is Elemwise else None
        if not (spec and tuple(spec[1:]) == (len(node.inputs), 1) and (function := getattr(np, spec[0], None))):
            continue
        # The wrapper is needed where it makes a function of whole numbers compute in floats.
        if function is np.where or "float" in node.inputs[0].dtype or "float" not in node.out.dtype:
            graph.replace(node.out, _NumPyCall(node, function)(*node.inputs))


class _NumPyCall(Op):
    """An elementwise PyTensor node that runs as one call of a NumPy function."""

    def __init__(self, node: Any, function: Callable[..., Any]) -> None:
        self.function, self._dtype = function, np.dtype(node.out.dtype)
        self._original = Apply(node.op, [variable.type() for variable in node.inputs], [node.out.type()])
        self._fixed_axes = [
            (k, axis) for k, v in enumerate(node.inputs) for axis, may in enumerate(v.type.broadcastable) if not may
        ]

    def make_node(self, *inputs: Any) -> Any:
        return Apply(self, inputs, [self._original.out.type()])

    def perform(self, node: Any, inputs: Any, storage: Any) -> None:
        for k, axis in self._fixed_axes:
            if inputs[k].shape[axis] == 1:  # NumPy would broadcast this axis, where PyTensor may refuse to
                return self._original.op.perform(self._original, inputs, storage)
        storage[0][0] = np.asarray(self.function(*inputs), self._dtype)
        return None


class StepGraph(Protocol):
    """The PyTensor graph of one step of a loop."""

    inputs: list[Any]
    outputs: list[Any]


class _Statement(NamedTuple):
    """The assignment values[target] = function(values[first], ...), with these operands after the first."""

    function: Callable[..., Any]
    first: int
    second: int | None
    others: list[int]
    target: int


class PythonScan(Op):
    """A `scan` with a fixed number of steps that runs in Python, one NumPy call for each operation of its step.

    PyTensor's own would wait for a C compiler, or take tens of microseconds for each operation. This one has the inputs
    and outputs of the `scan` that `info` describes. Input k of `step` is the step's argument `feeds[k]`, and `kinds`
    gives each output's dtype and broadcastable axes.
    """

    __props__ = ("info", "step", "feeds", "kinds")

    def __init__(self, info: Any, step: StepGraph, feeds: tuple[int, ...], kinds: tuple[Any, ...]) -> None:
        self.info, self.step, self.feeds, self.kinds = info, step, feeds, kinds

    def make_node(self, *inputs: Any) -> Any:
        outputs = [pt.tensor(dtype=dtype, shape=[1 if one else None for one in ones]) for dtype, ones in self.kinds]
        return Apply(self, inputs, outputs)

    def perform(self, node: Any, inputs: Any, storage: Any) -> None:
        info, rest = self.info, iter(inputs)
        n, taps = int(next(rest)), [*info.mit_sot_in_slices, *info.sit_sot_in_slices]
        counts = info.n_seqs, len(taps), info.n_untraced_sit_sot, info.n_nit_sot
        sequences, buffers, untraced, lengths = ([next(rest) for _ in range(count)] for count in counts)
        paths = [list(buffer[: -min(own)]) for buffer, own in zip(buffers, taps, strict=True)]
        mapped: list[list[Any]] = [[] for _ in lengths]
        carried = [[start] for start in untraced]
        # Step t reads entry t + shift of each of these.
        sources = [(sequence, 0) for sequence in sequences]
        sources += [(path, tap - min(own)) for path, own in zip(paths, taps, strict=True) for tap in own]
        sources += [(path, 0) for path in carried]
        self._run(n, sources, list(rest), [*paths, *mapped, *carried])
        sizes = [*map(len, buffers), *map(int, lengths)]
        results = [_kept(path, size) for path, size in zip([*paths, *mapped], sizes, strict=True)]
        for cell, result, (dtype, _) in zip(storage, [*results, *(p[-1] for p in carried)], self.kinds, strict=True):
            cell[0] = np.array(result, dtype)

    def _run(self, n: int, sources: list[tuple[Any, int]], constants: list[Any], paths: list[list[Any]]) -> None:
        """Append n steps' results to `paths`."""
        changing = {k: sources[feed] for k, feed in enumerate(self.feeds) if feed < len(sources)}
        values = [None if k in changing else _bare(constants[feed - len(sources)]) for k, feed in enumerate(self.feeds)]
        statements, results = _statements(self.step, values, set(changing))
        plain: list[Any] = list(map(tuple, statements))  # which Python unpacks sooner
        reads = [(k, source, shift) for k, (source, shift) in changing.items()]
        writes = [(path.append, k) for path, k in zip(paths, results, strict=True)]
        for t in range(n):
            for k, source, shift in reads:
                values[k] = source[t + shift]
            for function, first, second, others, target in plain:  # the usual cases need no list of operands
                if second is None:
                    values[target] = function(values[first])
                elif not others:
                    values[target] = function(values[first], values[second])
                else:
                    values[target] = function(values[first], values[second], *[values[k] for k in others])
            for append, k in writes:
                append(values[k])


def _kept(path: list[Any], size: int) -> list[Any]:
    """Return the last `size` entries of a path, followed by zeros if it is shorter."""
    return path[max(len(path) - size, 0) :] + [np.zeros_like(x) for x in path[-1:]] * (size - len(path))


def _bare(value: Any) -> Any:
    return value[()] if isinstance(value, np.ndarray) and not value.ndim else value


def _statements(step: StepGraph, values: list[Any], changing: set[int]) -> tuple[list[_Statement], list[int]]:
    """Return the statements that each step must run, and the positions of its outputs in `values`.

    `values` holds the step's inputs, of which those at `changing` differ between steps. It gets a further entry for
    each constant and result, and what is the same in every step is computed here.
    """
    positions, statements = {variable: k for k, variable in enumerate(step.inputs)}, []

    def position(variable: Any) -> int:
        if variable not in positions:
            positions[variable] = len(values)
            values.append(_bare(variable.data) if isinstance(variable, Constant) else None)
        return positions[variable]

    def assign(key: Any, function: Callable[..., Any], operands: Sequence[Any]) -> None:
        at, target = list(map(position, operands)), position(key)
        if changing.isdisjoint(at):
            values[target] = function(*(values[k] for k in at))
        else:
            changing.add(target)
            statements.append(_Statement(function, at[0], at[1] if at[1:] else None, at[2:], target))

    for node in toposort(step.outputs):
        if type(node.op) is _NumPyCall and node.out.dtype in ("float64", "bool") and _keeps_double(node):
            function = node.op.function
            assign(node.out, function if node.out.ndim else _ON_SCALARS.get(function, function), node.inputs)
        else:
            assign(node, _by_pytensor(node), node.inputs)
            for k, output in enumerate(node.outputs):
                assign(output, operator.itemgetter(k), [node])
    return statements, list(map(position, step.outputs))


def _keeps_double(node: Any) -> bool:
    """Return whether NumPy computes an elementwise node in float64, so that its result needs no cast."""
    operands = node.inputs[1:] if node.op.function is np.where else node.inputs
    return any(variable.dtype == "float64" for variable in operands)


def _by_pytensor(node: Any) -> Callable[..., list[Any]]:
    """Return a function that computes a node's outputs by the Python code of its operation."""
    node = Apply(node.op, [variable.type() for variable in node.inputs], [v.type() for v in node.outputs])
    cells: dict[Any, list[Any]] = {variable: [None] for variable in (*node.inputs, *node.outputs)}
    thunk = node.op.make_thunk(node, cells, {variable: [variable in node.inputs] for variable in cells}, [], impl="py")
    inputs = [(cells[variable], isinstance(variable.type, pt.TensorType)) for variable in node.inputs]
    outputs = [cells[variable] for variable in node.outputs]

    def run(*arguments: Any) -> list[Any]:
        for (cell, is_array), argument in zip(inputs, arguments, strict=True):
            cell[0] = np.asarray(argument) if is_array else argument
        for cell in outputs:
            cell[0] = None  # or the operation would write over the last step's result
        thunk()
        return [_bare(cell[0]) for cell in outputs]

    return run
