"""Runs single PyTensor operations on NumPy arrays, in 64-bit precision and without compiling them."""

import functools
import operator
import threading
from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor
import pytensor.scalar as ps
import pytensor.tensor as pt
from pymc.logprob.utils import CheckParameterValue
from pytensor.graph.basic import Apply
from pytensor.scan.op import Scan
from pytensor.tensor.basic import AllocEmpty, Join, MakeVector
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.math import Dot

from pymc_latent._compat import REWRITING_PYTHON, IfElse
from pymc_latent.graph.errors import Unreadable
from pymc_latent.kernels.runtime.frame import OK, Callback, Vector

# An operation may keep its working memory in itself, as a loop does, and chains on threads share the operation.
_PYTHON = threading.RLock()
_VARIADIC = {ps.Add: operator.add, ps.Mul: operator.mul}
_NARROW_INTEGERS = ("int8", "int16", "int32", "uint8", "uint16", "uint32")


def is_real(variable: Any) -> bool:
    """Return whether a PyTensor variable is a plain real array or scalar: not complex, sparse or labelled."""
    kind = variable.type
    return type(kind) in (pt.TensorType, ps.ScalarType) and np.dtype(kind.dtype).kind in "biuf"


def wide_dtype(dtype: str) -> str:
    """Return the dtype in which values of `dtype` are held: float64 for floats, and int64 for narrower integers."""
    return "float64" if "float" in dtype else "int64" if dtype in _NARROW_INTEGERS else dtype


def retyped(node: Any, positions: list[int], dtype: str = "float64") -> Any:
    """Rebuild a PyTensor `Apply` node so that it accepts inputs of type `dtype` at the given `positions`.

    The operation stays the same. This lets it be evaluated on arrays of another type, such as a wider one that does not
    overflow. If those inputs already have the type, `node` itself is returned.
    """
    inputs = list(node.inputs)
    if all(inputs[k].type.dtype == dtype for k in positions):
        return node
    for k in positions:
        scalar = not hasattr(inputs[k].type, "shape")
        inputs[k] = pt.tensor(dtype=dtype, shape=() if scalar else inputs[k].type.shape)
    return node.op.make_node(*inputs)


def perform(node: Any, inputs: list[Any]) -> list[Any]:
    """Evaluate one PyTensor node on numerical inputs, and return its outputs."""
    return runner(node)(inputs)


def runner(node: Any) -> Callable[[list[Any]], list[Any]]:
    """Return a Python function that evaluates one PyTensor node on a list of numerical inputs.

    It runs a copy of the node, because running a node marks it, and a `scan` rewrites its own graph.
    """
    if not isinstance(getattr(node.op, "core_op", node.op), Scan | IfElse):
        return functools.partial(_perform, Apply(node.op, node.inputs, [v.type.make_variable() for v in node.outputs]))
    inputs = [variable.type() for variable in node.inputs]
    function = pytensor.function(inputs, node.op.make_node(*inputs).outputs, REWRITING_PYTHON, on_unused_input="ignore")
    return lambda values: function(*(np.asarray(x).astype(v.type.dtype) for x, v in zip(values, inputs, strict=True)))


def _perform(node: Any, inputs: list[Any]) -> list[Any]:
    kind, scalar = type(node.op), type(getattr(node.op, "scalar_op", None))
    if kind is CheckParameterValue:  # in a log-density, an invalid parameter has density zero
        return [np.where(all(map(np.all, inputs[1:])), inputs[0], -np.inf)]
    if kind is AllocEmpty:
        return [np.zeros(tuple(map(int, inputs)), node.op.dtype)]
    arrays = [v for v in node.inputs if hasattr(v.type, "dtype")]
    dtype = next((out.type.dtype for out in node.outputs if hasattr(out.type, "dtype")), "float64")
    if (wide := wide_dtype(dtype)) != dtype and all(map(is_real, arrays)):
        # PyTensor keeps small literals in int8 or float32. We neither overflow the one nor round to the other.
        if kind is MakeVector:
            return [np.array(inputs, dtype=wide)]
        if kind is Elemwise and scalar is ps.Cast and wide == "float64":
            return [np.asarray(inputs[0], dtype=wide)]
        positions = _narrow_operands(node, wide)
        node = retyped(node, positions, wide)
        inputs = [np.asarray(v, dtype=wide) if k in positions else v for k, v in enumerate(inputs)]
    with np.errstate(all="ignore"):
        if kind is Elemwise and scalar in _VARIADIC:  # PyTensor's Python code takes no more than 32 operands
            dtype = node.outputs[0].type.dtype
            return [np.asarray(functools.reduce(_VARIADIC[scalar], (np.asarray(value, dtype) for value in inputs)))]
        if kind is Elemwise and len(inputs) == 1 and node.outputs[0].type.dtype == "float64" and is_real(arrays[0]):
            # Outside a compiled function, PyTensor 3 can leave the type to NumPy, whose reciprocal of 2 is 0.
            inputs = [np.asarray(inputs[0], dtype=np.float64)]
        return _blockwise(node, inputs) if kind is Blockwise else _run(node, inputs)


def _narrow_operands(node: Any, wide: str) -> list[int]:
    """Choose which inputs of a PyTensor operation to upcast, so that it is computed in 64-bit precision.

    PyTensor stores small literals as int8 or float32, which could overflow or lose digits. `wide` is the 64-bit dtype
    that the operation's output should have. The result lists the positions in `node.inputs` of the inputs to cast to
    that dtype.
    """
    kind, scalar = type(node.op), type(getattr(node.op, "scalar_op", None))
    if kind in (Elemwise, Blockwise, Dot) and wide == "float64":
        return list(range(len(node.inputs)))
    if wide == "float64":
        return [k for k, v in enumerate(node.inputs) if "float" in getattr(v.type, "dtype", "")]
    if kind is Join:
        return [k for k, v in enumerate(node.inputs) if v.type.ndim]
    if kind is Elemwise and scalar not in (ps.Cast, ps.Invert):
        return [k for k, v in enumerate(node.inputs) if v.type.dtype in _NARROW_INTEGERS]
    return []


def _run(node: Any, inputs: list[Any]) -> list[Any]:
    storage: list[list[Any]] = [[None] for _ in node.outputs]
    try:
        node.op.perform(node, inputs, storage)
    except NotImplementedError as error:
        raise Unreadable(f"the operation {node.op} has no Python form") from error
    return [cell[0] for cell in storage]


def core_node(node: Any) -> Any:
    """Return a PyTensor node for one instance of the operation that a `Blockwise` node repeats over its batch axes."""
    cores = [
        pt.tensor(dtype=v.type.dtype, shape=v.type.shape[v.type.ndim - len(axes) :])
        for v, axes in zip(node.inputs, node.op.inputs_sig, strict=True)
    ]
    return node.op.core_op.make_node(*cores)


def _blockwise(node: Any, inputs: list[Any]) -> list[Any]:
    if type(node.op.core_op) is Dot and node.op.signature.count(",") == 4:
        return [np.matmul(*inputs)]
    core = core_node(node)

    def once(*arguments: Any) -> Any:
        outputs = _run(core, [np.asarray(argument) for argument in arguments])
        return tuple(outputs) if len(outputs) > 1 else outputs[0]

    types = [out.type.dtype for out in core.outputs]
    result = np.vectorize(once, signature=node.op.signature, otypes=types)(*inputs)
    return list(result) if len(types) > 1 else [result]


class PythonOperation(Callback):
    """A callback by which the compiled sampler runs, in Python, a PyTensor operation that has no compiled form.

    `arguments` holds example inputs of the operation. On each call, the arguments at the positions `varying` are
    replaced by their current values, which the sampler has written to the flat vector `inputs`.
    """

    name: str
    why: str  # why it is called through Python, as a phrase that follows "which"
    function: Callable[[list[Any]], list[Any]]
    arguments: list[Any]
    varying: list[int]
    shapes: list[tuple[int, ...]]
    inputs: Vector
    outputs: Vector

    def __str__(self) -> str:
        return f"{self.name}, which {self.why}"

    def results(self, arguments: list[Any]) -> list[Any]:
        with _PYTHON:
            return [np.array(result) for result in self.function(arguments)]

    def run(self) -> int:
        arguments, start = list(self.arguments), 0
        for k in self.varying:
            sample = arguments[k]
            arguments[k] = self.inputs[start : start + sample.size].reshape(sample.shape).astype(sample.dtype)
            start += sample.size
        results = self.results(arguments)
        if [np.shape(result) for result in results] != self.shapes:
            raise ValueError(f"The shape of the result of {self.name} has changed. Use `pm.sample` for this model.")
        self.outputs[:] = np.concatenate([np.ravel(result) for result in results])
        return OK
