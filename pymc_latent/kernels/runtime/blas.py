"""Calls to SciPy's BLAS and LAPACK from compiled kernels.

The address of a BLAS routine differs between processes, so it cannot be part of cached code. A kernel takes the address
as a field, and passes it as the first argument of the functions here.
"""

import contextlib
import functools
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import get_cython_function_address, intrinsic
from threadpoolctl import ThreadpoolController

from pymc_latent.kernels.runtime.frame import Matrix, Vector, inline

GEMV, GEMM = (get_cython_function_address("scipy.linalg.cython_blas", name) for name in ("dgemv", "dgemm"))
POTRF, POTRI = (get_cython_function_address("scipy.linalg.cython_lapack", name) for name in ("dpotrf", "dpotri"))
_PLAIN, _TRANSPOSED, _LOWER = ord("N"), ord("T"), ord("L")


def one_thread() -> contextlib.AbstractContextManager[Any]:
    """Return a context manager that limits BLAS to one thread.

    The chains already occupy the cores, and their rounding must not depend on how many cores there are.
    """
    return _libraries().limit(limits=1, user_api="blas")


@functools.cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController()


@intrinsic
def _call_fortran(typing_context: Any, address: Any, arguments: Any) -> Any:
    """Call the Fortran routine at `address`, passing each of the tuple `arguments` by reference.

    A character or a 32-bit integer is passed as the low bytes of a 64-bit integer.
    """

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointer, values = args
        references = [
            context.make_array(kind)(context, builder, value).data
            if isinstance(kind, types.Array)
            else cgutils.alloca_once_value(builder, value)
            for kind, value in zip(arguments, cgutils.unpack_tuple(builder, values), strict=True)
        ]
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] * len(references))
        routine = builder.inttoptr(pointer, kind.as_pointer())
        builder.call(routine, [builder.bitcast(reference, cgutils.voidptr_t) for reference in references])
        return context.get_dummy_value()

    return types.none(types.int64, arguments), generate


# Fortran stores by columns, so it sees the transpose of each of our matrices.


@inline
def multiply_vector(gemv: int, A: Matrix, x: Vector, out: Vector) -> None:
    """Set out (n,) = A x, for A (n, k) and x (k,). `gemv` is the address of BLAS's dgemv."""
    n, k = A.shape
    _call_fortran(gemv, (_TRANSPOSED, k, n, 1.0, A, k, x, 1, 0.0, out, 1))


@inline
def multiply_transposed(gemv: int, A: Matrix, x: Vector, out: Vector) -> None:
    """Set out (k,) = A' x, for A (n, k) and x (n,). `gemv` is the address of BLAS's dgemv."""
    n, k = A.shape
    _call_fortran(gemv, (_PLAIN, k, n, 1.0, A, k, x, 1, 0.0, out, 1))


@inline
def on_triangle(lapack: int, columns: Vector, n: int) -> None:
    """Run LAPACK's dpotrf or dpotri in place, on the lower triangle of a matrix (n, n) stored by columns.

    `lapack` is the routine's address. dpotrf gives the Cholesky factor; it stops at a pivot that is not positive, and
    leaves that on the diagonal. dpotri turns the factor into the matrix's inverse.
    """
    _call_fortran(lapack, (_LOWER, n, columns, n, 0))


@inline
def add_cross_product(gemm: int, A: Matrix, B: Matrix, rows: int, out: Vector) -> None:
    """Add A' B, over the first `rows` rows of A (n, p) and B (n, q), to the flattened matrix out (p q,)."""
    p, q = A.shape[1], B.shape[1]
    _call_fortran(gemm, (_PLAIN, _TRANSPOSED, q, p, rows, 1.0, B, q, A, p, 1.0, out, q))
