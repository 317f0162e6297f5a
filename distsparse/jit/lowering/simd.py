"""LLVM vector code for the functions of jit/simd.py. LLVM splits the vectors to fit any processor."""

from collections.abc import Sequence
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from distsparse.jit import simd

_DOUBLES = 8  # in a cache line
_VECTOR = ir.VectorType(ir.DoubleType(), _DOUBLES)
_INT = ir.IntType(32)
_FUSED = ("contract",)


class _VectorCode:
    """A writer of LLVM instructions on vectors of 8 doubles, or one cache line. A complex number is two doubles."""

    def __init__(self, context: Any, builder: Any, array_type: Any) -> None:
        self.context, self.builder = context, builder
        self.is_complex = isinstance(array_type.dtype, types.Complex)

    def start(self, kind: Any, array: Any) -> Any:
        data = self.context.make_array(kind)(self.context, self.builder, array).data
        return self.builder.bitcast(data, _VECTOR.as_pointer())

    def each(self, count: Any) -> Any:
        entries = _DOUBLES // (1 + self.is_complex)
        vectors = self.builder.sdiv(self.builder.add(count, count.type(entries - 1)), count.type(entries))
        return cgutils.for_range(self.builder, vectors)

    def load(self, start: Any, index: Any) -> Any:
        return self.builder.load(self.builder.gep(start, [index]), align=8)

    def store(self, value: Any, start: Any, index: Any) -> None:
        self.builder.store(value, self.builder.gep(start, [index]), align=8)

    def shuffled(self, vector: Any, order: Sequence[int]) -> Any:
        return self.builder.shuffle_vector(vector, vector, ir.Constant(ir.VectorType(_INT, len(order)), list(order)))

    def broadcast(self, number: Any) -> Any:
        return self.shuffled(self.builder.insert_element(_VECTOR(ir.Undefined), number, _INT(0)), [0] * _DOUBLES)

    def swapped(self, vector: Any) -> Any:
        """Return the vector with the real and the imaginary part of each number exchanged."""
        return self.shuffled(vector, [lane ^ 1 for lane in range(_DOUBLES)])

    def plus_product(self, total: Any, left: Any, right: Any) -> Any:
        return self.builder.fadd(total, self.builder.fmul(left, right, flags=_FUSED), flags=_FUSED)

    def total(self, vector: Any) -> Any:
        while (half := vector.type.count // 2) > 0:
            halves = self.shuffled(vector, range(half)), self.shuffled(vector, range(half, 2 * half))
            vector = self.builder.fadd(*halves)
        return self.builder.extract_element(vector, _INT(0))

    def conjugated(self, vector: Any) -> Any:
        return self.builder.fmul(vector, _VECTOR([1.0, -1.0] * (_DOUBLES // 2)))


def _add_scaled(total: Any, rows: Any, factors: Any, count: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        code = _VectorCode(context, builder, total)
        terms = []
        given = zip(*(cgutils.unpack_tuple(builder, packed) for packed in arguments[1:3]), rows, factors, strict=True)
        for row, factor, row_type, factor_type in given:
            factor = context.cast(builder, factor, factor_type, total.dtype)
            parts = cgutils.unpack_tuple(builder, factor, 2) if code.is_complex else [factor]
            terms.append((code.start(row_type, row), *map(code.broadcast, parts)))
        out = code.start(total, arguments[0])
        with code.each(arguments[3]) as loop:
            vector = code.load(out, loop.index)
            for start, real, *imaginary in terms:
                values = code.load(start, loop.index)
                vector = code.plus_product(vector, real, values)
                for part in imaginary:  # i · (a + bi) = −b + ai
                    vector = code.plus_product(vector, builder.fneg(code.conjugated(part)), code.swapped(values))
            code.store(vector, out, loop.index)
        return context.get_dummy_value()

    return types.none(total, rows, factors, types.int64), generate


def _inner_product(left: Any, right: Any, count: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        code = _VectorCode(context, builder, left)
        starts = code.start(left, arguments[0]), code.start(right, arguments[1])
        real, imaginary = (cgutils.alloca_once_value(builder, _VECTOR(0.0)) for _ in range(2))
        with code.each(arguments[2]) as loop:
            first, second = (code.load(start, loop.index) for start in starts)
            builder.store(code.plus_product(builder.load(real), first, second), real)
            if code.is_complex:
                builder.store(code.plus_product(builder.load(imaginary), first, code.swapped(second)), imaginary)
        if not code.is_complex:
            return code.total(builder.load(real))
        result = context.make_complex(builder, left.dtype)
        result.real = code.total(builder.load(real))
        result.imag = code.total(code.conjugated(builder.load(imaginary)))
        return result._getvalue()

    return left.dtype(left, right, types.int64), generate


def _prefetch(values: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        code = _VectorCode(context, builder, values)
        start = code.start(values, arguments[0])
        prototype = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _INT, _INT, _INT])
        hint = cgutils.get_or_insert_function(builder.module, prototype, "llvm.prefetch.p0")
        with code.each(context.make_array(values)(context, builder, arguments[0]).nitems) as loop:
            address = builder.bitcast(builder.gep(start, [loop.index]), cgutils.voidptr_t)
            builder.call(hint, [address, _INT(0), _INT(2), _INT(1)])  # fetch data to read, into the second cache
        return context.get_dummy_value()

    return types.none(values), generate


INTRINSICS = {simd.add_scaled: _add_scaled, simd.inner_product: _inner_product, simd.prefetch: _prefetch}
