"""Columns of dates and durations as numbers, always in the unit that a model first saw them in.

NumPy and pandas store them as counts of some unit, and the unit depends on where the data came from. Without this,
a model that was fitted in microseconds would take the same dates in nanoseconds for dates far in the future.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from distsparse.base.arrays import Reals
from distsparse.base.errors import InputError

TimeUnits = dict[str, str]  # such as {"X[2]": "datetime64[us]", "y": "timedelta64[s]"}; stored with a model


def as_counts(values: Any, name: str, units: TimeUnits) -> Any:
    """Return ``values`` with numbers for its times, and NaN for NaT. Add the units of new columns to ``units``."""
    if hasattr(values, "iloc") and values.ndim == 2:  # a pandas DataFrame
        timed = [k for k, dtype in enumerate(values.dtypes) if dtype.kind in "Mm"]
        values = values.copy(deep=False) if timed else values
        for k in timed:
            values.isetitem(k, _counts(as_array(values.iloc[:, k]), _key(name, k), units))
        return values
    if hasattr(values, "tocsr"):
        return values
    array = as_array(values)
    if array.dtype == object and array.ndim == 2 and len(array):  # rows may have NumPy's times beside numbers
        timed = [k for k, cell in enumerate(array[0]) if isinstance(cell, np.datetime64 | np.timedelta64)]
        array = array.copy() if timed else values
        for k in timed:
            array[:, k] = _counts(np.array(list(array[:, k])), _key(name, k), units)
        return array
    if array.dtype.kind not in "Mm":
        return values
    if array.ndim != 2:
        return _counts(array, name, units)
    counts = np.empty(array.shape)
    for k in range(array.shape[1]):
        counts[:, k] = _counts(array[:, k], _key(name, k), units)
    return counts


def _key(name: str, column: int) -> str:
    return name if name == "y" else f"{name}[{column}]"


def as_array(values: Any) -> NDArray[Any]:
    """Return the values as an array, in which times with a zone are in UTC and masked times are NaT."""
    if getattr(getattr(values, "dtype", None), "tz", None) is not None:  # pandas would give objects
        return np.asarray(values, values.dtype.base)
    if np.ma.is_masked(values) and values.dtype.kind in "Mm":
        return np.asarray(values.filled(np.array("NaT", values.dtype)))
    return np.asarray(values)


def _counts(times: NDArray[Any], key: str, units: TimeUnits) -> Reals:
    if times.dtype.kind not in "Mm":  # it is another library's type, which scikit-learn will judge
        return times
    fitted = np.dtype(units.setdefault(key, times.dtype.name))
    if fitted.kind != times.dtype.kind:
        raise InputError(f"{key} was {fitted} when it was first learned, and is now {times.dtype}")
    counts = np.where(np.isnat(times), np.nan, times.astype(np.int64))
    if fitted.name == times.dtype.name:
        return counts
    given_step, fitted_step = (
        np.ones((), dtype.name.replace("datetime", "timedelta")) for dtype in (times.dtype, fitted)
    )
    try:
        # Casting the times would cut off fractions of the fitted unit, or overflow. The ratio taken here is whole.
        if given_step > fitted_step:
            return counts * float(given_step / fitted_step)
        return counts / float(fitted_step / given_step)
    except (TypeError, OverflowError):  # months and years have no fixed length
        raise InputError(f"{key} was {fitted} when it was first learned; convert it from {times.dtype}") from None
