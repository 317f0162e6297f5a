"""How kernels are declared, and the state that they work on.

A kernel is a Python function that is compiled by Numba when an entry point that calls it is (compiler.py).
It never allocates. Its state is a NamedTuple of C-contiguous arrays and other such tuples, made once in Python,
with the scalars in a structured array of one element. So there is no reference counting, and a tuple is passed as one
pointer, which matters when an instant takes a microsecond.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
from numpy.typing import DTypeLike, NDArray

Function = TypeVar("Function", bound=Callable[..., Any])
Scalars = NDArray[Any]

EPSILON = float(np.finfo(np.float64).eps)
_CACHE_LINE, _HUGE_PAGE = 64, 2 << 20
DOUBLES_PER_CACHE_LINE = _CACHE_LINE // 8


@dataclass(frozen=True)
class Options:
    reorders: bool = False  # sums may be reordered, and products fused with them
    inline: bool = False
    returns_view: bool = False
    for_reals: Callable[..., Any] | None = None  # is compiled instead if the first argument is not complex


KERNELS: dict[Callable[..., Any], Options] = {}


def kernel(function: Function) -> Function:
    """Declare a kernel in strict IEEE arithmetic, so that every processor type gets the same bits. It is inlined.

    Sensors stay in step because they run these on identical sums. Such a kernel may use + − × ÷ and
    sqrt, but no BLAS and no pow, log or hypot, on anything that all sensors must agree on.
    """
    KERNELS[function] = Options(inline=True)
    return function


def long_kernel(function: Function) -> Function:
    """Declare a kernel in strict IEEE arithmetic that is not inlined, so that a long body is compiled only once."""
    KERNELS[function] = Options()
    return function


def local_kernel(function: Function) -> Function:
    """Declare a kernel that may reorder sums and fuse products. Use it only on a sensor's own data, before a sum."""
    KERNELS[function] = Options(reorders=True)
    return function


def short_local_kernel(function: Function) -> Function:
    """Declare a kernel that may reorder sums and fuse products, and that is always inlined."""
    KERNELS[function] = Options(reorders=True, inline=True)
    return function


def view_kernel(function: Function) -> Function:
    """Declare a short kernel in strict IEEE arithmetic that returns part of an array."""
    KERNELS[function] = Options(inline=True, returns_view=True)
    return function


def _for_reals(shortcut: Callable[..., Any]) -> Callable[[Function], Function]:
    """Return a decorator that declares a kernel for complex numbers, with ``shortcut`` as its form for real ones."""

    def declare(function: Function) -> Function:
        KERNELS[function] = replace(KERNELS[kernel(function)], for_reals=shortcut)
        return function

    return declare


def new_scalars(**fields: DTypeLike) -> Scalars:
    """Return named scalars, all zero, that kernels can change in place as ``state[0].name``."""
    return np.zeros(1, np.dtype(list(fields.items()), align=True))


def padded(width: int) -> int:
    """Return the length at which to store a matrix row of this width.

    It is an odd number of cache lines, so that rows are aligned and do not evict each other.
    """
    return DOUBLES_PER_CACHE_LINE * (math.ceil(width / DOUBLES_PER_CACHE_LINE) | 1)


def aligned_zeros(shape: int | tuple[int, ...], dtype: DTypeLike) -> NDArray[Any]:
    """Return zeros that start on a cache line and go on to the end of one. Unwritten pages cost no memory."""
    size = (shape if isinstance(shape, int) else math.prod(shape)) * np.dtype(dtype).itemsize
    return _aligned(np.zeros(size + 2 * _CACHE_LINE, np.uint8), _CACHE_LINE)[:size].view(dtype).reshape(shape)


def empty_in_huge_pages(shape: tuple[int, int], dtype: np.dtype[Any]) -> NDArray[Any]:
    """Allocate an array that is about to be filled, in huge pages if it is large.

    The first write to a small page takes as long as an instant does.

    NumPy asks for huge pages from two of them on, and gets only those that lie whole within the array.
    """
    size = shape[0] * shape[1] * dtype.itemsize
    if size < _HUGE_PAGE // 2:
        return np.empty(shape, dtype)
    raw = np.empty((math.ceil(size / _HUGE_PAGE) + 1) * _HUGE_PAGE, np.uint8)
    return _aligned(raw, _HUGE_PAGE)[:size].view(dtype).reshape(shape)


def _aligned(raw: NDArray[np.uint8], boundary: int) -> NDArray[np.uint8]:
    return raw[-raw.ctypes.data % boundary :]


@_for_reals(lambda left, right: left * right)
def inner(left: complex, right: complex) -> float:
    """Return Re(conj(left) · right)."""
    return left.real * right.real + left.imag * right.imag


@_for_reals(lambda value: abs(value))
def modulus(value: complex) -> float:
    """Return |value| without calling hypot, which differs between C libraries."""
    return math.sqrt(inner(value, value))


@_for_reals(lambda value, factor: value * factor)
def scaled(value: Any, factor: float) -> Any:
    """Return value · factor, without the full complex product that Numba would make of it."""
    return complex(value.real * factor, value.imag * factor)


@_for_reals(lambda value, size: math.copysign(size, value))
def with_modulus(value: Any, size: float) -> Any:
    """Return the number whose modulus is ``size`` and whose phase is that of a nonzero ``value``."""
    factor = size / math.sqrt(inner(value, value))
    return complex(value.real * factor, value.imag * factor)


# Numba compiles a general slice assignment for each ``a[:] = b``, which takes many times longer than these loops.


@kernel
def set_all(values: NDArray[Any], value: Any) -> None:
    for k in range(len(values)):
        values[k] = value


@kernel
def copy_into(target: NDArray[Any], source: NDArray[Any]) -> None:
    for k in range(len(target)):
        target[k] = source[k]
