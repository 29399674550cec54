"""Explicit SIMD arithmetic for compiled kernels, on packs of `LANES` floats that stay in vector registers.

On a handful of entries, the alias checks and remainder loops around the compiler's own vector code cost more than the
arithmetic. The loops here have neither, so each vector's length must be a multiple of `LANES`. A position counts
through a contiguous array of any shape. Packs take + - * / lane by lane, with each other and with numbers.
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
    """Round a length up to a multiple of the SIMD width, `LANES`."""
    return -(-length // LANES) * LANES


def _address(context: Any, builder: Any, kind: Any, array: Any, at: Any) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [at]), _VECTOR.as_pointer())


@intrinsic
def load(typing_context: Any, array: Any, at: Any) -> Any:
    """Return the SIMD pack of `LANES` floats that starts at flat position `at` of a contiguous array."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, array, *args), align=8, typ=_VECTOR)

    return _PACK(array, types.int64), generate


@intrinsic
def store(typing_context: Any, array: Any, at: Any, pack: Any) -> Any:
    """Write a SIMD pack of `LANES` floats into a contiguous array, starting at flat position `at`."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        *place, value = args
        builder.store(value, _address(context, builder, array, *place), align=8)
        return context.get_dummy_value()

    return types.none(array, types.int64, _PACK), generate


def _splat(builder: Any, number: Any) -> Any:
    first = builder.insert_element(_VECTOR(ir.Undefined), number, _INT(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_INT, LANES)([0] * LANES))


@intrinsic
def repeat(typing_context: Any, number: Any) -> Any:
    """Return a SIMD pack with the same number in every lane."""
    return _PACK(types.float64), lambda context, builder, signature, args: _splat(builder, *args)


@intrinsic
def any_below(typing_context: Any, x: Any, y: Any) -> Any:
    """Return whether x < y in at least one lane of two SIMD packs."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        bits = builder.bitcast(builder.fcmp_ordered("<", *args), ir.IntType(LANES))
        return builder.icmp_unsigned("!=", bits, bits.type(0))

    return types.boolean(_PACK, _PACK), generate


@intrinsic
def larger(typing_context: Any, x: Any, y: Any) -> Any:
    """Return the lane-by-lane maximum of two SIMD packs. Where either is NaN, the result is y."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", *args), *args)

    return _PACK(_PACK, _PACK), generate


@intrinsic
def with_first(typing_context: Any, pack: Any, number: Any) -> Any:
    """Return a copy of a SIMD pack with its first lane replaced by `number`."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.insert_element(*args, _INT(0))

    return _PACK(_PACK, types.float64), generate


@intrinsic
def gather(typing_context: Any, memory: Any, nodes: Any, at: Any, count: Any) -> Any:
    """Load `count` scattered entries of the float array `memory` into one SIMD vector, padded with zeros.

    The entries' indices are `nodes[at : at + count]`.
    """

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        source, indices, first, length = args
        values = context.make_array(memory)(context, builder, source).data
        places = context.make_array(nodes)(context, builder, indices).data
        slot, done = cgutils.alloca_once_value(builder, _VECTOR([0.0] * LANES)), builder.append_basic_block()
        for lane in range(LANES):
            more = builder.append_basic_block()
            builder.cbranch(builder.icmp_signed(">", length, length.type(lane)), more, done)
            builder.position_at_end(more)
            node = builder.load(builder.gep(places, [builder.add(first, first.type(lane))]))
            value = builder.load(builder.gep(values, [builder.zext(node, first.type)]))
            builder.store(builder.insert_element(builder.load(slot), value, _INT(lane)), slot)
        builder.branch(done)
        builder.position_at_end(done)
        return builder.load(slot)

    return _PACK(memory, nodes, types.int64, types.int64), generate


@intrinsic
def _sum_of_lanes(typing_context: Any, pack: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        (folded,), width = args, LANES
        while width := width // 2:
            order = ir.VectorType(_INT, LANES)([lane ^ width for lane in range(LANES)])
            folded = builder.fadd(folded, builder.shuffle_vector(folded, folded, order))
        return builder.extract_element(folded, _INT(0))

    return types.float64(_PACK), generate


def _define(operation: Any, instruction: str) -> None:
    """Let compiled code apply an arithmetic operator to SIMD packs, as the named LLVM instruction."""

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
    """Fill a vector with zeros. Its length must be a multiple of the SIMD width."""
    at = 0
    while at < out.size:
        store(out, at, repeat(0.0))
        at += LANES


@inline
def add_multiple(out: Vector, factor: float, x: Vector) -> None:
    """Add factor * x to `out`, for vectors whose length is a multiple of the SIMD width."""
    at = 0
    while at < out.size:
        store(out, at, load(out, at) + factor * load(x, at))
        at += LANES


@inline
def set_multiple(out: Vector, factor: float, x: Vector) -> None:
    """Set `out` to factor * x, for vectors whose length is a multiple of the SIMD width."""
    at = 0
    while at < out.size:
        store(out, at, factor * load(x, at))
        at += LANES


@inline
def inner(x: Vector, y: Vector) -> float:
    """Return the inner product of two vectors whose length is a positive multiple of the SIMD width."""
    total, at = load(x, 0) * load(y, 0), LANES
    while at < x.size:
        total, at = total + load(x, at) * load(y, at), at + LANES
    return _sum_of_lanes(total)
