"""The operations of the scalar graph: one table, with each one's value and what can be proved about it.

Node i holds `op[i](memory[a[i]], memory[b[i]])`, with a[i], b[i] < i. A unary node has b[i] == a[i].
An operation's code is its row in the table, and means nothing else.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import numpy as np

from pymc_latent.kernels.runtime.frame import inline
from pymc_latent.kernels.runtime.special import erfcx, exp, log, log1p, log_add_exp, log_ndtr, log_sub_exp

ZERO, ONE = 0, 1  # the first two nodes of every graph
PIVOT_TOLERANCE = 1e-12


class Operands(IntEnum):
    """What `a` and `b` of a node are."""

    NONE = 0
    ONE = 1
    TWO = 2
    EDGES = 3  # the range of its pairs of operands, in the graph's `left` and `right`


class Form(IntEnum):
    """How the sign and the logarithm of a result follow from those of the operands."""

    OTHER = 0
    NON_NEGATIVE = 1
    EXPONENTIAL = 2  # positive, with a logarithm that is computed without it
    SUM = 3
    DIFFERENCE = 4
    PRODUCT = 5  # or a quotient
    ROOT = 6  # a fixed power, which is NaN for a negative operand
    POWER = 7  # of the first operand, which may be negative
    GATE = 8  # the second operand, or zero


@dataclass(frozen=True)
class Operation:
    """A row of the table. A further property of every operation, such as its derivative, is a further field."""

    name: str
    value: Callable[[float, float], float] | None = None  # None unless it is elementwise
    operands: Operands = Operands.ONE
    form: Form = Form.OTHER
    commutative: bool = False
    powers: tuple[float, float] | None = None  # (p, q), if scaling x by c and y by d scales the result by c^p d^q
    homogeneous: bool = False  # scaling both operands by c scales the result by c
    piecewise: bool = False  # it has a jump or a kink
    cheap: bool = False  # it costs less than gathering its operands for vector instructions would


TABLE: list[Operation] = []


def _row(name: str, value: Callable[[float, float], Any] | None = None, **properties: Any) -> int:
    if value is not None:
        value.__qualname__ = name  # compiled functions are linked by name
    TABLE.append(Operation(name, value and inline(value), **properties))
    return len(TABLE) - 1


def _binary(name: str, value: Callable[[float, float], Any], **properties: Any) -> int:
    return _row(name, value, operands=Operands.TWO, **properties)


def _pivot(left: float, variance: float) -> float:
    """What elimination leaves of a variance: zero if only round-off, NaN if negative."""
    return 0.0 if abs(left) <= PIVOT_TOLERANCE * variance else (left if left > 0 else math.nan)


LEAF = _row("leaf", operands=Operands.NONE)
CONST = _row("constant", operands=Operands.NONE)
# Σ memory[left[e]] memory[right[e]] over its edges.
DOT = _row("dot", operands=Operands.EDGES)
# A kernel, with its arguments as edges and its results in the OUTPUT nodes that follow it.
CALL = _row("call", operands=Operands.EDGES)
OUTPUT = _row("output")
# A vector that a constant matrix multiplies, with its entries as edges. One ROW node follows it for each row.
VECTOR = _row("vector", operands=Operands.EDGES)
ROW = _row("row")

ADD = _binary("add", lambda x, y: x + y, form=Form.SUM, commutative=True, homogeneous=True, cheap=True)
SUB = _binary("subtract", lambda x, y: x - y, form=Form.DIFFERENCE, homogeneous=True, cheap=True)
MUL = _binary("multiply", lambda x, y: x * y, form=Form.PRODUCT, commutative=True, powers=(1, 1), cheap=True)
DIV = _binary("divide", lambda x, y: x / y, form=Form.PRODUCT, powers=(1, -1), cheap=True)
POW = _binary("power", lambda x, y: x**y, form=Form.POWER)
SQRT = _row("sqrt", lambda x, _: math.sqrt(x), form=Form.ROOT, powers=(0.5, 0))
# The square of a standard deviation, which must be positive.
VARIANCE = _row("variance", lambda x, _: x * x if x > 0 else math.nan, form=Form.ROOT, powers=(2, 0), cheap=True)
RATIO = _binary("ratio", lambda x, y: x / y if y != 0 else 0.0, powers=(1, -1), cheap=True)
PIVOT = _binary("pivot", _pivot, homogeneous=True, cheap=True)

_PIECEWISE: dict[str, Any] = {"piecewise": True, "cheap": True}
ABS = _row("abs", lambda x, _: abs(x), form=Form.NON_NEGATIVE, powers=(1, 0), **_PIECEWISE)
SIGN = _row("sign", lambda x, _: math.copysign(1.0, x) if abs(x) > 0 else x, powers=(0, 0), **_PIECEWISE)
FLOOR = _row("floor", lambda x, _: np.floor(x), **_PIECEWISE)
MAX = _binary("maximum", lambda x, y: x if x > y or x != x else y, commutative=True, homogeneous=True, **_PIECEWISE)
EQ = _binary("equal", lambda x, y: 1.0 if x == y else 0.0, form=Form.NON_NEGATIVE, commutative=True, **_PIECEWISE)
LT = _binary("less", lambda x, y: 1.0 if x < y else 0.0, form=Form.NON_NEGATIVE, **_PIECEWISE)
LE = _binary("at_most", lambda x, y: 1.0 if x <= y else 0.0, form=Form.NON_NEGATIVE, **_PIECEWISE)
# Unlike a product with the condition, it drops the NaN of a branch that is not taken.
WHEN = _binary("when", lambda condition, y: y if condition != 0 else 0.0, form=Form.GATE, powers=(0, 1), **_PIECEWISE)
# A log-density, given whether its parameters are valid.
CHECKED = _binary("checked", lambda valid, y: y if valid != 0 else -math.inf, **_PIECEWISE)

EXP = _row("exp", lambda x, _: exp(x), form=Form.EXPONENTIAL)
SIGMOID = _row("sigmoid", lambda x, _: 1 / (1 + exp(-x)), form=Form.EXPONENTIAL)
ERFC = _row("erfc", lambda x, _: math.erfc(x), form=Form.EXPONENTIAL)
EXPM1 = _row("expm1", lambda x, _: math.expm1(x))
LOG = _row("log", lambda x, _: log(x))
LOG1P = _row("log1p", lambda x, _: log1p(x))
LOG_ADD_EXP = _binary("log_add_exp", lambda x, y: log_add_exp(x, y), commutative=True)
LOG_SUB_EXP = _binary("log_sub_exp", lambda x, y: log_sub_exp(x, y))
LOG_NDTR = _row("log_ndtr", lambda x, _: log_ndtr(x))
ERF = _row("erf", lambda x, _: math.erf(x))
ERFCX = _row("erfcx", lambda x, _: erfcx(x), form=Form.NON_NEGATIVE)
GAMMALN = _row("gammaln", lambda x, _: math.lgamma(x))
TANH = _row("tanh", lambda x, _: math.tanh(x))
SIN = _row("sin", lambda x, _: math.sin(x))
COS = _row("cos", lambda x, _: math.cos(x))
ARCTAN = _row("arctan", lambda x, _: math.atan(x))

# The table's columns, to be indexed by code in kernels and in NumPy alike.
ELEMENTWISE = np.array([row.value is not None for row in TABLE])
HAS_OPERANDS = np.array([row.operands != Operands.NONE for row in TABLE])
UNARY = np.array([row.operands == Operands.ONE for row in TABLE])
HAS_EDGES = np.array([row.operands == Operands.EDGES for row in TABLE])
COMMUTATIVE = np.array([row.commutative for row in TABLE])
HOMOGENEOUS = np.array([row.homogeneous for row in TABLE])
PIECEWISE = np.array([row.piecewise for row in TABLE])
CHEAP = np.array([row.cheap for row in TABLE])
FORMS = np.array([row.form for row in TABLE])
POWERS = np.array([row.powers or (math.nan, math.nan) for row in TABLE])
