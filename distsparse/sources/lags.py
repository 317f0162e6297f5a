"""A row's features, from the columns of earlier rows and from its stamp."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from distsparse.base.arrays import Indices, Values
from distsparse.sources.columns import Design
from distsparse.sources.time.harmonics import wave_values


def lagged(rows: Values, design: Design, ahead: bool = False) -> Values:
    """Return the lagged columns of all but the first ``history_of(design)`` rows. The rows have the design's columns.

    With ``ahead``, each row gets those of the row that will come ``design.horizon`` rows after it. They are all known
    by then, since no lag is shorter than the horizon. ``with_waves`` makes the result into features.
    """
    history = history_of(design)
    inputs = len(design.inputs)
    if not history:
        return rows[:, :inputs]
    lags, own = lags_of(design, ahead)
    features = np.empty((len(rows) - history, inputs * len(lags) + len(own)), rows.dtype)
    if len(features):
        # The axes are the row, the column and the lag.
        past = sliding_window_view(rows, history + 1, axis=0)[:, :, ::-1]
        features[:, : inputs * len(lags)] = past[:, :inputs, lags.start : lags.stop].reshape(len(features), -1)
        features[:, inputs * len(lags) :] = past[:, inputs, own.start : own.stop]
    return features


def lags_of(design: Design, ahead: bool) -> tuple[range, range]:
    """Return the lags of the inputs and of the target. With ``ahead`` they count from a horizon before the target."""
    shift = design.horizon if ahead else 0
    inputs, own = design.input_lags, design.own_lags
    return range(inputs.start - shift, inputs.stop - shift), range(own.start - shift, own.stop - shift)


def with_waves(columns: Values, design: Design, stamps: Indices | None) -> Values:
    """Return the features: these lagged columns, and the waves of --cycles at the stamps of their targets.

    Without ``stamps`` the waves are missing.
    """
    if not (count := len(design.cycles.waves)):
        return columns
    waves = np.full((len(columns), count), np.nan) if stamps is None else wave_values(design.cycles, stamps)
    return np.hstack([columns, waves])


def as_bytes(history: Values) -> bytes:
    return history.astype("<c16" if history.dtype.kind == "c" else "<f8").tobytes()


def from_bytes(data: bytes, like: Values) -> Values:
    """Decode what ``as_bytes`` wrote, in the shape of ``like``. Return ``like`` if the bytes do not fit that shape."""
    for dtype in (np.dtype("<f8"), np.dtype("<c16")):
        if data and len(data) == like.size * dtype.itemsize:
            return np.frombuffer(data, dtype).reshape(like.shape).copy()
    return like


def history_of(design: Design) -> int:
    """Return how many earlier rows a row's lags reach back to."""
    return max(design.input_lags[-1], design.own_lags.stop - 1)
