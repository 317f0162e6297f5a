"""LLVM code for the calls of jit/blas.py."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from distsparse.jit import blas


def _address(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    if isinstance(kind, types.Array):
        pointer = context.make_array(kind)(context, builder, value).data
    else:
        # The value is widened, so that on a little-endian machine one slot reads correctly as a char or an int,
        # or as a real or a complex factor.
        wide = types.int64 if isinstance(kind, types.Integer) else types.complex128
        pointer = cgutils.alloca_once_value(builder, context.cast(builder, value, kind, wide))
    return builder.bitcast(pointer, cgutils.voidptr_t)


def _routine(real_name: str, complex_name: str) -> Any:
    def call(arguments: Any) -> Any:
        dtype = next(kind.dtype for kind in arguments if isinstance(kind, types.Array))
        symbol = blas.SYMBOL_PREFIX + (complex_name if isinstance(dtype, types.Complex) else real_name)

        def generate(context: Any, builder: Any, signature: Any, packed: Any) -> Any:
            pairs = zip(arguments, cgutils.unpack_tuple(builder, packed[0]), strict=True)
            addresses = [_address(context, builder, kind, value) for kind, value in pairs]
            prototype = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] * len(addresses))
            builder.call(cgutils.get_or_insert_function(builder.module, prototype, symbol), addresses)
            return context.get_dummy_value()

        return types.none(arguments), generate

    return call


INTRINSICS = {function: _routine(*names) for function, names in blas.ROUTINES.items()}
