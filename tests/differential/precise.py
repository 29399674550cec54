"""Evaluates PyMC's rewritten graph to 400 digits, to tell who is right when we and PyMC differ.

Only arithmetic and the functions that overflow or cancel are precise. Any other operation runs in double precision,
so it can fail to excuse us, but it errs as PyMC does.
"""

import decimal
import functools
import operator
from decimal import Decimal

import numpy as np
from pytensor.graph.basic import Constant
from scipy import special

# 1 - sigmoid(800) needs 348 digits. With no traps, infinities and NaN arise as they do in floating point.
_CONTEXT = decimal.Context(prec=400, Emax=decimal.MAX_EMAX, Emin=decimal.MIN_EMIN, traps=[])
_SMALLEST_TAIL = Decimal("1e-380")


def _less_tail(limit, tail):
    """A function that only approaches its limit must not round to it. The context records that it would have."""
    if tail < _SMALLEST_TAIL:
        decimal.getcontext().flags[decimal.Clamped] = True
    return limit - tail.max(_SMALLEST_TAIL)


def _erfc(x):
    return _less_tail(2, _erfc(-x)) if x < 0 else Decimal(special.erfcx(float(x))) * (-x * x).exp()


def _erf(x):
    return _less_tail(1, _erfc(abs(x))).copy_sign(x) if abs(x) > 1 else Decimal(special.erf(float(x)))


def _sigmoid(x):
    return _less_tail(1, _sigmoid(-x)) if x > 0 else x.exp() / (1 + x.exp())


_SCALAR = {
    "Add": lambda *xs: sum(xs),
    "Mul": lambda *xs: functools.reduce(operator.mul, xs),
    "Sub": operator.sub,
    "Neg": operator.neg,
    "Abs": abs,
    "TrueDiv": operator.truediv,
    "Reciprocal": lambda x: 1 / x,
    "Sqr": lambda x: x * x,
    "Pow": lambda x, y: x**y if y else Decimal(1),
    "Sqrt": Decimal.sqrt,
    "Exp": Decimal.exp,
    "Expm1": lambda x: x.exp() - 1,
    "Log": Decimal.ln,
    "Log1p": lambda x: (1 + x).ln(),
    "Log1mexp": lambda x: (1 - x.exp()).ln(),
    "Sigmoid": _sigmoid,
    "Softplus": lambda x: x + (1 + (-x).exp()).ln() if x > 0 else (1 + x.exp()).ln(),
    "Erfc": _erfc,
    "Erf": _erf,
    "Switch": lambda condition, yes, no: yes if condition else no,
    "Clip": lambda x, low, high: low if x < low else high if x > high else x,
    "IsInf": Decimal.is_infinite,
    **{name.upper(): getattr(operator, name) for name in ("lt", "le", "gt", "ge", "eq")},
    "NEQ": operator.ne,
}
_MOVES = {"DimShuffle", "Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1", "Reshape", "DeepCopyOp"}


def _widened(array):
    return np.asarray(np.frompyfunc(lambda x: x if isinstance(x, Decimal) else Decimal(float(x)), 1, 1)(array), object)


def _narrowed(value, variable):
    is_wide = isinstance(value, Decimal) or getattr(value, "dtype", None) == np.dtype(object)
    return np.asarray(value).astype(variable.type.dtype) if is_wide else value


def _apply(node, inputs):
    kind, scalar = type(node.op).__name__, type(getattr(node.op, "scalar_op", None)).__name__
    dtypes = "".join(getattr(variable.type, "dtype", "") for variable in node.inputs)
    if "float" in dtypes and "complex" not in dtypes:
        if kind == "Elemwise" and scalar in _SCALAR:
            result = np.asarray(np.frompyfunc(_SCALAR[scalar], len(inputs), 1)(*map(_widened, inputs)), object)
            return [result if "float" in node.outputs[0].dtype else _narrowed(result, node.outputs[0])]
        if kind in ("Sum", "Prod"):
            return [np.asarray(getattr(np, kind.lower())(_widened(inputs[0]), node.op.axis), object)]
        if kind == "Join":  # PyTensor 2 gives the axis as the first input
            axis, *parts = [node.op.axis, *inputs] if hasattr(node.op, "axis") else inputs
            return [np.concatenate(list(map(_widened, parts)), int(axis))]
        if kind == "MakeVector":
            return [np.stack(list(map(_widened, inputs)))]
    if kind not in _MOVES:
        inputs = list(map(_narrowed, inputs, node.inputs))
    storage = {variable: [value] for variable, value in zip(node.inputs, inputs, strict=True)}
    storage |= {variable: [None] for variable in node.outputs}
    node.op.make_thunk(node, storage, {variable: [True] for variable in storage}, [], impl="py")()
    return [storage[variable][0] for variable in node.outputs]


def evaluate_precisely(function, arguments):
    """The outputs of a PyTensor function, rounded only at the end, and whether even 400 digits were too few."""
    graph = function.maker.fgraph
    shared = [cell.value for cell in function.input_storage[len(arguments) :]]
    known = dict(zip(graph.inputs, [*arguments, *shared], strict=True))
    known |= {variable: variable.data for variable in graph.variables if isinstance(variable, Constant)}
    with decimal.localcontext(_CONTEXT) as context:
        for node in graph.toposort():
            known.update(zip(node.outputs, _apply(node, [known[variable] for variable in node.inputs]), strict=True))
        outputs = [_narrowed(known[output], output) for output in graph.outputs[: len(function.maker.outputs)]]
        return outputs, context.flags[decimal.Clamped]
