"""Kernels read tuples and arrays straight from their Python objects.

Numba would pass a NamedTuple by value, as seven numbers for each array in it: hundreds of arguments for each
call, which took most of the time to compile. Here it is one pointer, to the Python tuple, and a field is looked
up where it is used. A tuple never changes, nor do our arrays' addresses and shapes, so LLVM is told that it may
move and merge those loads. Calling from Python then needs no conversion either.

This relies on two layouts that C extensions have compiled in, and that therefore stay fixed: a tuple's items, and
a NumPy array's data and shape.
"""

import operator
from typing import Any

import numba
from numba import types
from numba.core import cgutils
from numba.core.typing import templates
from numba.extending import lower_builtin, lower_getattr_generic, models, register_model, type_callable

from distsparse.jit.signature import OBJECT_HEADER, TUPLE_HEADER, ArrayKind, Kind, SequenceKind, TupleKind

_WORD, _POINTER = cgutils.intp_t, cgutils.voidptr_t
_WORD_SIZE = _WORD.width // 8
_ARRAY_DATA = OBJECT_HEADER
_ARRAY_SHAPE = OBJECT_HEADER + 2 * _WORD_SIZE


class TupleType(types.Type):  # type: ignore[misc]
    def __init__(self, kind: TupleKind) -> None:
        self.kind = kind
        self.fields = {name: (index, type_of(field)) for index, (name, field) in enumerate(kind.fields)}
        super().__init__(f"{kind.name}{hash(kind) & 0xFFFFFFFFFFFF:x}")  # Numba compares types by their names


class SequenceType(types.Type):  # type: ignore[misc]
    """A plain tuple of any length, whose items are all of one kind."""

    def __init__(self, kind: SequenceKind) -> None:
        self.item = type_of(kind.item)
        super().__init__(f"sequence({self.item})")


def type_of(kind: Kind) -> Any:
    if isinstance(kind, ArrayKind):
        return types.Array(numba.from_dtype(kind.dtype), kind.ndim, "C")
    if isinstance(kind, TupleKind):
        return TupleType(kind)
    if isinstance(kind, SequenceKind):
        return SequenceType(kind)
    return {bool: types.boolean, int: types.int64, float: types.float64}[kind]


def from_object(context: Any, builder: Any, value_type: Any, pointer: Any) -> Any:
    """Return the value of a tuple or an array, given the address of its Python object."""
    if not isinstance(value_type, types.Array):
        return pointer
    model = context.data_model_manager[value_type]
    shape_at = _load(builder, pointer, _ARRAY_SHAPE)
    item_size = _WORD(context.get_abi_sizeof(context.get_data_type(value_type.dtype)))
    shape = [_load(builder, shape_at, axis * _WORD_SIZE, _WORD) for axis in range(value_type.ndim)]
    strides = [item_size]
    count = shape[-1]
    for length, outer_length in zip(shape[:0:-1], shape[-2::-1], strict=True):
        strides.insert(0, builder.mul(strides[0], length))
        count = builder.mul(count, outer_length)
    fields = {
        "nitems": count,
        "itemsize": item_size,
        "data": builder.bitcast(
            _load(builder, pointer, _ARRAY_DATA), context.get_data_type(value_type.dtype).as_pointer()
        ),
        "shape": cgutils.pack_array(builder, shape),
        "strides": cgutils.pack_array(builder, strides),
    }
    array = model.get_value_type()(None)
    for name, value in fields.items():
        array = builder.insert_value(array, value, model.get_field_position(name))
    return array


def _load(builder: Any, base: Any, offset: Any, loaded: Any = _POINTER) -> Any:
    address = builder.gep(base, [_WORD(offset) if isinstance(offset, int) else offset], inbounds=True)
    value = builder.load(builder.bitcast(address, loaded.as_pointer()), align=_WORD_SIZE)
    value.set_metadata("invariant.load", builder.module.add_metadata([]))
    if loaded is _WORD:  # it is a length, and knowing that it is not negative spares tests in every loop over it
        value.set_metadata("range", builder.module.add_metadata([_WORD(0), _WORD(1 << (_WORD.width - 8))]))
    return value


register_model(TupleType)(models.OpaqueModel)
register_model(SequenceType)(models.OpaqueModel)


@templates.infer_getattr
class _FieldTyping(templates.AttributeTemplate):  # type: ignore[misc]
    key = TupleType

    def generic_resolve(self, owner: TupleType, name: str) -> Any:
        return owner.fields[name][1] if name in owner.fields else None


def _field(context: Any, builder: Any, owner: TupleType, pointer: Any, name: str) -> Any:
    index, field_type = owner.fields[name]
    return from_object(context, builder, field_type, _load(builder, pointer, TUPLE_HEADER + index * _WORD_SIZE))


def _item_typing(context: Any) -> Any:
    return lambda owner, index: owner.item if isinstance(owner, SequenceType) else None


def _item(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    index = context.cast(builder, arguments[1], signature.args[1], types.intp)
    offset = builder.add(_WORD(TUPLE_HEADER), builder.mul(index, _WORD(_WORD_SIZE)))
    return from_object(context, builder, signature.return_type, _load(builder, arguments[0], offset))


lower_getattr_generic(TupleType)(_field)
type_callable(operator.getitem)(_item_typing)
lower_builtin(operator.getitem, SequenceType, types.Integer)(_item)
