"""The array types that all layers use, and helpers to copy and check arrays."""

import zlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

Values = NDArray[Any]  # float64 or complex128, following the data
Reals = NDArray[np.float64]
Indices = NDArray[np.int64]
UnsignedIndices = NDArray[np.uint64]  # Numba tests a signed index for being negative at every use

# Moments hold squares, and the modulus of a complex moment squares those again.
LARGEST_VALUE = 1e70


@dataclass(frozen=True)
class Pieces:
    """One long vector as consecutive parts, so that saving or loading a matrix needs no second copy of it."""

    parts: Iterable[Values]  # may be iterated more than once
    size: int
    dtype: np.dtype[Any]

    @classmethod
    def of(cls, parts: list[Values], dtype: np.dtype[Any]) -> "Pieces":
        return cls(parts, sum(map(len, parts)), dtype)


Snapshot = Mapping[str, NDArray[Any] | Pieces]  # a learner's state, by the names that it is stored under


def joined(snapshot: Snapshot) -> dict[str, NDArray[Any]]:
    """Copy a snapshot into plain arrays, which later learning does not change."""
    return {
        name: np.concatenate([np.zeros(0, array.dtype), *array.parts]) if isinstance(array, Pieces) else array.copy()
        for name, array in snapshot.items()
    }


def checksum(arrays: Iterable[NDArray[Any]]) -> int:
    total = 0
    for array in arrays:
        total = zlib.crc32(array.tobytes(), total)
    return total


def interval(centre: Values, half_width: Reals | float) -> tuple[Values, Values]:
    """Return the lower and upper bounds around each centre. For complex values they are two corners of a square."""
    offset = half_width * (1 + 1j) if centre.dtype.kind == "c" else half_width
    return centre - offset, centre + offset


def first_unusable(values: Values) -> tuple[int, ...] | None:
    """Return the index of the first entry that is NaN, infinite or above LARGEST_VALUE, if there is one."""
    flat = values.ravel("K")  # This follows the memory's order, so an array that is stored by columns is not copied.
    if np.vdot(flat, flat).real <= LARGEST_VALUE**2:  # Good data pass this in one read, with no temporary array.
        return None
    unusable = np.argwhere(~(np.abs(values) <= LARGEST_VALUE))
    return tuple(int(index) for index in unusable[0]) if len(unusable) else None


def why_unusable(value: complex) -> str:
    """Return the end of an error message that has named the cell, such as "is NaN"."""
    if np.isinf(value):
        return "is infinite"
    if np.isnan(value):
        return "is NaN"
    return f"is too large to square safely (the limit is {LARGEST_VALUE:g})"
