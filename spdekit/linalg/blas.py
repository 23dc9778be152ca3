"""Pointers and SciPy's BLAS for use inside kernels. Matrices are column-major: a pointer and a leading dimension.

The routines are called by symbol name, because a ctypes pointer would stop numba from caching its caller.
Indexing a pointer has no check for negative indices, which lets the compiler vectorise the loops around it.
"""

from __future__ import annotations

from typing import Any, TypeAlias

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic

from spdekit.common.jit import kernel

Pointer: TypeAlias = Any  # what `at` returns. It exists only in compiled code, where it is indexed like an array.

# The letters that BLAS takes as options.
PLAIN, TRANSPOSED, LOWER, LEFT, RIGHT, NON_UNIT = (ord(letter) for letter in "NTLLRN")

# For kernels that only other kernels call: leaving out the Python wrappers shortens the compilation.
inner_kernel = kernel(no_cpython_wrapper=True, no_cfunc_wrapper=True, fastmath={"contract", "reassoc"})

_BY_REFERENCE = {"c": types.int8, "i": types.int32, "d": types.float64}


@intrinsic
def _at(typing_context: Any, base: Any, offset: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        start = arguments[0]
        if isinstance(base, types.Array):
            start = context.make_array(base)(context, builder, start).data
        return builder.gep(start, [arguments[1]], inbounds=True)

    return types.CPointer(base.dtype)(base, types.intp), generate


at: Any = _at  # at(base, offset) points to element `offset` of a contiguous array, or past another pointer


def _routine(name: str, kinds: str) -> Any:
    """A BLAS routine whose arguments are characters (c), integers (i), doubles (d) and pointers (p)."""
    symbol = f"spdekit_{name}"
    binding.add_symbol(symbol, get_cython_function_address("scipy.linalg.cython_blas", name))
    wanted = types.Tuple([_BY_REFERENCE.get(kind, types.CPointer(types.float64)) for kind in kinds])

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        given = cgutils.unpack_tuple(builder, arguments[0])
        # Fortran takes every argument by reference, so each scalar is first stored on the stack.
        pointers = [
            value if kind == "p" else cgutils.alloca_once_value(builder, context.cast(builder, value, source, target))
            for kind, value, source, target in zip(kinds, given, signature.args[0], wanted, strict=True)
        ]
        prototype = ir.FunctionType(ir.VoidType(), [pointer.type for pointer in pointers])
        builder.call(cgutils.get_or_insert_function(builder.module, prototype, symbol), pointers)
        return context.get_dummy_value()

    def typed(typing_context: Any, *arguments: Any) -> Any:
        return types.void(types.StarArgTuple.from_types(arguments)), generate

    return intrinsic(typed)


gemm = _routine("dgemm", "cciiidpipidpi")  # (op A, op B, m, n, k, α, A, lda, B, ldb, β, C, ldc): C = αAB + βC
symm = _routine("dsymm", "cciidpipidpi")  # (side, triangle, m, n, α, A, lda, B, ldb, β, C, ldc): A is symmetric
syrk = _routine("dsyrk", "cciidpidpi")  # (triangle, op A, n, k, α, A, lda, β, C, ldc): C = αAAᵀ + βC
trsm = _routine("dtrsm", "cccciidpipi")  # (side, triangle, op A, diagonal, m, n, α, A, lda, B, ldb): solves in B
