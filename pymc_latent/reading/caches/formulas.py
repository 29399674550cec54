"""Builds PyMC's graphs for a distribution's log-density and support point, from formulas that are derived only once.

A formula is what PyMC derives for a distribution whose parameters are inputs, as they are when given by `pm.Data`. So
it holds for all their values. It is derived from a `_Signature` alone, which has no model and no data, and a model
always gets a copy with its own parameters put in, whether or not the formula was in the cache.

Where PyMC needs more than the signature, such as a constant's value, an inner graph or a user's function, there is no
formula, and PyMC derives the graph from the model.
"""

import contextlib
import sys
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor.basic import AllocEmpty
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.random.type import RandomType, random_generator_type
from pytensor.tensor.type_other import NoneConst, NoneTypeT

from pymc_latent._compat import LOG_DENSITY, SUPPORT_POINT, MatrixInverse, is_random, untransformed_log_densities
from pymc_latent.reading.caches.templates import NoTemplate, fold, is_from_library, is_plain

_MOST_FORMULAS = 512
_SHORT = 16  # lengths up to this stay in a signature: a formula can depend on the number of states, lags or categories
NARROW_INTEGERS = ("int8", "int16", "int32", "uint8", "uint16", "uint32")
# Distributions with an inner graph that their formulas do not use, and the attributes that those do use.
_SYMBOLIC = {
    pm.AR.rv_type: ("ar_order", "constant_term"),
    pm.AsymmetricLaplace.rv_type: (),
    pm.HalfCauchy.rv_type: (),
    pm.HalfStudentT.rv_type: (),
    pm.Weibull.rv_type: (),
}


class _Operand(NamedTuple):
    """The type of a distribution's argument, as part of the key under which its log-density graph is cached.

    `infinity` is the argument's value if that is an infinite constant, which PyMC takes for an absent bound. Otherwise
    it is zero.
    """

    type: Any
    infinity: float = 0.0

    def build(self, inputs: list[Any]) -> Any:
        """Create a symbolic placeholder for this argument of a distribution, append it to `inputs`, and return it."""
        if self.infinity:
            inputs.append(pt.constant(np.full(self.type.shape, self.infinity, self.type.dtype)))
        else:
            inputs.append(NoneConst if isinstance(self.type, NoneTypeT) else self.type())
        return inputs[-1]


class _Signature(NamedTuple):
    """A distribution and the types of its arguments: the cache key for its log-density and support point graphs."""

    op: Any  # for one of `_SYMBOLIC`, its class and the values of its attributes
    functions: tuple[Any, ...]  # that PyMC has registered for it
    operands: tuple["_Operand | _Signature", ...]
    type: Any

    def build(self, inputs: list[Any]) -> Any:
        """Return a new random variable of this distribution with placeholder arguments, which are added to `inputs`."""
        op = self.op
        if isinstance(op, tuple):  # an operation with no inner graph, so that a formula that needed one would raise
            cls, attributes = op
            op = object.__new__(cls)
            vars(op).update(zip(_SYMBOLIC[cls], attributes, strict=True))
        operands, rv = [operand.build(inputs) for operand in self.operands], self.type()
        Apply(op, operands, [random_generator_type(), rv])
        return rv


class _Formula(NamedTuple):
    """The cached PyTensor graph of a distribution's log-density or support point, as nodes in topological order.

    Its inputs are the random variable's value and the distribution's arguments. `constants` holds the precomputed
    results of the nodes that only add axes to a constant.
    """

    inputs: list[Any]
    constants: dict[Any, Any]
    nodes: list[Any]
    output: Any

    def at(self, arguments: list[Any]) -> Any:
        """Return a copy of the graph with `arguments` for its inputs. Raise `NoTemplate` if a needed one is None."""
        copies = self.constants | dict(zip(self.inputs, arguments, strict=True))

        def copy_of(variable: Any) -> Any:
            if (copy := copies.get(variable, variable)) is None:
                raise NoTemplate
            return copy

        for node in self.nodes:
            outputs = [output.type.make_variable() for output in node.outputs]
            Apply(node.op, list(map(copy_of, node.inputs)), outputs)
            copies.update(zip(node.outputs, outputs, strict=True))
        return copy_of(self.output)


def log_densities(model: Any, values: Mapping[Any, Any], groups: Sequence[Sequence[Any]]) -> dict[Any, Any]:
    """Return the graph of PyMC's log-density for each random variable and potential in `groups`, with no Jacobians.

    `values` maps each free variable to the input that stands for its value. A density is copied from a cached graph
    where possible. PyMC derives the rest, in one call for each group.
    """
    given = {rv: values.get(rv, value) for rv, value in model.rvs_to_values.items()}
    replaced = _with_values(model.basic_RVs, given)
    densities: dict[Any, Any] = {}
    for group in groups:
        for rv in filter(given.__contains__, group):
            with contextlib.suppress(NoTemplate):
                densities[rv] = _from_formula(_log_density, rv, given[rv], given, lambda v: replaced.get(v, v))
        if rest := [source for source in group if source not in densities]:
            densities |= untransformed_log_densities(model, values, rest)
    return {source: densities[source] for group in groups for source in group}


def initial_value(model: Any, rv: Any) -> Any:
    """Return the graph of the untransformed value at which PyMC starts a free variable, in terms of its parents.

    Raises `NotImplementedError` if the start is a random draw, or if the `initval` is one that PyMC refuses.
    """
    given, transform = model.rvs_to_initial_values[rv], model.rvs_to_transforms[rv]
    if given is None or (isinstance(given, str) and given == "support_point"):
        try:
            value = _from_formula(_support_point, rv, rv, model.rvs_to_values, lambda variable: variable)
        except NoTemplate:
            value = _support_point(rv, rv)
    elif isinstance(given, str) or any(map(is_random, ancestors([value := pt.as_tensor(given, rv.dtype)]))):
        raise NotImplementedError
    if transform is None:
        return value.astype(rv.dtype)
    free = transform.forward(value.astype(rv.dtype), *rv.owner.inputs)
    return transform.backward(free.astype(rv.dtype), *rv.owner.inputs)


def _log_density(dist: Any, value: Any) -> Any:
    return LOG_DENSITY(dist.owner.op, (value,), *dist.owner.inputs)


def _support_point(dist: Any, like: Any) -> Any:
    if type(dist.owner.op) is pm.EulerMaruyama.rv_type:
        # PyMC has none, and compiles a draw from the prior, which may explode. Here the path stays at its first value.
        init, steps, *_ = dist.owner.inputs
        return pt.repeat(_support_point(init, init)[..., None], steps + 1, axis=-1).astype(dist.dtype)
    return SUPPORT_POINT(dist.owner.op, like, *dist.owner.inputs).astype(dist.dtype)


def _from_formula(
    derive: Callable[[Any, Any], Any], rv: Any, value: Any, named: Mapping[Any, Any], replace: Callable[[Any], Any]
) -> Any:
    """Return `derive(rv, value)`, a log-density or support point graph, by copying a cached graph for the distribution.

    `named` holds the model's random variables, and `replace` maps each argument of the distribution to the variable to
    use in the copy. Raises `NoTemplate` if this distribution's graph cannot be cached.
    """
    arguments = [value]

    def signature(dist: Any) -> _Signature:
        op = dist.owner.op if dist.owner else None
        operands: list[_Operand | _Signature] = []
        cls = type(op)
        functions = LOG_DENSITY.dispatch(cls), SUPPORT_POINT.dispatch(cls)
        # A class that no module has under its name was made at run time, around a user's functions.
        is_fixed = getattr(sys.modules.get(cls.__module__), cls.__name__, None) is cls
        if cls in _SYMBOLIC:
            op = cls, tuple(getattr(op, name) for name in _SYMBOLIC[cls])
        elif not (isinstance(op, RandomVariable) and is_fixed and is_plain(op)):
            raise NoTemplate
        wrapped = [cell.cell_contents for f in functions for cell in getattr(f, "__closure__", None) or ()]
        if not all(map(is_from_library, [*functions, *filter(callable, wrapped)])):
            raise NoTemplate
        for variable in dist.owner.inputs:
            if cls in _SYMBOLIC and is_random(variable) and variable not in named:  # such as the start of an AR
                operands.append(signature(variable))
            else:
                arguments.append(argument := replace(variable))
                operands.append(_operand(variable if argument is None else argument))
        return _Signature(op, functions, tuple(operands), _abridged(dist.type))

    settings = pytensor.config.floatX, pytensor.config.cast_policy
    if not (formula := _formula(derive, signature(rv), _abridged(value.type), *settings)):
        raise NoTemplate
    return formula.at(arguments)


@lru_cache(_MOST_FORMULAS)
def _formula(derive: Callable[[Any, Any], Any], signature: _Signature, value: Any, *settings: str) -> _Formula | None:
    """Derive and cache a distribution's log-density or support point graph, with symbolic inputs for its arguments.

    `signature` gives the distribution and its arguments' types, and `value` is the type of its value. Returns None if
    PyMC needs to know more than that. `settings` are the PyTensor options that affect the graph, and serve only as part
    of the cache's key.
    """
    inputs = [value()]
    try:
        output = derive(signature.build(inputs), inputs[0])
        nodes = list(toposort([output]))
    except Exception:  # a fault of the distribution itself is raised again when it is derived from the model
        return None
    if not all(map(_is_arithmetic, nodes)):
        return None
    constants = {n.out: x for n in nodes if type(n.op) is DimShuffle for x in _folded(n, n.inputs)}
    return _Formula(inputs, constants, [node for node in nodes if node.outputs[0] not in constants], output)


def _operand(variable: Any) -> _Operand:
    """Return the part of a cache key that describes one argument of a distribution, which is mainly its type.

    Raises `NoTemplate`, meaning that nothing can be cached, for a constant with several entries that are all infinite.
    """
    kind = _abridged(variable.type)
    if not (isinstance(variable, pt.TensorConstant) and variable.data.size and np.isinf(variable.data).all()):
        return _Operand(kind)
    if variable.data.size > 1:
        raise NoTemplate
    return _Operand(kind.clone(shape=variable.data.shape), variable.data.item())


def _abridged(kind: Any) -> Any:
    """Return a PyTensor type without the lengths of its long axes. Raise `NoTemplate` for sparse or labelled arrays."""
    if isinstance(kind, RandomType | NoneTypeT):
        return kind
    if type(kind) is not pt.TensorType:
        raise NoTemplate
    return pt.TensorType(kind.dtype, [None if length is None or length > _SHORT else length for length in kind.shape])


def _with_values(rvs: Sequence[Any], given: Mapping[Any, Any]) -> dict[Any, Any]:
    """Copy the graphs of the parameters of `rvs`, replacing parent random variables by their values in `given`.

    Constants are folded. The result maps each intermediate variable to its copy, or to None if PyMC must process that
    part of the graph itself.
    """
    replaced = dict(given)
    for node in toposort([variable for rv in rvs if rv.owner for variable in rv.owner.inputs], blockers=given):
        inputs = [replaced.get(variable, variable) for variable in node.inputs]
        if any(variable is None for variable in inputs) or not _is_arithmetic(node) or _is_specialised(node):
            outputs = [None] * len(node.outputs)
        # Observed values are not folded into their children's parameters, since they can be replaced later.
        elif any(variable in given for variable in node.inputs) or not (outputs := _folded(node, inputs)):
            is_same = all(new is old for new, old in zip(inputs, node.inputs, strict=True))
            outputs = node.outputs if is_same else node.clone_with_new_inputs(inputs, strict=False).outputs
        replaced |= {old: new for old, new in zip(node.outputs, outputs, strict=True) if old not in given}
    return replaced


def _folded(node: Any, inputs: list[Any]) -> list[Any]:
    """Constant-fold a PyTensor node at `inputs` and return its outputs, or an empty list if that is not safe."""
    may_overflow = type(node.op) is Elemwise and node.outputs[0].dtype in NARROW_INTEGERS
    if may_overflow or type(node.op) is AllocEmpty or not all(isinstance(variable, Constant) for variable in inputs):
        return []
    with contextlib.suppress(NoTemplate), np.errstate(all="ignore"):
        return [
            (v.type.clone(shape=np.shape(data)) if type(v.type) is pt.TensorType else v.type).make_constant(data)
            for v, data in zip(node.outputs, fold(node, [variable.data for variable in inputs]), strict=True)
        ]
    return []


def _is_arithmetic(node: Any) -> bool:
    """Return whether a node is a deterministic, built-in operation on dense arrays, with no inner graph."""
    return all(type(output.type) in (pt.TensorType, ps.ScalarType) for output in node.outputs) and is_plain(node.op)


def _is_specialised(node: Any) -> bool:
    """Return whether a node is a matrix inverse or a sum such as 1 + exp(x), which PyMC may rewrite for stability.

    Before deriving a density, PyMC turns an inverted covariance into a precision, and 1 + exp(x) into part of a
    logistic function.
    """

    def computes(node: Any, cls: type) -> bool:
        return node is not None and isinstance(getattr(node.op, "scalar_op", getattr(node.op, "core_op", node.op)), cls)

    def is_exponential(variable: Any) -> bool:
        while variable.owner and type(variable.owner.op) is DimShuffle:
            (variable,) = variable.owner.inputs
        return computes(variable.owner, ps.Exp)

    return computes(node, MatrixInverse) or (computes(node, ps.Add) and any(map(is_exponential, node.inputs)))
