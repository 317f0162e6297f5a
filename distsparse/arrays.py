"""What every layer knows about the arrays that it passes on."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Values = NDArray[Any]  # float64 or complex128, following the data
Reals = NDArray[np.float64]
Indices = NDArray[np.int64]

# Moments hold squares, and the modulus of a complex moment squares those again.
LARGEST_VALUE = 1e70


def first_unusable(values: Values) -> tuple[int, ...] | None:
    """The index of the first entry that is NaN, infinite or above LARGEST_VALUE, if there is one."""
    flat = values.reshape(-1)
    if np.vdot(flat, flat).real <= LARGEST_VALUE**2:  # one pass and no temporary for good data
        return None
    unusable = np.argwhere(~(np.abs(values) <= LARGEST_VALUE))
    return tuple(int(index) for index in unusable[0]) if len(unusable) else None


def why_unusable(value: complex) -> str:
    """The cause, to follow the place in a message."""
    if np.isinf(value):
        return "is infinite"
    if np.isnan(value):
        return "is NaN"
    return f"is too large to square safely (the limit is {LARGEST_VALUE:g})"
