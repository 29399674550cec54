"""Arithmetic on packs of numbers that stay in vector registers, and on vectors of whole packs.

On a handful of entries, the alias checks and remainder loops around the compiler's own vector code cost
more than the arithmetic. These loops have neither. Positions count through a contiguous array of any shape.
Packs take + - * / lane by lane, with each other and with numbers.
"""

import operator
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import intrinsic, lower_builtin, models, register_model

from pymc_latent.kernels.runtime.frame import Vector, inline

Pack = Any
LANES = 8
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_INT = ir.IntType(32)


class _PackType(types.Type):
    pass


@register_model(_PackType)
class _PackModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


_PACK = _PackType("pack")


def padded(length: int) -> int:
    """The next whole number of packs."""
    return -(-length // LANES) * LANES


def _address(context: Any, builder: Any, kind: Any, array: Any, at: Any) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [at]), _VECTOR.as_pointer())


@intrinsic
def load(typing_context: Any, array: Any, at: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, array, *args), align=8, typ=_VECTOR)

    return _PACK(array, types.int64), generate


@intrinsic
def store(typing_context: Any, array: Any, at: Any, pack: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], _address(context, builder, array, *args[:2]), align=8)
        return context.get_dummy_value()

    return types.none(array, types.int64, _PACK), generate


def _splat(builder: Any, number: Any) -> Any:
    first = builder.insert_element(_VECTOR(ir.Undefined), number, _INT(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_INT, LANES)([0] * LANES))


@intrinsic
def repeat(typing_context: Any, number: Any) -> Any:
    """A pack with the number in every lane."""
    return _PACK(types.float64), lambda context, builder, signature, args: _splat(builder, args[0])


@intrinsic
def any_below(typing_context: Any, x: Any, y: Any) -> Any:
    """Whether x < y in some lane."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        bits = builder.bitcast(builder.fcmp_ordered("<", *args), ir.IntType(LANES))
        return builder.icmp_unsigned("!=", bits, bits.type(0))

    return types.boolean(_PACK, _PACK), generate


@intrinsic
def larger(typing_context: Any, x: Any, y: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", *args), *args)

    return _PACK(_PACK, _PACK), generate


@intrinsic
def with_first(typing_context: Any, pack: Any, number: Any) -> Any:
    """The pack with the number in its first lane."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.insert_element(*args, _INT(0))

    return _PACK(_PACK, types.float64), generate


@intrinsic
def gather(typing_context: Any, memory: Any, nodes: Any, at: Any, count: Any) -> Any:
    """memory[nodes[at : at + count]], in as many lanes as that fills, and zero in the others."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        values, places = (context.make_array(signature.args[k])(context, builder, args[k]).data for k in (0, 1))
        slot, done = cgutils.alloca_once_value(builder, _VECTOR([0.0] * LANES)), builder.append_basic_block()
        for lane in range(LANES):
            more = builder.append_basic_block()
            builder.cbranch(builder.icmp_signed(">", args[3], args[3].type(lane)), more, done)
            builder.position_at_end(more)
            node = builder.load(builder.gep(places, [builder.add(args[2], args[2].type(lane))]))
            value = builder.load(builder.gep(values, [builder.zext(node, args[2].type)]))
            builder.store(builder.insert_element(builder.load(slot), value, _INT(lane)), slot)
        builder.branch(done)
        builder.position_at_end(done)
        return builder.load(slot)

    return _PACK(memory, nodes, types.int64, types.int64), generate


@intrinsic
def _sum_of_lanes(typing_context: Any, pack: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        folded, width = args[0], LANES
        while width := width // 2:
            order = ir.VectorType(_INT, LANES)([lane ^ width for lane in range(LANES)])
            folded = builder.fadd(folded, builder.shuffle_vector(folded, folded, order))
        return builder.extract_element(folded, _INT(0))

    return types.float64(_PACK), generate


def _define(operation: Any, instruction: str) -> None:
    @infer_global(operation)
    class _PackTyping(AbstractTemplate):
        def generic(self, args: Any, keywords: Any) -> Any:
            return _PACK(*(kind if kind == _PACK else types.float64 for kind in args)) if _PACK in args else None

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        packs = (x if kind == _PACK else _splat(builder, x) for kind, x in zip(signature.args, args, strict=True))
        return getattr(builder, instruction)(*packs, flags=["contract"])

    for kinds in ((_PackType, _PackType), (_PackType, types.Float), (types.Float, _PackType)):
        lower_builtin(operation, *kinds)(generate)


for _name, _instruction in (("add", "fadd"), ("sub", "fsub"), ("mul", "fmul"), ("truediv", "fdiv")):
    _define(getattr(operator, _name), _instruction)
    _define(getattr(operator, f"i{_name}"), _instruction)


@inline
def set_zero(out: Vector) -> None:
    at = 0
    while at < out.size:
        store(out, at, repeat(0.0))
        at += LANES


@inline
def add_multiple(out: Vector, factor: float, x: Vector) -> None:
    at = 0
    while at < out.size:
        store(out, at, load(out, at) + factor * load(x, at))
        at += LANES


@inline
def set_multiple(out: Vector, factor: float, x: Vector) -> None:
    at = 0
    while at < out.size:
        store(out, at, factor * load(x, at))
        at += LANES


@inline
def inner(x: Vector, y: Vector) -> float:
    total, at = load(x, 0) * load(y, 0), LANES
    while at < x.size:
        total, at = total + load(x, at) * load(y, at), at + LANES
    return _sum_of_lanes(total)
