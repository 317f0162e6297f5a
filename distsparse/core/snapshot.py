"""A learner's state as named arrays. The names are the stored format: see docs/formats.md."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from distsparse.base.arrays import Pieces, Snapshot, Values
from distsparse.core.gram import Gram
from distsparse.core.moments import RunningMoments

Fields = Mapping[str, NDArray[Any]]  # views of a learner's state, by their stored names


class MismatchError(ValueError):
    """The arrays are not a state of this learner. Kernels check no bounds, so nothing doubtful gets in."""


def fill(fields: Fields, saved: Snapshot) -> None:
    """Copy each saved array into the field of its name."""
    for name, field in fields.items():
        field[...] = checked(saved, name, field.shape, field.dtype)


def checked(saved: Snapshot, name: str, shape: tuple[int, ...], dtype: np.dtype[Any]) -> NDArray[Any]:
    """Return the saved array of this name, or raise unless it is finite and fits.

    A −1 in ``shape`` allows any length.
    """
    if name not in saved:
        raise MismatchError(f"{name} is missing")
    array = saved[name]
    if isinstance(array, Pieces):
        array = np.concatenate([np.zeros(0, array.dtype), *array.parts])
    fits = array.ndim == len(shape) and all(n in (-1, m) for n, m in zip(shape, array.shape, strict=True))
    if not (fits and np.can_cast(array.dtype, dtype, "safe") and np.isfinite(array).all()):
        raise MismatchError(f"{name} does not hold the numbers expected")
    return array


def fill_pieces(field: Pieces, saved: Snapshot, name: str) -> None:
    """Copy a long saved vector into ``field`` part by part, wherever the parts of either begin and end."""
    stored = saved.get(name)
    if not isinstance(stored, Pieces):
        stored = Pieces.of([checked(saved, name, (field.size,), field.dtype)], field.dtype)
    if stored.size != field.size:
        raise MismatchError(f"{name} does not hold the numbers expected")
    targets = iter(field.parts)
    target = np.zeros(0)
    for part in stored.parts:
        rest = checked({name: part}, name, (-1,), field.dtype)
        while len(rest):
            if not len(target):
                target = next(targets)
            count = min(len(target), len(rest))
            target[:count] = rest[:count]
            target, rest = target[count:], rest[count:]


def moments_snapshot(moments: RunningMoments) -> Snapshot:
    gram = moments.gram
    waiting = gram.buffer[: gram.state["waiting"][0], : len(gram.matrix)]
    return {**_moment_fields(moments), "gram.waiting": waiting, "gram.matrix": _stored_entries(gram)}


def restore_moments(moments: RunningMoments, saved: Snapshot) -> None:
    gram = moments.gram
    width = len(moments.squares)
    fill(_moment_fields(moments), {"moments.staleness": np.zeros(1), **saved})
    gram.state["pinned"] = moments.state["staleness"] > 0
    is_order = np.array_equal(np.sort(gram.column_at), np.arange(width))
    has_signs = moments.state["scale"][0] >= 0 and moments.state["staleness"][0] >= 0
    if not (is_order and has_signs and 0 <= gram.state["front"][0] <= width):
        raise MismatchError("the moments contradict themselves")
    gram.slot_of[gram.column_at] = np.arange(width)
    fill_pieces(_stored_entries(gram), saved, "gram.matrix")
    waiting: Values = checked(saved, "gram.waiting", (-1, width), gram.buffer.dtype)
    if len(waiting) > len(gram.buffer):  # the learner that was saved had a longer buffer
        gram.matrix[:, :width] += waiting.conj().T @ waiting
        gram.state["folded"] = True
        waiting = waiting[:0]
    gram.buffer[: len(waiting), :width] = waiting
    gram.state["waiting"] = len(waiting)


def _moment_fields(moments: RunningMoments) -> Fields:
    scalars = ("rows", "scale", "weight", "squared_weight", "moves_left", "staleness")
    vectors = ("squares", "gradient", "last_row", "offset")
    return {
        **{f"moments.{name}": moments.state[name] for name in scalars},
        **{f"moments.{name}": getattr(moments, name) for name in vectors},
        **{f"gram.{name}": moments.gram.state[name] for name in ("front", "folded")},
        "gram.column_at": moments.gram.column_at,
        "gram.used": moments.gram.used,
    }


def _stored_entries(gram: Gram) -> Pieces:
    width, front = len(gram.matrix), gram.state["front"][0]
    if not gram.state["folded"][0]:
        return Pieces.of([], gram.matrix.dtype)
    return Pieces.of([gram.matrix[i, (0 if i < front else i) : width] for i in range(width)], gram.matrix.dtype)
