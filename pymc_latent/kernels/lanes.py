"""Arithmetic on short vectors whose length is a multiple of four.

On a handful of entries, the alias checks and remainder loops around the compiler's own vector code cost
more than the arithmetic. These loops have neither.
"""

from typing import Any

from llvmlite import ir
from numba.core import types
from numba.extending import intrinsic

from pymc_latent.kernels.frame import Vector, inline

LANES = 4
_PACK = ir.VectorType(ir.DoubleType(), LANES)


def padded(length: int) -> int:
    """The next whole number of lanes."""
    return -(-length // LANES) * LANES


def _address(context: Any, builder: Any, kind: Any, array: Any, at: Any) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [at]), _PACK.as_pointer())


@intrinsic
def _combine(typing_context: Any, out: Any, base: Any, factor: Any, x: Any, at: Any) -> Any:
    """out[at : at + 4] = base[at : at + 4] + factor * x[at : at + 4], with a base of None for zero."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        def address(k: int) -> Any:
            return _address(context, builder, signature.args[k], args[k], args[4])

        factors = _PACK(ir.Undefined)
        for lane in range(LANES):
            factors = builder.insert_element(factors, args[2], ir.IntType(32)(lane))
        result = builder.fmul(factors, builder.load(address(3), align=8, typ=_PACK), flags=["contract"])
        if signature.args[1] != types.none:
            result = builder.fadd(result, builder.load(address(1), align=8, typ=_PACK), flags=["contract"])
        builder.store(result, address(0), align=8)
        return context.get_dummy_value()

    return types.none(out, base, types.float64, x, types.int64), generate


def packed(instruction: str) -> Any:
    """An intrinsic for out[at : at + 4] = x[x_at : x_at + 4] (instruction) y[y_at : y_at + 4]."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        out, x, y = (_address(context, builder, signature.args[k], args[k], args[k + 1]) for k in (0, 2, 4))
        values = (builder.load(address, align=8, typ=_PACK) for address in (x, y))
        builder.store(getattr(builder, instruction)(*values), out, align=8)
        return context.get_dummy_value()

    def typing(context: Any, out: Any, at: Any, x: Any, x_at: Any, y: Any, y_at: Any) -> Any:
        return types.none(out, types.int64, x, types.int64, y, types.int64), generate

    return intrinsic(typing)


@inline
def add_multiple(out: Vector, factor: float, x: Vector) -> None:
    at = 0
    while at < out.size:
        _combine(out, out, factor, x, at)
        at += LANES


@inline
def set_multiple(out: Vector, factor: float, x: Vector) -> None:
    at = 0
    while at < out.size:
        _combine(out, None, factor, x, at)
        at += LANES
