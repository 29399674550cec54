"""Converts PyTensor graphs to the library's own graph of scalar operations, which compiled samplers run.

A tensor that depends only on data is evaluated to a NumPy array. Any other becomes an `Expr`, which is an array of
nodes of the scalar graph.
"""

import contextlib
import math
from functools import partial
from typing import Any

import numpy as np
from pytensor.compile import SharedVariable
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Constant
from pytensor.scalar import Erfc, Exp, Mul, Second, Sigmoid
from pytensor.scan.op import Scan
from pytensor.tensor.basic import ARange, Nonzero
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import CAReduce, Elemwise
from pytensor.tensor.extra_ops import CumOp, Unique
from pytensor.tensor.math import Dot, Sum
from pytensor.tensor.random.type import RandomType
from pytensor.tensor.shape import Shape, Shape_i

from pymc_latent import limits
from pymc_latent._compat import ASSIGNING, INDEXING, is_random, symbolic_shape
from pymc_latent.distributions.kernel_op import KernelOp
from pymc_latent.graph._loops.body import LoopBody
from pymc_latent.graph._loops.scan import for_each_datum, translate_scan
from pymc_latent.graph.errors import NoLoop, OverLimit, Unreadable
from pymc_latent.graph.evaluate import State
from pymc_latent.graph.expression import Expr, Graph
from pymc_latent.graph.matrices import is_large
from pymc_latent.graph.perform import PythonOperation, core_node, is_real, perform, runner, wide_dtype
from pymc_latent.graph.rules import matrix_product, translate_operation

_DRAWS = "it draws random numbers of its own"
_SATURATING = 3.0  # exp, sigmoid and erfc lose no precision for arguments that are smaller in magnitude


class Translator:
    """A converter of PyTensor tensors into arrays of scalar expressions, which the compiled samplers can evaluate.

    The expressions are added to `graph`, which holds the model's arithmetic with a node for each scalar operation. That
    shows, entry by entry, what depends on what. `givens` maps each random variable to the numbers or expressions that
    stand for it. Each tensor is converted once, and the result is cached. `body` is the loop whose step is being
    converted, if there is one.
    """

    def __init__(self, graph: Graph, givens: dict[Any, Any], body: LoopBody | None = None) -> None:
        self.graph, self._body = graph, body
        self._known = dict(givens)
        # Variables that depend on data alone, but stay expressions since an exponential in them would lose precision.
        self._saturated: set[Any] = set()

    def given(self, givens: dict[Any, Any]) -> "Translator":
        """Return a copy of this PyTensor-graph converter that substitutes given values for some variables.

        The converter turns PyTensor variables into the symbolic scalar expressions that the compiled samplers evaluate.
        `givens` maps PyTensor variables to the numbers or expressions that stand for them, like `givens` in
        `pytensor.function`. The copy reuses the conversions made so far.
        """
        return Translator(self.graph, {v: x for v, x in self._known.items() if v not in self._saturated} | givens)

    def define(self, variable: Any, value: Any) -> None:
        """Let `value` stand for a variable that no conversion has used yet. Unlike `given`, this copies nothing."""
        self._known[variable] = value

    def expr(self, variable: Any) -> Expr:
        """Convert a real-valued PyTensor variable to an array of symbolic scalars that compiled samplers can evaluate.

        The result is an `Expr`, which holds one node of the library's own expression graph for each entry of the
        tensor. A constant too is returned in this form, and not as a NumPy array.
        """
        require_real([variable])
        return self.graph(self._translated(variable))

    def __call__(self, variable: Any) -> Any:
        """Convert a PyTensor tensor into an array of symbolic scalars, or into numbers if it depends only on data.

        The symbolic array is an `Expr`: each entry is a formula in the model's random variables, which the compiled
        samplers can evaluate. Numbers are returned as a NumPy array.
        """
        value = self._translated(variable)
        return self._numbers(variable) if variable in self._saturated else value

    def _numbers(self, variable: Any) -> Any:
        return np.asarray(State(self.graph).evaluate(self._known[variable])).astype(wide_dtype(variable.type.dtype))

    def _translated(self, variable: Any) -> Any:
        stack = [variable]
        while stack:
            top = stack[-1]
            if top in self._known:
                stack.pop()
            elif top.owner is None:
                self._known[top] = self.graph.data[top] if top in self.graph.data else _input_value(top)
            elif is_random(top):
                raise Unreadable(f"it uses the distribution {top} as a value without making it a variable")
            elif type(top.owner.op) in (Shape, Shape_i):
                shape = np.array(self.shape(top.owner.inputs[0]), dtype=np.int64)
                self._known[top] = np.asarray(shape[getattr(top.owner.op, "i", ...)])
            elif _fills(top) and is_random(top.owner.inputs[0]) and top.owner.inputs[0] not in self._known:
                self._known[top] = self(top.owner.inputs[1]) + np.zeros(self.shape(top.owner.inputs[0]), int)
            elif (product := self._summed_product(top.owner)) is not None:
                self._known[top] = product
            elif type(top.owner.op) is Scan and any(map(_is_generator, top.owner.inputs)):
                self._known.update(self._loop_with_generator(top.owner))
            elif missing := [v for v in top.owner.inputs if v not in self._known]:
                stack.extend(missing)
            else:
                outputs = self._outputs(top.owner)
                self._known.update(zip(top.owner.outputs, outputs, strict=True))
        return self._known[variable]

    def shape(self, variable: Any) -> tuple[int, ...]:
        """Return the shape of a PyTensor variable. That of a distribution is found without drawing from it."""
        if variable not in self._known and None not in getattr(variable.type, "shape", ()):
            return tuple(getattr(variable.type, "shape", ()))
        if variable in self._known or not is_random(variable):
            value = self(variable)
            return value.shape if isinstance(value, Expr) else np.shape(value)
        lengths = [self(length) for length in symbolic_shape(variable)]
        if any(isinstance(length, Expr) for length in lengths):
            raise Unreadable(f"the shape of {variable} is random")
        return tuple(map(int, lengths))

    def _summed_product(self, node: Any) -> Expr | None:
        """Rewrite PyTensor's (X * b).sum(axis) as a matrix-vector product, if X is a large constant matrix.

        `node` is the PyTensor node of the sum. The result is a symbolic vector in this package's own expression graph,
        which the compiled samplers evaluate. It is None if the node does not have that form.
        """
        terms = node.inputs[0].owner if type(node.op) is Sum and node.inputs[0].ndim == 2 else None
        if terms is None or type(getattr(terms.op, "scalar_op", None)) is not Mul or len(terms.inputs) != 2:
            return None
        if node.op.axis not in ((0,), (1,)) or node.inputs[0] in self._known:
            return None
        (axis,) = node.op.axis
        for matrix, vector in (terms.inputs, terms.inputs[::-1]):
            if vector.type.shape[1 - axis] == 1 and is_real(matrix) and is_large(numbers := self(matrix)):
                other = self(vector)
                if isinstance(other, Expr) and other.size == numbers.shape[axis]:
                    return matrix_product(self.graph, numbers if axis else numbers.T, other.ravel())
        return None

    def _outputs(self, node: Any) -> list[Any]:
        """Convert the outputs of one PyTensor `Apply` node into NumPy arrays, or arrays of symbolic scalars.

        The node's inputs must have been converted already. An operation on data alone is normally evaluated at once, to
        a NumPy array. But an exponential that would overflow or lose precision is kept symbolic, because a later
        logarithm may cancel it.
        """
        inputs = [self._known[v] for v in node.inputs]
        held = [v in self._saturated for v in node.inputs]
        varying = [x for x, is_held in zip(inputs, held, strict=True) if isinstance(x, Expr) and not is_held]
        if not varying and (any(held) or _may_saturate(node, inputs)):
            outputs = None
            with contextlib.suppress(OverLimit):
                outputs = translate_operation(self.graph, node, inputs)
            if outputs is not None:
                outputs = [_settled(value, out) for value, out in zip(outputs, node.outputs, strict=True)]
                self._saturated |= {out for out, x in zip(node.outputs, outputs, strict=True) if isinstance(x, Expr)}
                return outputs
        if not any(x.exponential.any() for x in varying):
            inputs = [
                self._numbers(v) if is_held else x for v, x, is_held in zip(node.inputs, inputs, held, strict=True)
            ]
        return self._apply(node, inputs)

    def _apply(self, node: Any, inputs: list[Any]) -> list[Any]:
        if isinstance(node.op, CAReduce) and not node.inputs[0].ndim and node.op.axis:
            return inputs  # PyTensor lets a scalar be reduced along an axis, and relies on a rewrite to drop that
        varying = [v for v, value in zip(node.inputs, inputs, strict=True) if isinstance(value, Expr)]
        if varying:
            require_real([*varying, *node.outputs])
        outputs, why = None, "has no compiled form"
        try:
            if type(node.op) is Scan:
                outputs = self._loop(node, inputs)
            elif type(node.op) is Blockwise and (varying or isinstance(node.op.core_op, OpFromGraph)):
                outputs = self._blockwise(node, inputs) if all(map(is_real, node.inputs)) else None
            elif varying:
                outputs = self._by_rule(node, inputs)
        except OverLimit as limit:
            why = f"is over {limit}"
        except NoLoop as reason:
            if type(node.op) is not Scan:
                raise
            why = str(reason)
        if outputs is None and isinstance(node.op, OpFromGraph):
            inner = Translator(self.graph, dict(zip(node.op.inner_inputs, inputs, strict=True)), self._body)
            return [inner(output) for output in node.op.inner_outputs]
        if outputs is None and not varying:
            return perform(node, inputs)
        if outputs is None and self._body:
            outputs = self._for_each_datum(node, inputs, 0)
            if outputs is None:
                raise NoLoop(f"uses {node.op}, which {why}")
        outputs = self._through_python(node, inputs, why) if outputs is None else outputs
        return [_settled(value, out) for value, out in zip(outputs, node.outputs, strict=True)]

    def _by_rule(self, node: Any, inputs: list[Any]) -> list[Expr] | None:
        if self._body and type(node.op) in (*INDEXING, *ASSIGNING):
            first_index = 1 if type(node.op) in INDEXING else 2
            if (outputs := self._for_each_datum(node, inputs, first_index)) is not None:
                return outputs
        if not isinstance(node.op, KernelOp):
            return translate_operation(self.graph, node, inputs)
        known = [np.where(expr.known, expr.value, 0.0) for expr in map(self.graph, inputs)]
        return self._call(node.op.frame(*known), inputs, node.op.output_shapes(*(array.shape for array in known)))

    def _loop(self, node: Any, inputs: list[Any]) -> list[Any]:
        """Convert a `scan`. Raises `NoLoop` or `OverLimit` if it cannot run in compiled code."""

        def step(body: LoopBody, givens: dict[Any, Any], wanted: list[Any]) -> list[Expr]:
            inside = Translator(self.graph, {v: _settled(x, v) for v, x in givens.items()}, body)
            try:
                return list(map(inside.expr, wanted))
            except Unreadable as reason:
                raise NoLoop(f"has a step that cannot be read: {reason}") from None

        outputs = translate_scan(self.graph, node, inputs, step)
        if self._body or any(isinstance(value, Expr) for value in inputs):
            return outputs
        return [output and self.graph(State(self.graph).evaluate(output)) for output in outputs]

    def _loop_with_generator(self, node: Any) -> dict[Any, Any]:
        """Convert a `scan` that passes a random generator on, but draws nothing for its other outputs.

        PyMC makes such a loop for the initial value of a `CustomDist`. The result maps each output to its value.
        """
        try:
            outputs = self._loop(node, [None if _is_generator(v) else self._translated(v) for v in node.inputs])
        except (NoLoop, OverLimit):
            raise Unreadable(_DRAWS) from None
        return {v: _settled(value, v) for v, value in zip(node.outputs, outputs, strict=True)}

    def _for_each_datum(self, node: Any, inputs: list[Any], first: int) -> list[Expr] | None:
        """Convert an operation in a loop, if its symbolic inputs from position `first` on are sequences of data."""
        assert self._body is not None
        positions = [k for k in range(first, len(inputs)) if isinstance(inputs[k], Expr)]
        return for_each_datum(self._body, node, inputs, positions, partial(self._apply, node))

    def _blockwise(self, node: Any, inputs: list[Any]) -> list[Any] | None:
        if type(node.op.core_op) is Dot and all(len(axes) == 2 for axes in node.op.inputs_sig):
            return [matrix_product(self.graph, *inputs)]
        exprs, depth = [self.graph(value) for value in inputs], node.op.batch_ndim(node)
        batch = np.broadcast_shapes(*(expr.shape[:depth] for expr in exprs))
        if not limits.BATCH.allows(math.prod(batch)):
            raise OverLimit(limits.BATCH)
        if not math.prod(batch):
            return None
        core = core_node(node)
        exprs = [expr.broadcast(batch + expr.shape[depth:]) for expr in exprs]
        results = [
            self._apply(core, [_settled(expr[at], v) for expr, v in zip(exprs, core.inputs, strict=True)])
            for at in np.ndindex(batch)
        ]
        stacked = [np.stack([self.graph(part).ids for part in parts]) for parts in zip(*results, strict=True)]
        return [Expr(self.graph, ids.reshape(batch + ids.shape[1:])) for ids in stacked]

    def _call(self, frame: Any, arguments: list[Any], shapes: list[tuple[int, ...]]) -> list[Expr]:
        ends = np.cumsum([np.prod(shape, dtype=int) for shape in shapes])
        results = self.graph.call(frame, self.graph.join(map(self.graph, arguments)), int(ends[-1]))
        parts = zip(np.split(results.ids, ends[:-1]), shapes, strict=True)
        return [Expr(self.graph, ids.reshape(shape)) for ids, shape in parts]

    def _through_python(self, node: Any, inputs: list[Any], why: str) -> list[Expr]:
        """Make the compiled sampler call back to Python for a PyTensor operation that it cannot compile.

        `node` is the application of the operation, and `inputs` holds its arguments, as numbers or symbolic
        expressions. Return a symbolic array for each output. `why` is the reason for the callback, for use in messages.
        Raises `Unreadable` if an output's shape can depend on a sampled variable.
        """
        varying = [k for k, value in enumerate(inputs) if isinstance(value, Expr)]
        if not _keeps_shape(node, varying):
            raise Unreadable(f"the shape of the result of {node.op} can depend on a variable")
        state, samples = State(self.graph), list(inputs)
        for k in varying:
            samples[k] = np.asarray(state.evaluate(inputs[k])).astype(wide_dtype(node.inputs[k].type.dtype))
        flat = np.zeros(sum(samples[k].size for k in varying))
        frame = PythonOperation(
            name=str(node.op),
            why=why,
            function=runner(node),
            arguments=samples,
            varying=varying,
            shapes=[],
            inputs=flat,
            outputs=np.zeros(0),
        )
        outputs = frame.results(samples)
        frame.shapes, frame.outputs = [out.shape for out in outputs], np.zeros(sum(out.size for out in outputs))
        return self._call(frame, [inputs[k] for k in varying], frame.shapes)


def _keeps_shape(node: Any, varying: list[int]) -> bool:
    """Return whether a PyTensor node's output shapes cannot depend on the values of its inputs at `varying`."""
    op = node.op
    if isinstance(op, Scan):
        return 0 not in varying and not op.info.as_while
    if isinstance(op, INDEXING):
        masked = any(node.inputs[k].type.dtype == "bool" for k in varying if k > 0)
        sliced = any(isinstance(i, slice) and i != slice(None) for i in getattr(op, "idx_list", ()))
        return not masked and not sliced
    if isinstance(op, (Elemwise, CAReduce, CumOp, *ASSIGNING)):
        return True
    return not isinstance(op, ARange | Nonzero | Unique) and all("float" in node.inputs[k].type.dtype for k in varying)


def _may_saturate(node: Any, inputs: list[Any]) -> bool:
    exponential = type(node.op) is Elemwise and type(node.op.scalar_op) in (Exp, Sigmoid, Erfc)
    return exponential and bool((np.abs(inputs[0]) > _SATURATING).any())


def require_real(variables: list[Any]) -> None:
    for variable in variables:
        if not is_real(variable):
            source = f", the result of {variable.owner.op}," if variable.owner else ""
            raise Unreadable(f"it uses a value of type {variable.type}{source} which is not a plain real array")


def _fills(variable: Any) -> bool:
    """Return whether a PyTensor variable is the result of `full_like`, which needs only its first input's shape."""
    return type(getattr(variable.owner.op, "scalar_op", None)) is Second


def _is_generator(variable: Any) -> bool:
    return isinstance(variable.type, RandomType)


def _input_value(variable: Any) -> Any:
    if _is_generator(variable):
        raise Unreadable(_DRAWS)
    if isinstance(variable, SharedVariable):
        value = variable.get_value(borrow=True)
        # `pm.set_data` masks NaN. PyTensor ignores the mask, so we must too: NumPy's checks would skip masked values.
        return value.data if np.ma.isMaskedArray(value) else value
    if isinstance(variable, Constant):
        return variable.data
    raise Unreadable(f"it depends on the input {variable}, which has no value")


def _settled(value: Any, variable: Any) -> Any:
    """Return a symbolic expression as a NumPy array if all its entries are constant, and any other value unchanged.

    `variable` is the PyTensor variable that `value` stands for, from which the array's dtype is derived.
    """
    if isinstance(value, Expr) and value.known.all():
        return np.asarray(value.value).astype(wide_dtype(variable.type.dtype))
    return value
