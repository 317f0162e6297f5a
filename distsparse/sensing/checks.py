"""Checking what the sampler and the decoder are given, before any state changes."""

import math
from numbers import Real

import numpy as np
from numpy.typing import ArrayLike

from distsparse.base.arrays import Reals, first_unusable, why_unusable
from distsparse.base.errors import InputError


def checked_matrix(values: ArrayLike) -> Reals:
    matrix = _real_array("A", values)
    if matrix.ndim != 2 or not matrix.size:
        raise InputError(
            f"A has shape {matrix.shape}; it must have a row for each measurement and a column for each sample"
        )
    return matrix


def checked_vector(name: str, values: ArrayLike, length: int, each: str) -> Reals:
    vector = _real_array(name, values)
    if vector.shape != (length,):
        raise InputError(f"{name} has shape {vector.shape}; it must have {length} entries, one for each {each} of A")
    return vector


def checked_sample(value: ArrayLike) -> float:
    sample = _real_array("sample", value)
    if sample.ndim:
        raise InputError(f"sample has shape {sample.shape}; push one number at a time")
    return float(sample)


def checked_number(name: str, value: object, may_be_zero: bool) -> float:
    number = float(value) if isinstance(value, Real) and not isinstance(value, bool) else math.nan
    if not (0 < number < math.inf or (may_be_zero and number == 0)):
        raise InputError(f"{name} must be a number {'from 0 up' if may_be_zero else 'above 0'}, not {value!r}")
    return number


def _real_array(name: str, values: ArrayLike) -> Reals:
    if np.ma.is_masked(values):
        raise InputError(f"{name} has masked entries; fill them first")
    try:
        array = np.asarray(values)
    except ValueError as error:
        raise InputError(f"{name} is not an array of numbers: its rows differ in length") from error
    if array.dtype.kind == "c":
        raise InputError(f"{name} is complex, and recursive sensing needs real data; OnlineLasso takes complex data")
    if array.dtype.kind not in "biuf":
        raise InputError(f"{name} must be a dense array of real numbers, not {type(values).__name__} of {array.dtype}")
    array = array.astype(float, copy=False)
    if (index := first_unusable(array)) is not None:
        raise InputError(f"{name}{list(index) or ''} = {array[index]} {why_unusable(array[index])}")
    return array
