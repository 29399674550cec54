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


def padded(length: int) -> int:
    """The next whole number of lanes."""
    return -(-length // LANES) * LANES


@intrinsic
def _combine(typing_context: Any, out: Any, base: Any, factor: Any, x: Any, at: Any) -> Any:
    """out[at : at + 4] = base[at : at + 4] + factor * x[at : at + 4], with a base of None for zero."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pack = ir.VectorType(ir.DoubleType(), LANES)

        def address(k: int) -> Any:
            data = context.make_array(signature.args[k])(context, builder, args[k]).data
            return builder.bitcast(builder.gep(data, [args[4]]), pack.as_pointer())

        factors = pack(ir.Undefined)
        for lane in range(LANES):
            factors = builder.insert_element(factors, args[2], ir.IntType(32)(lane))
        result = builder.fmul(factors, builder.load(address(3), align=8, typ=pack), flags=["contract"])
        if signature.args[1] != types.none:
            result = builder.fadd(result, builder.load(address(1), align=8, typ=pack), flags=["contract"])
        builder.store(result, address(0), align=8)
        return context.get_dummy_value()

    return types.none(out, base, types.float64, x, types.int64), generate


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
