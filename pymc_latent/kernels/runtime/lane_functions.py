"""Elementwise square roots, exponentials and logarithms of SIMD vectors ("packs"), whose entries are called lanes."""

import math
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

from pymc_latent.kernels.runtime.frame import Vector, inline, routine
from pymc_latent.kernels.runtime.lanes import LANES, Pack, larger, load, repeat, store
from pymc_latent.kernels.runtime.special import log

_ROUNDER = 1.5 * 2.0**52 + 1023  # adding it leaves the nearest integer, plus a double's exponent bias, in the low bits
_EXP2_SERIES = tuple(math.log(2) ** k / math.factorial(k) for k in range(10))


@intrinsic
def first_lane(typing_context: Any, pack: Any) -> Any:
    """Return the number in the first lane of a SIMD pack."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.extract_element(*args, ir.IntType(32)(0))

    return types.float64(pack), generate


@intrinsic
def square_roots(typing_context: Any, pack: Any) -> Any:
    """Return the square root of each lane of a SIMD pack."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = ir.FunctionType(args[0].type, [args[0].type])
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"llvm.sqrt.v{LANES}f64"), args)

    return pack(pack), generate


@intrinsic
def _smaller(typing_context: Any, x: Any, y: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", *args), *args)

    return x(x, y), generate


@intrinsic
def _low_bits_to_exponents(typing_context: Any, pack: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        words = ir.VectorType(ir.IntType(64), LANES)
        return builder.bitcast(builder.shl(builder.bitcast(*args, words), words([52] * LANES)), args[0].type)

    return pack(pack), generate


@inline
def powers_of_two(x: Pack) -> Pack:
    """Return 2^x in each lane, with a relative error below 1e-11. It is 0 below x = -1022.5, and inf above 1023.5."""
    x = _smaller(repeat(1024.0), larger(repeat(-1023.0), x))
    shifted = x + _ROUNDER
    r, c = x - (shifted - _ROUNDER), _EXP2_SERIES
    s = r * r
    even, odd = (
        c[0] + s * (c[2] + s * (c[4] + s * (c[6] + s * c[8]))),
        c[1] + s * (c[3] + s * (c[5] + s * (c[7] + s * c[9]))),
    )
    return (even + r * odd) * _low_bits_to_exponents(shifted)


@routine
def _take_logarithms(x: Vector) -> None:
    for k in range(LANES):
        x[k] = log(x[k])


@inline
def logarithms(x: Pack, scratch: Vector) -> Pack:
    """Return the logarithm of each lane of a SIMD pack, overwriting the `LANES` entries of `scratch`."""
    store(scratch, 0, x)
    _take_logarithms(scratch)
    return load(scratch, 0)
