"""Calls SciPy's BLAS and LAPACK from kernels. Addresses differ between processes, so frames carry them as fields."""

import contextlib
import functools
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import get_cython_function_address, intrinsic
from threadpoolctl import ThreadpoolController

from pymc_latent.kernels.runtime.frame import Matrix, Vector, inline

GEMV, GEMM, SYRK = (
    get_cython_function_address("scipy.linalg.cython_blas", name) for name in ("dgemv", "dgemm", "dsyrk")
)
POTRF, POTRI = (get_cython_function_address("scipy.linalg.cython_lapack", name) for name in ("dpotrf", "dpotri"))
_PLAIN, _TRANSPOSED, _LOWER = ord("N"), ord("T"), ord("L")


def one_thread() -> contextlib.AbstractContextManager[Any]:
    """Chains have the cores to themselves, and their rounding must not depend on how many there are."""
    return _libraries().limit(limits=1, user_api="blas")


@functools.cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController()


@intrinsic
def _call_fortran(typing_context: Any, address: Any, arguments: Any) -> Any:
    """Every argument goes by reference. A letter or a 32-bit integer is the low end of a 64-bit one."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        references = [
            context.make_array(kind)(context, builder, value).data
            if isinstance(kind, types.Array)
            else cgutils.alloca_once_value(builder, value)
            for kind, value in zip(arguments, cgutils.unpack_tuple(builder, args[1]), strict=True)
        ]
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] * len(references))
        routine = builder.inttoptr(args[0], kind.as_pointer())
        builder.call(routine, [builder.bitcast(reference, cgutils.voidptr_t) for reference in references])
        return context.get_dummy_value()

    return types.none(types.int64, arguments), generate


# Fortran stores by columns, so it sees the transpose of each of our matrices.


@inline
def multiply_vector(gemv: int, A: Matrix, x: Vector, out: Vector) -> None:
    """out (n,) = A (n, k) x (k,)."""
    n, k = A.shape
    _call_fortran(gemv, (_TRANSPOSED, k, n, 1.0, A, k, x, 1, 0.0, out, 1))


@inline
def multiply_transposed(gemv: int, A: Matrix, x: Vector, out: Vector) -> None:
    """out (k,) = A' x, for A (n, k) and x (n,)."""
    n, k = A.shape
    _call_fortran(gemv, (_PLAIN, k, n, 1.0, A, k, x, 1, 0.0, out, 1))


@inline
def on_triangle(lapack: int, columns: Vector, n: int) -> None:
    """Run POTRF or POTRI in place, on the lower triangle of a matrix (n, n) that is stored by columns.

    The first gives the Cholesky factor, and stops at a pivot that is not positive, which it leaves on the diagonal.
    The second turns that factor into the matrix's inverse.
    """
    _call_fortran(lapack, (_LOWER, n, columns, n, 0))


@inline
def add_cross_product(gemm: int, A: Matrix, B: Matrix, rows: int, out: Vector) -> None:
    """out (p q,) += A' B over the first `rows` of A (n, p) and B (n, q)."""
    p, q = A.shape[1], B.shape[1]
    _call_fortran(gemm, (_PLAIN, _TRANSPOSED, q, p, rows, 1.0, B, q, A, p, 1.0, out, q))


@inline
def set_gram(syrk: int, A: Matrix, out: Matrix) -> None:
    """The upper triangle of out (k, k) = A A', for A (k, n)."""
    k, n = A.shape
    _call_fortran(syrk, (_LOWER, _TRANSPOSED, k, n, 1.0, A, n, 0.0, out, k))
