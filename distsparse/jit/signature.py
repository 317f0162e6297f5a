"""The kinds of an entry point's arguments, and a fingerprint of all else that its machine code depends on."""

import hashlib
import types
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from distsparse.jit.kernels import KERNELS

# This many bytes stand in front of an object's own fields, and in front of a tuple's items.
OBJECT_HEADER, TUPLE_HEADER = object.__basicsize__, tuple.__basicsize__


class ArrayKind(NamedTuple):
    dtype: np.dtype[Any]
    ndim: int


class TupleKind(NamedTuple):
    name: str
    fields: tuple[tuple[str, "Kind"], ...]


class SequenceKind(NamedTuple):
    item: "Kind"


Kind = ArrayKind | TupleKind | SequenceKind | type


def kind_of(value: Any) -> Kind:
    """Return the kind of an argument, which is a bool, an int, a float, a C-contiguous array or a tuple of arrays."""
    return next((scalar for scalar in (bool, int, float) if isinstance(value, scalar)), None) or _object_kind(value)


def _object_kind(value: Any) -> Kind:
    if isinstance(value, np.ndarray) and value.ndim and value.flags.c_contiguous:
        return ArrayKind(value.dtype, value.ndim)
    if isinstance(value, tuple) and hasattr(value, "_fields"):
        return TupleKind(type(value).__name__, tuple(zip(value._fields, map(_object_kind, value), strict=True)))
    if isinstance(value, tuple) and value:
        return SequenceKind(_object_kind(value[0]))
    raise TypeError(f"a kernel's state must be tuples and C-contiguous arrays, not {value!r}")


def fingerprint(entry: Callable[..., Any], *more: object) -> str:
    """Return a digest of the bytecode of ``entry``, and of each kernel and constant that it reaches in any module.

    The digest does not depend on paths, dates or comments, and a reinstall or a new container layer keeps it.
    """
    return hashlib.sha256(repr([_digest_of_code(entry), *more]).encode()).hexdigest()[:24]


@cache
def _digest_of_code(entry: Callable[..., Any]) -> str:
    parts = [*_reachable(entry, set()), _digest_of_this_package(), OBJECT_HEADER, TUPLE_HEADER]
    return hashlib.sha256(repr(parts).encode()).hexdigest()


def _reachable(function: Callable[..., Any], seen: set[Callable[..., Any]]) -> Iterator[object]:
    if function in seen:
        return
    seen.add(function)
    code = function.__code__
    options = KERNELS.get(function)
    yield function.__name__, code.co_argcount, code.co_code, code.co_names
    yield [constant for constant in code.co_consts if not isinstance(constant, str)]  # without the docstring
    yield None if options is None else (options.reorders, options.inline)
    # A name is a global, or an attribute of a global that is a module, as in ``parallel.respond``.
    values = [function.__globals__[name] for name in code.co_names if name in function.__globals__]
    for module in [value for value in values if isinstance(value, types.ModuleType)]:
        values += [vars(module)[name] for name in code.co_names if name in vars(module)]
    for value in values:
        if isinstance(value, types.FunctionType) and value in KERNELS:
            yield from _reachable(value, seen)
        elif isinstance(value, int | float | tuple):
            yield value
        else:
            yield getattr(value, "__name__", None)


@cache
def _digest_of_this_package() -> str:
    """Return a digest of the files of ``jit`` that decide what machine code the kernels become."""
    sources = sorted(path for path in Path(__file__).parent.rglob("*.py") if path.name != "cache.py")
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()
