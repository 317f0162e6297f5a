"""Features from a column's earlier rows."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from distsparse.base.arrays import Values
from distsparse.sources.columns import Design


def lagged(rows: Values, design: Design) -> Values:
    """Return the features of all but the first ``history_of(design)`` rows. The rows have the design's columns."""
    history = history_of(design)
    inputs = len(design.inputs)
    lags = design.input_lags
    if not history:
        return rows[:, :inputs]
    features = np.empty((len(rows) - history, design.n_features), rows.dtype)
    if len(features):
        # The axes are the row, the column and the lag.
        past = sliding_window_view(rows, history + 1, axis=0)[:, :, ::-1]
        features[:, : inputs * len(lags)] = past[:, :inputs, lags.start : lags.stop].reshape(len(features), -1)
        features[:, inputs * len(lags) :] = past[:, inputs, 1 : design.target_lags + 1]
    return features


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
    return max(design.input_lags[-1], design.target_lags)
